"""The photobleaching rate, from the summed intensity of all foci.

I(t) = A exp(-rate t) is fitted by matching the intensity-weighted mean time, which is the
maximum-likelihood estimate for a truncated exponential. The error includes the randomness of each
fluorophore's bleaching time as well as the noise.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from ..base import BoolArray, Estimate, FloatArray, IntArray, Note
from ..stats import Z_95
from ._trace_series import TraceSeries
from .foci._traces import trace_blocks

_MIN_FRAMES = 5  # to fit a rate and judge its scatter
_FITTED_LIFETIMES = 2.5  # the tail after these says little about the first frames
_MAX_RATE = 3.0  # per frame: the second frame then has a twentieth of the light
_TIME_TOLERANCE = 1e-9  # frames: rounding
_MAX_START_RATIO = 1.5  # the factor by which an exponential may miss the first light, beyond chance
_START_TOLERANCE_SD = 3.0  # standard deviations

_NOT_EXPONENTIAL = Note(
    "bleaching_not_exponential",
    "The light of the foci does not fade at one rate, as when molecules come and go or blink for "
    "long, so no bleaching time is given.",
)


@dataclass(frozen=True, eq=False)
class BleachingDecay:
    """An exponential fit to the summed intensity.

    Attributes
    ----------
    rate, error : float
        The bleaching rate and its standard error, per frame; 0 if no decay is significant.
    curve : pandas.DataFrame
        The columns `frame`, `intensity` and `fitted`.
    is_exponential : bool
        False if the fit misses the first frames, as when molecules come and go or blink for long.
    """

    rate: float
    error: float
    curve: pd.DataFrame
    is_exponential: bool = True
    notes: tuple[Note, ...] = ()

    def if_exponential(self) -> "BleachingDecay":
        """This decay if it is exponential, and otherwise none, with a note."""
        if self.is_exponential:
            return self
        return BleachingDecay(0.0, 0.0, self.curve.assign(fitted=np.nan), notes=(_NOT_EXPONENTIAL,))

    def time(self, frame_time: float) -> Estimate | None:
        """The 1/e bleaching time in s, with its 95 % interval, given the `frame_time` in s."""
        if not self.rate:
            return None
        time, factor = frame_time / self.rate, np.exp(Z_95 * self.error / self.rate)
        return Estimate.of(time, (time / factor, time * factor))


def fit_bleaching_decay(
    series: TraceSeries, within: BoolArray, frames: IntArray, i_single: float | None
) -> BleachingDecay:
    """Fit an exponential to the sum over foci, which broken or swapped tracks do not affect.

    Parameters
    ----------
    series : TraceSeries
    within : (n_rows,) bool
        The rows to include.
    frames : (n_exposures,) int
        The frame number of each exposure.
    i_single : float or None
        The brightness of one fluorophore, or an upper bound, in counts. It gives the number of
        emitters, which sets the error.
    """
    total = np.zeros(len(frames) if len(series.time) else 0)
    for _, rows in trace_blocks(series.offsets):
        total += np.bincount(series.time[rows], series.intensity[rows] * within[rows], len(total))
    curve = pd.DataFrame({"frame": frames[: len(total)], "intensity": total})
    unbleached = BleachingDecay(0.0, 0.0, curve.assign(fitted=np.nan))
    intensity = np.maximum(total, 0)
    if len(intensity) < _MIN_FRAMES or not intensity[:_MIN_FRAMES].any():
        return unbleached
    rate = _moment_rate(intensity)
    for _ in range(3):
        if rate > 0:
            intensity = np.maximum(total[: max(round(_FITTED_LIFETIMES / rate), _MIN_FRAMES)], 0)
            rate = _moment_rate(intensity)
    if rate <= 0:
        return unbleached

    time = np.arange(len(intensity))
    survival = np.exp(-rate * time)
    amplitude = intensity.sum() / survival.sum()
    centred_time = time - survival @ time / survival.sum()
    emitters = amplitude / (i_single or amplitude)
    bleaching_variance = (
        -np.diff(survival, append=0) @ np.cumsum(centred_time) ** 2 / max(emitters, 1)
    )
    noise_variance = (
        np.mean(np.diff(intensity / amplitude - survival) ** 2) / 2 * (centred_time @ centred_time)
    )
    error = float(np.sqrt(bleaching_variance + noise_variance) / (survival @ centred_time**2))
    if rate < 2 * error:
        return unbleached
    fitted = amplitude * np.exp(-rate * np.arange(len(total)))
    log_misfit = abs(np.log(intensity[:_MIN_FRAMES].sum() / fitted[:_MIN_FRAMES].sum()))
    allowed = np.log(_MAX_START_RATIO) + _START_TOLERANCE_SD / np.sqrt(max(emitters, 1))
    return BleachingDecay(rate, error, curve.assign(fitted=fitted), bool(log_misfit < allowed))


def _moment_rate(intensity: FloatArray) -> float:
    """The rate, per frame, of the exponential with the same intensity-weighted mean time."""
    time = np.arange(len(intensity))
    observed = intensity @ time / intensity.sum()

    def mean_time_excess(rate: float) -> float:
        return float(np.average(time, weights=np.exp(-rate * time)) - observed)

    if mean_time_excess(0) <= _TIME_TOLERANCE:
        return 0.0
    return (
        _MAX_RATE
        if mean_time_excess(_MAX_RATE) >= 0
        else scipy.optimize.brentq(mean_time_excess, 0, _MAX_RATE)
    )
