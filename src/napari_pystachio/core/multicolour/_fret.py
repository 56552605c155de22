"""The FRET steps: corrected efficiencies of the sorted molecules, in each frame and on average.

With D and A the donor's and acceptor's signals under the donor's laser, A′ the acceptor's under its
own, and the correction factors of Hellenkamp et al. (2018):

    F = A − α D − δ A′
    efficiency = F / (F + γ D)
    ALEX ratio = (F + γ D) / (F + γ D + A′ / β)
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base import Estimate, Note
from ..imaging import CorrectedMovie, Source
from ..settings import ColocalizationSettings, Settings
from ..steps import APERTURE, FRAMES, REJECTED, Both, Curation, outside_chosen_frames, step
from ._colocalization import Pairs
from ._fret_corrections import ACCEPTOR_ONLY, AGGREGATE, BOTH
from ._fret_kinetics import AnyFret, Fret, FretOfTraces, with_states
from ._fret_molecules import FretMolecules
from ._fret_signals import CorrectionFactors

_SIGNALS = ["donor", "acceptor", "acceptor_direct"]
_LEADING_COLUMNS = ["molecule", "seen_in", "donor_traj", "acceptor_traj", "n_frames", *_SIGNALS]
_DATA_NEEDED = {
    "leakage": "donors with no acceptor",
    "direct_excitation": "acceptors with no donor",
    "gamma": "acceptors that bleach first, or under ALEX two efficiencies",
    "beta": "γ and molecules with both dyes",
}


@step("postprocess", keys=(*APERTURE, "frame_time", "checks"), when=lambda s: s.colocalization.fret)
def measure_fret(
    corrected: Both[CorrectedMovie],
    molecules: FretMolecules,
    _: Pairs,
    curation: Curation | None,
    settings: ColocalizationSettings,
    all_settings: Settings,
) -> Fret:
    """Find the FRET efficiencies, states and rates of the molecules in a two-colour movie."""
    result = _analyse_molecules(Fret, corrected.left, molecules, curation, all_settings)
    side = "left" if settings.fret_donor == "L" else "right"
    notes = [
        Note(
            "donor_side", f"The {side} channel is taken as the donor. If it is not, set fret_donor."
        )
    ]
    if not molecules.signals.alternating:
        text = (
            "With no ALEX, the acceptors emit only by FRET, so their channel's Isingle and "
            "stoichiometries have no meaning, and a molecule whose efficiency stays under about "
            "0.15 is taken for a lone donor."
        )
        notes.append(Note("acceptors_not_counted", text))
    return replace(result, notes=(*notes, *result.notes))


@step("postprocess", keys=("frame_time", "checks", *FRAMES), when=lambda _: False)
def analyse_fret_traces(
    corrected: CorrectedMovie,
    curation: Curation | None,
    settings: ColocalizationSettings,
    all_settings: Settings,
) -> FretOfTraces:
    """As `measure_fret`, for a table of FRET traces. It runs in place of all other steps."""
    assert corrected.traces is not None
    names = dict(zip(("trajectory", "Idd", "Ida", "Iaa"), ("molecule", *_SIGNALS), strict=True))
    traces = corrected.rows_of(corrected.traces, rejected_too=True).rename(columns=names)
    traces = traces.reindex(columns=["molecule", "frame", *_SIGNALS])
    traces = traces.dropna(subset=_SIGNALS[: 2 + traces["acceptor_direct"].notna().any()])
    table = (
        traces[["molecule"]]
        .drop_duplicates()
        .assign(seen_in="both", donor_traj=-1, acceptor_traj=-1, apart_px=np.nan)
    )
    molecules = FretMolecules.of(
        table,
        traces.reset_index(drop=True),
        traces["frame"].to_numpy(),
        settings,
        corrected.progress,
    )
    return _analyse_molecules(FretOfTraces, corrected, molecules, curation, all_settings)


def _analyse_molecules(
    result_type: type[AnyFret],
    source: Source,
    molecules: FretMolecules,
    curation: Curation | None,
    all_settings: Settings,
) -> AnyFret:
    """Apply the correction factors and the user's rejections, tabulate, and fit the states."""
    settings = all_settings.colocalization
    signals, dyes, table = molecules.signals, molecules.dyes, molecules.table.copy()
    estimated = molecules.estimated if settings.fret_correct else {}
    factors = (
        molecules.best_factors if settings.fret_correct else CorrectionFactors(**molecules.given)
    )
    # A molecule's own values come from the frames in which its dyes emit.
    alone = np.where(
        (table["kind"] == ACCEPTOR_ONLY).to_numpy()[signals.series_index],
        dyes.acceptor_alone,
        dyes.donor_alone,
    )
    paired = (signals.sums(1, dyes.both) > 0) & table["kind"].isin([BOTH, AGGREGATE]).to_numpy()
    used = np.where(paired[signals.series_index], dyes.both, alone)
    chosen = np.ones(len(used), bool)
    if curation is not None:
        decided = curation.about(table.rename(columns={"molecule": "trajectory"}))
        reasons = table["molecule"].map(decided["reason"][decided["verdict"] == REJECTED])
        table.loc[reasons.notna(), "kind"] = REJECTED
        table["reason"] = reasons.astype(table["reason"].dtype).fillna(table["reason"])
        samples = molecules.traces
        chosen = ~outside_chosen_frames(decided, samples["molecule"], samples["frame"]).to_numpy()
    used &= chosen
    both = (table["kind"] == BOTH).to_numpy()

    traces = _with_ratios(molecules.traces[["molecule", "frame", *_SIGNALS]], factors)
    traces.loc[~used, ["efficiency", "alex_ratio"]] = np.nan
    traces = traces.assign(donor_on=dyes.donor.astype(int), acceptor_on=dyes.acceptor.astype(int))
    means = {name: signals.means(molecules.traces[name].to_numpy(float), used) for name in _SIGNALS}
    table = table.assign(n_frames=signals.sums(1, used).astype(np.int64), **means)
    head = _with_ratios(table[_LEADING_COLUMNS], factors).assign(
        has_both_dyes=both.astype(np.int64)
    )
    table = head.join(table.drop(columns=_LEADING_COLUMNS))
    for dye, emitting in ("donor", dyes.donor), ("acceptor", dyes.acceptor):
        last = (
            traces["frame"][emitting]
            .groupby(signals.series_index[emitting])
            .max()
            .reindex(table.index)
        )
        ends = traces["frame"].groupby(signals.series_index).max().reindex(table.index)
        table[f"{dye}_bleach_frame"] = (last + 1).where(last < ends)

    efficiencies = table["efficiency"][both].dropna()
    applied = {
        name: estimated.get(name) or Estimate.of(molecules.given.get(name))
        for name in CorrectionFactors._fields
    }
    fields: dict[str, Any] = {f"fret_{name}": value for name, value in applied.items()}
    result = result_type(
        median_fret_efficiency=efficiencies.median() if len(efficiencies) else None,
        n_fret_molecules=len(efficiencies),
        fret=table.assign(doubt=np.nan),
        fret_traces=traces.assign(state=np.nan, ideal_efficiency=np.nan, level=np.nan),
        notes=_factor_notes(applied, signals.alternating, settings.fret_correct),
        **fields,
    )
    fitted = dyes.both & both[signals.series_index] & chosen
    return with_states(result, source, molecules, factors, fitted, all_settings)


