"""Settings of the run as a whole, of batches, and of scoring against a truth."""

from pathlib import Path
from typing import Literal

from ..base import available_cores
from ._experiments import ExperimentName
from ._field import MethodSettings, StepSettings, setting


class GeneralSettings(MethodSettings):
    """Settings of the run as a whole."""

    experiment: ExperimentName | None = setting(
        None,
        "Experiment",
        "The question that the data should answer. Only the steps that it needs are run, and the "
        "summary opens with its answer. Unless output_dir is set, each movie's files go into a "
        "folder ROOT_results beside it.",
        unset="run every step",
    )
    checks: bool = setting(
        True,
        "Check the results",
        "Test each headline result against the data, and flag it if the model does not fit, if "
        "parts of the data disagree, or if known molecules are not recovered.",
    )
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
        None,
        "Results folder",
        "One folder for all results. Without it, each movie's files go beside the movie or, with "
        "an experiment and in napari, into a folder ROOT_results there.",
        unset="with each movie",
    )
    mask_file: Path | None = setting(
        None,
        "Cell mask",
        "An image of cell labels, 0 outside. Only spots in cells are kept, and each records its "
        "cell. {root} stands for each movie's path without its extension.",
        unset="no mask",
        aliases=("cell_mask",),
    )
    export: Literal["csv", "trackmate", "thunderstorm", "hammy", "openfret"] | None = setting(
        None,
        "Export",
        "Also write the trajectories (or for hammy and openfret, FRET traces) for another program.",
        unset="no export",
    )

    @property
    def threads(self) -> int:
        return available_cores() if self.num_procs is None else max(self.num_procs, 1)


class BatchSettings(StepSettings):
    """Settings of a batch, and of the study that it makes."""

    sample_sheet: Path | None = setting(
        None,
        "Sample sheet",
        "A table with a row for each movie: its file, condition and replicate, and any settings of "
        "its own.",
        unset="subfolders are conditions",
    )
    reference: str | None = setting(
        None,
        "Reference",
        "The condition with which the others are compared.",
        unset="the first condition",
    )
    figure_format: Literal["svg", "pdf"] = setting(
        "svg", "Figure format", "The format in which a study's figures are saved, besides PNG."
    )
    resume: bool = setting(
        True,
        "Resume",
        "In a batch, skip each movie whose results are there from the same movie and settings.",
    )
    scheduler: str | None = setting(
        None,
        "Dask scheduler",
        "The address of a dask.distributed scheduler whose workers run the batch.",
        unset="run on this computer",
    )


class ScoringSettings(StepSettings):
    truth_file: Path | None = setting(
        None,
        "Truth",
        "The table of true spots or trajectories to compare with.",
        unset="ROOT_simulated.tsv",
        essential=True,
    )
    match_radius: float = setting(
        2.0,
        "Match radius",
        "A spot is a hit if it is nearer than this to a true one.",
        unit="px",
        essential=True,
        gt=0,
        le=100,
    )
    track_gate: float = setting(
        5.0,
        "Track gate",
        "The gate of the ISBI 2012 measures: the cost of a point that is missing or farther off.",
        unit="px",
        gt=0,
        le=100,
    )
