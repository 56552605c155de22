"""Lifetimes in seconds, as residence times and run times report them.

`stats.fit_dwell_times` chooses and fits the distribution. This module says how much of the answer
was observed, warns where too little was, and stores each dwell's bounds in a table so that the
dwells of several movies can be fitted together. See docs/methods/residence.md.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import BoolArray, Check, CheckSpec, Estimate, FloatArray, InputError, Note
from ..stats import (
    LOWER_QUANTILE,
    DwellDistribution,
    DwellFit,
    DwellTimes,
    check_dwell_stability,
    check_dwell_times,
    fit_dwell_times,
)

MIN_EVENTS = 20  # observed endings, which give a mean time to about a quarter
BOUND_COLUMNS = ["truncation_s", "lower_bound_s", "upper_bound_s"]

# A component may be this many times briefer than the shortest dwell that is recorded. Then 8 % of
# its dwells are recorded, and each of those stands for 12.
_MAX_BREVITY = 2.5
_MIN_RECORDED_SHARE = 0.2  # of any component; a smaller one is mostly inferred
_MAX_EXTRAPOLATED_SHARE = 1 / 3  # of the mean, beyond the longest dwells
_MIN_SPECTRUM_COMPONENTS = 3  # so many exponentials usually stand for a continuous range of rates
_SPECTRUM_MARGIN = 10.0  # a spectrum is seen to end if it stops this far above the shortest dwell


def bound_columns(dwells: DwellTimes, fitted: BoolArray) -> dict[str, FloatArray]:
    """The columns that store `dwells` in the (n_rows,) `fitted` rows of a table.

    They are NaN in other rows, as is the upper bound of a dwell that was not seen to end.
    """
    columns = np.full((len(BOUND_COLUMNS), len(fitted)), np.nan)
    upper_bound = np.where(dwells.ended, dwells.upper_bound, np.nan)
    columns[:, fitted] = dwells.truncation, dwells.lower_bound, upper_bound
    return dict(zip(BOUND_COLUMNS, columns, strict=True))


def stored_dwells(table: pd.DataFrame, loss_rate: float = 0.0) -> DwellTimes:
    """The dwells, in s, that `bound_columns` stored in a table of visits or runs."""
    if not set(BOUND_COLUMNS) <= set(table):
        raise InputError(
            f"A table of visits or runs lacks the columns {', '.join(BOUND_COLUMNS)}, as those of "
            "version 0.2 do. Run postprocess on its movie again."
        )
    bounds = np.array([table[name].to_numpy(float, na_value=np.inf) for name in BOUND_COLUMNS])
    truncation, lower_bound, upper_bound = bounds[:, np.isfinite(bounds[1])]
    return DwellTimes(truncation, lower_bound, upper_bound, loss_rate)


def early_and_late(table: pd.DataFrame, column: str = "first_frame") -> Mapping[str, pd.DataFrame]:
    """The rows that begin earliest and latest, about half each."""
    late = table[column].rank() > (len(table) + 1) / 2  # rows that tie stay together
    return {"early": table[~late], "late": table[late]}


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """A fit to dwell times in s. A time that bleaching alone could explain is None."""

    fit: DwellFit

    @classmethod
    def of(cls, dwells: DwellTimes, *, fit_loss: bool = False) -> "Lifetimes | None":
        """Fit `dwells`, or give None if fewer than MIN_EVENTS are seen to end."""
        if dwells.n_events < MIN_EVENTS:
            return None
        frame = (dwells.upper_bound - dwells.lower_bound).min()
        max_rate = _MAX_BREVITY / max(dwells.truncation.min(), frame)
        return cls(fit_dwell_times(dwells, max_rate, fit_loss=fit_loss))

    @property
    def mean(self) -> Estimate | None:
        """Of all dwells that begin, corrected for bleaching."""
        return self.fit.mean

    @property
    def apparent(self) -> Estimate | None:
        """The same mean with bleaching left in."""
        return self.fit.estimate_among_rivals(lambda model: model.mean_with_loss(self._loss_rate))

    @property
    def times(self) -> list[Estimate | None]:
        """Each component's mean, briefest first."""
        return [self.fit.estimate_of(lambda model: model.times, k) for k in self._order]

    @property
    def shares(self) -> list[Estimate | None]:
        """Each component's share of the dwells that begin."""
        return [self.fit.estimate_of(lambda model: model.shares, k) for k in self._order]

    @property
    def shapes(self) -> FloatArray:
        """(n_components,) 1 for an exponential, and more for a peak."""
        return self.fit.best.shapes[self._order]

    @property
    def survival(self) -> pd.DataFrame:
        """`time_s`, the Kaplan-Meier `survival` and the `fit`, both with bleaching left in."""
        return survival_table(self.fit.dwells, self.fit.best)

    @property
    def _order(self) -> list[int]:
        return [int(k) for k in np.argsort(self.fit.best.times, kind="stable")]

    @property
    def _loss_rate(self) -> float:
        return float(np.mean(self.fit.dwells.loss_rate))

    def check_fit(self, spec: CheckSpec) -> Check | None:
        """Compare the times at which dwells end with the fitted distribution."""
        best, dwells = self.fit.best, self.fit.dwells.with_loss_factor(self.fit.best.loss_factor)
        return check_dwell_times(spec, dwells, best.survival, self.fit.n_parameters)

    def check_stability(self, spec: CheckSpec, parts: Mapping[str, DwellTimes]) -> Check | None:
        """Compare the mean among `parts` of the dwells."""
        return check_dwell_stability(spec, parts, self.fit.best)

    def notes(
        self, name: str, bleaching_time: float | None, result: str = "residence_time_s"
    ) -> Iterator[Note]:
        """Warnings about the mean of visits, which is stored as `result` and called `name`."""
        if bleaching_time is None:
            text = (
                f"The {name} is a lower bound, as bleaching also ends visits. Give "
                "bleaching_time, measured on fixed molecules under the same light."
            )
            yield Note("residence_lower_bound", text, warning=True, bears_on=(result,))
        elif self.mean is None:
            least = np.quantile(self.fit.draws.mean, LOWER_QUANTILE, method="nearest")
            bound = f", only that it exceeds {least:.2g} s" if least < np.inf else ""
            text = (
                "The longest visits end no faster than bleaching alone would end them, so the mean "
                f"{name} is not known{bound}. Check bleaching_time, or use less light."
            )
            yield Note("residence_hidden_by_bleaching", text, warning=True, bears_on=(result,))
        yield from self.extrapolation_notes(name, result)

    def extrapolation_notes(self, name: str, result: str) -> Iterator[Note]:
        """Warn if the mean depends on dwells outside the resolved range."""
        best, (shortest, longest) = self.fit.best, self.fit.dwells.resolved_range
        if self._too_brief(best, shortest):
            text = (
                f"Many events are over within {shortest:.2g} s, before they can be measured, so "
                f"the {name} rests on extrapolation. Record faster, or quote the observed mean."
            )
            yield Note("visits_too_brief", text, warning=True, bears_on=(result,))
        if self.mean and (share := self.fit.extrapolated_share) > _MAX_EXTRAPOLATED_SHARE:
            text = (
                f"Hardly any events could be followed for more than {longest:.2g} s, so "
                f"{share:.0%} of the {name} is extrapolated. Record for longer, with less light."
            )
            yield Note("dwells_too_long", text, warning=True, bears_on=(result,))

    @staticmethod
    def _too_brief(best: DwellDistribution, shortest: float) -> bool:
        """Whether a component is mostly unseen, or a spectrum of rates may go on unseen."""
        ones = np.ones((len(best.rates), 1))
        each = DwellDistribution(best.rates[:, None], ones, best.shapes[:, None])
        is_spectrum = len(best.rates) >= _MIN_SPECTRUM_COMPONENTS
        return bool(
            each.survival(np.array([shortest])).min() < _MIN_RECORDED_SHARE
            or (is_spectrum and best.times.min() < _SPECTRUM_MARGIN * shortest)
        )


def survival_table(dwells: DwellTimes, model: DwellDistribution) -> pd.DataFrame:
    """The Kaplan-Meier curve beside the model's, with the loss left in and each starting at 1."""
    times, seen = dwells.survival()
    log_fit = model.log_survival(times) - model.loss_factor * np.mean(dwells.loss_rate) * times
    return pd.DataFrame({"time_s": times, "survival": seen, "fit": np.exp(log_fit - log_fit[0])})
