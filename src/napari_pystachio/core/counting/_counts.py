"""The result of counting."""

from dataclasses import dataclass

import pandas as pd

from ..base import Estimate, FloatArray
from ._illumination import interpolate_illumination
from ._isingle import MeasuredIsingle


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(MeasuredIsingle):
    """The stoichiometry of each focus, with the Isingle, illumination and bleaching behind it.

    The fields and the tables' columns are listed in docs/methods/stoichiometry.md.
    """

    STEP = "stoichiometry"

    bleaching_time_s: Estimate | None
    stoichiometry_method: str
    n_foci_counted: int
    mean_stoichiometry: float | None
    median_stoichiometry: float | None
    stoichiometry_data: pd.DataFrame
    stoichiometry_left_out: pd.DataFrame
    traces: pd.DataFrame
    intensity_levels: pd.DataFrame
    bleaching_curve: pd.DataFrame
    illumination_origin: str | None = None  # None where the light is taken as even
    illumination_error: float | None = None  # relative; None where no steps could check it
    illumination: pd.DataFrame | None = None

    def illumination_at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """The illumination at positions in px, relative to that at the median focus."""
        return interpolate_illumination(self.illumination, x, y)


@dataclass(frozen=True)
class IsingleMovie:
    """The counts of the movie that `isingle_movie` names, if it names one."""

    counts: Counts | None = None
