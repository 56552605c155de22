"""The automatic method, from a movie and its trajectories to one trace for each focus.

`trace_movie` classifies the trajectories' motion, finds the resting foci in mean images, rejoins
the other trajectories across blinks, measures every sample by PSF photometry, and flags the foci
that are saturated or unresolved.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...base import BoolArray, FloatArray, IntArray, Note, SpotIndex, cells_at
from ._fragments import classify_motion, rejoin_blinks
from ._frame_reader import SpotsByFrame, ValidFrameReader
from ._photometer import Photometer
from ._psf_photometry import PsfPhotometry, measure
from ._recovery import RestingField
from ._resting_foci import RestingFoci, find_resting_foci
from ._traces import (
    Traces,
    merge_traces,
    trace_blocks,
    traces_along_paths,
    traces_from_tracks,
    trim_to_first_detection,
    values_of,
    with_gaps_and_tails,
)

STILL, SLOW, MOVING = "still", "slow", "moving"  # the values of the column `motion`
BACKGROUND_FRAMES = 32  # averaged for the background image

_SATURATION_RADIUS = 3.0  # px: a focus this near to a saturated spot is flagged
_BLINK_POSITION_SD = 0.5  # PSF widths: the localization error of the dim spots beside a blink
_MIN_RESOLVED_DISTANCE = 1.5  # PSF widths: nearer foci's intensity errors correlate beyond 0.5
_MAX_WIDTH_Z_SCORE = 3.0  # among the foci's log widths; a wider focus is an unresolved pair
_MIN_LOG_WIDTH_SD = 0.01  # the PSF varies at least this much over any field
_ONE_SIGMA_QUANTILE = 0.16  # one standard deviation below a normal distribution's median
_MIN_ARRIVAL_LOG_ODDS = 8.0  # 3,000 to 1 that a focus was dark at first
_MAX_DARK_Z_SCORE = 3.0  # of its mean intensity before it arrived
_MIN_REPORTED_DRIFT = 1.0  # px: enough to show in the viewer


def _no_fragments() -> pd.DataFrame:
    return pd.DataFrame({"trajectory": [], "focus": []}, dtype=np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedFoci:
    """The traces of all foci, and a table whose row i describes trace i.

    Attributes
    ----------
    traces : Traces
    table : DataFrame
        ``trajectory``; the starting ``frame``, ``x`` and ``y``; ``motion``, ``saturated`` and
        ``unresolved``.
    fragments : DataFrame
        Each further ``trajectory`` that belongs to a focus, and the id of that ``focus``.
    scale_error : float
        The relative standard error of the scale that all intensities share.
    background : (y, x) float or None
        The mean of the first `BACKGROUND_FRAMES` with the foci subtracted, counts. `trace_foci`
        also subtracts the cell background.
    resting_field : RestingField or None
        What `check_photometry` needs.
    notes : tuple of Note
    """

    traces: Traces
    table: pd.DataFrame
    fragments: pd.DataFrame = field(default_factory=_no_fragments)
    scale_error: float = 0.0
    background: FloatArray | None = None
    resting_field: RestingField | None = None
    notes: tuple[Note, ...] = ()


def focus_table(traces: Traces, *spots: pd.DataFrame) -> pd.DataFrame:
    """Start `TracedFoci.table`. Saturation is read from the column ``saturated`` of any `spots`."""
    table, starts = _starts(traces)
    saturated = np.zeros(len(table), bool)
    for each in (each for each in spots if "saturated" in each):
        rows = np.flatnonzero(each["saturated"].eq(1))
        frame, *xy = (each[name].iloc[rows].to_numpy(float) for name in ("frame", "x", "y"))
        saturated[starts.near(frame, np.column_stack(xy), _SATURATION_RADIUS)[0]] = True
    return table.assign(motion="", saturated=saturated, unresolved=False)


def starts_near_another(traces: Traces, radius: float) -> BoolArray:
    """(n_traces,) whether each trace starts within `radius` px of another in the same frame."""
    table, starts = _starts(traces)
    found, frames = np.zeros(len(table), bool), table["frame"].unique()
    for block, rows in trace_blocks(traces.offsets):
        part = traces.take(rows)
        candidates = np.flatnonzero(np.isin(part.frame, frames) & part.within)
        xy = np.column_stack([part.x[candidates], part.y[candidates]])
        own, other = starts.near(part.frame[candidates], xy, radius)
        found[own[own != block.start + part.series_index[candidates[other]]]] = True
    return found


def _starts(traces: Traces) -> tuple[pd.DataFrame, SpotIndex]:
    """The first sample of each trace, as a table and as a spatial index."""
    first = traces.offsets[:-1]
    frame = traces.frame[first].astype(np.int64)
    xy = np.column_stack([traces.x[first], traces.y[first]]).astype(float)
    columns = {"trajectory": traces.ids, "frame": frame, "x": xy[:, 0], "y": xy[:, 1]}
    return pd.DataFrame(columns), SpotIndex(frame, xy)


@dataclass(frozen=True, eq=False)
class _TracingPlan:
    """What is known of the foci before they are measured."""

    foci: pd.DataFrame  # by trajectory, rising: motion, tracked, broadened, and width if at rest
    fragments: pd.DataFrame
    confirmed_drift: float  # px
    photometer: Photometer
    resting_field: RestingField | None


def trace_movie(
    reader: ValidFrameReader,
    photometer: Photometer,
    tracks: pd.DataFrame,
    spots: pd.DataFrame | None = None,
    mask: IntArray | None = None,
    first_free_id: int | None = None,
    *,
    pixel_nm: float,
) -> TracedFoci:
    """Find the foci of a movie and measure their traces.

    Parameters
    ----------
    reader : ValidFrameReader
        The frames from laser-on.
    photometer : Photometer
    tracks : DataFrame
        Sorted by trajectory and frame, and confined to the frames of `reader`.
    spots : DataFrame, optional
        All detections in those frames, which are fitted as neighbours. By default, `tracks`.
    mask : (y, x) int, optional
        Cell labels. Outside the cells, only foci with a trajectory are reported.
    first_free_id : int, optional
        The first id for foci that have no trajectory. Without it they are not reported.
    pixel_nm : float
        The pixel size, which converts the table's precisions to px.
    """
    plan, traces, others = _plan(reader, photometer, tracks, mask, first_free_id, pixel_nm)
    traces, photometer = merge_traces(traces, others), plan.photometer
    widths, tracked = plan.foci["width"].to_numpy(float), plan.foci["tracked"].to_numpy(bool)
    detections = tracks if spots is None else spots
    neighbours = SpotsByFrame(
        _valid_frame_indices(reader, detections),
        *(values_of(detections[name], float) for name in "xy"),
    )
    measured = measure(reader, photometer, traces, widths, neighbours)
    traces, first, scale_error = measured.traces, traces.offsets[:-1], measured.scale_error

    inside = True if mask is None else cells_at(mask, traces.x[first], traces.y[first]) > 0
    kept = _reported_samples(traces, np.isfinite(widths), tracked | inside, tracked)
    untracked = np.count_nonzero(np.logical_or.reduceat(kept, first) & ~tracked)
    if first_free_id is None:
        kept &= traces.repeat(tracked)
    background = _background(reader, photometer, measured, np.nan_to_num(widths, nan=1))
    del measured, neighbours  # hundreds of megabytes at worst
    traces = traces.take_in_place(kept)
    for _, rows in trace_blocks(traces.offsets):
        traces.frame[rows] = reader.frames[traces.frame[rows]]

    table = focus_table(traces, tracks, detections)
    planned = plan.foci.loc[table["trajectory"]]
    table["motion"] = planned["motion"].to_numpy()
    table["unresolved"] = planned["broadened"].to_numpy(bool) | starts_near_another(
        traces, _MIN_RESOLVED_DISTANCE * photometer.sigma
    )
    fragments = plan.fragments[plan.fragments["focus"].isin(table["trajectory"])]
    return TracedFoci(
        traces=traces,
        table=table,
        fragments=fragments.reset_index(drop=True),
        scale_error=scale_error,
        background=background,
        resting_field=plan.resting_field,
        notes=_notes(int(untracked), first_free_id is not None, plan.confirmed_drift),
    )


def _plan(
    reader: ValidFrameReader,
    photometer: Photometer,
    tracks: pd.DataFrame,
    mask: IntArray | None,
    first_free_id: int | None,
    pixel_nm: float,
) -> tuple[_TracingPlan, Traces, Traces]:
    """The foci, then unmeasured traces of the resting ones, then those of the others."""
    linked = replace(traces_from_tracks(tracks), frame=_valid_frame_indices(reader, tracks))
    ids = linked.ids
    rates, moving = classify_motion(linked, _localization_errors(tracks, pixel_nm))
    resting = find_resting_foci(reader, photometer, linked, moving)
    focus_ids = _focus_ids(resting, linked, first_free_id or ids.max(initial=-1) + 1)

    unassigned = resting.focus < 0
    others = linked.take(linked.repeat(unassigned))
    area = math.prod(reader.movie.shape[1:]) if mask is None else int(np.count_nonzero(mask)) or 1
    focus_of_track = np.append(focus_ids, 0)[resting.focus]
    focus_of_track[unassigned] = ids[unassigned][
        rejoin_blinks(others, rates[unassigned], _BLINK_POSITION_SD * photometer.sigma, area)
    ]
    others = replace(others, trajectory=others.repeat(focus_of_track[unassigned]))
    others = others.take(np.lexsort((others.frame, others.trajectory)))

    is_first_fragment = unassigned & (ids == focus_of_track)
    columns = {
        "motion": np.append(
            np.where(resting.slow, SLOW, STILL), np.where(moving[is_first_fragment], MOVING, STILL)
        ),
        "tracked": np.append(np.isin(focus_ids, ids), np.ones(is_first_fragment.sum(), bool)),
        "broadened": np.append(_broadened(resting.widths), np.zeros(is_first_fragment.sum(), bool)),
        "width": np.append(resting.widths, np.full(is_first_fragment.sum(), np.nan)),
    }
    foci = pd.DataFrame(columns, np.append(focus_ids, ids[is_first_fragment])).sort_index()
    fragments = pd.DataFrame({"trajectory": ids, "focus": focus_of_track})[ids != focus_of_track]
    plan = _TracingPlan(foci, fragments, resting.confirmed_drift, resting.photometer, resting.field)
    return (
        plan,
        traces_along_paths(resting.paths, focus_ids),
        with_gaps_and_tails(others, len(reader)),
    )


def _localization_errors(tracks: pd.DataFrame, pixel_nm: float) -> FloatArray:
    """(n_rows,) the root mean square of the known precisions in x and y, px; else NaN."""
    total, known = np.zeros(len(tracks), np.float32), np.zeros(len(tracks), np.int8)
    for name in tracks.columns.intersection(["precision_x", "precision_y"]):
        squares = tracks[name].to_numpy(np.float32) ** 2
        total += np.where(np.isnan(squares), 0, squares)
        known += ~np.isnan(squares)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(total / known) / np.float32(pixel_nm))


def _valid_frame_indices(reader: ValidFrameReader, table: pd.DataFrame) -> IntArray:
    """(n_rows,) the position of each row's frame among the frames of `reader`."""
    valid_frame_indices = np.zeros(reader.frames[-1] + 1, np.int32)
    valid_frame_indices[reader.frames] = np.arange(len(reader))
    return np.asarray(valid_frame_indices[values_of(table["frame"], np.int64)])


