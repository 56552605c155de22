"""Choosing what a job starts from: a movie, a table, or the results of an earlier run."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from .. import io
from ..base import COUNTS, HEADLINES, InputError, Note, Progress
from ..settings import Settings, as_text, in_effect
from ..steps import WHOLE, Analysis, file_label
from ..tracking import Tracks
from ._inputs import Inputs, make_sources, open_inputs, with_named_files, with_stored_layout
from ._output import for_experiment, has_edits, saved_root, share_places
from ._pipeline import keys_of_step, steps_for
from ._provenance import check_results_owner, check_sources, current_sources
from ._table_inputs import from_files, from_traces

# These act on stored trajectories too, so a later task may change them.
_KEYS_CHANGEABLE_AFTER_TRACKING = {
    "method",
    "start_frame",
    "end_frame",
    "num_frames",
    "laser_on_frame",
    "ALEX",
}


@dataclass(frozen=True)
class JobStart:
    """The starting point of a job.

    Attributes
    ----------
    inputs : Inputs
    settings : Settings
        The user's, with any inherited from an earlier run.
    sources : io.Sources
        The files that the trajectories come from, for the summary.
    earlier : Analysis or None
        Results to build on.
    on_disk : io.OnDisk or None
        Results whose tables are in files already, which are kept or copied and not written anew.
    """

    inputs: Inputs
    settings: Settings
    sources: io.Sources
    earlier: Analysis | None = None
    on_disk: io.OnDisk | None = None


def find_start(path: Path, out: Path, tasks: Collection[str], settings: Settings) -> JobStart:
    """Open what `tasks` need, given the `path` that the user named and the output ROOT `out`."""
    for place in io.places_of(io.root_of(path)):
        io.roll_back(io.summary_path(place))
    start = _choose_start(path, out, tasks, settings)
    _check_export(start, tasks)
    for place in io.places_of(out):
        if start.on_disk is None or place != start.on_disk.root:
            check_results_owner(place, start.sources.table or path, start.inputs.movie)
    return start


def _check_export(start: JobStart, tasks: Collection[str]) -> None:
    """Refuse, before any work is done, an `export` of what the job will not make."""
    export, traces = start.settings.general.export, start.inputs.traces
    if export in io.TRACE_EXPORTS:
        asked = start.settings.colocalization.fret and "postprocess" in tasks
        if not (asked if traces is None else "Idd" in traces):
            raise InputError(
                f"export={export} writes FRET traces, which this run does not give. Run "
                "postprocess with fret=True on two colours, or unset export."
            )
    elif export and traces is not None:
        raise InputError(
            f"export={export} writes trajectories, and traces have no positions. Unset it, or for "
            f"FRET traces choose {' or '.join(io.TRACE_EXPORTS)}."
        )


def exported_files(
    analysis: Analysis, export: str | None, root: Path, inputs: Inputs | None = None
) -> dict[str, io.Content]:
    """The files that go with `analysis` under `root`. With no `inputs`, its movie is reopened."""
    movies = {}
    if export == "trackmate":
        if inputs is None and analysis.movie_path and analysis.movie_path.exists():
            inputs = open_inputs(analysis.movie_path, analysis.settings.replace(mask_file=None))
        if inputs is not None and inputs.movie is not None:
            sources = make_sources(inputs, analysis.settings, Progress(), analysis.channels)
            movies = {name: each.movie for name, each in sources.items() if each.movie is not None}
    return io.companions(analysis, export, root, movies)


def _choose_start(path: Path, out: Path, tasks: Collection[str], settings: Settings) -> JobStart:
    if io.is_table_name(path) and path != io.beside(io.root_of(path), "trajectories.tsv"):
        return _from_table(path, out, tasks, settings)
    root = io.places_of(io.root_of(path))[0]
    if "track" in tasks:
        movie = _named_movie(path if root == io.root_of(path) else root)
        settings = with_stored_layout(settings, movie)
        return JobStart(
            open_inputs(movie, settings), settings, current_sources(None, settings, root)
        )
    saved = saved_root(path, out)
    if io.summary_path(saved).exists():
        return _noting_origin(_from_results(path, saved, out, tasks, settings), saved, out)
    for channels in ((WHOLE,), ("L", "R")):
        files = {c: io.beside(saved, f"{file_label(c, 'trajectories')}.tsv") for c in channels}
        if all(file.exists() for file in files.values()):
            return _noting_origin(_from_tables(files, root, out, tasks, settings), saved, out)
    raise InputError(
        f"There is no {io.beside(out, 'trajectories.tsv')} to work on. Check the name, or put "
        f"track first: pystachio track,{','.join(tasks)} ROOT."
    )


def _noting_origin(start: JobStart, saved: Path, out: Path) -> JobStart:
    """Say which place's results are built on, unless the other has the same trajectories."""
    other = io.other_place(saved)
    if io.has_results(other) and io.has_same_trajectories(saved, other):
        return start
    goes_to_other = other.resolve() == out.resolve()
    if goes_to_other and has_edits(other) and not has_edits(saved):
        raise InputError(
            f"{io.summary_path(out)} has spots or trajectories that were edited by hand, and "
            f"those of {io.summary_path(saved)} would replace them. To use the edits, name the "
            "first as ROOT. To discard them, put track first."
        )
    text = f"The trajectories were taken from the results {io.describe_place(saved)}"
    if io.current_root(saved) != saved:
        text += f", although those {io.describe_place(other)} were newer."
        note = Note("results_superseded", text, warning=True, bears_on=())
    elif io.has_results(other):
        note = Note("results_taken", f"{text}, and not the older ones {io.describe_place(other)}.")
    elif goes_to_other:
        note = Note("results_taken", f"{text}.")
    else:
        return start
    return replace(start, inputs=replace(start.inputs, notes=(*start.inputs.notes, note)))


