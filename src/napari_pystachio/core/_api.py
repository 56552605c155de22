"""The public functions: thin fronts over the pipeline, which the command and the widgets share."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from . import io, validation, workflow
from .base import (
    DEFAULT_PIXEL_SIZE,
    AnalysisWarning,
    InputError,
    Movie,
    Note,
    Progress,
    as_movie,
    choose_calibration,
)
from .settings import Settings, method_notes
from .steps import WHOLE, Analysis
from .tracking import Tracks, link_spots
from .validation import Simulation

_Path = str | PathLike[str]
_DEFAULT_SETTINGS = Settings()
_NOMINAL_SIZE = "nominal_pixel_size"  # in `attrs`: what a file's distances were divided by


def open_movie(path: _Path, settings: Settings | None = None) -> Movie:
    """Open a movie without reading its frames.

    Parameters
    ----------
    path : path
        A movie, with or without its extension, or a folder with a file per frame.
    settings : Settings, optional
        `position`, `channel` and `plane` choose within a file that holds several movies.
    """
    movie = io.open_movie(io.find_movie(Path(path)), settings_or_default(settings).reading)
    warn_of(movie.notes)
    return movie


def detect(
    movie: Any,
    settings: Settings | None = None,
    *,
    mask: Any = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Find the spots in every lit frame.

    Parameters
    ----------
    movie : array_like
        (frames, y, x), or one (y, x) image.
    settings : Settings, optional
    mask : array_like, optional
        Cell labels, 0 outside. Only spots in cells are kept.
    progress : Progress, optional

    Returns
    -------
    pandas.DataFrame
        A row per spot, as in `ROOT_spots.tsv`. Its `attrs` hold what was learnt from the movie.
    """
    settings = settings_or_default(settings)
    inputs = _inputs(as_movie(movie), mask, settings)
    detected, found = workflow.detect_alone(inputs, settings, progress or Progress())
    warn_of([*method_notes(settings), *found.notes])
    spots, calibration = detected.spots, inputs.calibration(settings)
    spots.attrs = found.values
    if calibration.pixel_size_origin != "default":
        spots.attrs["pixel_size"] = calibration.pixel_size
    return spots


def link(
    spots: pd.DataFrame, settings: Settings | None = None, *, progress: Progress | None = None
) -> pd.DataFrame:
    """Join spots into trajectories.

    Parameters
    ----------
    spots : pandas.DataFrame
        Needs `frame`, `x` and `y`; other columns are carried along.
    settings : Settings, optional
    progress : Progress, optional

    Returns
    -------
    pandas.DataFrame
        A row per linked spot, as in `ROOT_trajectories.tsv`. Its `attrs` hold the radius used.
    """
    settings = settings_or_default(settings)
    pixel_size = settings.image.pixel_size or _stated_units(spots)[0] or DEFAULT_PIXEL_SIZE
    progress, threads = progress or Progress(), settings.general.threads
    result = link_spots(spots, settings.linking, progress, pixel_size=pixel_size, threads=threads)
    warn_of(result.notes)
    result.trajectories.attrs = spots.attrs | result.values
    return result.trajectories


def analyse(
    movie: Any = None,
    settings: Settings | None = None,
    *,
    tracks: pd.DataFrame | None = None,
    mask: Any = None,
    progress: Progress | None = None,
    traces: _Path | None = None,
) -> Analysis:
    """Do what `pystachio track,postprocess` does, and write nothing.

    Parameters
    ----------
    movie : array_like, optional
    settings : Settings, optional
    tracks : pandas.DataFrame, optional
        Trajectories to use instead of tracking the movie. With these, the movie may be left out.
    mask : array_like, optional
        Cell labels, 0 outside.
    progress : Progress, optional
    traces : path, optional
        A file of bleaching or FRET traces, in place of a movie.
    """
    settings = settings_or_default(settings)
    if traces is not None:
        if not isinstance(traces, str | PathLike) or any(
            x is not None for x in (movie, tracks, mask)
        ):
            raise InputError("traces= takes the name of a file, and no movie, tracks or mask.")
        steps = workflow.steps_for(["postprocess"], settings)
        return _run(steps, workflow.from_traces(Path(traces), settings), settings, progress)
    if isinstance(movie, pd.DataFrame) or (movie is None and tracks is None):
        raise InputError("analyse needs a movie, or a table given as tracks=.")
    movie = None if movie is None else as_movie(movie)
    settings = workflow.with_stored_layout(settings, None if movie is None else movie.path)
    inputs = _inputs(movie, mask, settings)
    steps, earlier = workflow.steps_for(["postprocess"], settings), None
    if tracks is None:
        steps += workflow.steps_for(["track"], settings)
    else:
        inputs = replace(inputs, metadata=_stated_units(tracks))
        units, nominal = inputs.calibration(settings), tracks.attrs.get(_NOMINAL_SIZE)
        earlier = Analysis(settings, replace(units, pixel_size=nominal or units.pixel_size))
        earlier = workflow.from_table(earlier, WHOLE, tracks, nominal_pixels=bool(nominal))
        steps += [] if "trajectory" in tracks else [Tracks.STEP]
    return _run(steps, inputs, settings, progress, earlier)


