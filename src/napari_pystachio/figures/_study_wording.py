"""A study in words: its answer, its tables for the report, and its methods paragraph."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..core.base import Estimate
from ..core.settings import EXPERIMENTS
from ..core.steps import Analysis
from ..core.workflow import QUANTITIES, BatchOverview, Conditions
from ._wording import measured, whole_number

_RESULT = re.compile(r"(?:([LR])_)?(.+?)((?:_\d+)*)")
_SMALLEST_P = 1e-4  # below it, the exact value means nothing
# For each way of pooling: a result that shows it was used, what its molecules are, and its method.
_METHODS = {
    "mean_stoichiometry": (
        "foci",
        "Isingle was fitted to the bleaching steps of all movies that were recorded alike, unless "
        "it was given or a movie's own steps contradicted it. Where the counts allowed, subunits "
        "and the labelled fraction were fitted to each condition's foci as a binomial "
        "distribution without its zero class.",
    ),
    "copy_number_mean": ("cells", "Copy numbers are means over the cells that lay wholly in view."),
    "diffusion_coefficient": (
        "trajectories",
        "One model of diffusion was fitted to each condition's steps, and states were matched "
        "between conditions by their diffusion coefficients.",
    ),
    "residence_time_s": (
        "visits",
        "Residence times were fitted to each condition's visits by maximum likelihood, allowing "
        "for those that were too short to see or were cut off.",
    ),
    "speed_um_s": (
        "runs",
        "Run lengths were fitted to each condition's runs in the same way as dwell times.",
    ),
    "colocalized_share_left": (
        "trajectories of both colours",
        "Colocalized shares are the pairs over all trajectories that were long enough to pair.",
    ),
    "median_fret_efficiency": (
        "FRET molecules",
        "One hidden Markov model was fitted to each condition's FRET traces, and states were "
        "matched between conditions by their efficiencies. Any correction factors that were not "
        "given came from all movies that were recorded alike.",
    ),
}


class ResultName(NamedTuple):
    """A name in the column `result`, such as L_state_rates_1_2, taken apart."""

    channel: str
    name: str
    place: tuple[str, ...]

    @classmethod
    def of(cls, result: str) -> "ResultName":
        match = _RESULT.fullmatch(result)
        assert match is not None
        return cls(match[1] or "", match[2], tuple(match[3].split("_")[1:]))

    @property
    def label(self) -> str:
        words = QUANTITIES[self.name].label if self.name in QUANTITIES else self.name
        return f"{self.channel and self.channel + ': '}{words} {' → '.join(self.place)}".strip()

    @property
    def unit(self) -> str:
        return QUANTITIES[self.name].unit if self.name in QUANTITIES else ""


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows of a table, with "" for text that a stored file left blank."""
    texts = table.columns.intersection(["flags", "test", "exclude", "error", "stands_apart"])
    return (
        table.astype(dict.fromkeys(texts, object))
        .fillna(dict.fromkeys(texts, ""))
        .to_dict("records")
    )


def value_text(row: dict[str, Any]) -> str:
    """A row of the table of conditions, as a value with its interval."""
    name = ResultName.of(row["result"])
    estimate = Estimate.of(row["value"], (row["low"], row["high"]))
    if estimate and name.name == "subunits":
        return whole_number(estimate)
    is_bound = estimate and "residence_lower_bound" in row["flags"].split()
    return "at least " * bool(is_bound) + measured(estimate, name.unit)


def p_text(p: float) -> str:
    return f"p < {_SMALLEST_P:g}" if p < _SMALLEST_P else f"p = {p:.2g}"


def difference_text(row: dict[str, Any]) -> str:
    """A row of the table of comparisons, as a difference with its interval and test."""
    estimate = Estimate.of(row["difference"], (row["low"], row["high"]))
    text = measured(estimate, ResultName.of(row["result"]).unit)
    return (
        f"{text}, {p_text(row['p'])} ({row['test']})"
        if pd.notna(row["p"])
        else f"{text}, not tested"
    )


def answer_rows(study: Conditions) -> Iterator[tuple[str, str, list[str]]]:
    """The label, text and flags of each headline of each condition, and of its difference."""
    experiment = EXPERIMENTS.get(study.study_experiment or "")
    names = list(experiment.headlines if experiment else QUANTITIES)
    names += ["fret_state_shares"] * ("fret_states" in names)
    results = {result: ResultName.of(result) for result in study.conditions["result"]}
    differences = records(study.comparisons)
    for result in (result for name in names for result in results if results[result].name == name):
        rows = records(study.conditions[study.conditions["result"] == result])
        flags, label = (
            {row["condition"]: row["flags"].split() for row in rows},
            results[result].label,
        )
        for row in rows:
            yield f"{label}, {row['condition']}", value_text(row), flags[row["condition"]]
        for row in differences:
            if row["result"] == result:
                codes = dict.fromkeys([*flags[row["condition"]], *flags[row["reference"]]])
                pair = f"{row['condition']} − {row['reference']}"
                yield f"{label}, {pair}", difference_text(row), list(codes)


