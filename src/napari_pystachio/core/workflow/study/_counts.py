"""Pooling counts of molecules: one Isingle for a setup, then subunits and copy numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import pandas as pd

from ...base import MAX_FRAME_SIDE, Estimate, Note, Progress
from ...counting import (
    Copies,
    Counts,
    MeasuredIsingle,
    Molecule,
    Subunits,
    fit_subunits,
    pool_isingle,
    why_no_subunits,
)
from ...steps import Analysis
from ._samples import (
    Assay,
    JointFit,
    MovieSample,
    ResultKey,
    StudyMovie,
    estimates_of,
    thinned,
    warnings_of,
    weighted_estimate,
)

_CONFIRMED = "evidence"  # the origin of an Isingle that bleaching steps confirm
_PROVISIONAL = "provisional"  # that of one which nothing supports
_JUDGED_ANEW = ("isingle_unknown", "isingle_vague", "isingle_provisional")  # by the pooled one
_NOT_MEASURED_HERE = ("given", "default", "calibration movie", "KDE")
_BY_STEPS = ("Auto", "Steps")  # methods whose counts do not scale with Isingle
_MAX_RESCALING = 0.1  # relative; counts made with an Isingle that is further off are made again
_IN_MOLECULES = "^stoichiometry|^brightness$|^[Cc]opy.number|^molecules_"  # columns
_COPY_COLUMNS = {
    "copy_number_mean": "Copy number",
    "nuclear_copy_number_mean": "molecules_in_nucleus",
    "cytoplasmic_copy_number_mean": "molecules_in_cytoplasm",
}


def isingle_key(channel: str) -> str:
    """The setting that gives this channel's Isingle."""
    return f"{channel}_isingle" if channel else "I_single"


@dataclass(frozen=True, eq=False)
class IsingleChoice:
    """The Isingle with which one movie's molecules are counted in the study.

    Attributes
    ----------
    isingle : Estimate or None
    factor : float
        The Isingle of its stored counts, over this one.
    needs_recount : bool
        Whether its stored counts are missing or too far off to rescale.
    notes : tuple of Note
        Those of the pooled Isingle, if that is the one chosen.
    """

    isingle: Estimate | None
    factor: float = 1.0
    needs_recount: bool = False
    notes: tuple[Note, ...] = ()


