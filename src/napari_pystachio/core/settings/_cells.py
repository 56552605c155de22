"""Settings of cells and copy numbers."""

from typing import Literal

from ._field import MethodSettings, setting


class CellSettings(MethodSettings):
    copy_number: bool = setting(
        False,
        "Copy numbers",
        "Count the fluorophores in each cell, from the first fully lit frame.",
        essential=True,
    )
    find_cells: bool = setting(
        False, "Find cells", "Where there is no mask, segment the cells from the movie."
    )
    cell_image: Literal["fluorescence", "brightfield", "phase"] = setting(
        "fluorescence",
        "Cells are seen by",
        "What the image to segment shows: glowing cells, bright cells with dark rims "
        "(brightfield), or dark cells (phase).",
    )
    cell_width: float | None = setting(
        None,
        "Cell width",
        "The usual width of a cell, for finding cells. Set it if they are cut up or merged.",
        unit="µm",
        unset="estimated from the image",
        gt=0,
        le=1000,
    )
    cell_background: float | None = setting(
        None,
        "Background",
        "What a pixel with no cell reads while the laser is on, camera offset included.",
        unit="counts",
        unset="around each cell",
    )
    autofluorescence: float = setting(
        0.0,
        "Autofluorescence",
        "The light of unlabelled cells for each pixel of their outline: their intensity over "
        "their area_px.",
        unit="counts",
        ge=0,
    )
