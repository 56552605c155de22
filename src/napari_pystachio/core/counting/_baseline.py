"""Fit the baseline of imported traces, which may still hold the camera's offset and background.

A trace's last level is its baseline plus k fluorophores that never bleached. The level alone cannot
part the two, but the timing of the steps can. With L losses, an exposure of E fluorophore-frames
above the last level and T frames, a baseline implies the bleaching rate r = L / (E + k T). Whatever
k is, the times of the losses are exponential up to T, with the log-likelihood::

    L log(r / (1 - exp(-r T))) - r E

So a baseline of zero is ruled out if the losses die away sooner than its rate allows. The baselines
then scatter about a common level, and each trace's k and baseline are fitted together.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..base import FOCUS_COUNTS, BoolArray, FloatArray, IntArray, Note, Progress
from ..stats import MAD_TO_SD
from ._photophysics import DEFAULT_SPREAD
from ._plateaus import MIN_PLATEAU_FRAMES, Plateaus
from ._trace_binning import isotonic_levels, rough_steps
from ._trace_series import TraceSeries

_MIN_LOG_ODDS = 3.0  # 20 to 1 for a baseline, as most traces come with none
_NOTABLE_LOG_ODDS = np.log(3)  # for a baseline, at which the user is warned of one
# Most people record until the traces are dark, so the prior on log r T is flat above the first of
# these and falls in proportion to r T down to the second.
_USUAL_LIFETIMES, _FEWEST_LIFETIMES = 4.0, 0.05
_MIN_LIFETIMES = 1.5  # r T: a baseline that implies less gains nothing from that prior
_LOG_EMPTY = np.log(0.1)  # the prior probability that a trace holds no fluorophore at all
_FLOOR_QUANTILE = 0.1  # of the last levels: at least this share must have bleached fully
_MIN_BASELINE = 0.25  # steps: less miscounts nothing
_MIN_LONE_BASELINE = 1.5  # steps: in one trace, less may be one durable fluorophore
_MIN_TRACES = 5  # that all end on one durable fluorophore only by a rare chance
_MIN_DARK_FRACTION = 0.05  # of a trace's frames: one that is still falling shows no baseline
_MIN_SCATTER = 0.05  # steps, of the baselines
_MAX_SURVIVORS = 200  # fluorophores
_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Baselines:
    """The (n_traces,) `levels` in counts, and whether a baseline is likely but not established."""

    levels: FloatArray
    is_uncertain: bool = False

    @property
    def notes(self) -> tuple[Note, ...]:
        """What to tell the user."""
        if self.is_uncertain:
            text = (
                "The traces end on a steady level above zero, which was counted as fluorophores "
                "but may be background. Subtract the background, or record for longer."
            )
            return (Note("trace_background_uncertain", text, warning=True, bears_on=FOCUS_COUNTS),)
        if not self.levels.any():
            return ()
        text = (
            f"{np.count_nonzero(self.levels):,} of {len(self.levels):,} traces end on a level that "
            f"cannot come from fluorophores, about {np.median(self.levels[self.levels != 0]):,.4g} "
            "counts. It was subtracted as background."
        )
        return (Note("trace_background", text),)


@dataclass(frozen=True, eq=False)
class _Decays:
    """How each trace falls to its last level. Every attribute is (n_traces,).

    Attributes
    ----------
    last, step : float
        The last level and the size of a step, in counts.
    lost, exposure, frames : float
        L, E and T of the module's equation.
    is_settled : bool
        The trace falls, and then rests on a level below which it never goes.
    """

    last: FloatArray
    step: FloatArray
    lost: FloatArray
    exposure: FloatArray
    frames: FloatArray
    is_settled: BoolArray

    def log_odds(self, baseline: FloatArray | float, *, pooled: bool) -> FloatArray:
        """Of a `baseline` in counts against none: for each trace, or `pooled` with one rate."""

        def log_likelihood(level: FloatArray | float) -> tuple[FloatArray, FloatArray]:
            left = np.maximum(self.last - level, 0) / self.step
            is_empty = self.lost + left < 1 / 2
            terms = np.array([self.lost, self.exposure / self.frames, left, is_empty])
            lost, exposure, left, n_empty = terms.sum(axis=1, keepdims=True) if pooled else terms
            lifetimes = lost / (exposure + left + np.finfo(float).eps)
            lifetimes = np.maximum(lifetimes, _FEWEST_LIFETIMES)
            timing = lost * np.log(lifetimes / -np.expm1(-lifetimes)) - lifetimes * exposure
            return timing + _LOG_EMPTY * n_empty, lifetimes

        (given, lifetimes), (without, fewer) = log_likelihood(baseline), log_likelihood(0)
        prior = np.log1p(_USUAL_LIFETIMES / fewer) - np.log1p(_USUAL_LIFETIMES / lifetimes)
        return np.asarray(given - without + prior * (lifetimes >= _MIN_LIFETIMES))


def subtract_baselines(
    series: TraceSeries, progress: Progress, i_single: float | None = None
) -> tuple[TraceSeries, Baselines]:
    """Fit the baselines of imported traces and subtract them. `i_single` is in counts, if known."""
    decays = _decays(series.plateaus(series.noise(), progress), series.offsets, i_single)
    baselines = _fit_baselines(decays) if decays else Baselines(np.zeros(series.n_series))
    if baselines.levels.any():
        series = replace(series, intensity=series.intensity - series.repeat(baselines.levels))
    return series, baselines


def _decays(plateaus: Plateaus, offsets: IntArray, i_single: float | None) -> _Decays | None:
    """Summarize each trace's fall; None if no trace falls."""
    trend, edges = isotonic_levels(plateaus, offsets)
    first, last, frames = edges[:-1], trend[edges[1:] - 1], np.diff(offsets).astype(float)
    above = trend - np.repeat(last, np.diff(edges))
    common, own = rough_steps(above, edges)
    if not common:
        return None
    step = np.full(len(last), i_single) if i_single else np.where(own > 0, own, common)
    half_step = np.repeat(step / 2, np.diff(edges))
    resting = np.add.reduceat((above < half_step) * plateaus.length, first)
    dips = (plateaus.level < trend - above - half_step) & (plateaus.length >= MIN_PLATEAU_FRAMES)
    lost = above[first] / step
    is_settled = (lost > 1 / 2) & (resting >= _MIN_DARK_FRACTION * frames)
    is_settled &= np.add.reduceat(dips * plateaus.length, first) <= _MIN_DARK_FRACTION * resting
    exposure = np.add.reduceat(above * plateaus.length, first) / step
    return _Decays(last, step, lost, exposure, frames, is_settled)