def _from_table(path: Path, out: Path, tasks: Collection[str], settings: Settings) -> JobStart:
    root = io.places_of(io.root_of(path))[0]
    # Traces with fixed places are trajectories too, and are better measured in their movie.
    as_spots = io.table_kind(path) and (set(tasks) != {"postprocess"} or _movie_or_none(root))
    listed = settings.reading.trace_columns
    if listed or (not as_spots and (io.holds_traces(path) or _is_only_for_traces(path))):
        if "postprocess" not in tasks or "compare" in tasks:
            raise InputError(
                f"{path} holds traces, which have no positions to track or compare. Analyse "
                f"them with: pystachio postprocess {path}"
            )
        return JobStart(
            from_traces(path, settings), settings, current_sources(path, settings, root)
        )
    start = _from_tables({WHOLE: path}, root, out, tasks, settings)
    if "track" not in tasks and start.earlier and not start.earlier.get(Tracks):
        saved = saved_root(root, out)  # where an earlier track may have linked these spots
        if io.summary_path(saved).exists() and io.sources_of(saved).table == path.resolve():
            return _noting_origin(_from_results(path, saved, out, tasks, settings), saved, out)
    return start


def _is_only_for_traces(path: Path) -> bool:
    """Whether the suffix is one that no table of spots has, so that refusals speak of traces."""
    return path.suffix.lower() in (".json", ".gz", ".zip", ".smd", ".traces")


def _from_tables(
    files: dict[str, Path], root: Path, out: Path, tasks: Collection[str], settings: Settings
) -> JobStart:
    inputs = _open_available_inputs(_movie_or_none(root), root, settings)
    inputs, earlier = from_files(files, inputs, settings, unlink="track" in tasks)
    for place in io.places_of(out):
        targets = {io.beside(place, f"{label}.tsv").resolve() for label in earlier.tables}
        if targets == {file.resolve() for file in files.values()}:
            sources = current_sources(None, settings, root)
            return JobStart(inputs, settings, sources, earlier, io.OnDisk(earlier, place))
    return JobStart(inputs, settings, current_sources(files.get(WHOLE), settings, root), earlier)


