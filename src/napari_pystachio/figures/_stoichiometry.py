"""Isingle, stoichiometry, bleaching and traces."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.counting import Counts, MeasuredIsingle, kernel_density
from ..core.dynamics import Residence
from ..core.settings import Settings
from ..core.workflow import Conditions, PooledTables
from ._plot import Plot, Row, Section, draw_histogram
from ._wording import measured, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDWIDTH = 0.7  # molecules, as in the paper
_MOSTLY_WHOLE = 0.8  # share of counts; the paper's smoothing would then only blur the bars
_MAX_BINS = 120  # more bars would be too thin to see
_EXAMPLES = 4
_SMALL_PANEL_TICKS = 5
_CONTOURS = 12
_BULK = 0.98  # share of the spots that the axis of intensities shows
_MULTIPLES_SHOWN = 2.2, 7  # of Isingle on that axis: at least the dimers, and no long tail
_MAX_MULTIPLES_MARKED = 12  # of Isingle; more lines would crowd the axis
_LIGHT = {"steps": "the size of the bleaching steps", "flat_field": "a flat-field image"}
_ISINGLE = {
    "evidence": "measured from photobleaching steps and intensity levels",
    "assumed single": "taken as the common intensity of the spots, assumed to be single molecules",
    "KDE": "taken as the peak of a kernel density estimate of the spots' intensities",
    "provisional": "taken provisionally as the commonest intensity of the spots",
    "calibration movie": "measured in a separate calibration movie",
    "given": "supplied by the user",
    "default": "left at its default",
}
_STOICHIOMETRY = {
    "Auto": "a hidden Markov model of each focus's bleaching steps and its intensity at laser-on",
    "Linear": "a line through each focus's first intensities, taken back to laser-on",
    "Mean": "the mean of each focus's first intensities",
    "Initial": "each focus's first intensity",
    "Steps": "the photobleaching steps of each focus",
}
_ORIGINS = {
    "given": ", given",
    "default": ", default",
    "provisional": ", provisional",
    "assumed single": ", if monomers",
}
_MARKERS = {"steps": "v", "last level": "s", "peak spacing": "D", "one peak": "o"}


def draw_trace(figure: "Figure", trace: pd.DataFrame, title: str, isingle: float | None) -> None:
    """Draw a bleaching trace and its steps, with a fluorophore axis if `isingle` is known."""
    axes = figure.add_subplot(xlabel="Frame", ylabel="Intensity (counts)")
    axes.set_title(title)
    _trace_lines(axes, trace, 1.0)
    axes.legend(loc="upper right")
    if isingle:
        scale = axes.secondary_yaxis(
            "right", (lambda y: np.asarray(y) / isingle, lambda n: np.asarray(n) * isingle)
        )
        scale.set_ylabel("Fluorophores")
        scale.locator_params("y", integer=True)


def _trace_lines(axes: "Axes", trace: pd.DataFrame, counts_per_unit: float) -> None:
    frame, raw, filtered, steps = (
        trace[["frame", "intensity", "filtered", "steps"]].to_numpy(float).T
    )
    axes.axhline(0, color="C5", linewidth=0.5)
    axes.plot(frame, raw / counts_per_unit, color="C5", linewidth=0.7, label="Measured")
    if np.isfinite(filtered).any():
        axes.plot(frame, filtered / counts_per_unit, color="C0", linewidth=1, label="Chung-Kennedy")
    axes.plot(
        frame,
        steps / counts_per_unit,
        color="C1",
        drawstyle="steps-mid",
        linewidth=1,
        label="Steps",
    )
    axes.locator_params("x", integer=True)


def _draw_isingle(figure: "Figure", result: MeasuredIsingle) -> None:
    isingle = result.isingle.value if result.isingle else None
    axes = figure.add_subplot(
        xlabel="Spot intensity (counts)", ylabel="Density of spots", yticks=[]
    )
    axes.set_title(f"Isingle: {_isingle_text(result)}".replace(" (", "\n("))
    intensity, density = result.kde_curve[["intensity", "density"]].to_numpy(float).T
    if not density.any():
        axes.text(0.5, 0.5, "No spots", ha="center", transform=axes.transAxes)
        return
    peak, evidence = result.isingle_kde, result.isingle_evidence
    density = density / density.max()
    axes.fill_between(intensity, density, alpha=0.25, linewidth=0)
    axes.plot(intensity, density, label=f"KDE, peak {number(peak)}")
    bulk = intensity[np.searchsorted(np.cumsum(density), _BULK * density.sum())]
    marks = [mark for mark in (peak, isingle, *evidence.values()) if mark] or [abs(bulk) or 1]
    least, most = _MULTIPLES_SHOWN
    right = max(min(bulk, most * (isingle or max(marks))), least * max(marks))
    if isingle:
        ink = axes.title.get_color()
        axes.axvline(isingle, color=ink, linewidth=1, label="Isingle and multiples")
        for multiple in range(2, min(int(right / isingle), _MAX_MULTIPLES_MARKED) + 1):
            axes.axvline(multiple * isingle, ymax=0.55, color=ink, linewidth=0.5, linestyle=":")
    for row, (name, value) in enumerate(evidence.items()):
        agreed = name in result.isingle_agreed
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
    axes.locator_params("x", nbins=4)
    axes.legend(loc="upper right", labelspacing=0.2)


def _has_several_conditions(result: object) -> bool:
    return isinstance(result, Conditions) and result.conditions["condition"].nunique() > 1


def _draw_stoichiometry(figure: "Figure", result: Counts | PooledTables) -> None:
    foci: pd.DataFrame = result.stoichiometry_data
    counts = foci["stoichiometry"].dropna().to_numpy(float)
    axes = figure.add_subplot(xlabel="Stoichiometry (molecules)", ylabel="Foci")
    if not len(counts):
        return
    axes.set_title(f"n = {len(counts):,}, median {number(np.median(counts))}")
    top = max(np.ceil(counts.max()) + 1, 4)
    # Bins are centred on whole numbers, and narrow enough to show a count that is off them.
    width = 1 / 3 if top <= 12 else np.ceil(top / _MAX_BINS)
    edges = np.arange(0, top + 2 * width, width) - min(width, 1) / 2
    draw_histogram(axes, counts, edges)
    if width >= 1 or np.mean(np.abs(counts - counts.round()) < width / 2) < _MOSTLY_WHOLE:
        grid, density = kernel_density(counts, max(_BANDWIDTH, width))
        peak = number(grid[density.argmax()])
        axes.plot(grid, density * width, color="C1", label=f"KDE, peak {peak}")
        axes.legend(loc="upper right")
    axes.set_xlim(0, top)
    axes.margins(y=0.15)
    axes.locator_params(integer=True)


def _draw_bleaching(figure: "Figure", result: Counts) -> None:
    curve = result.bleaching_curve
    frame, total, fitted = curve[["frame", "intensity", "fitted"]].to_numpy(float).T
    axes = figure.add_subplot(xlabel="Frame", ylabel="Intensity of all foci (counts)")
    axes.set_title(f"Decay time: {measured(result.bleaching_time_s, 's')}")
    axes.plot(frame, total, linewidth=1, label="Measured")
    if np.isfinite(fitted).any():
        axes.plot(frame, fitted, "--", label="Exponential fit")
        axes.legend()
    axes.update_datalim([(frame[0], 0)])  # so that a flat curve has room above it
    axes.autoscale_view()
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter("{x:,.12g}")


def _draw_examples(figure: "Figure", result: Counts) -> None:
    """Traces spread evenly from the dimmest focus to the brightest, or else the longest ones."""
    traces, isingle = result.traces, result.isingle.value if result.isingle else None
    if len(result.stoichiometry_data):
        ranked = result.stoichiometry_data.sort_values("stoichiometry")["trajectory"]
        ranks = (np.arange(_EXAMPLES) + 0.5) / _EXAMPLES * len(ranked)
        chosen = ranked.iloc[np.unique(ranks.astype(int))]
    else:
        chosen = traces["trajectory"].value_counts().index[:_EXAMPLES]
    illumination = result.stoichiometry_data.set_index("trajectory").get("illumination", {})
    side = 1 if len(chosen) == 1 else 2
    for place, trajectory in enumerate(chosen, 1):
        axes = figure.add_subplot(side, side, place)
        counts_per_unit = isingle * illumination.get(trajectory, 1.0) if isingle else 1.0
        _trace_lines(axes, traces[traces["trajectory"] == trajectory], counts_per_unit)
        axes.set_title(f"Focus {trajectory}", fontsize=7, pad=2)
        axes.locator_params(nbins=_SMALL_PANEL_TICKS, integer=True)
        if place == 1:
            axes.legend(loc="upper right", labelspacing=0.1)
        if place + side > len(chosen):
            axes.set_xlabel("Frame")
        if (place - 1) % side == 0:
            axes.set_ylabel("Fluorophores" if isingle else "Intensity (counts)")


def _draw_illumination(figure: "Figure", result: Counts) -> None:
    """Draw the illumination profile, with the foci that were corrected for it."""
    assert result.illumination is not None
    grid, foci = (
        result.illumination.pivot_table("illumination", "y", "x"),
        result.stoichiometry_data,
    )
    axes = figure.add_subplot(xlabel="x (px)", ylabel="y (px)", aspect="equal")
    axes.set_title(f"From {_LIGHT[result.illumination_origin or '']}\nDots are foci")
    filled = axes.contourf(grid.columns, grid.index, grid.to_numpy(), _CONTOURS, cmap="viridis")
    axes.plot(foci["x"], foci["y"], ".", color="white", markersize=2)
    axes.invert_yaxis()
    figure.colorbar(filled, label="Illumination (1 at the median focus)", shrink=0.8)


def _isingle_text(result: MeasuredIsingle) -> str:
    return measured(result.isingle, "counts") + _ORIGINS.get(result.isingle_origin or "", "")


def _isingle_rows(result: MeasuredIsingle) -> Iterator[Row]:
    yield "Isingle", _isingle_text(result), "isingle"


def _rows(counts: Counts) -> Iterator[Row]:
    if counts.n_foci_counted:
        mean, median = number(counts.mean_stoichiometry), number(counts.median_stoichiometry)
        yield (
            "Stoichiometry",
            f"mean {mean}, median {median}, n = {counts.n_foci_counted:,}",
            "mean_stoichiometry",
        )
    if counts.n_foci_counted and counts.illumination_origin:
        illumination = counts.stoichiometry_data["illumination"]
        yield (
            "Illumination",
            f"{illumination.min():.2f} to {illumination.max():.2f} of the median, corrected",
        )


def _bleaching_rows(counts: Counts) -> Iterator[Row]:
    if counts.bleaching_time_s:
        yield "Bleaching time", measured(counts.bleaching_time_s, "s")


def _has_arrivals(result: object) -> bool:
    """Whether molecules arrive, so that the decay time overstates the bleaching time."""
    return isinstance(result, Residence) and result.n_visits is not None


def _methods(counts: Counts, _: Settings) -> Iterator[str]:
    if counts.isingle and counts.isingle_origin:
        yield (
            f"The intensity of one fluorophore, {number(counts.isingle.value)} counts, was "
            f"{_ISINGLE[counts.isingle_origin]}. Stoichiometries are from "
            f"{_STOICHIOMETRY[counts.stoichiometry_method]}."
        )
    if counts.isingle and counts.illumination_origin:
        yield f"They were corrected for uneven light, from {_LIGHT[counts.illumination_origin]}."


HISTOGRAM: Plot[Any] = Plot(
    "stoichiometry",
    "Stoichiometry",
    _draw_stoichiometry,
    lambda r: r.stoichiometry_data,
    x="stoichiometry",
)
_DENSITY = Plot("isingle", "Isingle", _draw_isingle, lambda r: r.kde_curve)
_TRACES = (
    Plot("bleaching", "Bleaching", _draw_bleaching, lambda r: r.bleaching_curve),
    Plot("traces", "Example traces", _draw_examples, lambda r: r.traces),
    Plot("illumination", "Illumination", _draw_illumination, lambda r: r.illumination),
)
SECTIONS = (
    Section(Counts, plots=(HISTOGRAM,)),
    Section(PooledTables, plots=(HISTOGRAM,), unless=_has_several_conditions),
    Section(MeasuredIsingle, _isingle_rows, plots=(_DENSITY,)),
    Section(Counts, _rows, _methods, _TRACES),
    Section(Counts, _bleaching_rows, unless=_has_arrivals),
)