def _fit_baselines(decays: _Decays) -> Baselines:
    last, n_traces, step = decays.last, len(decays.last), float(np.median(decays.step))
    floor = float(np.quantile(last, _FLOOR_QUANTILE, method="lower"))
    smallest = _MIN_BASELINE if n_traces >= _MIN_TRACES else _MIN_LONE_BASELINE
    log_odds = -np.inf
    if floor > smallest * step and decays.is_settled[decays.lost > 0].mean() > 1 / 2:
        log_odds = decays.log_odds(floor, pooled=True)[0]
        # Traces that have all bleached may each rest on a very different baseline.
        if decays.lost.sum() >= _USUAL_LIFETIMES * np.sum(decays.exposure / decays.frames):
            log_odds = max(log_odds, decays.log_odds(last, pooled=True)[0])
    if log_odds > _MIN_LOG_ODDS:
        return Baselines(_about_common_level(decays, floor, step))

    # With no common baseline a few traces may still have their own, as under a speck of dirt.
    own = decays.log_odds(last, pooled=False)
    is_lasting = (last > _MIN_LONE_BASELINE * decays.step) & decays.is_settled
    is_lasting &= (
        np.median(last) < step / 2
    )  # where most traces stay lit, survivors are no surprise
    is_negative = (last < -decays.step / 2) & (decays.lost > 0)
    has_own = is_negative | (is_lasting & (own > _MIN_LOG_ODDS + np.log(n_traces)))
    return Baselines(last * has_own, is_uncertain=bool(log_odds > _NOTABLE_LOG_ODDS))


def _about_common_level(decays: _Decays, floor: float, step: float) -> FloatArray:
    """(n_traces,) baselines with Student's t distribution, fitted in turn with each trace's k."""
    most = min(np.ceil((decays.last.max() - floor) / step), _MAX_SURVIVORS)
    survivors = np.arange(most + 1)[:, None]
    log_ways = -scipy.special.betaln(decays.lost + 1, survivors + 1) - np.log1p(
        decays.lost + survivors
    )
    centre, scatter = floor, _MIN_BASELINE * step
    left = np.zeros(len(decays.last))
    for _ in range(_ITERATIONS):
        rate = decays.lost.sum() / np.sum(decays.exposure + left * decays.frames)
        variance = scatter**2 + survivors * (DEFAULT_SPREAD * step) ** 2
        squares = (decays.last - survivors * step - centre) ** 2 / variance
        log_density = -2 * np.log1p(squares / 3) - np.log(variance) / 2  # 3 degrees of freedom
        log_prior = log_ways - rate * survivors * decays.frames
        left = np.argmax(log_density + log_prior, axis=0).astype(float)
        levels = decays.last - left * step
        centre = float(np.median(levels))
        scatter = max(MAD_TO_SD * float(np.median(np.abs(levels - centre))), _MIN_SCATTER * step)
    # Survivors of unknown brightness hide a trace's own baseline, so it leans on the common one.
    return centre + (levels - centre) / (1 + left * (DEFAULT_SPREAD * step / scatter) ** 2)