class SharedIsingle:
    """The Isingle of each setup and channel, from the intensity levels of all its movies."""

    def __init__(self) -> None:
        self._counts: dict[tuple[StudyMovie, str], Counts] = {}
        self._pooled: dict[tuple[StudyMovie, ...], dict[str, MeasuredIsingle]] = {}

    def add(self, movie: StudyMovie, channel: str, counts: Counts, max_rows: int) -> None:
        """Keep what `pool_isingle` needs, and nothing that has a row for each spot."""
        none = pd.DataFrame()
        self._counts[movie, channel] = replace(
            counts,
            intensity_levels=thinned(counts.intensity_levels, "trajectory", max_rows),
            traces=none,
            stoichiometry_data=none,
            stoichiometry_left_out=none,
            bleaching_curve=none,
            illumination=None,
        )

    def pooled(self, channel: str, setup: int | None = None) -> MeasuredIsingle | None:
        """The Isingle of one setup, or of all movies; None if no movie was counted."""
        movies = tuple(
            movie for movie, own in self._counts if own == channel and setup in (None, movie.setup)
        )
        known = self._pooled.setdefault(movies, {})
        if movies and channel not in known:
            counts = [self._counts[movie, channel] for movie in movies]
            # An Isingle that was borrowed is no evidence, and nor is a guess beside a measurement.
            any_confirmed = any(each.isingle_origin == _CONFIRMED for each in counts)
            for k, (movie, each) in enumerate(zip(movies, counts, strict=True)):
                is_guess = each.isingle_origin not in (_CONFIRMED, *_NOT_MEASURED_HERE)
                if _has_borrowed(movie, channel) or (any_confirmed and is_guess):
                    counts[k] = replace(each, isingle_origin=_PROVISIONAL)
            known[channel] = pool_isingle(counts)
        return known.get(channel)

    def choice(self, movie: StudyMovie, channel: str) -> IsingleChoice:
        """Use the setup's Isingle, unless the user gave one or the movie's own steps refute it."""
        if (counts := self._counts.get((movie, channel))) is None:
            return IsingleChoice(None)
        own, borrowed = counts.isingle, _has_borrowed(movie, channel)
        kept = IsingleChoice(own, notes=tuple(n for n in counts.notes if n.code in _JUDGED_ANEW))
        if counts.isingle_origin in _NOT_MEASURED_HERE and not borrowed:
            return kept
        pooled = self.pooled(channel, movie.setup)
        assert pooled is not None
        notes = warnings_of(pooled)
        if pooled.isingle is None:
            return kept if own and not borrowed else IsingleChoice(own, notes=notes)
        if own is None:
            return IsingleChoice(pooled.isingle, 1.0, len(counts.intensity_levels) > 0, notes)
        factor, (low, high) = own.value / pooled.isingle.value, own.interval or (0, np.inf)
        shared = IsingleChoice(pooled.isingle, factor, False, notes)
        if counts.isingle_origin == _CONFIRMED:
            return shared if low <= pooled.isingle.value <= high else kept
        if abs(factor - 1) <= _MAX_RESCALING:
            return shared
        if borrowed or counts.isingle_origin == _PROVISIONAL or pooled.isingle_origin == _CONFIRMED:
            return replace(shared, needs_recount=True)
        varies = (note for note in notes if note.code == "isingle_varies")
        return replace(kept, notes=(*kept.notes, *varies))

    def recounts(self) -> dict[StudyMovie, dict[str, float]]:
        """The movies that must be counted again, each with the settings that give its Isingle."""
        found: dict[StudyMovie, dict[str, float]] = {}
        for movie, channel in self._counts:
            if (choice := self.choice(movie, channel)).needs_recount and choice.isingle:
                found.setdefault(movie, {})[isingle_key(channel)] = choice.isingle.value
        return found

    def rescaled(self, movie: StudyMovie, channel: str, table: pd.DataFrame) -> pd.DataFrame:
        """A movie's table of foci or cells, in units of the chosen Isingle, which it names."""
        choice = self.choice(movie, channel)
        factor = pd.Series(choice.factor, table.index)
        if "stoichiometry" in table:
            counts = self._counts[movie, channel]
            if counts.isingle_origin == _CONFIRMED and counts.stoichiometry_method in _BY_STEPS:
                factor[:] = 1.0
            if "verdict" in table:
                by_hand = table["verdict"].ne("") & table["stoichiometry_error"].eq(0)
                factor[by_hand] = 1.0
        in_molecules = table.filter(regex=_IN_MOLECULES)
        return table.assign(
            **{name: in_molecules[name].astype(float) * factor for name in in_molecules},
            isingle=choice.isingle.value if choice.isingle else np.nan,
        )


def _has_borrowed(movie: StudyMovie, channel: str) -> bool:
    """Whether the movie was counted again with the Isingle of its setup."""
    key = isingle_key(channel)
    return key in movie.settings.given and key not in movie.member.settings.given


def subunits_of(samples: Sequence[MovieSample], *, checks: bool = True) -> Subunits:
    """Fit the subunits to the foci of several movies."""
    settings = samples[0].movie.settings
    if settings.general.method == "classic":
        return Subunits()
    reasons = [note for each in samples if (note := why_no_subunits(each.movie.notes.values()))]
    if 2 * len(reasons) > len(samples):
        return Subunits(notes=(reasons[0],))
    # Offset each movie in x, so that foci of different movies are not taken for neighbours.
    tables = [
        each.table.assign(x=each.table["x"] + 2 * MAX_FRAME_SIDE * k)
        for k, each in enumerate(samples)
    ]
    foci, divisor = pd.concat(tables, ignore_index=True), settings.stoichiometry.labelled_fraction
    return fit_subunits(foci, divisor, checks=checks and settings.general.checks)


