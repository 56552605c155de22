"""The frames to which the FRET model is fitted, and what follows from them under any model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from ..base import BoolArray, FloatArray, IntArray, Ragged, concatenated_ranges, sampled_runs
from ..stats import robust_sd

_OUTLIER_RANGE = 2.0  # of efficiency, over which the frames that fit no state are spread
_OUTLIER_MARGIN = 4.0  # standard deviations of the noise, added to each end of that range
_SMOOTHED_NOISE = 0.07  # in efficiency, of the running mean that gives the initial levels
_MEDIAN_FRAMES = 3  # in the running median of that, which removes blurred frames
TINY = 1e-9  # avoids division by zero


@dataclass(frozen=True, eq=False)
class FretObservations(Ragged):
    """The frames to be fitted, with a series for each molecule.

    Attributes
    ----------
    offsets : (n_molecules + 1,) int
    starts_segment : (n_frames,) bool
        Whether the frame is the first of an unbroken segment.
    transferred, total_emission : (n_frames,) float
        F and T as in `FretSignals`, in units of the mean of T.
    exposure : float
        The fraction of the time between frames for which the donor's laser is on.
    """

    COLUMNS = ("starts_segment", "transferred", "total_emission")

    offsets: IntArray
    starts_segment: BoolArray
    transferred: FloatArray
    total_emission: FloatArray
    exposure: float

    @cached_property
    def brightness(self) -> FloatArray:
        """(n_molecules,) the mean total emission."""
        return self.sum(np.abs(self.total_emission)) / self.lengths + TINY

    @cached_property
    def noise(self) -> float:
        """A rough standard deviation of one frame's efficiency, from successive frames."""
        top, bottom = self.transferred, self.total_emission
        return _white_noise(top[1:] * bottom[:-1] - top[:-1] * bottom[1:])  # 0 while E stays

    @cached_property
    def continuity(self) -> float:
        """A sixth of a photon squared: Stirling's term, which keeps a count of 0 finite.

        The photon is judged from the noise of T, and so is the same in all the models compared.
        """
        return _white_noise(np.diff(self.total_emission)) ** 4 / 6

    @cached_property
    def outlier_density(self) -> float:
        """Per unit of efficiency, of the frames that fit no state."""
        return 1 / (_OUTLIER_RANGE + 2 * _OUTLIER_MARGIN * self.noise)

    @cached_property
    def smoothed_efficiency(self) -> tuple[FloatArray, int]:
        """The (n_frames,) efficiency over enough frames to show the levels, and how many."""
        window = min(int(np.ceil((self.noise / _SMOOTHED_NOISE) ** 2 + TINY)), self.offsets[-1])
        top, bottom = (
            scipy.ndimage.uniform_filter1d(each, window)
            for each in (self.transferred, self.total_emission)
        )
        return scipy.ndimage.median_filter(top / bottom.clip(TINY), _MEDIAN_FRAMES), window

    @cached_property
    def subsample(self) -> Self:
        """Enough frames to choose a model on: all of them, unless they are very many."""
        starts, stops = sampled_runs(self.offsets[:-1], self.offsets[1:])
        if (stops - starts).sum() == self.offsets[-1]:
            return self
        rows, offsets = concatenated_ranges(starts, stops), np.append(0, np.cumsum(stops - starts))
        first = self.starts_segment[rows]
        first[offsets[:-1]] = True
        return self.take(rows, offsets=offsets, starts_segment=first)


def _white_noise(differences: FloatArray) -> float:
    """The standard deviation of values with these successive differences, ignoring a few steps."""
    if not len(differences):
        return 0.0
    # With a photon or two in a frame, most differences are 0, and so is their median.
    return float((robust_sd(differences) or differences.std()) / np.sqrt(2))
