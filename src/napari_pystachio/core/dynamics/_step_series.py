"""Tracks as the diffusion HMM reads them: a row for each spot and the step that ends on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..base import MAX_RUN_ROWS, BoolArray, FloatArray, IntArray, Ragged
from ._trajectories import TrackPositions

DX, DY, SPAN, OBSERVED, LOST = range(5)  # the columns of `StepSeries.values`
FIRST = -1  # stands in place of a span's index for the first row of a track
_BLOCK_ROWS = 4000  # enough filtering to repay handing it to a thread
_MIN_MAX_STEP_UM = 1e-6  # a floor on `max_step`, for spots that never move


def count_since(marked: BoolArray) -> IntArray:
    """For each row, the number of rows since the latest `marked` one, which itself gets 0."""
    order = np.arange(len(marked))
    return order - np.maximum.accumulate(order * marked)


@dataclass(frozen=True, eq=False)
class StepSeries(Ragged):
    """Tracks as the HMM reads them: a row for each spot and the step that ends on it.

    Attributes
    ----------
    values : (n_rows, 5) float
        The step DX, DY in µm; its SPAN in units of time; whether it is OBSERVED; and whether the
        track is LOST after this spot.
    log_variance : (n_rows,) float
        The logarithm of the spot's reported localization variance, over the mean.
    age : (n_rows,) int
        The number of earlier spots in the track.
    group : (n_rows,) int
        Rows of different groups are independent.
    spot : (n_rows,) int
        The row of the `TrackPositions` that it was made from.
    frames_per_step : int
        The unit of time: the span of the shortest step, in frames.
    min_steps : int
        The steps of the shortest track, taken as the length below which tracks were discarded.
    radius : float
        The linking radius for a unit step in µm, or infinity if unknown.
    max_step : float
        How far a wrong link may reach, in µm.
    """

    COLUMNS = ("values", "log_variance", "age", "group", "spot")

    values: FloatArray
    log_variance: FloatArray
    age: IntArray
    group: IntArray
    spot: IntArray
    frames_per_step: int
    min_steps: int
    radius: float
    max_step: float

    @classmethod
    def of(
        cls, positions: TrackPositions, variances: FloatArray, radius: float | None
    ) -> "StepSeries":
        """From tracks of two spots or more, their (n_rows,) `variances`, and the `radius` in µm."""
        first = positions.is_first
        frames = np.diff(positions.frame, prepend=0)
        frames_per_step = int(frames[~first].min())
        span = np.where(first, 1, frames / frames_per_step)
        moves = np.diff(positions.xy, axis=0, prepend=0) * ~first[:, None]
        age = count_since(first)
        # The longest tracks may have been cut to that length, and then say nothing of loss.
        lost = np.roll(first, -1) & (positions.frame < positions.last_frame) & (age < age.max())
        values = np.column_stack([moves, span, ~first, lost])
        max_step = max(np.sqrt((moves**2).sum(axis=1) / span).max(), radius or 0, _MIN_MAX_STEP_UM)
        min_steps = int(age[np.roll(first, -1)].min())
        radius = max_step if radius else np.inf
        return cls(
            values,
            np.log(variances),
            age,
            positions.group,
            np.arange(len(first)),
            frames_per_step,
            min_steps,
            radius,
            max_step,
        )

    @cached_property
    def offsets(self) -> IntArray:  # type: ignore[override]
        return np.append(np.flatnonzero(self.age == 0), len(self.age))

    @cached_property
    def unique_spans(self) -> tuple[FloatArray, IntArray]:
        """The distinct spans in rising order from 1, and each row's index among them, or FIRST."""
        spans, index = np.unique(self.values[:, SPAN], return_inverse=True)
        return spans, np.where(self.age > 0, index, FIRST)

    @cached_property
    def blocks(self) -> list[tuple[int, int]]:
        """The first row and the end of about equal blocks of rows, which split no track."""
        cuts = np.linspace(0, len(self.age), -(-len(self.age) // _BLOCK_ROWS) + 1)
        return list(pairwise(np.unique(self.offsets[self.offsets.searchsorted(cuts)]).tolist()))

    @cached_property
    def observed(self) -> BoolArray:
        """(n_rows,) whether the row has a step that counts in the likelihood."""
        return (self.values[:, OBSERVED] > 0) & (self.age > 0)

    @cached_property
    def squares(self) -> FloatArray:
        """(n_observed,) the squared steps in µm², per axis and per unit of time."""
        values = self.values[self.observed]
        return (values[:, DX] ** 2 + values[:, DY] ** 2) / (2 * values[:, SPAN])

    def subset(self, which: BoolArray | slice) -> "StepSeries":
        """Keep some rows. A track starts anew wherever the previous row is dropped."""
        index = np.arange(len(self.age))[which]
        age = count_since((self.age[index] == 0) | (np.diff(index, prepend=-2) > 1))
        return self.take(index, age=age)

    def sample(self, max_rows: int) -> "StepSeries":
        """A reproducible random sample of tracks, or long parts of them, of at most `max_rows`."""
        if len(self.age) <= max_rows:
            return self
        run = np.cumsum(self.age % MAX_RUN_ROWS == 0) - 1
        order = np.random.default_rng(0).permutation(run[-1] + 1)
        sizes = np.bincount(run)[order]
        useful = np.bincount(run, self.observed)[order] > 0
        return self.subset(np.isin(run, order[useful][sizes[useful].cumsum() <= max_rows]))

    def with_units_of(self, other: "StepSeries") -> "StepSeries":
        """These steps with the unit of time and the limits of the fitted steps, `other`."""
        values = self.values.copy()
        values[self.age > 0, SPAN] *= self.frames_per_step / other.frames_per_step
        columns = {name: getattr(self, name) for name in self.COLUMNS}
        return replace(other, **columns | {"values": values})

    def observed_only(self, which: BoolArray) -> "StepSeries":
        """Mark all other steps as unobserved, unless none would be left. Links are kept."""
        values = self.values.copy()
        values[:, OBSERVED] *= which
        return replace(self, values=values) if values[:, OBSERVED].any() else self

    @property
    def lost(self) -> BoolArray:
        """The last spots of the tracks that end before the recording does."""
        return self.values[:, LOST] > 0
