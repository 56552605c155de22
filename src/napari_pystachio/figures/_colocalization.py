"""Registration, pairs and FRET."""

import numpy as np
from matplotlib.figure import Figure

from ..core._result import Result
from ._plot import Plot, has_values

_PAIRS = "colocalized_trajectories"
_ARROW_ZOOM = 20
_RATIO_RANGE = (-0.2, 1.2)


def _draw_shares(figure: Figure, result: Result) -> None:
    axes = figure.add_subplot(ylabel="Colocalized trajectories (%)")
    for shift, kind, label, colour in (
        (-0.2, "colocalized", "found", "C0"),
        (0.2, "chance", "by chance", "C5"),
    ):
        shares = [100 * (result.values[f"{kind}_share_{side}"] or 0) for side in ("left", "right")]
        axes.bar_label(
            axes.bar([shift, 1 + shift], shares, 0.38, label=label, color=colour), fmt="%.1f"
        )
    axes.set_xticks([0, 1], ["Left channel", "Right channel"])
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.legend(ncols=2, loc="upper center")


def _draw_residuals(figure: Figure, result: Result) -> None:
    places = result.tables["registration_residuals"]
    axes = figure.add_subplot(xlabel="x (px)", ylabel="y (px)", aspect="equal")
    columns = (places[name] for name in ("x", "y", "offset_x", "offset_y"))
    axes.quiver(
        *columns, color="C0", angles="xy", scale_units="xy", scale=1 / _ARROW_ZOOM, width=0.004
    )
    axes.invert_yaxis()
    median = np.median(np.hypot(places["offset_x"], places["offset_y"]))
    axes.set_title(f"Median {median:.2f} px; arrows × {_ARROW_ZOOM}", fontsize="medium")


def _draw_dwell(figure: Figure, result: Result) -> None:
    dwell = result.tables[_PAIRS]["dwell_s"]
    axes = figure.add_subplot(xlabel="Time together (s)", ylabel="Pairs")
    axes.hist(dwell, 20, range=(0, 1.02 * dwell.max()), alpha=0.7)
    axes.locator_params("y", integer=True)


def _draw_stoichiometries(figure: Figure, result: Result) -> None:
    pairs = result.tables[_PAIRS]
    axes = figure.add_subplot(
        xlabel="Left stoichiometry (molecules)", ylabel="Right stoichiometry (molecules)"
    )
    axes.plot(pairs["stoichiometry_left"], pairs["stoichiometry_right"], "o", ms=3, alpha=0.6)
    axes.update_datalim([(0, 0)])


def _draw_efficiencies(figure: Figure, result: Result) -> None:
    molecules = result.tables["fret"]
    axes = figure.add_subplot(xlabel="FRET efficiency", ylabel="Molecules")
    for both, label, colour in (0, "one dye", "C5"), (1, "both dyes", "C0"):
        chosen = molecules["efficiency"][molecules["has_both_dyes"] == both].dropna()
        axes.hist(chosen, 42, range=_RATIO_RANGE, alpha=0.7, label=label, color=colour)
    axes.locator_params("y", integer=True)
    axes.legend()


def _draw_ratios(figure: Figure, result: Result) -> None:
    molecules = result.tables["fret"]
    axes = figure.add_subplot(
        xlabel="FRET efficiency", ylabel="ALEX ratio", xlim=_RATIO_RANGE, ylim=_RATIO_RANGE
    )
    axes.plot(molecules["efficiency"], molecules["alex_ratio"], "o", ms=3, alpha=0.6)


def _draw_example(figure: Figure, result: Result) -> None:
    best = result.tables["fret"].sort_values(["has_both_dyes", "n_frames"])["molecule"].iloc[-1]
    draw_fret_trace(figure, result, best)


def draw_fret_trace(figure: Figure, result: Result, molecule: int) -> None:
    traces = result.tables["fret_traces"]
    trace = traces[traces["molecule"] == molecule]
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    for signal, colour in ("donor", "C2"), ("acceptor", "C3"):
        upper.plot(trace["frame"], trace[signal], color=colour, label=signal)
    upper.set(ylabel="Counts", title=f"Molecule {molecule}")
    upper.legend(ncols=2)
    lower.plot(trace["frame"], trace["efficiency"])
    lower.set(xlabel="Frame", ylabel="Efficiency", ylim=_RATIO_RANGE)


PLOTS = (
    Plot(
        "colocalization",
        "Colocalized shares",
        lambda result: "n_pairs" in result.values,
        _draw_shares,
    ),
    Plot(
        "registration",
        "Registration residuals",
        has_values("registration_residuals", "x"),
        _draw_residuals,
    ),
    Plot(
        "dwell_times",
        "Dwell times",
        has_values(_PAIRS, "dwell_s"),
        _draw_dwell,
        x=(_PAIRS, "dwell_s"),
    ),
    Plot(
        "pair_stoichiometries",
        "Stoichiometries of pairs",
        has_values(_PAIRS, "stoichiometry_left"),
        _draw_stoichiometries,
        x=(_PAIRS, "stoichiometry_left"),
        y=(_PAIRS, "stoichiometry_right"),
    ),
    Plot(
        "fret",
        "FRET efficiencies",
        has_values("fret", "efficiency"),
        _draw_efficiencies,
        x=("fret", "efficiency"),
    ),
    Plot(
        "fret_alex",
        "FRET against ALEX ratio",
        has_values("fret", "alex_ratio"),
        _draw_ratios,
        x=("fret", "efficiency"),
        y=("fret", "alex_ratio"),
    ),
    Plot("fret_trace", "Example FRET trace", has_values("fret", "efficiency"), _draw_example),
)
