"""The linking step: from a table of spots to trajectories.

The radius and a motion model are estimated from the unlinked spots. Adjacent frames are then
linked, gaps are closed from the shortest up, short trajectories are dropped, and drift is
corrected if asked for. See docs/methods/linking.md.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from ..base import (
    DEFAULT_PIXEL_SIZE,
    MAX_FRAMES,
    MAX_SPOTS,
    NARROW_ROWS,
    InputError,
    IntArray,
    Note,
    Progress,
    Result,
    Stored,
    if_known,
    rescale_pixel_size,
)
from ..imaging import CorrectedMovie, FrameStatus
from ..localization import Spots
from ..settings import LinkingSettings
from ..steps import step
from ._assignment import unambiguous_links
from ._candidate_links import DIFFUSIVE, DIRECTED
from ._directed_test import directed_speeds
from ._drift import correct_drift
from ._gap_closing import (
    LinkChains,
    assign_by_distance,
    assign_by_prediction,
    chain_positions,
    close_gaps,
    link_adjacent_frames,
)
from ._linkable_spots import LinkableSpots, numeric_column
from ._linking_radius import PAPER_RADIUS, diffusive_warnings, directed_warnings, initial_radius
from ._motion_fit import fit_motion
from ._motion_model import DirectedMotion, MotionMixture
from ._step_lengths import MAX_RADIUS, fit_step_lengths
from ._timeline import Timeline, is_excluded_frame

_RESULT_COLUMNS = ("trajectory", "x_corrected", "y_corrected")
_NO_SPEEDS = np.empty(0)
# Real steps have a longer tail than Gaussian ones. A generous radius costs nothing but time, as the
# motion model makes a long link only if it is more probable than an ending and a new spot.
_TAIL_SIGMAS = 5.0
_INITIAL_SPEEDS = np.array([0.2, 0.4, 0.6])  # of the radius, if motion=directed finds no speeds


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracks(Result):
    """The result of linking: `trajectories` has a row for each spot, by trajectory and frame.

    `drift` has frame, x and y in px, and `drift_px` is its greatest distance from the start.
    """

    STEP, LACKING = "linking", "There are no trajectories yet. Link the spots first, with track."

    n_trajectories: int
    max_displacement_px: float | None = if_known()  # None where they were linked elsewhere
    motion: str | None = None  # what the links assumed: "diffusive" or "directed"
    drift_px: float | None = if_known()
    nominal_pixels: bool | None = if_known()  # a file's distances, over an assumed pixel size
    trajectories: pd.DataFrame
    drift: pd.DataFrame | None = None

    def with_larger_pixels(self, factor: float, nominal: bool) -> Self:
        """Rescale the tables for a pixel size that is `factor` times as large."""
        radius, drift = self.max_displacement_px, self.drift
        return replace(
            self,
            max_displacement_px=radius * (1 / factor) if radius and nominal else radius,
            trajectories=rescale_pixel_size(self.trajectories, factor, nominal),
            drift=None if drift is None else rescale_pixel_size(drift, factor, nominal),
        )

    def without_drift(self, source: str | None, timeline: Timeline | None = None) -> Self:
        """Return a copy corrected for the drift of `source`: "tracks", "fiducials" or None."""
        if not source:
            return self
        timeline = timeline or Timeline.covering(self.trajectories["frame"].to_numpy())
        tracks, drift, note = correct_drift(self.trajectories, source, timeline)
        furthest = np.hypot(drift["x"], drift["y"]).max()
        return replace(
            self, drift_px=furthest, trajectories=tracks, drift=drift, notes=(*self.notes, note)
        )


@step("track")
def link_step(corrected: CorrectedMovie, spots: Spots, settings: LinkingSettings) -> Tracks:
    """Link the detected spots of a movie."""
    table, pixel_size = corrected.rows_of(spots.spots), corrected.calibration.pixel_size
    return link_spots(
        table, settings, corrected.progress, corrected.frame_status, pixel_size, corrected.threads
    )


def link_spots(
    spots: pd.DataFrame,
    settings: LinkingSettings,
    progress: Progress,
    frame_status: FrameStatus | None = None,
    pixel_size: float = DEFAULT_PIXEL_SIZE,
    threads: int = 1,
) -> Tracks:
    """Link spots into trajectories.

    Parameters
    ----------
    spots : DataFrame
        frame, x and y (px). Cell, precision, z and intensity are used if present.
    settings : LinkingSettings
    progress : Progress
    frame_status : FrameStatus, optional
        Which frames hold data. By default it is read from ``spots.attrs``.
    pixel_size : float
        In µm, to convert precisions and z to px.
    threads : int

    Returns
    -------
    Tracks
        The spots that belong to a trajectory, with all their columns.
    """
    frame_status = frame_status or _stored_frame_status(spots)
    spots = pd.DataFrame(spots)  # without `attrs`, which pandas would copy with every column
    spots.attrs = {}
    if outdated := [name for name in _RESULT_COLUMNS if name in spots]:
        spots = spots.drop(columns=outdated)
    frames, notes = _checked_frames(spots), list[Note]()
    if (excluded := is_excluded_frame(frames, frame_status)).any():
        text = (
            f"{excluded.sum():,} spots lie in dark, blank or repeated frames, and are not linked."
        )
        notes.append(Note("spots_in_frames_left_out", text, warning=True, bears_on=()))
        spots, frames = spots[~excluded], frames[~excluded]
    timeline = Timeline.covering(frames, frame_status)
    del frames
    rows, previous, radius, directed, warnings = _link_rows(
        spots, timeline, pixel_size, settings, progress, threads
    )
    notes += warnings
    rows, lengths = _order_by_chain(rows, previous, settings.min_traj_len)
    del previous
    tracks = _trajectory_table(spots, rows, lengths)
    if len(spots) and tracks.empty:
        text = f"No spot could be followed for {settings.min_traj_len} frames (min_traj_len)."
        notes.append(Note("no_trajectories", text))
    linked = Tracks(
        n_trajectories=len(lengths),
        max_displacement_px=radius,
        motion="directed" if directed else "diffusive",
        trajectories=tracks,
        notes=tuple(notes),
    )
    return linked.without_drift(settings.drift, timeline)


def _link_rows(
    spots: pd.DataFrame,
    timeline: Timeline,
    pixel_size: float,
    settings: LinkingSettings,
    progress: Progress,
    threads: int,
) -> tuple[IntArray, IntArray, float, DirectedMotion | None, list[Note]]:
    """Return the sorted rows, their predecessors, the radius, any directed motion, and warnings."""
    linkable, order = LinkableSpots.of(spots, timeline, pixel_size)
    if settings.method == "classic":
        linkable = replace(linkable, z=None)
    progress.update("Linking")
    if not linkable.size or linkable.valid_frame_index[0] == linkable.valid_frame_index[-1]:
        radius = settings.max_displacement or PAPER_RADIUS
        return order, LinkChains.unlinked(linkable.size).previous, radius, None, []
    radius, motion, warnings = _choose_model(linkable, settings, progress)
    previous = _link_all_lags(linkable, radius, motion, settings, progress, threads).previous
    return order, previous, radius, motion.directed if motion else None, warnings


def _order_by_chain(
    rows: IntArray, previous: IntArray, min_length: int
) -> tuple[IntArray, IntArray]:
    """Return `rows` grouped by chain, and the lengths of the chains that are long enough.

    Chains are ordered by where they start, so the order of the table does not matter.
    """
    heads, ages = chain_positions(previous)
    lengths = np.bincount(heads)
    lengths[lengths < min_length] = 0
    kept = np.flatnonzero(lengths[heads])
    ordered = np.empty(len(kept), np.int64)
    ordered[(lengths.cumsum() - lengths)[heads[kept]] + ages[kept]] = rows[kept]
    return ordered, lengths[lengths > 0]


def _trajectory_table(spots: pd.DataFrame, rows: IntArray, lengths: IntArray) -> pd.DataFrame:
    frame_type = spots["frame"].dtype
    index_type = np.int32 if frame_type == np.int32 and len(spots) > NARROW_ROWS else np.int64
    tracks = spots.take(rows)
    tracks.index = pd.RangeIndex(len(rows))
    if frame_type != index_type:
        tracks["frame"] = numeric_column(tracks, "frame").astype(index_type)
    tracks.insert(0, "trajectory", np.repeat(np.arange(len(lengths), dtype=index_type), lengths))
    return tracks


def _stored_frame_status(spots: pd.DataFrame) -> FrameStatus | None:
    """Restore the frame status that `detect` left in a table's `attrs`."""
    frame_status = Result.restored(FrameStatus.STEP, Stored(dict(spots.attrs), {}, ()))
    return frame_status if isinstance(frame_status, FrameStatus) else None


