"""Off-rates and bleaching together, from movies at several frame intervals.

Every frame has the same exposure, so a dye bleaches with the same probability in each, while
unbinding goes on in the dark between them. At the interval Δt, visits survive as

    G(t) = S(t) exp(−β t / Δt)

where S is the survival of binding and β is the bleaching per frame (Gebhardt et al. 2013; Reisser
et al. 2020). One S and one β are fitted to the visits of all movies by maximum likelihood.
See docs/methods/residence.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import CheckSpec, Estimate, InputError, Note
from ..stats import DwellTimes, check_dwell_counts
from ._lifetimes import MIN_EVENTS, Lifetimes, stored_dwells, survival_table
from ._residence_result import RESIDENCE_FIT, Residence, lifetime_fields

_MIN_INTERVAL_RATIO = 2.0  # longest to shortest; less hardly changes the rate of bleaching
_MAX_INTERVAL_WIDTH = 10.0  # high over low end, beyond which not even the magnitude is known

TIME_LAPSE_FIT = CheckSpec(
    code="time_lapse_fit",
    bears_on=("residence_time_s",),
    tolerance=0.15,
    advice="One rate of bleaching per frame does not explain all the frame intervals, so check "
    "that the exposure and the laser's power were the same, and that drift does not break visits.",
    title="Ends of visits at each frame interval",
    x_label="Frame interval (s)",
    y_label="Ends seen over ends expected",
    log_x=True,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeLapse(Residence):
    """The joint fit of a time-lapse series. It has no visits, sites or waits of its own.

    Attributes
    ----------
    bleaching_per_frame : Estimate or None
        β. The bleaching time of a movie is its frame interval over this.
    survival : DataFrame or None
        `frame_interval_s`, `time_s`, the Kaplan-Meier `survival`, and the `fit`.
    """

    bleaching_per_frame: Estimate | None = None


def fit_time_lapse(
    visits: Sequence[pd.DataFrame], frame_intervals: Sequence[float], *, checks: bool = True
) -> TimeLapse:
    """Fit residence times and bleaching to movies with one exposure and several frame intervals.

    Parameters
    ----------
    visits : sequence of DataFrame
        The stored table `visits` of each movie.
    frame_intervals : sequence of float
        Each movie's time from one exposure to the next, in s. Movies may share one.
    checks : bool
        Whether to check the fit, and the agreement between the intervals.

    Returns
    -------
    TimeLapse
        Where the series cannot give a residence time, that is None and a warning says why.
    """
    intervals = np.asarray(frame_intervals, float)
    if len(intervals) != len(visits) or not (np.isfinite(intervals) & (intervals > 0)).all():
        raise InputError("A time-lapse series needs a positive frame interval for each movie.")
    movies = [stored_dwells(each, 1 / time) for each, time in zip(visits, intervals, strict=True)]
    series = {
        float(interval): DwellTimes.pooled(
            [movies[k] for k in np.flatnonzero(intervals == interval)]
        )
        for interval in np.unique(intervals)
    }
    series = {interval: dwells for interval, dwells in series.items() if dwells.n_events}
    usable = [interval for interval, dwells in series.items() if dwells.n_events >= MIN_EVENTS]
    if not usable or max(usable) < _MIN_INTERVAL_RATIO * min(usable):
        text = (
            "Unbinding cannot be separated from bleaching: that needs frame intervals that differ "
            f"at least twofold, with {MIN_EVENTS} visits that end at each."
        )
        return TimeLapse(notes=(_unresolved(text),))

    lifetimes = Lifetimes.of(DwellTimes.pooled(list(series.values())), fit_loss=True)
    assert lifetimes is not None
    fit = lifetimes.fit
    curves = [
        survival_table(dwells, fit.best).assign(frame_interval_s=interval)
        for interval, dwells in series.items()
    ]
    result = TimeLapse(
        **lifetime_fields(lifetimes),
        bleaching_per_frame=fit.estimate(lambda model: model.loss_factor),
        n_visits=sum(map(len, visits)),
        survival=pd.concat(curves, ignore_index=True),
        notes=tuple(_notes(lifetimes)),
        residence_time_s=lifetimes.mean if _is_resolved(lifetimes.mean) else None,
    )
    if not checks:
        return result
    parts = {time: each.with_loss_factor(fit.best.loss_factor) for time, each in series.items()}
    by_interval = check_dwell_counts(TIME_LAPSE_FIT, parts, fit.best.survival)
    return result.with_checks(lifetimes.check_fit(RESIDENCE_FIT), by_interval)


def _is_resolved(mean: Estimate | None) -> bool:
    return bool(
        mean and mean.interval and mean.interval[1] < _MAX_INTERVAL_WIDTH * mean.interval[0]
    )


def _unresolved(text: str) -> Note:
    return Note("time_lapse_unresolved", text, warning=True, bears_on=("residence_time_s",))


def _notes(lifetimes: Lifetimes) -> Iterator[Note]:
    if _is_resolved(lifetimes.mean):
        yield from lifetimes.extrapolation_notes("residence time", "residence_time_s")
    else:
        yield _unresolved(
            "At every frame interval the longest visits end about as fast as bleaching would end "
            "them, so the mean residence time is not known. Add a longer interval."
        )
