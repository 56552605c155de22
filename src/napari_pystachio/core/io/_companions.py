"""The files that are saved with an analysis for other uses: calibrations, and exports."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from ..base import InputError, Movie
from ..localization import Spots
from ..multicolour import Fret, FretOfTraces, Pairs
from ..steps import WHOLE, Analysis, Curation, file_label
from ..tracking import Tracks
from ._atomic import Content
from ._calibration_files import registration_bytes, z_calibration_bytes
from ._paths import beside
from .tables._session_movie import COPY_SUFFIX, opens_as_analysed, write_calibrated_copy
from .tables._trace_writing import TRACE_EXPORTS, write_hammy, write_openfret
from .tables._writing import TABLE_KINDS, table_writer


def companions(
    analysis: Analysis, export: str | None, root: Path, movies: Mapping[str, Movie]
) -> dict[str, Content]:
    """The calibrations, for reuse, and the trajectories or FRET traces in the format `export`.

    Parameters
    ----------
    analysis : Analysis
    export : str or None
    root : Path
        Where the analysis will be saved.
    movies : mapping
        The movie of each channel that has one, on which TrackMate shows its tracks.

    Returns
    -------
    dict
        Each file's content, by its ending.
    """
    files: dict[str, Content] = {}
    if (pairs := analysis.get(Pairs)) and pairs.transform:
        files["registration.json"] = registration_bytes(pairs.transform)
    found = (analysis.get(Spots, channel) for channel in analysis.channels)
    if depths := [spots.calibration for spots in found if spots and spots.calibration]:
        files["z_calibration.json"] = z_calibration_bytes(depths)
    if export is None:
        return files
    pixel_size = analysis.calibration.pixel_size
    frame_time = analysis.calibration.frame_time * (2 if analysis.settings.channels.ALEX else 1)
    if export in TRACE_EXPORTS:
        return files | {TRACE_EXPORTS[export]: _trace_export(analysis, export, frame_time, root)}
    name = "trajectories" if export == "csv" else export
    for channel in analysis.channels:
        curation = analysis.get(Curation, channel) or Curation()
        tracks, spots = analysis.get(Tracks, channel), analysis.get(Spots, channel)
        table = curation.kept(tracks.trajectories) if tracks else spots and spots.spots
        if table is None:
            raise InputError(f"export={export} writes trajectories, and there are none. Unset it.")
        label, shown = file_label(channel, name), None
        if export == "trackmate" and (movie := movies.get(channel)) is not None:
            shown = analysis.movie_path
            if channel != WHOLE or not shown or not opens_as_analysed(shown, movie, pixel_size):
                shown = beside(root, label + COPY_SUFFIX)
                files[label + COPY_SUFFIX] = partial(
                    write_calibrated_copy, movie, pixel_size, frame_time
                )
        files[label + TABLE_KINDS[export]] = table_writer(
            table, export, pixel_size=pixel_size, frame_time=frame_time, movie=shown
        )
    return files


def _trace_export(analysis: Analysis, export: str, frame_time: float, root: Path) -> Content:
    """The traces of the molecules that have both dyes and were not rejected."""
    result = analysis.get(Fret) or analysis.get(FretOfTraces)
    if result is None:
        raise InputError(f"export={export} writes FRET traces. Set fret=True, or unset export.")
    molecules, traces = result.fret, result.fret_traces
    traces = traces[traces["molecule"].isin(molecules["molecule"][molecules["has_both_dyes"] == 1])]
    if export == "hammy":
        return partial(write_hammy, traces, frame_time)
    return partial(write_openfret, traces, frame_time, root.name)
