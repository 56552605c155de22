"""The results of one condition, with intervals from the scatter of its replicates.

All its movies are first fitted together, which chooses the model and checks it. The fit is then
repeated on each replicate, and the result is the mean of the replicates, so that each counts once.
Where replicates are too small to be fitted alone without bias, the result is that of the pooled
fit, and the jackknife gives each replicate's effect on it.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...base import Estimate, FloatArray, Note
from ...stats import Z_95, margin_of_mean, pseudo_values
from ...steps import GRAVEST_FIRST
from ._quantities import QUANTITIES, Quantity
from ._samples import Assay, JointFit, MovieSample, ResultKey, weighted_estimate

# Further replicates are merged into this many groups, which are as independent as they are.
_MAX_GROUPS = 30  # when each is fitted alone; Student's t is then within 5 % of its limit
_MAX_JACKKNIFE_GROUPS = 10  # when each is left out in turn, which refits nearly all the data
_MIN_FLAGGED_SHARE = 0.5  # of the molecules, for the flag of their movies to be the condition's

_Groups = dict[tuple[str, ...], list[MovieSample]]


@dataclass(frozen=True, eq=False)
class ConditionResult:
    """One result of one condition.

    Attributes
    ----------
    estimate : Estimate or None
    pooled : float
        The value in the fit to all movies together.
    replicates : mapping
        The value of each replicate, or group of them, by their labels. It is empty if there is
        nothing to test.
    is_jackknife : bool
        Whether those are pseudo-values.
    points : list
        The value of each movie or cell, with its sample.
    notes : tuple of Note
        The warnings that bear on it, or the reasons why it is null.
    """

    estimate: Estimate | None
    pooled: float = np.nan
    replicates: Mapping[Hashable, float] = field(default_factory=dict)
    is_jackknife: bool = False
    points: Sequence[tuple[MovieSample, float]] = ()
    notes: tuple[Note, ...] = ()


def replicate_estimate(
    quantity: Quantity, replicates: FloatArray, pooled: Estimate, margin_of_points: float
) -> Estimate:
    """The mean of (n,) `replicates`, with Student's interval.

    A few replicates may agree by chance. So the interval is never narrower than that of the
    `pooled` fit, nor than the `margin_of_points`, which the scatter of movies or cells implies.
    """
    value = float(replicates.mean())
    margin = np.fmax(margin_of_mean(replicates), margin_of_points)
    ends = value + np.array([-margin, margin])
    if quantity.kind == "positive" and value > 0:
        # The delta method gives the logarithm's error, but overshoots upward beyond a factor of e.
        ratio = margin / value
        ends = value * np.array([np.exp(-ratio), np.exp(ratio) if ratio < 1 else np.e * ratio])
    own = np.subtract(pooled.interval or (np.nan, np.nan), pooled.value) + value
    ends = np.array([np.fmin(ends[0], own[0]), np.fmax(ends[1], own[1])])
    if quantity.kind != "linear":
        ends = ends.clip(min(value, 0), 1 if quantity.kind == "share" else None)
    return Estimate.of(value, ends) or pooled


class ConditionFit:
    """The fits of one assay to the `samples` of one condition."""

    def __init__(self, assay: Assay, samples: Sequence[MovieSample]) -> None:
        self.assay, self.samples = assay, samples
        self.n_replicates = len({each.movie.member.replicate for each in samples})
        self.whole = self._fit(samples, None)

    @property
    def states(self) -> list[float]:
        """The value of each state of the pooled fit, in rising order."""
        found = self.whole.estimates.items()
        return [each.value for key, each in found if key.name == self.assay.STATES]

    def results(self) -> dict[ResultKey, ConditionResult]:
        """Every result of the assay, with one null entry for each that could not be measured."""
        found: dict[ResultKey, ConditionResult] = {}
        for name in self.assay.RESULTS:
            keys = [key for key in self.whole.estimates if key.name == name]
            found |= {key: self._result(key) for key in keys}
            if not keys:
                found[ResultKey(name)] = ConditionResult(None, notes=self._reasons(name))
        return found

    def _reasons(self, name: str) -> tuple[Note, ...]:
        """Why a result is null: what the pooled fit says, or else what the first movie does."""
        own, first = (
            tuple(note for note in notes if name in (note.bears_on or ()))
            for notes in (self.whole.notes, self.samples[0].movie.notes.values())
        )
        return own or first[:1]

    def _result(self, key: ResultKey) -> ConditionResult:
        quantity, pooled = QUANTITIES[key.name], self.whole.estimates[key]
        notes, points = [*self._warnings(key.name)], self._points.get(key, [])
        if not quantity.has_replicates:
            return ConditionResult(pooled, pooled.value, notes=tuple(notes))
        values, is_jackknife = self._replicate_values(key)
        if self.n_replicates == 1:
            text = (
                "There is one replicate, so the result describes only that sample, and no "
                "difference can be tested. Repeat the experiment."
            )
            notes.append(Note("single_replicate", text, warning=True, bears_on=()))
        elif not values:
            text = (
                "Some results cannot be fitted, or have other states, without one replicate. "
                "They describe only this sample, and are not tested. Add replicates."
            )
            notes.append(Note("replicates_too_small", text, warning=True, bears_on=()))
        scatter = np.nan
        # Where each movie is a replicate, its scatter is counted already.
        if len(points) > len(values):
            sizes = Counter(sample for sample, _ in points)
            weights = np.array([max(each.n_molecules, 1) / sizes[each] for each, _ in points])
            scatter = margin_of_mean(np.array([value for _, value in points]), weights)
        estimate = replicate_estimate(
            quantity, np.array(list(values.values()) or [pooled.value]), pooled, scatter
        )
        tested = values if self.n_replicates > 1 else {}
        return ConditionResult(estimate, pooled.value, tested, is_jackknife, points, tuple(notes))

    def _replicate_values(self, key: ResultKey) -> tuple[dict[Hashable, float], bool]:
        """The value of each group of replicates, if all have one, and whether by the jackknife."""
        alone = self._values(self._alone, key)
        if alone is not None and self._is_unbiased(alone, self.whole.estimates[key]):
            return dict(zip(self._alone, alone, strict=True)), False
        if (left_out := self._values(self._left_out, key)) is not None:
            values = pseudo_values(self.whole.estimates[key].value, left_out)
            return dict(zip(self._left_out, values, strict=True)), True
        return {}, False

    def _is_unbiased(self, alone: FloatArray, pooled: Estimate) -> bool:
        """Whether the replicates' own fits average to the pooled one, within a standard error.

        Fits to few molecules may miss a state or a slow component, and so all err in one direction.
        """
        sizes = [
            sum(each.n_molecules for each in group) or 1
            for group in self._groups(len(alone)).values()
        ]
        error = np.hypot(
            alone.std(ddof=1) / np.sqrt(len(alone)), np.ptp(pooled.interval or 0) / 2 / Z_95
        )
        return bool(np.isclose(np.average(alone, weights=sizes), pooled.value, atol=error))

    def _values(
        self, fits: Mapping[tuple[str, ...], JointFit], key: ResultKey
    ) -> FloatArray | None:
        for fit in fits.values():
            if key not in fit.estimates or (key.place and not self._has_states(fit.estimates)):
                return None
        return np.array([fit.estimates[key].value for fit in fits.values()]) if fits else None

    def _has_states(self, keys: Iterable[ResultKey]) -> bool:
        """Whether results with these `keys` have as many states as the pooled fit."""
        return sum(key.name == self.assay.STATES for key in keys) == len(self.states)

    @cached_property
    def _alone(self) -> dict[tuple[str, ...], JointFit]:
        """The fit to each group of replicates; none if any is too small."""
        for limit in _MAX_GROUPS, _MAX_JACKKNIFE_GROUPS:
            groups = self._groups(limit)
            rows = (sum(len(each.table) for each in group) for group in groups.values())
            if len(groups) > 1 and min(rows) >= self.assay.MIN_ROWS:
                return {labels: self._fit(group, self.whole) for labels, group in groups.items()}
        return {}

    @cached_property
    def _left_out(self) -> dict[tuple[str, ...], JointFit]:
        """The fit to all but each group of replicates."""
        groups = self._groups(_MAX_JACKKNIFE_GROUPS)
        return {
            labels: self._fit([each for each in self.samples if each not in group], self.whole)
            for labels, group in groups.items()
            if len(groups) > 1
        }

    def _groups(self, limit: int) -> _Groups:
        """The samples by replicate or, with just one, by movie, in at most `limit` groups."""
        units: dict[str, list[MovieSample]] = {}
        for each in self.samples:
            member = each.movie.member
            units.setdefault(member.replicate if self.n_replicates > 1 else member.name, []).append(
                each
            )
        labels = sorted(units)
        merged = (tuple(labels[k::limit]) for k in range(min(limit, len(labels))))
        return {group: [each for label in group for each in units[label]] for group in merged}

    def _fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        """One fit or, where the assay cannot join different setups, the mean of one for each."""
        self.assay.progress.update(f"Fitting {samples[0].movie.member.condition}")
        setups: dict[int, list[MovieSample]] = {}
        for each in samples:
            setups.setdefault(each.movie.setup * self.assay.BY_SETUP, []).append(each)
        parts = sorted(setups.values(), key=lambda part: -sum(len(each.table) for each in part))
        largest = self.assay.fit(parts[0], whole)
        if len(parts) == 1:
            return largest
        fits = [largest, *(self.assay.fit(part, whole or largest) for part in parts[1:])]
        sizes = [sum(each.n_molecules for each in part) for part in parts]
        estimates = {}
        for key in largest.estimates:
            alike = [
                (fit.estimates[key], size)
                for fit, size in zip(fits, sizes, strict=True)
                if key in fit.estimates and (not key.place or fit.model == largest.model)
            ]
            estimates[key] = weighted_estimate(*zip(*alike, strict=True))
        text = (
            f"The movies were recorded in {len(parts)} different ways. Each was fitted apart, and "
            "the results were averaged; the distribution shown is that of the largest group."
        )
        notes = (*largest.notes, Note("setups_averaged", text))
        return JointFit(estimates, notes, largest.curve, largest.model)

    @cached_property
    def _points(self) -> dict[ResultKey, list[tuple[MovieSample, float]]]:
        """The movies' own values. Those of states count only where the movie found as many."""
        points: dict[ResultKey, list[tuple[MovieSample, float]]] = {}
        for sample in self.samples:
            stored = sample.movie.results_of(sample.channel).get(self.assay.STATES) or ()
            for key, value in self.assay.own_values(sample):
                has_states = not key.place or len(stored) == len(self.states)
                if has_states and self.assay.is_comparable(key, self.whole):
                    points.setdefault(key, []).append((sample, value))
        return points

    def _warnings(self, name: str) -> Iterator[Note]:
        """Those of the pooled fit, and those that the movies of most of the molecules have.

        A misread input, such as a wrong unit, spoils the mean even if it is that of one movie.
        """
        names = {name, QUANTITIES[name].flagged_as}
        for note in self.whole.notes:
            if note.warning and (note.bears_on is None or names.intersection(note.bears_on)):
                yield note
        flagged: dict[str, list[MovieSample]] = {}
        for sample in self.samples:
            flags = sample.movie.flags_of(sample.channel)
            for code in sorted({code for each in names for code in flags.get(each, ())}):
                flagged.setdefault(code, []).append(sample)
        total = sum(each.n_molecules for each in self.samples)
        for code, samples in flagged.items():
            share = sum(each.n_molecules for each in samples) / max(total, 1)
            is_common = share >= _MIN_FLAGGED_SHARE and code not in self.assay.CURED
            if is_common or code in GRAVEST_FIRST:
                note = samples[0].movie.notes[code]
                where = f"In {len(samples)} of {len(self.samples)} movies, such as "
                yield Note(note.code, f"{where}{samples[0].movie.member.name}: {note.text}", True)