def _with_ratios(table: pd.DataFrame, factors: CorrectionFactors) -> pd.DataFrame:
    """Add ``efficiency`` and ``alex_ratio``; NaN where the denominator is not positive."""
    direct = table["acceptor_direct"]
    transferred = table["acceptor"] - factors.leakage * table["donor"]
    transferred -= factors.direct_excitation * direct.fillna(0)
    total_emission = transferred + factors.gamma * table["donor"]
    everything = total_emission + direct / factors.beta
    return table.assign(
        efficiency=transferred / total_emission.where(total_emission > 0),
        alex_ratio=total_emission / everything.where(everything > 0),
    )


def _factor_notes(
    applied: dict[str, Estimate | None], alternating: bool, wanted: bool
) -> tuple[Note, ...]:
    names = CorrectionFactors._fields if alternating else ("leakage", "gamma")
    missing = [name for name in names if applied[name] is None]
    if wanted and missing:
        lacks = "; ".join(f"fret_{name}, which needs {_DATA_NEEDED[name]}" for name in missing)
        text = (
            f"FRET is not fully corrected. The data do not give {lacks}. Set any of these that you "
            "have measured on a control."
        )
        return (
            Note(
                "fret_factors_missing",
                text,
                warning=True,
                bears_on=("fret_states", "median_fret_efficiency"),
            ),
        )
    if len(missing) == len(names):
        text = (
            "FRET is the uncorrected proximity ratio. Set fret_correct=True, or give the factors."
        )
        return (Note("fret_uncorrected", text),)
    return ()
