"""The FRET signals of all molecules, and the frames in which each dye emits.

A two-state hidden Markov model decides whether a dye is on or off. The donor is judged by the total
emission under its laser, which FRET hardly changes. The acceptor is judged under its own laser, or
without alternating excitation (ALEX) by the FRET model itself (`_fret_dark`).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy

from ..base import BoolArray, FloatArray, IntArray, Progress, Ragged, run_offsets
from ..stats import MAD_TO_SD, forward_backward, transition_weights
from ._fret_dark import acceptor_emits
from ._fret_observations import FretObservations

# Noise.
_MEDIAN_ABSOLUTE_DIFFERENCE = np.sqrt(2) / MAD_TO_SD  # of successive values of unit white noise
_MIN_DIFFERENCES = 10  # for a molecule's own noise to be used, and not the median of all
_MIN_RELATIVE_NOISE = 1e-3  # of the signal, so that a trace with no noise still has a scale

# Whether a dye emits.
_MAX_RELATIVE_NOISE = 0.25  # that of 16 photons; noisier frames are averaged in blocks
_MIN_BLOCKS = 100  # in a typical trace, so that averaging does not make a dye of a small offset
_LOCAL_FRAMES = 25  # in the running mean that shows where a dye emits, for judging that noise
_MEDIAN_FRAMES = 5  # in the running median that gives a dye's level
_MIN_Z_SCORE = 4.0  # of that median, for a dye to be present at all
_MIN_RELATIVE_LEVEL = 0.2  # of the typical level; less is crosstalk or a neighbour's signal
_ON_RELATIVE_SD, _OFF_RELATIVE_SD = 0.3, 0.05  # of its level: scatter beyond noise, on and off
_SWITCH_PROBABILITY = 0.003  # the prior per frame that a dye goes dark or comes back
_OUTLIER_DENSITY = _SWITCH_PROBABILITY**3  # the floor of a frame's density, relative to its peak
_BRIGHT_QUANTILE = 0.95  # of the directly excited signal
_MIN_BRIGHT_FRACTION = 1 / 3  # of that quantile, for an acceptor to be clearly on
_MAX_ACCEPTOR_ONLY_RATIO = 0.25  # a lower ALEX ratio shows direct excitation alone


class CorrectionFactors(NamedTuple):
    """α, δ, γ and β as Hellenkamp et al. (2018) define them. The defaults correct nothing."""

    leakage: float = 0.0
    direct_excitation: float = 0.0
    gamma: float = 1.0
    beta: float = 1.0


@dataclass(frozen=True, eq=False)
class FretSignals(Ragged):
    """The three signals, with a series for each molecule, in order of frame.

    Attributes
    ----------
    offsets : (n_molecules + 1,) int
    time : (n_samples,) int
        In frames.
    donor, acceptor : (n_samples,) float
        D and A, under the donor's laser, counts.
    direct : (n_samples,) float
        A′, the acceptor under its own laser, counts; 0 without ALEX.
    alternating : bool
        Whether there is ALEX.
    """

    COLUMNS = ("time", "donor", "acceptor", "direct")

    offsets: IntArray
    time: IntArray
    donor: FloatArray
    acceptor: FloatArray
    direct: FloatArray
    alternating: bool

    @classmethod
    def of(cls, table: pd.DataFrame, times: IntArray) -> Self:
        """Convert a table that is sorted by molecule and frame, with each row's time in frames."""
        donor, acceptor, direct = table[["donor", "acceptor", "acceptor_direct"]].to_numpy(float).T
        offsets = run_offsets(table["molecule"].to_numpy())
        alternating = bool(np.isfinite(direct).any())
        return cls(offsets, times, donor, acceptor, np.nan_to_num(direct), alternating)

    def transferred(self, factors: CorrectionFactors) -> FloatArray:
        """(n_samples,) F = A − α D − δ A′, the acceptor's signal that is due to FRET, counts."""
        return (
            self.acceptor - factors.leakage * self.donor - factors.direct_excitation * self.direct
        )

    def total_emission(self, factors: CorrectionFactors) -> FloatArray:
        """(n_samples,) F + γ D, the emission from donor excitation, which FRET does not change."""
        return self.transferred(factors) + factors.gamma * self.donor

    def frame_step(self, where: BoolArray) -> int:
        """The least number of frames between a molecule's samples in the mask `where`."""
        gaps = np.diff(self.time[where])[np.diff(self.series_index[where]) == 0]
        return max(int(gaps.min()), 1) if len(gaps) else 1

    def observations(
        self, factors: CorrectionFactors, where: BoolArray, exposure: float
    ) -> FretObservations:
        """The samples in the mask `where`, which must hold some, as the FRET model takes them."""
        series_index, total = self.series_index[where], self.total_emission(factors)[where]
        follows = np.diff(series_index, prepend=-1) == 0
        follows[1:] &= np.diff(self.time[where]) <= self.frame_step(where)
        unit = np.abs(total).mean() or 1.0
        transferred = self.transferred(factors)[where] / unit
        return FretObservations(
            run_offsets(series_index), ~follows, transferred, total / unit, exposure
        )

    def sums(self, values: FloatArray | BoolArray | float, where: BoolArray) -> FloatArray:
        """(n_molecules,) sums of (n_samples,) `values` over the samples in the mask `where`."""
        return self.sum(np.where(where, values, 0))

    def means(self, values: FloatArray | BoolArray, where: BoolArray) -> FloatArray:
        """As `sums`, but means; NaN for a molecule with no such sample."""
        frames = self.sums(1, where)
        return self.sums(values, where) / np.where(frames > 0, frames, np.nan)

    def medians(self, values: FloatArray, where: BoolArray) -> FloatArray:
        """As `sums`, but medians; NaN for a molecule with no such sample."""
        by_molecule = pd.Series(values[where]).groupby(self.series_index[where])
        return by_molecule.median().reindex(range(self.n_series)).to_numpy()

    def noise(self, values: FloatArray, where: BoolArray) -> FloatArray:
        """(n_molecules,) standard deviations from successive differences, robust to a few steps."""
        paired = where & np.roll(where, 1) & ~self.is_first
        noise = (
            self.medians(np.abs(values - np.roll(values, 1)), paired) / _MEDIAN_ABSOLUTE_DIFFERENCE
        )
        typical = np.nanmedian(noise) if np.isfinite(noise).any() else 0.0
        noise = np.where(self.sums(1, paired) >= _MIN_DIFFERENCES, noise, typical)
        return np.maximum(noise, _MIN_RELATIVE_NOISE * np.abs(values).mean() + np.finfo(float).eps)

    def adjacent(
        self, values: npt.NDArray[Any], edge: float
    ) -> tuple[npt.NDArray[Any], npt.NDArray[Any]]:
        """The (n_samples,) values one sample before and after; `edge` past a molecule's ends."""
        before, after, last = np.roll(values, 1), np.roll(values, -1), np.roll(self.is_first, -1)
        return np.where(self.is_first, edge, before), np.where(last, edge, after)


