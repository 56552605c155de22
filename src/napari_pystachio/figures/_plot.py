"""What a figure is: a drawing function and the facts that let a viewer interact with it."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from ..core._result import Result


@dataclass(frozen=True)
class Plot:
    """One figure, drawn the same way in the dock, the PNG files and the report.

    `draw` fills an empty figure and must read well from 3.6 × 2.6 inches up. It takes colours
    from the theme ("C0", "C1", ... and `rcParams["text.color"]`), never fixed black or white.

    `x` and `y` name the (table, column) on each axis where the plot shows trajectories or cells.
    The viewer then turns a dragged range or a click into those rows.
    """

    name: str  # the file is ROOT_<name>.png
    title: str
    available: Callable[[Result], bool]
    draw: Callable[[Figure, Result], None]
    x: tuple[str, str] | None = None
    y: tuple[str, str] | None = None


def has_values(table: str, column: str) -> Callable[[Result], bool]:
    """A plot's `available`: whether a table's column holds any number."""

    def available(result: Result) -> bool:
        return column in result.tables.get(table, ()) and result.tables[table][column].notna().any()

    return available
