"""The result of counting, and the table of intensity levels that a batch keeps of each movie."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base import (
    Estimate,
    FloatArray,
)
from ._illumination import interpolate_illumination
from ._isingle import MeasuredIsingle
from ._plateaus import MIN_PLATEAU_FRAMES, Plateaus
from ._trace_noise import TraceNoise
from .foci._traces import Traces

_LEVEL_COLUMNS = (
    *("trajectory", "frame", "n_frames", "intensity", "error"),
    *("noise", "first_intensity", "then_dark"),
)
_MIN_LIT_Z = 4.0  # standard errors
_MAX_RESIDUAL_LEVEL = 0.2  # of the level before: less, and undetected, is a neighbour's light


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


def level_table(
    traces: Traces, plateaus: Plateaus, noise: TraceNoise, last_frame: int
) -> pd.DataFrame:
    """The lit plateaus that last long enough to trust, from which a batch measures Isingle."""
    if not len(traces):
        return pd.DataFrame(columns=list(_LEVEL_COLUMNS), dtype=float)
    start, level, error = plateaus.start, plateaus.level, np.sqrt(plateaus.variance)
    end = start + plateaus.length - 1
    owner = traces.series_of(start)
    located = np.add.reduceat(traces.located, start, dtype=np.int32)
    detected = np.add.reduceat(traces.located & traces.within, start, dtype=np.int32)
    before = np.where(np.diff(owner, prepend=-1) == 0, np.roll(level, 1), 0)
    dark = level < np.maximum(
        _MIN_LIT_Z * error, (detected < MIN_PLATEAU_FRAMES) * _MAX_RESIDUAL_LEVEL * before
    )

    # Dark comes next, or after one frame that is partly lit. Without a movie, the track just ends.
    then_dark = np.zeros(len(start), bool)
    for ahead in (1, 2):
        direct = (np.roll(start, -ahead) - end <= 2) & (np.roll(start, -ahead) > end)
        then_dark |= direct & (np.roll(owner, -ahead) == owner) & np.roll(dark, -ahead)
    trace_end = traces.offsets[owner + 1] - 1
    ended = traces.within[trace_end] & (traces.frame[trace_end] < last_frame)
    then_dark |= ended & (trace_end - end <= 1)

    columns = (
        *(traces.ids[owner], traces.frame[start].astype(np.int64), plateaus.length, level, error),
        *(
            np.sqrt(noise.variance(level)),
            level[np.searchsorted(owner, owner)],
            then_dark.astype(np.int64),
        ),
    )
    table = pd.DataFrame(dict(zip(_LEVEL_COLUMNS, columns, strict=True)))
    return table[~dark & (located >= MIN_PLATEAU_FRAMES)].reset_index(drop=True)