def _notes(untracked: int, reported: bool, drift: float) -> tuple[Note, ...]:
    notes = []
    if untracked:
        text = f"Foci that show in means of frames but have no trajectory: {untracked:,}. " + (
            "They are faint, brief or crowded, and are numbered after the last trajectory."
            if reported
            else "They are left out, as the tracks were edited or imported."
        )
        notes.append(Note("foci_untracked" if reported else "foci_not_chosen", text))
    if drift >= _MIN_REPORTED_DRIFT:
        text = f"The sample drifted by up to {drift:.1f} px, and the traces of its foci follow it."
        notes.append(Note("foci_drifted", text))
    return tuple(notes)


def _focus_ids(resting: RestingFoci, linked: Traces, first_free: int) -> IntArray:
    """The id of each resting focus: that of its longest trajectory, or else a new one."""
    focus_ids = np.full(len(resting.widths), -1)
    longest = np.argsort(-linked.lengths, kind="stable")
    longest = longest[resting.focus[longest] >= 0]
    named, first = np.unique(resting.focus[longest], return_index=True)
    focus_ids[named] = linked.ids[longest[first]]
    unnamed = np.setdiff1d(np.arange(len(focus_ids)), named)
    focus_ids[unnamed] = first_free + np.arange(len(unnamed))
    return focus_ids