def _checked_frames(spots: pd.DataFrame) -> IntArray:
    if missing := [name for name in ("frame", "x", "y") if name not in spots]:
        raise InputError(f"The spots have no column {', '.join(missing)}. Give frame, x and y.")
    if len(spots) > MAX_SPOTS:
        raise InputError(
            f"There are {len(spots):,} spots, and the limit is {MAX_SPOTS:,}. Split them."
        )
    frame = numeric_column(spots, "frame")
    if np.isnan(frame).any() or any(np.isnan(numeric_column(spots, name)).any() for name in "xy"):
        raise InputError("Some spots have no number for frame, x or y. Remove those rows.")
    if (frame != np.floor(frame)).any() or (len(frame) and np.ptp(frame) > MAX_FRAMES):
        raise InputError(
            f"The spots' frames must be whole numbers, at most {MAX_FRAMES:,} apart. If they are "
            "times, divide them by the frame time and round."
        )
    return frame.astype(np.int64)


def _choose_model(
    linkable: LinkableSpots, settings: LinkingSettings, progress: Progress
) -> tuple[float, MotionMixture | None, list[Note]]:
    """Return the linking radius in px, the motion model if one helps, and warnings."""
    given, steps = settings.max_displacement, fit_step_lengths(linkable)
    if settings.method == "classic":
        radius = given or PAPER_RADIUS
        return radius, None, diffusive_warnings(steps, radius, given, is_corrected=False)
    if settings.motion != "diffusive":
        speeds = directed_speeds(linkable, max(MAX_RADIUS, given or 0))
        best, is_requested = initial_radius(steps, speeds), settings.motion == "directed"
        if is_requested and not len(speeds):
            speeds = (given or best) * _INITIAL_SPEEDS
        motion = (
            fit_motion(linkable, steps, speeds, given or best, progress) if len(speeds) else None
        )
        if motion and motion.directed and (is_requested or motion.has_directed_motion):
            needed = round(max(motion.directed.max_speed, motion.diffusive_radius(linkable)), 1)
            motion = replace(motion, radius=given or min(best, needed))
            return motion.radius, motion, directed_warnings(motion, speeds, best)
    radius = given or initial_radius(steps, _NO_SPEEDS)
    motion = fit_motion(linkable, steps, _NO_SPEEDS, radius, progress)
    # Among the distances between unlinked spots, chance hides the longest steps. The motion model
    # tells them apart, and is fitted again until the radius no longer cuts its steps short.
    while motion and not given:
        was_cut_short = radius < round(min(motion.diffusive_radius(linkable), MAX_RADIUS), 1)
        generous = min(motion.diffusive_radius(linkable, _TAIL_SIGMAS), MAX_RADIUS)
        radius = max(radius, round(generous, 1))
        if not was_cut_short:
            motion = replace(motion, radius=radius)
            break
        motion = fit_motion(linkable, steps, _NO_SPEEDS, radius, progress)
    return radius, motion, diffusive_warnings(steps, radius, given, is_corrected=True)


def _link_all_lags(
    linkable: LinkableSpots,
    radius: float,
    motion: MotionMixture | None,
    settings: LinkingSettings,
    progress: Progress,
    threads: int,
) -> LinkChains:
    """Neighbouring frames are linked first, and then ever longer gaps."""
    chains = (
        link_adjacent_frames(linkable, motion, progress, threads)
        if motion
        else LinkChains.unlinked(linkable.size)
    )
    choose = (
        unambiguous_links
        if settings.method == "classic"
        else partial(assign_by_distance, linkable, radius)
    )
    exponent = DIFFUSIVE
    if motion and motion.directed and chains.velocities is not None:
        slow = min(motion.diffusive_radius(linkable), radius)
        choose = partial(assign_by_prediction, linkable, slow, motion.directed, chains.velocities)
        exponent = DIRECTED
    for lag in range(2 if motion else 1, settings.max_gap + 2):
        close_gaps(linkable, chains, lag, radius, exponent, choose, progress, threads)
    return chains
