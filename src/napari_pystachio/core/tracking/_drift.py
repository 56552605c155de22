"""Estimation of stage drift from the mean step of the trajectories.

The drift velocity is the mean step, with each track weighted by its inverse variance: over a
sliding window for all tracks, or frame by frame for fiducials. Its cumulative sum is the drift.
"""

from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from ..base import MOTION, FloatArray, Note
from ._candidate_links import TINY
from ._timeline import Timeline

_STEPS_PER_WINDOW = 400  # so that taking out their mean lowers D by well under 1 %
_MIN_FIDUCIAL_PRESENCE = 0.8  # of the frames: a molecule bleaches sooner
_MAX_FIDUCIAL_SCATTER = 3  # times the smallest mean squared step; more is a loose bead
_PRIOR_STEPS = 10  # typical steps added to each track, to shrink its variance estimate
_ROUNDING = 1e-9  # of the largest window sum; anything smaller is an empty window


def correct_drift(
    tracks: pd.DataFrame, source: str, timeline: Timeline
) -> tuple[pd.DataFrame, pd.DataFrame, Note]:
    """Estimate the lateral drift and subtract it.

    Parameters
    ----------
    tracks : DataFrame
        trajectory, frame, x and y (px), sorted by trajectory and frame.
    source : {"tracks", "fiducials"}
        Use all trajectories, or the stillest of those that last through most of the movie.
    timeline : Timeline

    Returns
    -------
    tracks : DataFrame
        With x_corrected and y_corrected, if the drift could be measured.
    drift : DataFrame
        frame, x and y (px); empty if it could not.
    note : Note
    """
    frames, frame_indices = np.unique(tracks["frame"].to_numpy(np.int64), return_inverse=True)
    track_index = pd.factorize(tracks["trajectory"])[0]
    points = (
        tracks[["x", "y"]]
        .assign(trajectory=track_index, frame_index=frame_indices)
        .reset_index(drop=True)
    )
    moves = points.diff()
    steps = moves[(moves["trajectory"] == 0) & (moves["frame_index"] == 1)][["x", "y"]].dropna()
    steps = steps.join(points[["trajectory", "frame_index"]])
    if source == "fiducials":
        lengths = steps.groupby("trajectory")["x"].transform("size")
        steps = steps[lengths >= _MIN_FIDUCIAL_PRESENCE * (len(frames) - 1)]
    if steps.empty:
        reason = (
            "no trajectory lasts through most of the movie"
            if source == "fiducials"
            else "there are no steps"
        )
        text = f"Drift is not corrected, because {reason}. Check max_displacement and max_gap."
        return (
            tracks,
            pd.DataFrame(columns=["frame", "x", "y"]),
            Note("drift_not_corrected", text, warning=True, bears_on=MOTION),
        )

    scatter = _scatter_of_tracks(steps, 0 if source == "fiducials" else _PRIOR_STEPS)
    if source == "fiducials":
        still = scatter <= _MAX_FIDUCIAL_SCATTER * scatter.min()
        steps, scatter = steps[still], scatter[still]
    # One weight for a whole track, so that its localization errors cancel along it.
    weights, indices = 1 / scatter.to_numpy(), steps["frame_index"].to_numpy()
    count, durations = (
        len(frames),
        np.diff(timeline.ticks[timeline.valid_frame_indices(frames)], prepend=0),
    )
    half_window = 0 if source == "fiducials" else int(_STEPS_PER_WINDOW * count / len(steps) / 2)
    total = _window_sums(np.bincount(indices, weights * durations[indices], count), half_window)
    seen = np.flatnonzero(total > _ROUNDING * total.max())
    drift = pd.DataFrame({"frame": np.arange(frames[0], frames[-1] + 1)})
    corrected = {}
    for axis in "x", "y":
        sums = _window_sums(np.bincount(indices, weights * steps[axis], count), half_window)
        velocity = np.interp(np.arange(1, count), seen, sums[seen] / total[seen])
        shifts = np.append(0, np.cumsum(velocity * durations[1:]))
        drift[axis] = np.interp(drift["frame"], frames, shifts)
        corrected[f"{axis}_corrected"] = tracks[axis] - shifts[frame_indices]
    furthest, used = np.hypot(drift["x"], drift["y"]).max(), steps["trajectory"].nunique()
    text = f"Drift of up to {furthest:.2g} px was measured from {used:,} {source}."
    return tracks.assign(**corrected), drift, Note("drift_corrected", text)


def _scatter_of_tracks(steps: pd.DataFrame, prior_steps: int) -> pd.Series:
    """For each step, its track's mean squared step about the frame's median one."""
    xy = steps[["x", "y"]]
    by_frame = xy.groupby(steps["frame_index"])
    # The median of one or two steps says nothing about which of them is still.
    common = by_frame.transform("median").where(by_frame.transform("count") > 2, xy.mean(), axis=1)
    squared_lengths = ((xy - common) ** 2).sum(axis=1)
    by_track = squared_lengths.groupby(steps["trajectory"])
    # A few typical steps are added, as a short track may seem still by chance.
    total = by_track.transform("sum") + prior_steps * squared_lengths.median()
    return total / (by_track.transform("size") + prior_steps) + TINY


def _window_sums(values: npt.NDArray[Any], half_window: int) -> FloatArray:
    running = np.append(0, values.cumsum())
    indices = np.arange(len(values))
    return (
        running[np.minimum(indices + half_window + 1, len(values))]
        - running[np.maximum(indices - half_window, 0)]
    )
