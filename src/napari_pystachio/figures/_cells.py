"""Figures of copy numbers."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core._result import Result
from ._plot import Plot


def _has_copies(result: Result) -> bool:
    table = result.tables.get("copy_numbers")
    return table is not None and bool(table["Copy number"].notna().any())


def _draw_histogram(figure: Figure, result: Result) -> None:
    axes = figure.subplots()
    copies = result.tables["copy_numbers"]["Copy number"].dropna().to_numpy(float)
    span = copies.min(initial=0), 1.1 * copies.max(initial=1)
    axes.hist(copies, bins=int(np.clip(2 * np.sqrt(len(copies)), 15, 60)), range=span)
    if (mean := result.values.get("copy_number_mean")) is not None:
        axes.axvline(mean, color="C1", label=f"Mean {mean:,.1f}")
        axes.legend()
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Copy number (molecules per cell)", ylabel="Cells")


def _draw_against_area(figure: Figure, result: Result) -> None:
    axes = figure.subplots()
    table = result.tables["copy_numbers"].dropna(subset="Copy number")
    for at_edge, cells in table.groupby("at_edge"):
        axes.errorbar(
            cells["area_um2"],
            cells["Copy number"],
            cells["copy_number_error"],
            fmt="o",
            markersize=3,
            elinewidth=0.7,
            color="C5" if at_edge else "C0",
            label="Cut by the image's edge" if at_edge else None,
        )
    if table["at_edge"].any():
        axes.legend()
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    axes.set(xlabel="Cell area (µm²)", ylabel="Copy number (molecules)")


_COPIES = ("copy_numbers", "Copy number")

PLOTS: tuple[Plot, ...] = (
    Plot("copy_numbers", "Copy numbers", _has_copies, _draw_histogram, x=_COPIES),
    Plot(
        "copies_by_area",
        "Copy number and cell area",
        _has_copies,
        _draw_against_area,
        x=("copy_numbers", "area_um2"),
        y=_COPIES,
    ),
)
