"""The foci that counting reads: measured in a movie by either method, or taken from a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...base import BoolArray, InputError, IntArray
from ...cells import CellBackground
from ...imaging import CorrectedMovie, Source
from ...localization import ImagingModel, Microscope, Spots
from ...settings import StoichiometrySettings
from ...tracking import Tracks
from ._fragments import classify_motion
from ._frame_reader import ValidFrameReader
from ._photometer import photometer_for
from ._psf_photometry import read_apertures
from ._sample_kind import sample_notes
from ._traces import (
    Traces,
    traces_from_tracks,
    trim_to_first_detection,
    values_of,
    with_gaps_and_tails,
)
from ._tracing import BACKGROUND_FRAMES, MOVING, SLOW, STILL, TracedFoci, focus_table, trace_movie

_COLUMNS_READ = (
    *("trajectory", "frame", "x", "y", "spot_intensity"),
    *("precision_x", "precision_y", "saturated"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Foci(TracedFoci):
    """The traced foci of one channel, with the tables that they came from.

    Attributes
    ----------
    frames : range
        The frames from laser-on.
    tracks : DataFrame
        All trajectories, also those outside `frames`.
    lit_ids : (n,) int
        The trajectories that have a row in `frames`.
    spots : DataFrame or None
        Every detection in `frames`, linked or not.
    """

    frames: range
    tracks: pd.DataFrame
    lit_ids: IntArray
    spots: pd.DataFrame | None

    @property
    def still(self) -> BoolArray:
        """(n_foci,) whether each focus moves only with the sample's drift."""
        return self.table["motion"].eq(STILL).to_numpy()

    @property
    def rests(self) -> BoolArray:
        """(n_foci,) whether each focus is still or slow."""
        return self.table["motion"].isin([STILL, SLOW]).to_numpy()


@dataclass(frozen=True, eq=False)
class CountedFoci:
    """The foci as they are counted: a FRET donor's trace includes the signal that it transfers."""

    foci: Foci


def find_foci(
    corrected: CorrectedMovie,
    microscope: Microscope,
    cell_background: CellBackground,
    tracks: Tracks | None,
    spots: Spots | None,
    settings: StoichiometrySettings,
) -> Foci:
    """Provide a channel's foci, from its table of traces if it has one, or else from its tracks."""
    if corrected.traces is not None:
        given = corrected.rows_of(corrected.traces, rejected_too=True).rename(
            columns={"intensity": "spot_intensity"}
        )
        given = given.reindex(columns=["trajectory", "frame", "x", "y", "spot_intensity"])
        first = corrected.frame_status.laser_on_frame or (
            int(given["frame"].min()) if len(given) else 0
        )
        return trace_foci(corrected, given, first)
    if tracks is None:
        raise InputError(Tracks.LACKING)
    laser_on, table = corrected.frames.start, tracks.trajectories
    if corrected.frame_status.laser_on_frame is None and len(table):
        laser_on = max(laser_on, int(table["frame"].min()))
    is_unedited = (
        tracks.max_displacement_px and tracks.n_trajectories == table["trajectory"].nunique()
    )
    return trace_foci(
        corrected,
        corrected.rows_of(table, rejected_too=True),
        laser_on,
        spots and corrected.rows_of(spots.spots),
        cell_background,
        settings.method,
        imaging=microscope.imaging,
        first_free_id=int(table["trajectory"].to_numpy().max(initial=-1)) + 1
        if is_unedited
        else None,
    )