@dataclass(frozen=True, eq=False)
class DyeStates:
    """In which samples each dye emits.

    Attributes
    ----------
    donor, acceptor : (n_samples,) bool
    steady : (n_samples,) bool
        False next to a switch of either dye, where it may have emitted for part of the frame.
    """

    donor: BoolArray
    acceptor: BoolArray
    steady: BoolArray

    @classmethod
    def of(cls, signals: FretSignals, leakage: float | None, progress: Progress) -> Self:
        """Decode both dyes. `leakage` is used only without ALEX, and is estimated if None."""
        total_emission = signals.total_emission(
            CorrectionFactors(direct_excitation=_rough_direct_excitation(signals))
        )
        block = _block_length(signals, total_emission)
        donor = _is_emitting_in_blocks(signals, total_emission, block)
        if signals.alternating:
            acceptor = _is_emitting_in_blocks(signals, signals.direct, block)
        else:
            acceptor = _shows_fret(signals, donor, leakage, progress)
        state = donor + 2 * acceptor
        before, after = ((each != state) & (each >= 0) for each in signals.adjacent(state, -1))
        changing = scipy.ndimage.maximum_filter1d(before | after, 2 * block - 1)
        return cls(donor, acceptor, ~changing)

    @property
    def both(self) -> BoolArray:
        """(n_samples,) whether both dyes emit steadily."""
        return self.donor & self.acceptor & self.steady

    @property
    def donor_alone(self) -> BoolArray:
        """(n_samples,) whether only the donor emits, steadily."""
        return self.donor & ~self.acceptor & self.steady

    @property
    def acceptor_alone(self) -> BoolArray:
        """(n_samples,) whether only the acceptor emits, steadily."""
        return ~self.donor & self.acceptor & self.steady


def _running_median(signals: FretSignals, values: FloatArray) -> FloatArray:
    """The running median within each molecule, mirrored at its ends."""
    smooth, half = scipy.ndimage.median_filter(values, _MEDIAN_FRAMES), _MEDIAN_FRAMES // 2
    low, high = signals.offsets[:-1, None], signals.offsets[1:, None] - 1
    ends = np.hstack([low + np.arange(half), high - np.arange(half)]).clip(low, high)
    low, high = low[..., None], high[..., None]
    window = np.abs(ends[..., None] + np.arange(-half, half + 1) - low) + low
    smooth[ends] = np.median(values[np.maximum(high - np.abs(high - window), low)], axis=-1)
    return smooth