class _CountingAssay(Assay):
    CURED = _JUDGED_ANEW

    def __init__(self, progress: Progress, isingle: SharedIsingle) -> None:
        super().__init__(progress)
        self.isingle = isingle

    def calibrated(self, samples: Sequence[MovieSample]) -> Sequence[MovieSample]:
        return [
            replace(
                each,
                table=self.isingle.rescaled(each.movie, each.channel, each.table),
                detail=self.isingle.choice(each.movie, each.channel),
            )
            for each in samples
        ]

    def _means(
        self, samples: Sequence[MovieSample], columns: dict[str, str], molecule: Molecule
    ) -> JointFit:
        """The Isingle, and the means of `columns` with the errors of sampling and `molecule`."""
        known = [each for each in samples if each.detail.isingle]
        notes = tuple(dict.fromkeys(note for each in samples for note in each.detail.notes))
        if not known:
            return JointFit(notes=notes)
        isingle = weighted_estimate(
            [each.detail.isingle for each in known], [each.n_molecules for each in known]
        )
        estimates, molecule = {ResultKey("isingle"): isingle}, replace(molecule, isingle=isingle)
        for name, column in columns.items():
            parts = [each.table[column].to_numpy(float) for each in known if column in each.table]
            values = np.concatenate([np.empty(0), *parts])
            values = values[np.isfinite(values)]
            # The scatter includes the noise, and one value has none.
            if mean := molecule.mean_of(values, np.full(len(values), np.nan)):
                estimates[ResultKey(name)] = mean
        return JointFit(estimates, notes)


class FociAssay(_CountingAssay):
    """Stoichiometries and subunits."""

    NAME = "counts"
    STEPS = (Counts.STEP,)
    RESULTS = (
        *("subunits", "subunit_mixture", "subunit_mixture_shares", "labelled_fraction"),
        *("mean_stoichiometry", "isingle"),
    )
    MIN_ROWS = 60  # twice what a fit of subunits needs

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        counts = analysis.get(Counts, channel)
        if counts is None or not len(foci := counts.stoichiometry_data):
            return None
        return MovieSample(movie, channel, foci, len(foci))

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        means = self._means(samples, {"mean_stoichiometry": "stoichiometry"}, Molecule())
        subunits = subunits_of(samples, checks=whole is None)
        estimates = {**estimates_of(subunits.values, self.RESULTS), **means.estimates}
        size = subunits.subunits and subunits.subunits.value
        if whole is not None and size != whole.model:  # its fraction would be of another complex
            estimates.pop(ResultKey("labelled_fraction"), None)
        if (fitted := subunits.subunit_fit) is not None:
            x, observed, fit = fitted["count"], fitted["foci"], fitted["fitted"]
            curve = pd.DataFrame({"x": x, "observed": observed, "fit": fit})
        else:
            counts = pd.concat([each.table["stoichiometry"] for each in samples]).round()
            curve = counts.value_counts().sort_index().rename_axis("x").reset_index(name="observed")
        return JointFit(estimates, (*means.notes, *warnings_of(subunits)), curve, size)

    def own_values(self, sample: MovieSample) -> Iterator[tuple[ResultKey, float]]:
        yield ResultKey("mean_stoichiometry"), float(sample.table["stoichiometry"].mean())


class CopyAssay(_CountingAssay):
    """Copy numbers, whose "molecules" are cells."""

    NAME = "copies"
    STEPS = (Copies.STEP,)
    RESULTS = tuple(_COPY_COLUMNS)

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        copies = analysis.get(Copies, channel)
        if copies is None:
            return None
        cells = copies.copy_numbers.dropna(subset="Copy number")
        cells = cells[cells["at_edge"].eq(0) | cells["at_edge"].all()]  # as in the movie's mean
        return MovieSample(movie, channel, cells, len(cells)) if len(cells) else None

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        stored = [each.movie.results_of(each.channel) for each in samples]
        molecule = Molecule(
            capture=fmean(own.get("aperture_capture", 1.0) for own in stored),
            unseen_wings=fmean(own.get("unseen_wings", 0.0) for own in stored),
        )
        means = self._means(samples, _COPY_COLUMNS, molecule)
        return replace(
            means, estimates={k: v for k, v in means.estimates.items() if k.name in self.RESULTS}
        )

    def own_values(self, sample: MovieSample) -> Iterator[tuple[ResultKey, float]]:
        for name, column in _COPY_COLUMNS.items():
            if column in sample.table:
                yield from ((ResultKey(name), value) for value in sample.table[column].dropna())