def _run(
    steps: list[str],
    inputs: workflow.Inputs,
    settings: Settings,
    progress: Progress | None,
    earlier: Analysis | None = None,
) -> Analysis:
    analysis = workflow.run_steps(steps, inputs, settings, progress or Progress(), earlier)
    warn_of(analysis.notes, depth=2)
    return analysis


def simulate(settings: Settings | None = None, *, progress: Progress | None = None) -> Simulation:
    """Make a movie with known answers. The defaults are the paper's; `seed` makes it repeatable."""
    return validation.simulate(settings_or_default(settings).simulation, progress or Progress())


def compare(
    found: pd.DataFrame, truth: pd.DataFrame, settings: Settings | None = None
) -> dict[str, Any]:
    """Score spots or trajectories against the truth, under the names that the summary uses."""
    result = validation.compare(found, truth, settings_or_default(settings).scoring, Progress())
    warn_of(result.notes)
    return dict(result.values)


def read_tracks(path: _Path, settings: Settings | None = None) -> pd.DataFrame:
    """Read spots or trajectories written by us or by another program.

    Returns
    -------
    pandas.DataFrame
        Positions in pixels and frames from 0. Its `attrs` hold `pixel_size` and `frame_time`
        where they are known, and `analyse` and `write_tracks` use them.
    """
    image, reading = settings_or_default(settings).image, settings_or_default(settings).reading
    imported = io.read_table(Path(path), reading, image.pixel_size, image.frame_time)
    warn_of(imported.notes)
    imported.table.attrs = {
        "pixel_size": image.pixel_size or imported.pixel_size,
        "frame_time": image.frame_time or imported.frame_time,
    }
    if imported.nominal_pixels:
        imported.table.attrs[_NOMINAL_SIZE] = image.pixel_size or DEFAULT_PIXEL_SIZE
    return imported.table


def write_tracks(
    tracks: pd.DataFrame, path: _Path, settings: Settings | None = None, *, kind: str | None = None
) -> None:
    """Write spots or trajectories.

    Parameters
    ----------
    tracks : pandas.DataFrame
    path : path
    settings : Settings, optional
        `pixel_size` and `frame_time`, for the formats that hold physical units.
    kind : str, optional
        "tsv", "csv", "trackmate" or "thunderstorm". By default, the extensions .tsv, .csv and
        .xml give the first three.
    """
    image = settings_or_default(settings).image
    units = choose_calibration((image.pixel_size, image.frame_time), _stated_units(tracks))
    warn_of(io.write_table(tracks, Path(path), kind, units))


def save_analysis(analysis: Analysis, root: _Path) -> None:
    """Write `ROOT_summary.json` and every table, all or none.

    Parameters
    ----------
    analysis : Analysis
    root : path
        If the analysis has an `experiment` and no `output_dir`, the files go into the folder
        `ROOT_results`. To choose their place exactly, give the path of the `_summary.json`.
    """
    path, general = Path(root), analysis.settings.general
    is_exact = general.output_dir or path.name.lower().endswith("_summary.json")
    out = io.root_of(path) if is_exact else workflow.output_root(path, analysis.settings)
    extras = workflow.exported_files(analysis, general.export, out)
    io.save_analysis(analysis, out, extras)


def load_analysis(root: _Path) -> Analysis:
    """Read back a saved analysis, given ROOT, its `_summary.json` or its results folder.

    If ROOT has results both beside it and in `ROOT_results`, the newer ones are read.
    """
    saved = io.find_results(Path(root))
    analysis = io.load_analysis(saved)
    warn_of(io.superseded_notes(saved))
    return analysis


def settings_or_default(settings: Settings | None) -> Settings:
    """The settings that a public call was given, or the defaults."""
    if settings is not None and not isinstance(settings, Settings):
        raise TypeError(f"settings must be a core.Settings, not {type(settings).__name__}.")
    return settings or _DEFAULT_SETTINGS


def _inputs(movie: Movie | None, mask: Any, settings: Settings) -> workflow.Inputs:
    root = io.root_of(movie.path) if movie is not None and movie.path else None
    return workflow.with_named_files(workflow.Inputs(movie, mask=mask), settings, root)


def _stated_units(table: pd.DataFrame) -> tuple[float | None, float | None]:
    return table.attrs.get("pixel_size"), table.attrs.get("frame_time")


def warn_of(notes: Iterable[Note], depth: int = 1) -> None:
    """Issue an `AnalysisWarning` for each warning, at the caller `depth` public calls up."""
    for note in notes:
        if note.warning:
            warnings.warn(note.with_code, AnalysisWarning, stacklevel=2 + depth)
