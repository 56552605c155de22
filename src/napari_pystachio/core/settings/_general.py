"""Settings of the run as a whole."""

from pathlib import Path
from typing import Literal

from .._progress import available_cores
from ._field import MethodSettings, setting


class GeneralSettings(MethodSettings):
    num_procs: int | None = setting(
        None,
        "Threads",
        "Threads to use; 0 or 1 is serial. Results do not depend on it.",
        unset="all cores",
        ge=0,
        le=4096,
    )
    verbose: bool = setting(False, "Verbose", "Print every setting and every result.")
    display_figures: bool = setting(
        False, "Show figures", "Open the report, with all figures, in a browser after the run."
    )
    output_dir: Path | None = setting(
        None, "Results folder", "Where results are written.", unset="beside the movie"
    )
    mask_file: Path | None = setting(
        None,
        "Cell mask",
        "An image of cell labels, 0 outside. Only spots in cells are kept, and each records its "
        "cell. {root} stands for each movie's path without its extension.",
        unset="no mask",
        aliases=("cell_mask",),
    )
    export: Literal["csv", "trackmate", "thunderstorm"] | None = setting(
        None, "Export", "Also write the trajectories for another program.", unset="no export"
    )

    @property
    def threads(self) -> int:
        return available_cores() if self.num_procs is None else max(self.num_procs, 1)
