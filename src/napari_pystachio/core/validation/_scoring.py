"""Scoring spots and trajectories against a ground truth.

Spots are paired one to one within each frame so as to minimise the sum of min(distance, radius).
Trajectories get the measures of the ISBI 2012 particle tracking challenge (Chenouard et al. 2014).
With d the summed gated distance between optimally paired true tracks X and found tracks Y::

    α = 1 − d(X,Y) / d(X,∅)
    β = (d(X,∅) − d(X,Y)) / (d(X,∅) + d(unpaired Y,∅))

A gap, in either table, is filled with virtual points. They lengthen the track, never match, and
are not false positives. See docs/methods/scoring.md.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ..base import FloatArray, InputError, IntArray, Note, Progress, Result, SpotIndex
from ..imaging import CorrectedMovie
from ..localization import Spots
from ..settings import ScoringSettings
from ..steps import step
from ..tracking import Tracks, solve_assignment

STAGE = "Comparing with the truth"
_POINTS_PER_TREE = 20_000

_MAX_COORDINATE = 1e9  # px or frames; anything larger is taken as corrupt
_MIN_PLAUSIBLE_JACCARD = 0.05  # a lower index suggests that the truth belongs to another movie

_HIT, _MISS, _FALSE = range(3)
_OUTCOMES = ("hit", "miss", "false")
_COUNTS = ("n_hits", "n_missed", "n_false")


@dataclass(frozen=True, eq=False)
class ClosePairs:
    """Pairs of a true and a found point that share a frame and lie within a radius.

    Attributes
    ----------
    true, found : (n_pairs,) int
        Row positions in the two tables.
    distance : (n_pairs,) float
        In px.
    """

    true: IntArray
    found: IntArray
    distance: FloatArray


def close_pairs(
    truth: pd.DataFrame, found: pd.DataFrame, radius: float, progress: Progress
) -> ClosePairs:
    """List all pairs closer than `radius` px between two tables with frame, x and y."""
    frames = [table["frame"].to_numpy() for table in (truth, found)]
    xy = [table[["x", "y"]].to_numpy(float) for table in (truth, found)]
    orders = [np.argsort(item, kind="stable") for item in frames]
    times = [item[order] for item, order in zip(frames, orders, strict=True)]
    cuts = np.unique(np.concatenate([*(item[::_POINTS_PER_TREE] for item in times), [np.inf]]))
    parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    for done, bounds in enumerate(pairwise(cuts)):
        progress.update(STAGE, done, len(cuts))
        true, found_rows = (
            order[slice(*np.searchsorted(time, bounds))]
            for order, time in zip(orders, times, strict=True)
        )
        index = SpotIndex(frames[0][true], xy[0][true])
        matches, queries = index.near(frames[1][found_rows], xy[1][found_rows], radius)
        true, found_rows = true[matches], found_rows[queries]
        distance = np.hypot(*(xy[0][true] - xy[1][found_rows]).T)
        near = distance < radius
        parts.append((true[near], found_rows[near], distance[near]))
    return ClosePairs(*(np.concatenate(column) for column in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores(Result):
    """Agreement with a ground truth. A measure is None where it is undefined.

    Attributes
    ----------
    n_hits, n_missed, n_false : int
        Matched pairs, unmatched true spots and unmatched found spots.
    recall, precision, jaccard : float or None
        The hits as a fraction of the true spots, of the found spots and of their union.
    rmse_px : float or None
        The root mean square distance within hits, in px.
    link_jaccard : float or None
        The Jaccard index of the links between consecutive frames.
    alpha, beta, jsc, jsc_theta : float or None
        The ISBI measures. `jsc` is the Jaccard index of points, and `jsc_theta` that of tracks.
    scores : pandas.DataFrame
        The measures of spots, for each frame.
    matches : pandas.DataFrame
        `frame`, `x`, `y`, `outcome` and `error_px` of each hit, miss and false spot.
    """

    STEP = "scoring"

    n_hits: int
    n_missed: int
    n_false: int
    recall: float | None
    precision: float | None
    jaccard: float | None
    rmse_px: float | None
    link_jaccard: float | None = None
    alpha: float | None = None
    beta: float | None = None
    jsc: float | None = None
    jsc_theta: float | None = None
    scores: pd.DataFrame
    matches: pd.DataFrame


def score_spots(
    found: pd.DataFrame, truth: pd.DataFrame, radius: float, progress: Progress
) -> Scores:
    """Score detection, matching spots within `radius` px."""
    hits = _match_spots(found, truth, radius, progress)
    position_columns = ["frame", "x", "y"]
    errors, outcomes = np.full(len(found), np.nan), np.full(len(found), _FALSE)
    errors[hits.found], outcomes[hits.found] = hits.distance, _HIT
    missed = np.ones(len(truth), bool)
    missed[hits.true] = False
    parts = [
        found[position_columns].assign(outcome=outcomes, error_px=errors),
        truth[position_columns][missed].assign(outcome=_MISS, error_px=np.nan),
    ]
    matches = pd.concat([part for part in parts if len(part)] or parts[:1])
    matches = matches.sort_values("frame", kind="stable", ignore_index=True)
    progress.update(STAGE)

    sums = pd.DataFrame({name: matches["outcome"] == code for code, name in enumerate(_COUNTS)})
    sums["squares"] = matches["error_px"] ** 2
    per_frame = sums.groupby(matches["frame"]).sum()
    total = _with_rates(per_frame.agg(["sum"]))
    progress.update(STAGE)
    matches["outcome"] = pd.Index(_OUTCOMES).take(matches["outcome"])
    values = {name: total[name].iloc[0] for name in total}
    return Scores(**values, scores=_with_rates(per_frame).reset_index(), matches=matches)


def link_jaccard(
    found: pd.DataFrame, truth: pd.DataFrame, radius: float, progress: Progress
) -> float:
    """The Jaccard index of links between consecutive frames, with ends matched in `radius` px."""
    hits = _match_spots(found, truth, radius, progress)
    partner = np.full(len(found), -1)
    partner[hits.found] = hits.true
    true_starts, true_ends = _links(truth)
    starts, ends = (partner[rows] for rows in _links(found))
    following = np.full(len(truth) + 1, -2)  # index -1 serves spots with no partner
    following[true_starts] = true_ends
    shared = np.count_nonzero(following[starts] == ends)
    either = len(starts) + len(true_starts) - shared
    return float(shared / either) if either else np.nan


def _match_spots(
    found: pd.DataFrame, truth: pd.DataFrame, radius: float, progress: Progress
) -> ClosePairs:
    """The optimal one-to-one matching of found and true spots within `radius` px."""
    near = close_pairs(truth, found, radius, progress)
    kept = solve_assignment(near.true, near.found, radius - near.distance)
    return ClosePairs(near.true[kept], near.found[kept], near.distance[kept])


def _links(table: pd.DataFrame) -> tuple[IntArray, IntArray]:
    """Row positions of both ends of each step, in a table sorted by trajectory and frame."""
    steps = np.diff(table[["trajectory", "frame"]].to_numpy(), axis=0)
    starts = np.flatnonzero((steps == (0, 1)).all(axis=1))
    return starts, starts + 1


def _with_rates(sums: pd.DataFrame) -> pd.DataFrame:
    counts = sums[list(_COUNTS)].astype(np.int64)
    hits, missed, false = (counts[name] for name in counts)
    return counts.assign(
        recall=hits / (hits + missed),
        precision=hits / (hits + false),
        jaccard=hits / (hits + missed + false),
        rmse_px=np.sqrt(sums["squares"] / hits),
    )


def with_track_scores(
    scores: Scores, found: pd.DataFrame, truth: pd.DataFrame, gate: float, progress: Progress
) -> Scores:
    """Add the ISBI measures, with distances capped at `gate` px.

    Both tables must be sorted, with trajectories numbered consecutively from 0.
    """
    (true_first, true_last), (first, last) = _frame_ranges(truth), _frame_ranges(found)
    true_length, lengths = (true_last - true_first + 1).sum(), last - first + 1
    # Only tracks that come within the gate of each other can gain from being paired.
    near = close_pairs(truth, found, gate, progress)
    base = max(len(lengths), 1)
    codes = truth["trajectory"].to_numpy()[near.true] * base
    pair_of, pairs = pd.factorize(codes + found["trajectory"].to_numpy()[near.found])
    progress.update(STAGE)
    x, y = np.divmod(pairs, base)
    overhang = np.maximum(true_first[x] - first[y], 0) + np.maximum(last[y] - true_last[x], 0)
    gain = np.bincount(pair_of, gate - near.distance, len(pairs)) - gate * overhang
    paired = solve_assignment(x, y, gain)

    distance_saved = gain[paired].sum()  # d(X,∅) − d(X,Y)
    empty_distance = gate * true_length  # d(X,∅)
    spurious = gate * (lengths.sum() - lengths[y[paired]].sum())
    matched = np.bincount(pair_of, minlength=len(pairs))[paired].sum()
    scores = replace(
        scores,
        alpha=_ratio(distance_saved, empty_distance),
        beta=_ratio(distance_saved, empty_distance + spurious),
        jsc=_ratio(matched, true_length + len(found) - matched),
        jsc_theta=_ratio(len(paired), len(true_first) + len(first) - len(paired)),
    )
    if true_length == len(truth):
        return scores
    text = (
        "The true trajectories have gaps, which the tracking scores count as missed: a perfect "
        f"tracker would score only {len(truth) / true_length:.3f}."
    )
    return replace(scores, notes=(*scores.notes, Note("truth_has_gaps", text)))


def _frame_ranges(table: pd.DataFrame) -> tuple[IntArray, IntArray]:
    """The first and last frame of each trajectory."""
    points, frames = np.bincount(table["trajectory"].to_numpy()), table["frame"].to_numpy()
    stops = np.cumsum(points)
    return frames[stops - points], frames[stops - 1]


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else np.nan


@step("compare")
def score_step(
    corrected: CorrectedMovie, spots: Spots | None, tracks: Tracks | None, settings: ScoringSettings
) -> Scores:
    """Score the analysed frames against the movie's ground truth."""
    if corrected.truth is None:
        raise InputError("There is no truth to compare with. Give a truth_file.")
    detected = spots and corrected.rows_of(spots.spots)
    found = corrected.rows_of(tracks.trajectories) if tracks else detected
    if found is None:
        raise InputError(Tracks.LACKING)
    chosen = corrected.truth["frame"].between(
        corrected.chosen_frames.start, corrected.chosen_frames.stop, "left"
    )
    return compare(found, corrected.truth[chosen], settings, corrected.progress, spots=detected)


