"""MSD curves, diffusion coefficients and jump lengths."""

import numpy as np
from matplotlib.figure import Figure

from ..core._result import Result
from ._plot import Plot, has_values
from ._wording import number, percent

_EACH, _D = "diff_coeff_data", "diffusion coefficient"
_D_LABEL = "D (µm²/s)"
_MOST_CURVES = 150
_MOST_DOTS = 20_000


def _draw_coefficients(figure: Figure, result: Result) -> None:
    values = result.tables[_EACH][_D].to_numpy(float)
    positive = values[values > 0]
    axes = figure.add_subplot(xlabel=_D_LABEL, ylabel="Trajectories", xscale="log")
    if len(positive):
        low, high = np.quantile(positive, 0.002) / 3, positive.max() * 3
        bins = np.geomspace(low, high, int(np.clip(2 * len(positive) ** 0.5, 14, 60)))
        axes.stairs(np.histogram(positive, bins)[0], bins, fill=True, alpha=0.7)
        axes.margins(y=0.2)
        axes.locator_params("y", integer=True)
        axes.set_xlim(min(low, high / 100), max(high, low * 100))
    if (pooled := result.values.get("diffusion_coefficient") or 0) > 0:
        axes.axvline(pooled, color="C1", label=f"pooled: {number(pooled)}")
        axes.legend(loc="upper left")
    if hidden := len(values) - len(positive):
        axes.set_title(
            f"{hidden:,} of {len(values):,} are 0 or less, and off this axis", fontsize="medium"
        )


def _draw_msd(figure: Figure, result: Result) -> None:
    each, together = result.tables["msd"], result.tables["ensemble_msd"]
    longest = result.tables[_EACH].nlargest(_MOST_CURVES, "length")["trajectory"]
    curves = each[each["trajectory"].isin(longest)]
    breaks = np.flatnonzero(np.diff(curves["lag"]) <= 0) + 1
    path = np.insert(curves[["time_s", "msd_um2"]].to_numpy(float), breaks, np.nan, axis=0)
    axes = figure.add_subplot(xlabel="Time interval (s)", ylabel="MSD (µm²)")
    axes.plot(*path.T, linewidth=0.5, alpha=0.4, label=f"{len(longest)} trajectories")
    axes.plot(together["time_s"], together["msd_um2"], "o-", ms=3, color="C1", label="all together")
    axes.set(xlim=(0, None), ylim=(0, 2.5 * together["msd_um2"].max() or 1))
    axes.legend(loc="upper left")


def _draw_jumps(figure: Figure, result: Result) -> None:
    jumps, states = result.tables["jump_lengths"], result.tables["diffusion_states"]
    middles = (jumps["from_um"] + jumps["to_um"]) / 2
    axes = figure.add_subplot(xlabel="Jump between frames (µm)", ylabel="Jumps")
    axes.stairs(jumps["jumps"], [0, *jumps["to_um"]], fill=True, alpha=0.5)
    for state, speed, share in states[["state", _D, "share"]].itertuples(index=False):
        label = f"{percent(share)} at {number(speed)} µm²/s"
        axes.plot(middles, jumps[f"state_{state}"], color=f"C{state}", label=label)
    if len(states) > 1:
        axes.plot(middles, jumps.filter(like="state_").sum(axis=1), "--", color="C5", label="sum")
    axes.legend(loc="upper right")


def _draw_against_stoichiometry(figure: Figure, result: Result) -> None:
    rows = result.tables[_EACH].dropna(subset="stoichiometry").head(_MOST_DOTS)
    axes = figure.add_subplot(xlabel="Stoichiometry (molecules)", ylabel=_D_LABEL)
    axes.plot(rows["stoichiometry"], rows[_D], "o", ms=3, alpha=0.6)
    axes.update_datalim([(0, 0)])


def _draw_by_cell(figure: Figure, result: Result) -> None:
    cells = result.tables["cell_diffusion"]
    axes = figure.add_subplot(xlabel="Cell", ylabel=f"{_D_LABEL}, ± standard error")
    axes.errorbar(cells["Cell"], cells[_D], cells["standard_error"], fmt="o", ms=3)
    axes.locator_params("x", integer=True)


PLOTS = (
    Plot("msd", "Mean squared displacement", has_values("ensemble_msd", "msd_um2"), _draw_msd),
    Plot(
        "diffusion_coefficients",
        "Diffusion coefficients",
        has_values(_EACH, _D),
        _draw_coefficients,
        x=(_EACH, _D),
    ),
    Plot(
        "jump_lengths", "Jump lengths and states", has_values("jump_lengths", "jumps"), _draw_jumps
    ),
    Plot(
        "diffusion_by_stoichiometry",
        "D against stoichiometry",
        has_values(_EACH, "stoichiometry"),
        _draw_against_stoichiometry,
        x=(_EACH, "stoichiometry"),
        y=(_EACH, _D),
    ),
    Plot(
        "diffusion_by_cell",
        "D in each cell",
        has_values("cell_diffusion", _D),
        _draw_by_cell,
        x=("cell_diffusion", "Cell"),
        y=("cell_diffusion", _D),
    ),
)
