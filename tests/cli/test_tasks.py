import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

COLUMNS = [
    "frame",
    "x",
    "y",
    "spot_intensity",
    "bg_intensity",
    "SNR",
    "converged",
    "widthx",
    "widthy",
    "noise",
    "precision_x",
    "precision_y",
]
MIG1 = ("pixel_size=0.08", "I_single=5000", "calculate_isingle=False", "output_dir=.")


def table(name):
    return pd.read_csv(f"{name}.tsv", sep="\t")


def summary(root):
    return json.loads(Path(f"{root}_summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_from_simulation_to_scores(pystachio, method):
    run = pystachio(
        f"simulate,track,postprocess,compare,view sim seed=4 I_single=12000 method={method}"
    )
    assert list(table("sim_spots"))[:12] == COLUMNS
    assert list(table("sim_trajectories"))[:13] == ["trajectory", *COLUMNS]
    assert list(table("sim_stoichiometry_data"))[:2] == ["trajectory", "stoichiometry"]
    assert list(table("sim_diff_coeff_data"))[:2] == ["trajectory", "diffusion coefficient"]
    saved = summary("sim")
    assert (saved["format"], saved["settings"]["method"]) == (1, method)
    assert saved["results"]["isingle"] == pytest.approx(12_000, rel=0.06)
    assert saved["results"]["diffusion_coefficient"] == pytest.approx(1, rel=0.25)
    assert saved["results"]["precision"] > 0.97
    assert Path("sim_overlay.png").read_bytes().startswith(b"\x89PNG")
    assert "no screen" in run.out and "sim_report.html" in run.out


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_the_real_cell(pystachio, data, method, no_figures):
    pystachio("track,postprocess", data / "mig1/mig1", *MIG1, f"method={method}")
    assert summary("mig1")["results"]["laser_on_frame"] == 28
    assert table("mig1_spots")["frame"].min() == 28
    first = table("mig1_trajectories").query("frame == 28")
    (focus,) = first[np.hypot(first["x"] - 34.4, first["y"] - 61.8) < 2].itertuples()
    assert focus.spot_intensity / 5000 == pytest.approx(26, abs=2)
    counts = table("mig1_stoichiometry_data").set_index("trajectory")["stoichiometry"]
    assert 18 < counts[focus.trajectory] < 32


@pytest.mark.parametrize("method", ["auto", "classic"])
def test_a_movie_with_no_spots_is_normal(pystachio, method):
    tifffile.imwrite("flat.tif", np.full((6, 40, 40), 100, np.uint16))
    run = pystachio(f"track,postprocess flat method={method}")
    for name in "spots", "trajectories", "stoichiometry_data", "diff_coeff_data":
        assert table(f"flat_{name}").empty
    assert summary("flat")["results"]["isingle"] is None
    assert "No spots" in run.out


def test_tasks_apart_give_what_they_give_together(pystachio, write_movie, no_figures):
    write_movie("a.tif")
    pystachio("track,postprocess a pixel_size=0.1 min_traj_len=4 output_dir=together num_procs=0")
    pystachio("track a.tif PIXEL_SIZE=0.1 min_traj_len=4")
    run = pystachio("postprocess a")
    assert "pixel_size=0.1" in run.out
    for file in Path("together").glob("*.tsv"):
        assert file.read_bytes() == Path(file.name).read_bytes(), file.name
    assert summary("a")["results"] == summary("together/a")["results"]


def test_a_later_pixel_size_rescales_the_results(pystachio, write_movie, no_figures):
    write_movie("a.tif")
    pystachio("track,postprocess a pixel_size=0.1")
    before, tracks = summary("a")["results"], table("a_trajectories")
    pystachio("postprocess a pixel_size=0.2")
    assert summary("a")["results"]["diffusion_coefficient"] == pytest.approx(
        4 * before["diffusion_coefficient"], rel=1e-3
    )
    np.testing.assert_allclose(table("a_trajectories")["precision_x"], 2 * tracks["precision_x"])


def test_a_tracking_key_given_too_late_is_not_recorded_as_used(pystachio, write_movie, no_figures):
    write_movie("a.tif")
    pystachio("track a")
    assert "run track again" in pystachio("postprocess a snr=5").out
    assert summary("a")["settings"]["snr_filter_cutoff"] is None


def test_tracking_again_removes_results_of_the_old_trajectories(pystachio, write_movie):
    write_movie("a.tif")
    Path("a_notes.tsv").write_text("mine")
    pystachio("track,postprocess a")
    pystachio("track a")
    assert {path.name for path in Path().iterdir()} == {
        "a.tif",
        "a_notes.tsv",
        "a_frame_states.tsv",
        "a_models.npz",
        "a_spots.tsv",
        "a_trajectories.tsv",
        "a_summary.json",
    }


def test_frames_keep_their_numbers(pystachio, write_movie):
    write_movie("a.tif")
    pystachio("track a start_frame=4 num_frames=6")
    assert sorted(set(table("a_spots")["frame"])) == [*range(4, 10)]


def test_the_user_beats_the_file_which_beats_the_default(pystachio, write_movie):
    pystachio("simulate sim num_frames=5 pixel_size=0.2 frame_time=0.01")
    out = pystachio("track sim frame_time=0.02").out
    assert "0.2 µm (from the file)" in out and "0.02 s (given)" in out
    write_movie("a.tif")
    out = pystachio("track a").out
    assert "Not calibrated" in out and "[not_calibrated]" in out and "warnings.md" in out


def test_two_colours(pystachio, no_figures):
    pystachio(
        "simulate,track,postprocess two ALEX=True colocalize=True frame_size=256,128 "
        "diffusion_coeff=0.3 seed=2"
    )
    results = summary("two")["results"]
    for side in "LR":
        assert table(f"two_{side}channel_trajectories")["frame"].max() == 49
        assert results[side]["diffusion_coefficient"] == pytest.approx(0.3, rel=0.25)
    pairs = table("two_colocalized_trajectories")
    assert list(pairs)[:3] == ["Left_traj", "Right_traj", "n_frames"]
    assert len(pairs) >= 4
    Path("two.tif").unlink()
    pystachio("postprocess two colocalize=True")
    assert (
        summary("two")["results"]["L"]["diffusion_coefficient"]
        == results["L"]["diffusion_coefficient"]
    )


def test_copy_numbers_with_a_mask_file(pystachio, scenes, no_figures):
    movie, mask = scenes.rod_cells(seed=3)
    tifffile.imwrite("rods.tif", movie, photometric="minisblack")
    tifffile.imwrite("rods_mask.tif", mask)
    pystachio("track,postprocess rods cell_mask={root}_mask.tif copy_number=True I_single=10000")
    copies = table("rods_copy_numbers")
    assert list(copies)[:2] == ["Cell", "Copy number"]
    assert copies["Copy number"].mean() == pytest.approx(100, rel=0.01)


def test_isingle_from_a_calibration_movie(pystachio, no_figures):
    pystachio(
        "simulate dyes preset=none photobleach=True diffusion_coeff=0 num_spots=30 "
        "frame_size=160 spot_spacing=16 I_single=8000 seed=1"
    )
    pystachio("simulate sample num_frames=10 I_single=24000 seed=1")
    pystachio("track,postprocess sample isingle_movie=dyes.tif")
    assert table("sample_stoichiometry_data")["stoichiometry"].median() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("year", [2021, 2026])
def test_postprocesses_the_files_of_pystachio_and_leaves_them_alone(
    pystachio, data, year, no_figures
):
    original = data / f"pystachio-output/paper_{year}_trajectories.tsv"
    shutil.copyfile(original, "old_trajectories.tsv")
    pystachio("postprocess old method=classic isingle_fraction=50")
    assert Path("old_trajectories.tsv").read_bytes() == original.read_bytes()
    assert summary("old")["results"]["isingle"] == pytest.approx(9745, rel=0.01)


def test_distances_in_a_table_do_not_depend_on_the_pixel_size(pystachio, no_figures):
    steps = np.random.default_rng(0).normal(0, 0.1, (2000, 2)).cumsum(axis=0)
    rows = {"trajectory": np.arange(2000) // 50, "frame": np.arange(2000) % 50}
    pd.DataFrame(rows | {"x [um]": steps[:, 0], "y [um]": steps[:, 1]}).to_csv("t.csv", index=False)
    for command in "postprocess t.csv frame_time=0.01", "postprocess t pixel_size=0.3":
        pystachio(command)
        assert summary("t")["results"]["diffusion_coefficient"] == pytest.approx(0.5, rel=0.12)


def test_export_and_link_a_table_of_spots(pystachio, write_movie):
    write_movie("a.tif")
    pystachio("track a export=thunderstorm pixel_size=0.1")
    pystachio("track a_thunderstorm.csv pixel_size=0.1")
    ours, again = table("a_trajectories"), table("a_thunderstorm_trajectories")
    np.testing.assert_allclose(np.sort(again["x"]), np.sort(ours["x"]), atol=1e-3)


def test_settings_from_a_summary_or_parameters_file(pystachio, write_movie):
    write_movie("a.tif")
    write_movie("b.tif")
    Path("parameters.txt").write_text("name\told\nsnr_filter_cutoff\t0.5\nfilter_image\tNone\n")
    assert "Using method=classic" in pystachio("track a settings_file=parameters.txt").out
    pystachio("track b settings_file=a_summary.json snr=0.6")
    assert summary("b")["given"] == {"snr_filter_cutoff": 0.6, "filter_image": "None"}


def test_names_stay_text_in_the_report(pystachio, write_movie):
    name = "é 1.5 &amp; power=5"
    write_movie(f"{name}.TIF")
    pystachio("track,postprocess", name)
    page = Path(f"{name}_report.html").read_text(encoding="utf-8")
    assert "<h1>é 1.5 &amp;amp; power=5</h1>" in page
    assert "://" not in page and "[not_calibrated]" in page


def test_help(pystachio):
    assert "bw_threshold_tolerance" in pystachio("help").out
    assert "µm" in pystachio("help PIXEL_SIZE").out
    assert "max_gap" in pystachio("help track").out