def sample_sizes(study: Conditions) -> Iterator[tuple[str, str]]:
    """Each condition with its numbers of replicates, movies and molecules."""
    for condition, rows in study.conditions.groupby("condition", sort=False):
        sizes, n_replicates, n_movies = {}, rows["n_replicates"].max(), rows["n_movies"].max()
        for row in records(rows):
            name = ResultName.of(row["result"])
            if name.name in _METHODS:
                what = _METHODS[name.name][0] + (name.channel and f" in channel {name.channel}")
                sizes[what] = f"{row['n_molecules']:,} {what}"
                if row["n_movies"] < n_movies:
                    sizes[what] += f" (from {_count(row['n_movies'], 'movie')})"
        counts = _count(n_replicates, "replicate"), _count(n_movies, "movie"), *sizes.values()
        yield str(condition), ", ".join(counts)


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * int(n != 1)}"


def study_methods(analysis: Analysis) -> Iterator[str]:
    """Sentences for a paper, with every sample size and every exclusion."""
    overview, study = analysis.get(BatchOverview), analysis.get(Conditions)
    assert overview is not None
    movies = overview.movies
    for column, text in (
        ("pixel_size", "Pixels were {} µm wide."),
        ("frame_time", "Frames were {} s apart."),
    ):
        if column in movies and (analysis.has_positions or column == "frame_time"):
            values = (f"{value:.4g}" for value in sorted(movies[column].dropna()))
            yield text.format(", ".join(dict.fromkeys(values)))
    if study is not None:
        yield from (f"The condition {name} had {sizes}." for name, sizes in sample_sizes(study))
        used = {ResultName.of(result).name for result in study.conditions["result"]}
        yield from (method for name, (_, method) in _METHODS.items() if name in used)
        if "bleaching_per_frame" in used:
            yield (
                "Unbinding and bleaching were fitted together to the movies at all frame intervals "
                "(Reisser et al. 2020)."
            )
        yield from _statistics(
            study, files_are_replicates=movies["replicate"].equals(movies["movie"])
        )
    yield from _exclusions(movies)


def _statistics(study: Conditions, *, files_are_replicates: bool) -> Iterator[str]:
    bases, tests = (
        set(study.conditions["basis"]),
        " ".join(r["test"] for r in records(study.comparisons)),
    )
    if files_are_replicates:
        yield "Each file was treated as an independent replicate."
    if "replicates" in bases:
        yield (
            "The fit was repeated on each replicate, and values are the means of replicates with "
            "95 % intervals from Student's t."
        )
    if "jackknife" in bases:
        yield (
            "Where replicates were too small to fit alone, values are those of the pooled fit, "
            "with 95 % intervals from a jackknife over replicates."
        )
    if len(single := study.conditions.query("n_replicates == 1")["condition"].unique()):
        names = ", ".join(map(str, single))
        yield f"With one replicate, the results for {names} describe only that sample."
    kinds = [text for word, text in (("paired", "a paired"), ("Welch", "Welch's")) if word in tests]
    if kinds:
        several = study.comparisons["condition"].nunique() > 1
        yield (
            f"Differences from {study.reference} were tested on the replicates by "
            f"{' or '.join(kinds)} t-test, two-sided."
            + " Each result's p-values were adjusted for the number of conditions by Holm's method."
            * several
        )


def _exclusions(movies: pd.DataFrame) -> Iterator[str]:
    rows = records(movies)
    left_out = [
        f"{row['movie']} ({row.get('exclude') or 'it could not be analysed'})"
        for row in rows
        if row.get("exclude") or row["error"]
    ]
    if left_out:
        yield f"Of {len(rows)} movies, these were left out: {'; '.join(left_out)}."
    else:
        yield "No movie was excluded."
    rejected, corrected = (
        int(movies.filter(regex=f"^([LR]_)?{name}$").sum().sum())
        for name in ("n_rejected", "n_corrected")
    )
    if rejected or corrected:
        yield f"Molecules rejected on review: {rejected:,}. Counts corrected: {corrected:,}."
    if edited := [row["movie"] for row in rows if row.get("edited")]:
        yield f"Spots or trajectories were edited by hand in {', '.join(edited)}."
