"""Isingle, stoichiometry, bleaching and traces."""

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from ..core._result import Result
from ..core.stoichiometry import kernel_density
from ._plot import Plot
from ._wording import measured, number

_BANDWIDTH = 0.7  # molecules, as in the paper
_MOST_BINS = 120
_EXAMPLES = 4
_MARKERS = {"steps": "v", "last level": "s", "peak spacing": "D", "one peak": "o"}


def draw_trace(figure: Figure, trace: pd.DataFrame, title: str, isingle: float | None) -> None:
    """One trace with its filter and steps, and a scale in molecules where `isingle` is known."""
    axes = figure.add_subplot(xlabel="Frame", ylabel="Intensity (counts)")
    axes.set_title(title)
    _trace_lines(axes, trace, 1.0)
    axes.legend(loc="upper right")
    if isingle:
        scale = axes.secondary_yaxis(
            "right", (lambda y: np.asarray(y) / isingle, lambda n: np.asarray(n) * isingle)
        )
        scale.set_ylabel("Fluorophores")
        scale.yaxis.set_major_locator(MaxNLocator(integer=True))


def _trace_lines(axes: Axes, trace: pd.DataFrame, unit: float) -> None:
    frame, raw, filtered, steps = (
        trace[["frame", "intensity", "filtered", "steps"]].to_numpy(float).T
    )
    axes.axhline(0, color="C5", linewidth=0.5)
    axes.plot(frame, raw / unit, color="C5", linewidth=0.7, label="Measured")
    if np.isfinite(filtered).any():
        axes.plot(frame, filtered / unit, color="C0", linewidth=1, label="Chung-Kennedy")
    axes.plot(frame, steps / unit, color="C1", drawstyle="steps-mid", linewidth=1, label="Steps")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _draw_isingle(figure: Figure, result: Result) -> None:
    values, isingle = result.values, result.values.get("isingle")
    axes = figure.add_subplot(
        xlabel="Spot intensity (counts)", ylabel="Density of spots", yticks=[]
    )
    origin = f", {values['isingle_origin']}" if values.get("isingle_origin") else ""
    axes.set_title(f"Isingle: {measured(values, 'isingle', '')}{origin}", fontsize=8)
    intensity, density = result.tables["isingle_kde"][["intensity", "density"]].to_numpy(float).T
    if not density.any():
        axes.text(0.5, 0.5, "No spots", ha="center", transform=axes.transAxes)
        return
    peak, evidence = values.get("isingle_kde"), values.get("isingle_evidence") or {}
    density = density / density.max()
    axes.fill_between(intensity, density, alpha=0.25, linewidth=0)
    axes.plot(intensity, density, label=f"KDE, peak {number(peak)}")
    bulk = intensity[np.searchsorted(np.cumsum(density), 0.98 * density.sum())]
    marks = [mark for mark in (peak, isingle, *evidence.values()) if mark] or [abs(bulk) or 1]
    right = max(min(bulk, 7 * (isingle or max(marks))), 2.2 * max(marks))
    if isingle:
        ink = rcParams["text.color"]
        axes.axvline(isingle, color=ink, linewidth=1, label="Isingle and multiples")
        for multiple in range(2, min(int(right / isingle), 12) + 1):
            axes.axvline(multiple * isingle, ymax=0.55, color=ink, linewidth=0.5, linestyle=":")
    for row, (name, value) in enumerate(evidence.items()):
        agreed = name in values.get("isingle_agreed", ())
        axes.plot(
            value,
            1.1 + 0.12 * row,
            _MARKERS.get(name, "o"),
            color=f"C{row + 1}",
            markersize=5,
            fillstyle="full" if agreed else "none",
            label=f"{name.capitalize()} {number(value)}{'' if agreed else ' (not used)'}",
        )
    axes.set(xlim=(0, right), ylim=(0, 1.7))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.legend(loc="upper right", labelspacing=0.2)


def _draw_stoichiometry(figure: Figure, result: Result) -> None:
    counts = result.tables["stoichiometry_data"]["stoichiometry"].dropna().to_numpy(float)
    axes = figure.add_subplot(xlabel="Stoichiometry (molecules)", ylabel="Foci")
    if not len(counts):
        return
    axes.set_title(f"n = {len(counts):,}, median {number(np.median(counts))}")
    top = max(np.ceil(counts.max()) + 1, 4)
    # Bins are centred on whole numbers, and narrow enough to show a count that is off them.
    width = 1 / 3 if top <= 12 else np.ceil(top / _MOST_BINS)
    edges = np.arange(0, top + 2 * width, width) - min(width, 1) / 2
    axes.stairs(np.histogram(counts, edges)[0], edges, fill=True, alpha=0.6)
    grid, density = kernel_density(counts, max(_BANDWIDTH, width))
    axes.plot(
        grid, density * width, color="C1", label=f"KDE, peak {number(grid[density.argmax()])}"
    )
    axes.set_xlim(0, top)
    axes.margins(y=0.15)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.legend(loc="upper right")


def _draw_bleaching(figure: Figure, result: Result) -> None:
    curve = result.tables["bleaching_curve"]
    frame, light, fitted = curve[["frame", "intensity", "fitted"]].to_numpy(float).T
    axes = figure.add_subplot(xlabel="Frame", ylabel="All foci (counts)")
    axes.set_title(
        f"Bleaching time: {measured(result.values, 'bleaching_time_s', 's')}", fontsize=8
    )
    axes.plot(frame, light, linewidth=1, label="Measured")
    if np.isfinite(fitted).any():
        axes.plot(frame, fitted, "--", label="Exponential fit")
        axes.legend()
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_examples(figure: Figure, result: Result) -> None:
    """Traces spread evenly from the dimmest focus to the brightest, or else the longest ones."""
    traces, isingle = result.tables["traces"], result.values.get("isingle")
    foci = result.tables.get("stoichiometry_data", ())
    if len(foci):
        ranked = result.tables["stoichiometry_data"].sort_values("stoichiometry")["trajectory"]
        ranks = (np.arange(_EXAMPLES) + 0.5) / _EXAMPLES * len(ranked)
        chosen = ranked.iloc[np.unique(ranks.astype(int))]
    else:
        chosen = traces["trajectory"].value_counts().index[:_EXAMPLES]
    side = 1 if len(chosen) == 1 else 2
    for place, trajectory in enumerate(chosen, 1):
        axes = figure.add_subplot(side, side, place)
        _trace_lines(axes, traces[traces["trajectory"] == trajectory], isingle or 1.0)
        axes.set_title(f"Trajectory {trajectory}", fontsize=7, pad=2)
    figure.supxlabel("Frame", fontsize=8)
    figure.supylabel("Fluorophores" if isingle else "Intensity (counts)", fontsize=8)


def _filled(result: Result, name: str) -> bool:
    return len(result.tables.get(name, ())) > 0


PLOTS = (
    Plot(
        "stoichiometry",
        "Stoichiometry",
        lambda result: _filled(result, "stoichiometry_data"),
        _draw_stoichiometry,
        x=("stoichiometry_data", "stoichiometry"),
    ),
    Plot("isingle", "Isingle", lambda result: "isingle_kde" in result.tables, _draw_isingle),
    Plot(
        "bleaching", "Bleaching", lambda result: _filled(result, "bleaching_curve"), _draw_bleaching
    ),
    Plot("traces", "Example traces", lambda result: _filled(result, "traces"), _draw_examples),
)
