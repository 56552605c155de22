"""With an experiment, each movie's results go into a folder of their own."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_data import tracks, write_table

from napari_pystachio import core
from napari_pystachio.core import io, workflow
from napari_pystachio.core.io._atomic import _hidden_path
from napari_pystachio.core.steps import REJECTED, WHOLE, Curation, places_of
from napari_pystachio.core.workflow._batch_members import find_batch

pytestmark = pytest.mark.usefixtures("no_figures")

QUICK = "checks=False diffusion_states=1 method=classic"
TRACKING = f"experiment=tracking {QUICK}"
FOLDER, BESIDE = "day/a_results/a", "day/a"


@pytest.fixture
def movie(write_movie):
    return write_movie("day/a.tif", frame_size=48, num_frames=8)


def summary(root):
    return json.loads(Path(f"{root}_summary.json").read_text(encoding="utf-8"))


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def redone(run):
    return [line.split(":")[0] for line in run.out.splitlines() if line.endswith(": done")]


def keep_two_trajectories(root):
    file = Path(f"{root}_trajectories.tsv")
    pd.read_csv(file, sep="\t").query("trajectory < 2").to_csv(file, sep="\t", index=False)
    return file.read_bytes()


def reject(root, analysis, trajectory):
    places = places_of([trajectory], analysis.tables["trajectories"])
    recording = io.Recording.of(analysis.movie_checksum, analysis.settings)
    decided = Curation().with_decision(places, REJECTED, "dirt")
    return io.add_decisions(Path(root), WHOLE, recording, decided)


def test_a_folder_holds_one_experiment_at_a_time(pystachio, movie):
    out = pystachio(f"track,postprocess day/a {TRACKING}").out
    assert f"in {Path('day/a_results').resolve()}" in out
    assert names("day") == ["a.tif", "a_results"]
    assert "a_diff_coeff_data.tsv" in names("day/a_results")
    Path("day/a_results/notes.txt").write_text("mine")

    for root in "day/a.tif", "day/a_results", FOLDER, f"{FOLDER}_summary.json":
        pystachio(f"postprocess {root} experiment=subunits {QUICK}")
        assert core.load_analysis(root).experiment == "subunits"
    listed = [f"a_{ending}" for ending in [*summary(FOLDER)["files"], "summary.json"]]
    assert names("day/a_results") == sorted([*listed, "notes.txt"])
    assert "a_stoichiometry_data.tsv" in listed and "a_diff_coeff_data.tsv" not in listed
    pystachio(f"track day/a_results {QUICK}")
    assert names("day") == ["a.tif", "a_results"]


def test_output_dir_gets_the_files_themselves(pystachio, movie):
    pystachio(f"track day/a {TRACKING}")
    pystachio(f"postprocess day/a {TRACKING} output_dir=out")
    assert "a_diff_coeff_data.tsv" in names("out")


@pytest.mark.parametrize("first", [TRACKING, QUICK], ids=["with", "without"])
@pytest.mark.parametrize("second", [TRACKING, QUICK], ids=["with", "without"])
def test_tasks_in_separate_commands(first, second, pystachio):
    place = {TRACKING: FOLDER, QUICK: BESIDE}
    pystachio(f"simulate,track day/a seed=0 frame_size=48 num_frames=8 pixel_size=0.2 {first}")
    assert {"a.tif", "a_simulated.tsv"} < set(names("day"))
    assert str(Path(f"{place[first]}_summary.json")) in pystachio(f"view day/a {second}").out
    out = pystachio(f"postprocess day/a {second}").out
    assert ("taken from the results" in out) == ("left as they are" in out) == (first != second)
    pystachio(f"compare day/a {second}")
    assert summary(place[second])["settings"]["pixel_size"] == 0.2
    assert {"scores", "diff_coeff_data", "spots"} < set(core.load_analysis("day/a").tables)
    assert str(Path(f"{place[second]}_summary.json")) in pystachio(f"view day/a {first}").out


@pytest.mark.parametrize("is_folder_newer", [True, False])
def test_the_newer_place_is_used_whatever_the_dates(is_folder_newer, pystachio, movie):
    runs = [(QUICK, BESIDE), (TRACKING, FOLDER)][:: 1 if is_folder_newer else -1]
    (old_keys, old), (new_keys, new) = runs
    pystachio(f"track day/a {old_keys}")
    before = files(Path(old).parent)
    pystachio(f"track day/a {new_keys} num_frames=5")
    assert files(Path(old).parent) == before
    os.utime(f"{old}_summary.json", (4e9, 4e9))  # as a copy may leave it

    assert core.load_analysis("day/a").tables["spots"]["frame"].max() == 4
    with pytest.warns(core.AnalysisWarning, match="results_superseded"):
        assert core.load_analysis(f"{old}_summary.json").tables["spots"]["frame"].max() == 7
    run = pystachio(f"postprocess {old}_summary.json {old_keys} output_dir=out")
    assert "results_superseded" in run.out
    assert "and not the older ones" in pystachio(f"postprocess day/a {old_keys}").out
    assert files(Path(old).parent)["a_spots.tsv"] == files(Path(new).parent)["a_spots.tsv"]


def test_edits_pass_between_the_places_and_are_not_replaced(pystachio, movie):
    pystachio(f"track day/a {QUICK}")
    pystachio(f"track day/a {TRACKING}")
    edited = keep_two_trajectories(BESIDE)  # which makes that place the newer
    for keys, root in (TRACKING, FOLDER), (QUICK, BESIDE):
        pystachio(f"postprocess day/a {keys}")
        assert summary(root)["results"]["n_trajectories"] == 2
        assert Path(f"{root}_trajectories.tsv").read_bytes() == edited
    assert "edited by hand" in pystachio(f"track day {TRACKING}").out

    pystachio(f"track day/a {TRACKING}")
    assert "edited by hand" in pystachio(f"postprocess day/a {QUICK}", status=2).err
    assert Path(f"{BESIDE}_trajectories.tsv").read_bytes() == edited


def test_another_programs_trajectories_stay_as_they_are(pystachio):
    table = tracks(np.random.default_rng(0), 0, count=5).rename(columns=str.upper)
    table.to_csv("a_trajectories.tsv", sep="\t", index=False)
    before = Path("a_trajectories.tsv").read_bytes()
    for command in f"a {TRACKING}", f"a_trajectories.tsv {TRACKING}", f"a {QUICK}":
        assert "superseded" not in pystachio(f"postprocess {command}").out
        assert core.load_analysis("a").results["n_trajectories"] == 5
    assert Path("a_trajectories.tsv").read_bytes() == before


def test_decisions_of_release_0_2_are_merged_and_left_alone(pystachio, movie):
    pystachio(f"track day/a {QUICK}")
    tracked = core.load_analysis("day/a")
    file = reject(BESIDE, tracked, 0)
    old = pd.read_csv(file, sep="\t").drop(columns=["movie_checksum", "channels"])
    old.to_csv(file, sep="\t", index=False)
    before = files("day")
    reject(FOLDER, tracked, 1)
    assert any("decisions.tsv has changed" in text for text in core.load_analysis("day/a").warnings)

    pystachio(f"postprocess day/a {TRACKING}")
    assert summary(FOLDER)["results"]["n_rejected"] == 2
    assert not any("has changed" in text for text in core.load_analysis("day/a").warnings)
    assert files("day") == before


def test_results_of_release_0_2_are_built_on_and_left_alone(pystachio):
    before = files(shutil.copytree(Path(__file__).parents[1] / "stored/release-0.2", "day"))
    pystachio("postprocess day/a experiment=tracking checks=False diffusion_states=1")
    assert files("day") == before
    for side in "LR":
        old, new = (summary(root)["results"][side] for root in (BESIDE, FOLDER))
        assert new["n_trajectories"] == old["n_trajectories"]
    assert core.load_analysis("day/a").experiment == "tracking"


def test_a_copied_folder_uses_its_own_movie(pystachio, movie, monkeypatch):
    pystachio(f"track day/a {TRACKING}")
    shutil.copytree("day", "usb/copy")
    assert core.load_analysis("usb/copy/a").movie_path == Path("usb/copy/a.tif").resolve()
    shutil.rmtree("day")
    monkeypatch.chdir("usb/copy/a_results")
    for root in "a", ".":
        assert "is not there" not in pystachio(f"postprocess {root} {TRACKING}").out
    assert summary("a")["movie"] == "../a.tif" and "a_results" not in names(".")


@pytest.mark.parametrize("first", [TRACKING, QUICK], ids=["folder", "beside"])
def test_two_movies_with_one_stem(first, pystachio, movie, write_movie):
    write_movie("day/a.tiff", 1, frame_size=48, num_frames=8)
    pystachio(f"track day/a.tif {first}")
    before = names("day")
    for task in "track", "postprocess":
        assert "holds the results of" in pystachio(f"{task} day/a.tiff {TRACKING}", status=2).err
    assert names("day") == before
    assert "would overwrite" in pystachio(f"track day {TRACKING}", status=1).err


def test_only_the_experiments_results_are_copied_to_its_folder(pystachio):
    pystachio(f"simulate,track,postprocess day/a seed=0 frame_size=48 num_frames=8 {QUICK}")
    pystachio(f"compare day/a {TRACKING}")
    assert "stoichiometry_data.tsv" in set(summary(BESIDE)["files"]) - set(summary(FOLDER)["files"])
    assert "diff_coeff_data.tsv" in summary(FOLDER)["files"]


def test_a_killed_run_in_the_other_place_is_rolled_back_first(pystachio, movie):
    pystachio(f"track day/a {QUICK} pixel_size=0.2")
    commit = Path(f"{BESIDE}_summary.json")
    commit.rename(_hidden_path(commit, commit, "old"))
    _hidden_path(commit, commit, "part").touch()
    pystachio(f"postprocess day/a {TRACKING}")
    assert summary(FOLDER)["settings"]["pixel_size"] == 0.2


def test_a_failed_run_leaves_no_folder(pystachio, movie):
    assert "no movie" in pystachio(f"track day/b {TRACKING}", status=2).err
    assert "no folder" in pystachio(f"track night/a {TRACKING}", status=2).err
    assert (names("."), names("day")) == (["day"], ["a.tif"])


def test_a_read_only_folder(pystachio, movie, monkeypatch):
    pystachio(f"track day/a {TRACKING}")
    shutil.copy(movie, "day/b.tif")

    def refusing(change):
        def guarded(path, *arguments, **options):
            if Path("day").resolve() in path.resolve().parents and not path.exists():
                raise PermissionError(errno.EACCES, "Permission denied")
            return change(path, *arguments, **options)

        return guarded

    for name in "mkdir", "touch":  # permissions would not bind an administrator
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))
    for root in "ab":
        assert "output_dir" in pystachio(f"track day/{root} {TRACKING}", status=2).err
    assert "a_results" in pystachio("view day/a").out
    pystachio(f"postprocess day/a {TRACKING} output_dir=out")


def test_a_batch_redoes_only_what_changed(pystachio, movie, write_movie):
    write_movie("day/drug_results/b.tif", 1, frame_size=48, num_frames=8)  # a condition
    both = ["a.tif", "drug_results/b.tif"]
    assert redone(pystachio(f"track day {QUICK}")) == both
    run = pystachio(f"postprocess day {TRACKING}")
    assert redone(run) == both and "2 of 2 movies have their own files" in run.out
    assert redone(pystachio(f"postprocess day {TRACKING}")) == []
    reject(BESIDE, core.load_analysis("day/a"), 0)
    assert redone(pystachio(f"postprocess day {TRACKING}")) == ["a.tif"]
    assert redone(pystachio(f"postprocess day {TRACKING}")) == []
    assert redone(pystachio(f"track day {QUICK}")) == both  # no longer the current results


def test_napari_keeps_a_study_that_lies_beside_its_movies(pystachio, movie):
    def run():
        settings = core.Settings(checks=False, diffusion_states=1, method="classic")
        outcome = workflow.run_batch(
            Path("day"), None, settings, core.Progress(), lambda *_: {}, in_folders=True
        )
        return outcome.statuses["a.tif"].kind, outcome.roots

    pystachio(f"track,postprocess day {QUICK}")
    assert run() == ("skipped", [Path(BESIDE).absolute()])
    assert "a_results" not in names("day")
    reject(FOLDER, core.load_analysis("day/a"), 0)
    assert run() == ("analysed", [Path(FOLDER).absolute()])


def test_a_results_folder_is_no_member_of_a_batch(pystachio, write_movie):
    for name in "ab":
        write_table(Path(f"day/{name}.csv"), tracks(np.random.default_rng(0), 0, count=3))
        pystachio(f"postprocess day/{name}.csv {TRACKING} export=trackmate")
    Path("day/b.csv").unlink()
    write_movie("day/a_results/picture.tif", num_frames=2)
    for number in range(2):
        write_movie(f"day/b_results/frame{number}.tif", num_frames=1)
    reject("day/c_results/c", core.load_analysis("day/a"), 0)
    for named in "day", "day/*", "day/**/*.*":
        _, members, notes = find_batch(Path(named), core.Settings())
        assert [(each.name, each.condition) for each in members] == [("a.csv", "day")]
        assert not notes


def test_a_folder_of_the_users_that_is_named_like_ours(pystachio, write_movie):
    write_movie("day/wt_results/wt.tif", frame_size=48, num_frames=8)
    assert redone(pystachio(f"track day {QUICK}")) == ["wt_results/wt.tif"]
    assert redone(pystachio(f"track day {TRACKING}")) == ["wt_results/wt.tif"]


@pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")
@pytest.mark.parametrize(
    ("keys", "root", "written"),
    [
        ({}, "a", "a_summary.json"),
        ({"experiment": "transport"}, "a", "a_results/a_summary.json"),
        ({"experiment": "transport"}, "a_summary.json", "a_summary.json"),
        ({"experiment": "transport", "output_dir": "."}, "a", "a_summary.json"),
    ],
)
def test_saving_from_python(keys, root, written, tmp_path):
    table = tracks(np.random.default_rng(0), 0, count=3)
    analysis = core.analyse(None, core.Settings(**keys, checks=False), tracks=table)
    core.save_analysis(analysis, tmp_path / root)
    assert list(tmp_path.rglob("*_summary.json")) == [tmp_path / written]
    assert core.load_analysis(tmp_path / "a").results == analysis.results
