"""The runs of frames with a constant number of fluorophores, and the clear steps between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..base import FloatArray, IntArray, run_offsets
from ._bleaching_fit import BleachingFit
from ._plateaus import MIN_PLATEAU_FRAMES

_MAX_STEP_WINDOW = 40  # frames either side of a step, at most, that are used to judge it
_MIN_STEP_CHI_SQUARED = 9.0  # χ² by which a step must beat a straight line


@dataclass(frozen=True, eq=False)
class CountRuns:
    """The runs of frames with a constant number of fluorophores. Every attribute is (n_runs,).

    Attributes
    ----------
    owner : int
        The trace's id.
    start, length : int
        The first row in the fit's series, and the number of rows.
    n_emitting : int
        The number of fluorophores; -1 in skipped frames.
    level : float
        The mean intensity, in counts.
    """

    owner: IntArray
    start: IntArray
    length: IntArray
    n_emitting: IntArray
    level: FloatArray

    def per_frame(self, values: npt.NDArray[Any], intensity: FloatArray) -> npt.NDArray[Any]:
        """Expand (n_runs,) values to frames. A frame that holds a step joins the nearer level."""
        last = intensity[self.start[1:] - 1]
        nearer = np.abs(last - self.level[1:]) < np.abs(last - self.level[:-1])
        ceded = nearer & (np.diff(self.owner) == 0) & (self.length[:-1] > 1)
        return np.repeat(values, self.length - np.append(ceded, 0) + np.append(0, ceded))


def find_runs(fit: BleachingFit, cuts: IntArray | None = None) -> CountRuns:
    """Split the decoded traces into runs of constant count, and also at the rows `cuts`."""
    series = fit.series
    edges = np.union1d(run_offsets(fit.n_emitting), series.offsets)
    edges = edges if cuts is None else np.union1d(edges, cuts)
    start, length = edges[:-1], np.diff(edges)
    # The last frame of a run holds its step.
    total = np.add.reduceat(series.intensity, start).astype(float)
    level = (total - (length > 1) * series.intensity[edges[1:] - 1]) / np.maximum(length - 1, 1)
    return CountRuns(
        series.trace_ids[np.searchsorted(series.offsets, start, "right") - 1],
        start,
        length,
        fit.n_emitting[start].astype(np.int64),
        level,
    )


def sharp_steps(fit: BleachingFit, runs: CountRuns) -> tuple[IntArray, FloatArray]:
    """Find the one-fluorophore steps that fit significantly better than a straight line.

    The model only says where to look, so a smooth decay does not pass for steps.

    Returns
    -------
    run : (n_steps,) int
        The run that each step ends.
    fall : (n_steps,) float
        The drop in intensity, in counts; negative for a rise.
    """
    half = np.minimum(np.minimum(runs.length[:-1] - 1, runs.length[1:]), _MAX_STEP_WINDOW)
    single = (np.abs(np.diff(runs.n_emitting)) == 1) & (np.diff(runs.owner) == 0)
    read = np.minimum(runs.n_emitting[:-1], runs.n_emitting[1:]) >= 0
    run = np.flatnonzero(single & read & (half >= MIN_PLATEAU_FRAMES))
    at, half = runs.start[run + 1, None] - 1, half[run]

    away = np.arange(1, _MAX_STEP_WINDOW + 1) * (np.arange(_MAX_STEP_WINDOW) < half[:, None])
    difference = fit.series.intensity[at - away] - fit.series.intensity[at + away]
    fall = difference.sum(axis=1) / half
    by_line = np.sum(difference * away, axis=1) ** 2 / np.sum(away**2, axis=1)
    level = np.maximum(runs.level[run] + runs.level[run + 1], 0) / 2
    flicker = fit.photophysics.flicker**2 * fit.binned.step * level
    variance = (
        fit.frame_bins.variance[fit.frame_bins.at(at + np.array([-1, 1]))].sum(axis=1) + 2 * flicker
    )
    sharp = (fall**2 * half - by_line > _MIN_STEP_CHI_SQUARED * variance) & (
        fall * np.diff(runs.n_emitting)[run] < 0
    )
    return run[sharp], fall[sharp]


def run_illumination(fit: BleachingFit, runs: CountRuns) -> FloatArray:
    """(n_runs,) the relative illumination of each run's focus."""
    illumination = np.ones(runs.owner.max() + 1)
    illumination[fit.trace_ids] = fit.population.illumination
    return illumination[runs.owner]