def compare(
    found: pd.DataFrame,
    truth: pd.DataFrame,
    settings: ScoringSettings,
    progress: Progress,
    *,
    spots: pd.DataFrame | None = None,
) -> Scores:
    """Score detection, and tracking too if both tables have trajectories.

    Parameters
    ----------
    found, truth : pandas.DataFrame
        With `frame`, `x` and `y` in px, and optionally `trajectory`.
    settings : ScoringSettings
    progress : Progress
    spots : pandas.DataFrame, optional
        All detections, linked or not, on which to score detection instead of `found`.
    """
    found = _validated(found, "The table to score")
    progress.update(STAGE)
    truth = _validated(truth, "The truth")
    spots = found if spots is None else _validated(spots, "The table of spots")
    scores = score_spots(spots, truth, settings.match_radius, progress)
    if len(truth) and len(spots) and (scores.jaccard or 0) < _MIN_PLAUSIBLE_JACCARD:
        text = (
            "Hardly any spot lies near a true one. Check that the truth belongs to this movie, "
            "is in pixels with x as the column, and counts frames from 0."
        )
        scores = replace(scores, notes=(Note("truth_unrelated", text, warning=True, bears_on=()),))
    if "trajectory" not in found or "trajectory" not in truth:
        return scores
    found, truth = _as_tracks(found, progress), _as_tracks(truth, progress)
    for table, name in ((found, "scored table"), (truth, "truth")):
        if not np.diff(table[["trajectory", "frame"]].to_numpy(), axis=0).any(axis=1).all():
            text = (
                f"Tracking is not scored, because a trajectory in the {name} has two points in "
                "one frame. Give each branch a number of its own."
            )
            return replace(
                scores,
                notes=(*scores.notes, Note("tracks_not_scored", text, warning=True, bears_on=())),
            )
    scores = replace(
        scores, link_jaccard=link_jaccard(found, truth, settings.match_radius, progress)
    )
    return with_track_scores(scores, found, truth, settings.track_gate, progress)


def _validated(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Only the columns that scoring reads, checked and of known types."""
    missing = [column for column in ("frame", "x", "y") if column not in table]
    if missing:
        raise InputError(f"{name} has no column {', '.join(missing)}. It needs frame, x and y.")
    if "channel" in table and table["channel"].nunique() > 1:
        raise InputError(f"{name} holds two channels. Compare the rows of one channel at a time.")
    positions = table[["frame", "x", "y"]].apply(pd.to_numeric, errors="coerce").astype(float)
    if not (positions.abs() < _MAX_COORDINATE).all(axis=None) or (positions["frame"] % 1).any():
        raise InputError(
            f"{name} has rows without a whole frame number or a finite x and y. Remove them."
        )
    positions = positions.astype({"frame": np.int64}).reset_index(drop=True)
    if "trajectory" in table:
        positions["trajectory"] = pd.factorize(table["trajectory"], sort=True)[0].astype(np.int64)
    return positions


def _as_tracks(table: pd.DataFrame, progress: Progress) -> pd.DataFrame:
    """Sorted, and without the spots that belong to no trajectory."""
    progress.update(STAGE)
    return table[table["trajectory"] >= 0].sort_values(["trajectory", "frame"], ignore_index=True)