def _from_results(
    path: Path, results_root: Path, out: Path, tasks: Collection[str], settings: Settings
) -> JobStart:
    """Start from the results under `results_root`, of the movie or table named by `path`."""
    kept = frozenset(steps_for([None, "track", "compare"]))
    earlier = io.load_analysis(results_root, kept if "postprocess" in tasks else None)
    settings, notes = _inherit_settings(earlier, settings)
    stale = tuple(note for note in earlier.remarks if note.code == io.TABLE_CHANGED)
    if "postprocess" not in tasks:
        notes += stale
    elif stale:
        earlier = io.load_analysis(results_root, kept.difference(steps_for(["compare"])))
    if results_root.resolve() != out.resolve():
        earlier = for_experiment(earlier, settings)

    recorded = earlier.movie_path and io.existing(earlier.movie_path)
    named = _movie_or_none(path)
    movie = named or recorded or _movie_or_none(io.places_of(results_root)[0])
    root = io.root_of(movie or path)
    opening, lost = _without_lost_mask(earlier, settings, root)
    inputs = _open_available_inputs(movie, root, opening)
    if named or io.root_of(path) != results_root:
        check_results_owner(results_root, path, inputs.movie if named else None)
    earlier.check_movie(inputs.movie)
    if earlier.movie_path and movie is None and "postprocess" in tasks:
        text = (
            f"{earlier.movie_path} is not there, so only the tables are used, and counts may "
            "differ from those with the movie. Name the movie as ROOT, with output_dir."
        )
        notes += (Note("movie_missing", text, warning=True, bears_on=COUNTS),)
    sources = io.sources_of(results_root)
    notes += lost + check_sources(sources, settings, root)
    inputs = replace(inputs, metadata=earlier.calibration.from_metadata, notes=notes)
    on_disk = io.OnDisk(earlier, results_root) if share_places(results_root, out) else None
    return JobStart(inputs, settings, sources, earlier, on_disk)


def _without_lost_mask(
    earlier: Analysis, settings: Settings, root: Path
) -> tuple[Settings, tuple[Note, ...]]:
    """Unset a `mask_file` that no longer exists, since the saved results hold the cells."""
    mask = settings.general.mask_file
    if not mask or mask != earlier.settings.general.mask_file or io.for_root(mask, root).exists():
        return settings, ()
    text = f"{mask} is not there, so the cells that were saved with the results are used."
    return settings.replace(mask_file=None), (Note("mask_from_results", text),)


def _inherit_settings(earlier: Analysis, settings: Settings) -> tuple[Settings, tuple[Note, ...]]:
    """Merge `settings` over those of the steps that are kept.

    A change to a key that only tracking reads cannot take effect, so it is ignored with a warning.
    """
    kept = {step for _, step in earlier.made_with}
    carried = {"pixel_size", "frame_time"}.union(*map(keys_of_step, kept))
    before = {key: value for key, value in earlier.settings.given.items() if key in carried}
    tracked = set().union(*map(keys_of_step, kept.intersection(steps_for(["track"]))))
    later = set().union(*map(keys_of_step, steps_for(["postprocess"])))
    asked = io.portable(settings)
    effective = in_effect(earlier.settings)
    clashes = [
        key
        for key in (tracked - later - _KEYS_CHANGEABLE_AFTER_TRACKING).intersection(asked)
        if asked[key] not in (before.get(key), effective[key])
    ]
    merged = Settings(**before | asked | {key: before.get(key) for key in clashes})
    notes = []
    if inherited := [
        f"{key}={as_text(value)}" for key, value in before.items() if key not in asked
    ]:
        notes.append(Note("settings_kept", f"Kept from the earlier run: {' '.join(inherited)}."))
    if clashes:
        text = f"{', '.join(sorted(clashes))} had no effect: run track again to apply it."
        notes.append(Note("settings_without_effect", text, warning=True, bears_on=HEADLINES))
    return merged, tuple(notes)


def _named_movie(path: Path) -> Path:
    return io.find_movie(path if path.suffix.lower() in io.MOVIE_SUFFIXES else io.root_of(path))


def _movie_or_none(path: Path) -> Path | None:
    try:
        movie = _named_movie(path)
    except InputError:
        return None
    return movie if movie.is_file() or io.is_movie_folder(movie) else None


def _open_available_inputs(movie: Path | None, root: Path, settings: Settings) -> Inputs:
    if movie is None:
        return with_named_files(Inputs(), settings.replace(right_movie=None), root)
    return open_inputs(movie, settings)