def trace_foci(
    source: Source,
    tracks: pd.DataFrame,
    laser_on: int,
    spots: pd.DataFrame | None = None,
    cell_background: CellBackground | None = None,
    method: str = "auto",
    *,
    imaging: ImagingModel | None = None,
    first_free_id: int | None = None,
) -> Foci:
    """Make a trace for each focus, from laser-on.

    Parameters
    ----------
    source : Source
        With no movie, the intensities in `tracks` are the traces.
    tracks : DataFrame
        Trajectories, in any order.
    laser_on : int
        The first frame to measure.
    spots : DataFrame, optional
        All detections, linked or not.
    cell_background : CellBackground, optional
    method : {"auto", "classic"}
        PSF photometry (`trace_movie`), or the paper's aperture along each trajectory.
    imaging : ImagingModel, optional
        The PSF and the noise. By default they are estimated from `source`.
    first_free_id : int, optional
        The first id for foci that have no trajectory. Without it they are left out, since a user
        who edits or imports tracks has chosen the foci.
    """
    last = int(tracks["frame"].max()) if len(tracks) else -1
    stop = last + 1 if source.movie is None else source.frames.stop
    frames = range(max(source.frames.start, laser_on), stop)
    valid = np.arange(frames.start, frames.stop)
    if isinstance(source, CorrectedMovie) and method == "auto":
        valid = valid[source.frame_status.holds_data(valid)]
    lit = _sorted_unique(_rows_in_frames(tracks, valid, needs_position=source.traces is None))
    spots = None if spots is None or spots.empty else _rows_in_frames(spots, valid)

    if source.movie is None or not len(valid) or (lit.empty and first_free_id is None):
        traces = traces_from_tracks(lit)
        traces = traces.take(np.isfinite(traces.intensity))
        traced = TracedFoci(traces=traces, table=focus_table(traces, lit))
    elif method == "classic":
        traces = _aperture_traces(source, with_gaps_and_tails(traces_from_tracks(lit), stop))
        traced = TracedFoci(traces=traces, table=focus_table(traces, lit))
    else:
        reader = ValidFrameReader(source.movie, valid, source.threads, source.progress)
        photometer = photometer_for(replace(source, frames=frames), imaging, cell_background)
        pixel_nm = 1000 * source.calibration.pixel_size
        traced = trace_movie(
            reader, photometer, lit, spots, source.mask, first_free_id, pixel_nm=pixel_nm
        )
        if cell_background and traced.background is not None:
            early = valid[:BACKGROUND_FRAMES]
            mean_cell_background = sum(cell_background.at(int(frame)) for frame in early) / len(
                early
            )
            traced = replace(traced, background=traced.background - mean_cell_background)
    if method == "auto" and source.traces is None:
        moving = traced.table["motion"].eq(MOVING).to_numpy()
        if source.movie is None:
            moving = classify_motion(traced.traces, np.full(len(traced.traces), np.nan))[1]
        traced = replace(traced, notes=(*traced.notes, *sample_notes(traced.table, moving)))
    return Foci(
        **vars(traced),
        frames=frames,
        tracks=tracks,
        lit_ids=traces_from_tracks(lit).ids,
        spots=spots,
    )


def trace_point(source: Source, x: float, y: float) -> Traces:
    """The aperture photometry of the point (`x`, `y`), in px, in each of `source.frames`."""
    if source.movie is None:
        raise InputError("The trace of a point needs a movie. Open one first.")
    _, height, width = source.movie.shape
    if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
        raise InputError(f"The point at x {x:.1f}, y {y:.1f} is outside the image. Move it inside.")
    point = pd.DataFrame({"trajectory": 0, "frame": np.asarray(source.frames), "x": x, "y": y})
    return _aperture_traces(source, traces_from_tracks(point))


def _aperture_traces(source: Source, traces: Traces) -> Traces:
    movie = source.movie_for("A trace")
    every_frame = ValidFrameReader(movie, np.arange(len(movie)), source.threads, source.progress)
    traces = read_apertures(every_frame, traces, source.aperture)
    return traces.take(trim_to_first_detection(traces, np.isfinite(traces.intensity)))


def _rows_in_frames(
    table: pd.DataFrame, frames: IntArray, *, needs_position: bool = True
) -> pd.DataFrame:
    """The needed columns of the rows in `frames`. They are copied only if rows are dropped."""
    table = pd.DataFrame({name: table[name] for name in _COLUMNS_READ if name in table}, copy=False)
    kept = table["frame"].isin(frames).to_numpy()
    for name in "xy" if needs_position else "":
        kept = kept & np.isfinite(values_of(table[name], float))
    return table if kept.all() else table[kept]


def _sorted_unique(tracks: pd.DataFrame) -> pd.DataFrame:
    """Sort by trajectory and frame, and keep one row for each pair of the two."""
    ids, frames = tracks["trajectory"].to_numpy(), tracks["frame"].to_numpy()
    if np.all((ids[1:] > ids[:-1]) | ((ids[1:] == ids[:-1]) & (frames[1:] > frames[:-1]))):
        return tracks
    tracks = tracks.sort_values(["trajectory", "frame"], kind="stable")
    return tracks.drop_duplicates(["trajectory", "frame"], ignore_index=True)
