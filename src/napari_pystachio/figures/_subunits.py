"""The fit of subunits to the counts."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..core.counting import Subunits
from ..core.settings import Settings
from ._plot import Plot, Row, Section
from ._wording import measured, percent, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRACTION = "Labelled fraction, fitted"
_MAX_TICKS = 13  # as many labels as fit along the axis


def _draw(figure: "Figure", result: Subunits) -> None:
    table = result.subunit_fit
    assert table is not None
    axes = figure.add_subplot(xlabel="Fluorophores counted", ylabel="Foci")
    lines = (f"{label.replace(_FRACTION, 'Labelled')}: {text}" for label, text, *_ in _rows(result))
    axes.set_title("\n".join(lines))
    axes.bar(table["count"], table["foci"], alpha=0.6, label="Counted")
    axes.errorbar(
        table["count"],
        table["fitted"],
        table["fitted"] ** 0.5,
        fmt="o",
        color="C1",
        markersize=4,
        label="Fit, with its scatter",
    )
    axes.set_ylim(bottom=0)
    axes.locator_params("x", integer=True, nbins=_MAX_TICKS)
    axes.locator_params("y", integer=True)
    axes.margins(x=0.01)
    axes.legend()


def _rows(result: Subunits) -> Iterator[Row]:
    if result.subunits is not None:
        yield "Subunits", whole_number(result.subunits), "subunits"
    if result.labelled_fraction is not None:
        yield _FRACTION, measured(result.labelled_fraction, ""), "labelled_fraction"
    if result.subunit_mixture and result.subunit_mixture_shares:
        parts = zip(result.subunit_mixture, result.subunit_mixture_shares, strict=True)
        yield (
            "Mixture of sizes",
            " and ".join(f"{n} ({percent(round(share, 2))})" for n, share in parts),
        )


def _methods(result: Subunits, _: Settings) -> Iterator[str]:
    if result.subunit_fit is not None:
        yield (
            "Subunits and the labelled fraction were fitted to the counts as a binomial "
            "distribution without its zero class, allowing for chance overlaps, aggregates, "
            "missed complexes and miscounts."
        )


PLOTS = (Plot("subunits", "Subunits", _draw, lambda result: result.subunit_fit),)
SECTIONS = (Section(Subunits, _rows, _methods, PLOTS),)