def _block_length(signals: FretSignals, intensity: FloatArray) -> int:
    """How many frames must be averaged for an emitting dye to stand clear of its noise."""
    local = scipy.ndimage.uniform_filter1d(intensity, _LOCAL_FRAMES)[1:] ** 2
    variance, level_squared = local @ np.diff(intensity) ** 2 / 2, local @ local
    needed = variance / (level_squared or 1) / _MAX_RELATIVE_NOISE**2
    return max(int(min(np.rint(needed), np.median(signals.lengths) / _MIN_BLOCKS)), 1)


def _is_emitting_in_blocks(signals: FretSignals, intensity: FloatArray, block: int) -> BoolArray:
    """As `_is_emitting`, but decided on the means of `block` frames."""
    begins = (np.arange(len(intensity)) - signals.repeat(signals.offsets[:-1])) % block == 0
    index = np.cumsum(begins) - 1
    blocks = signals.take(begins, offsets=run_offsets(signals.series_index[begins]))
    return _is_emitting(blocks, np.bincount(index, intensity) / np.bincount(index))[index]


def _is_emitting(signals: FretSignals, intensity: FloatArray) -> BoolArray:
    """(n_samples,) whether the dye that gives this intensity is on."""
    smooth, all_true = _running_median(signals, intensity), np.ones(len(intensity), bool)
    top = pd.Series(smooth).groupby(signals.series_index).max().to_numpy()
    level = np.nan_to_num(signals.medians(smooth, smooth > top[signals.series_index] / 2))
    noise = signals.noise(intensity, all_true)
    is_present = level > _MIN_Z_SCORE * noise / np.sqrt(_MEDIAN_FRAMES * 2 / np.pi)
    if not is_present.any():
        return ~all_true
    typical = np.quantile(
        level[is_present], 1 / 2, weights=level[is_present], method="inverted_cdf"
    )
    # An aggregate's last dye is no dimmer than a typical one.
    own, noise = np.minimum(level, typical)[signals.series_index], noise[signals.series_index]
    off = _heavy_tailed(np.maximum(intensity, 0), np.hypot(noise, _OFF_RELATIVE_SD * own))
    on = _heavy_tailed(np.minimum(intensity - own, 0), np.hypot(noise, _ON_RELATIVE_SD * own))
    return (is_present & (level > _MIN_RELATIVE_LEVEL * typical))[
        signals.series_index
    ] & _decode_on_off(signals, off, on)


def _heavy_tailed(deviation: FloatArray, scale: FloatArray) -> FloatArray:
    """An unnormalized Gaussian density, with a floor so that one outlier cannot force a switch."""
    return (np.exp(-((deviation / scale) ** 2) / 2) + _OUTLIER_DENSITY) / scale


def _decode_on_off(signals: FretSignals, off: FloatArray, on: FloatArray) -> BoolArray:
    """(n_samples,) whether "on" is the more probable state, given each sample's two likelihoods."""
    transitions = np.where(np.eye(2), 1 - _SWITCH_PROBABILITY, _SWITCH_PROBABILITY)
    links = transition_weights(
        np.full(2, 1 / 2), transitions, np.column_stack([off, on]), signals.is_first
    )
    return forward_backward(links).states[:, 1] > 1 / 2


def _rough_direct_excitation(signals: FretSignals) -> float:
    """A first estimate of δ, from the samples whose ALEX ratio is low; 0 without ALEX."""
    if not signals.alternating:
        return 0.0
    total_emission, direct = (
        _running_median(signals, x)
        for x in (signals.total_emission(CorrectionFactors()), signals.direct)
    )
    lit = direct > _MIN_BRIGHT_FRACTION * np.quantile(direct, _BRIGHT_QUANTILE)
    alone = lit & (total_emission < _MAX_ACCEPTOR_ONLY_RATIO * (total_emission + direct))
    return float(np.median(total_emission[alone] / direct[alone])) if alone.any() else 0.0


def _shows_fret(
    signals: FretSignals, donor: BoolArray, leakage: float | None, progress: Progress
) -> BoolArray:
    """(n_samples,) whether the acceptor emits, as far as the donor's laser alone can show."""
    emits = np.zeros(len(donor), bool)
    if donor.any():
        frames = signals.observations(CorrectionFactors(), donor, 1.0)
        # A bleached acceptor stays so while the donor blinks, so a gap starts no new segment.
        frames = replace(frames, starts_segment=frames.is_first)
        emits[donor] = acceptor_emits(frames, leakage, progress)
    return emits