def _reported_samples(
    traces: Traces, resting: BoolArray, wanted: BoolArray, tracked: BoolArray
) -> BoolArray:
    """(n_samples,) which samples to report, given (n_traces,) masks.

    A resting focus that arrived after laser-on starts then, or is dropped if it is not `tracked`.
    """
    kept = np.isfinite(traces.intensity) & traces.repeat(wanted)
    for block, _ in trace_blocks(traces.offsets):
        chosen = block.start + np.flatnonzero((resting & wanted)[block])
        if len(chosen):  # a resting focus has a sample in every frame
            frames = np.arange(traces.offsets[chosen[0] + 1] - traces.offsets[chosen[0]])
            rows = traces.offsets[chosen, None] + frames
            intensity = np.where(kept[rows], traces.intensity[rows], 0)
            start = _arrivals(intensity, traces.variance[rows], kept[rows])
            start[(start > 0) & ~tracked[chosen]] = len(frames)
            kept[rows] &= frames >= start[:, None]
    return trim_to_first_detection(traces, kept)


@np.errstate(invalid="ignore")
def _arrivals(intensity: FloatArray, variance: FloatArray, measured: BoolArray) -> IntArray:
    """The frame at which each focus arrived, by a likelihood-ratio test for a step up from zero.

    It is 0 unless the focus was clearly dark before. The arguments are (n_foci, n_frames), in
    counts and counts², and `intensity` is 0 where it was not `measured`.
    """
    total = np.cumsum(intensity, axis=1, dtype=float)
    z_score = np.where(
        measured, total / np.sqrt(np.where(measured, variance, 0).cumsum(1)), -np.inf
    )
    best = z_score.argmax(axis=1, keepdims=True)
    level = np.take_along_axis(total, best, 1) / np.take_along_axis(measured.cumsum(1), best, 1)
    log_odds = np.where(measured, level * (level / 2 - intensity) / variance, 0).cumsum(axis=1)
    log_odds[(z_score > _MAX_DARK_Z_SCORE) | (np.arange(total.shape[1]) > best) | ~measured] = 0
    has_arrived = (level[:, 0] > 0) & (log_odds.max(axis=1) > _MIN_ARRIVAL_LOG_ODDS)
    return np.where(has_arrived, log_odds.argmax(axis=1) + 1, 0)


def _broadened(widths: FloatArray) -> BoolArray:
    """Whether each focus is significantly wider than the others, as an unresolved pair is."""
    if not len(widths):
        return np.zeros(0, bool)
    narrow, median = np.quantile(np.log(widths), [_ONE_SIGMA_QUANTILE, 1 / 2])
    return np.asarray(
        np.log(widths) > median + _MAX_WIDTH_Z_SCORE * max(median - narrow, _MIN_LOG_WIDTH_SD)
    )


def _background(
    reader: ValidFrameReader, photometer: Photometer, measured: PsfPhotometry, widths: FloatArray
) -> FloatArray:
    """(y, x) the mean of the first frames with the fitted foci subtracted, counts."""
    count, traces = min(BACKGROUND_FRAMES, len(reader)), measured.traces
    mean = np.asarray(
        sum(each.sum(axis=0) for _, each in reader.blocks(range(count))) / count, np.float32
    )
    rows = np.flatnonzero((traces.frame < count) & traces.located)
    spots = np.column_stack([traces.x[rows], traces.y[rows], widths[traces.series_of(rows)]])
    return mean - photometer.psf.render(mean.shape, spots, measured.flux[rows] / count)
