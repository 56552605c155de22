"""Pooling two colours: colocalized shares, and FRET with one set of factors for a setup."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ...base import COLOCALIZATION, Estimate, Note
from ...imaging import FrameStatus
from ...multicolour import BOTH, Fret, FretMolecules, FretOfTraces, Pairs, correction_margins
from ...stats import binomial_share, robust_sd
from ...steps import ACCEPTED, REJECTED, WHOLE, Analysis, Curation, outside_chosen_frames
from .._inputs import Inputs
from .._running import run_steps
from ._samples import (
    Assay,
    JointFit,
    MovieSample,
    ResultKey,
    StudyMovie,
    estimates_of,
    thinned,
    warnings_of,
)

_SIDES = ("left", "right")
_MAX_CHANCE_P = 0.025  # of so many pairs or more, by Poisson's law, for them to show binding
_SIGNALS = {"donor": "Idd", "acceptor": "Ida", "acceptor_direct": "Iaa"}
_SOUND_KINDS = (BOTH, "donor only", "acceptor only")
_FACTORS = ("fret_leakage", "fret_direct_excitation", "fret_gamma", "fret_beta")
_SAME_LEVEL = 0.15  # in efficiency: a treatment may shift a state this far
_EFFICIENCY_EDGES = np.linspace(-0.2, 1.2, 57)


class PairAssay(Assay):
    """Colocalized shares: all pairs over all trajectories that could be paired."""

    NAME = "pairs"
    STEPS = (Pairs.STEP,)
    RESULTS = (*COLOCALIZATION, "chance_share_left", "chance_share_right")
    CURED = ("pairs_by_chance",)

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        if (pairs := analysis.get(Pairs, channel)) is None:
            return None
        row = {"pairs": pairs.n_pairs, "chance": pairs.n_pairs_by_chance}
        row |= {"left": pairs.n_pairable_left or 0, "right": pairs.n_pairable_right or 0}
        n_molecules = int(row["left"] + row["right"])
        return (
            MovieSample(movie, channel, pd.DataFrame([row]), n_molecules) if n_molecules else None
        )

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        total = pd.concat([each.table for each in samples]).sum()
        n_pairs, estimates = int(total["pairs"]), {}
        for side in filter(total.get, _SIDES):
            share = binomial_share(n_pairs, int(total[side]))
            estimates[ResultKey(f"colocalized_share_{side}")] = share
            estimates[ResultKey(f"chance_share_{side}")] = Estimate(total["chance"] / total[side])
        if not n_pairs or scipy.stats.poisson.sf(n_pairs - 1, total["chance"]) < _MAX_CHANCE_P:
            return JointFit(estimates)
        text = f"The {n_pairs} pairs are no more than chance gives ({total['chance']:.1f})."
        note = Note("pairs_by_chance", text, warning=True, bears_on=COLOCALIZATION)
        return JointFit(estimates, (note,))


class FretAssay(Assay):
    """FRET states and rates, with one state for each level so that conditions can be matched."""

    NAME = "efficiencies"
    STEPS = (Fret.STEP, FretOfTraces.STEP)
    READS = (FrameStatus.STEP, Curation.STEP)
    TABLES = ("fret", "fret_traces", "decisions")
    RESULTS = (
        "fret_states",
        "fret_state_shares",
        "fret_rates",
        "median_fret_efficiency",
        *_FACTORS,
    )
    MIN_ROWS = 3000  # frames, or about ten molecules
    BY_SETUP = True
    STATES = "fret_states"
    CURED = ("fret_factors_missing", "pairs_by_chance", "fret_dark_or_low")

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        if (result := analysis.get(Fret) or analysis.get(FretOfTraces)) is None:
            return None
        molecules = result.fret
        # A movie shows neighbours and aggregates that traces alone do not. A table's molecules are
        # sorted again, as it may hold too few to compare.
        kept = molecules["kind"].isin(_SOUND_KINDS)
        kept = molecules["kind"].ne(REJECTED) if isinstance(result, FretOfTraces) else kept
        traces = result.fret_traces[["molecule", "frame", *_SIGNALS]]
        traces = thinned(
            traces[traces["molecule"].isin(molecules["molecule"][kept])], "molecule", max_rows
        )
        if not len(traces):
            return None
        curation = analysis.get(Curation) or Curation()
        decided = curation.about(molecules.rename(columns={"molecule": "trajectory"}))
        chosen = ~outside_chosen_frames(decided, traces["molecule"], traces["frame"])
        # The pooled fit has only the traces, so their frames must allow for any that were dropped.
        status = analysis.get(FrameStatus, movie.settings.colocalization.fret_donor)
        ticks = status.clock(traces["frame"].to_numpy()) if status else traces["frame"]
        traces = traces.assign(frame=ticks, chosen=chosen)
        paired = molecules["molecule"][molecules["kind"] == BOTH]
        return MovieSample(movie, channel, traces, int(paired.isin(traces["molecule"]).sum()), {})

    def calibrated(self, samples: Sequence[MovieSample]) -> Sequence[MovieSample]:
        """Estimate the correction factors from the molecules of all conditions."""
        settings = samples[0].movie.settings.colocalization
        if not settings.fret_correct:
            return samples
        traces = thinned(_renumbered(samples), "molecule", 2 * self.MAX_ROWS).reset_index(drop=True)
        table = traces[["molecule"]].drop_duplicates().assign(apart_px=np.nan)
        times = traces["frame"].to_numpy()
        found = FretMolecules.of(table, traces, times, settings, self.progress).estimated
        factors = {f"fret_{name}": estimate for name, estimate in found.items()}
        return [replace(each, detail=factors) for each in samples]

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        result = self._analyse(samples, whole.model if whole else None, checks=whole is None)
        notes: tuple[Note, ...] = ()
        if (n_levels := len(set(result.fret_states or ()))) < len(result.fret_states or ()):
            result = self._analyse(samples, n_levels, checks=True)
            text = (
                "Several states share a FRET level. They are compared as one, so each rate is the "
                "mean for its level."
            )
            notes = (Note("fret_levels_merged", text),)
        estimates = estimates_of(_with_factors(result, samples[0].detail).values, self.RESULTS)
        curve = None if whole else _efficiency_curve(result.fret_traces)
        return JointFit(estimates, (*notes, *warnings_of(result)), curve, n_levels or None)

    def _analyse(
        self, samples: Sequence[MovieSample], n_levels: int | None, *, checks: bool
    ) -> FretOfTraces:
        movie = samples[0].movie
        keys = {name: each.value for name, each in samples[0].detail.items()}
        keys |= {"fret_num_states": n_levels} if n_levels else {}
        # The stored traces lie within these limits already.
        keys |= dict.fromkeys(("start_frame", "end_frame", "num_frames", "laser_on_frame"))
        settings = movie.settings.replace(**keys, checks=checks and movie.settings.general.checks)
        traces = _renumbered(samples).rename(columns={"molecule": "trajectory", **_SIGNALS})
        chosen = traces["frame"].where(traces.pop("chosen")).groupby(traces["trajectory"])
        ranges = chosen.agg(first_frame="min", last_frame="max")
        curation = Curation(decisions=ranges.reset_index().assign(verdict=ACCEPTED))
        reviewed = Analysis(steps={(WHOLE, Curation.STEP): curation})
        inputs = Inputs(traces=traces, metadata=movie.calibration.from_metadata)
        result = run_steps([], inputs, settings, self.progress, reviewed).get(FretOfTraces)
        assert result is not None
        return result

    def own_values(self, sample: MovieSample) -> Iterator[tuple[ResultKey, float]]:
        # A movie that lacked one of the shared factors has its efficiencies on another scale.
        lacks = None in map(sample.movie.results_of(sample.channel).get, sample.detail)
        scaled = ("fret_states", "median_fret_efficiency") if lacks else ()
        return (pair for pair in super().own_values(sample) if pair[0].name not in scaled)

    def state_positions(self, states: Sequence[float]) -> list[float]:
        return [level / _SAME_LEVEL for level in states]


def _with_factors(result: FretOfTraces, factors: Mapping[str, Any]) -> FretOfTraces:
    """`result` with the estimates of the shared `factors`, whose errors widen its levels."""
    result = replace(result, **factors)
    if not (factors and result.fret_states and result.fret_states_interval):
        return result
    levels = np.array(result.fret_states)
    sides = np.array(result.fret_states_interval, float) - levels[:, None]
    margins = np.hypot(sides, correction_margins(levels, result)[:, None])
    return replace(result, fret_states_interval=(levels[:, None] + [-1, 1] * margins).tolist())


def _renumbered(samples: Sequence[MovieSample]) -> pd.DataFrame:
    """The traces of several movies, with a number of its own for each molecule."""
    traces = pd.concat([each.table.assign(movie=k) for k, each in enumerate(samples)])
    numbers = traces.groupby(["movie", "molecule"], sort=False).ngroup()
    return traces.drop(columns="movie").assign(molecule=numbers.to_numpy()).reset_index(drop=True)


def _efficiency_curve(traces: pd.DataFrame) -> pd.DataFrame | None:
    """The histogram of the fitted frames, and a Gaussian with their scatter about each level."""
    fitted = traces.dropna(subset=["efficiency", "ideal_efficiency"])
    if not len(fitted):
        return None
    edges, fit = _EFFICIENCY_EDGES, np.zeros(len(_EFFICIENCY_EDGES) - 1)
    for level, values in fitted.groupby("ideal_efficiency")["efficiency"]:
        spread = robust_sd(values.to_numpy()) or edges[1] - edges[0]
        fit += len(values) * np.diff(scipy.stats.norm.cdf(edges, level, spread))
    observed = np.histogram(fitted["efficiency"], edges)[0]
    return pd.DataFrame({"x": (edges[1:] + edges[:-1]) / 2, "observed": observed, "fit": fit})
