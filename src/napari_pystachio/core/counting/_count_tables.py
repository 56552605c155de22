"""Build the tables of the counting step. Their columns are in docs/methods/stoichiometry.md."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base import BoolArray, FloatArray, IntArray, with_cells
from ..imaging import Source
from ..settings import StoichiometrySettings
from ._classic import chung_kennedy, kde_table
from ._plateaus import MIN_PLATEAU_FRAMES, Plateaus
from ._trace_analysis import TraceAnalysis
from ._trace_noise import TraceNoise
from .foci._foci import Foci
from .foci._traces import Traces, values_of

_MIN_LIT_SNR = 1.5  # times the noise of a dark frame
_UNRESOLVED = "too close to another focus"
_LEVEL_COLUMNS = (
    *("trajectory", "frame", "n_frames", "intensity", "error"),
    *("noise", "first_intensity", "then_dark"),
)
_MIN_LIT_Z = 4.0  # standard errors
_MAX_RESIDUAL_LEVEL = 0.2  # of the level before: less, and undetected, is a neighbour's light


def stoichiometry_table(
    source: Source, foci: Foci, rows: pd.DataFrame, kept: BoolArray
) -> pd.DataFrame:
    """Build `stoichiometry_data` from the `rows` of `count_foci`, for the (n_foci,) `kept`."""
    table = foci.table.reset_index(drop=True)
    rows = rows.assign(flag=rows["flag"].mask(table["unresolved"].to_numpy(bool), _UNRESOLVED))
    first = [table["trajectory"], rows.iloc[:, :2], table[["frame", "x", "y"]]]
    placed = with_cells(pd.concat(first, axis=1), source.mask)
    return pd.concat([placed, rows.iloc[:, 2:]], axis=1)[kept].reset_index(drop=True)


def lasting_levels(
    foci: Foci, traces: Traces, analysis: TraceAnalysis, frames: IntArray, first_frame: float
) -> pd.DataFrame:
    """Build `intensity_levels` from the lit plateaus that reach `first_frame` or later.

    `frames` is (n_exposures,): the frame number of each exposure.
    """
    traces = replace(traces, located=analysis.fitted_rows)
    levels = _level_table(traces, analysis.plateaus, analysis.noise, foci.frames.stop - 1)
    levels = levels[levels["frame"] + levels["n_frames"] > first_frame].reset_index(drop=True)
    focus = pd.Index(foci.table["trajectory"]).get_indexer(pd.Index(levels["trajectory"]))
    owner, time, sign = analysis.lit_steps()
    # Each step goes to the last level of its focus that began well before it.
    starts = focus * foci.frames.stop + levels["frame"].to_numpy(np.int64)
    row = np.searchsorted(starts, owner * foci.frames.stop + frames[time] - 2) - 1
    has_level = np.append(focus, -1)[row] == owner
    then_step = np.zeros(len(levels), np.int64)
    then_step[row[has_level]] = sign[has_level]
    return levels.assign(
        scale_error=foci.scale_error,
        illumination=analysis.illumination[focus],
        followed=analysis.followed[focus].astype(np.int64),
        then_step=then_step,
    )


def kde_of_spots(spots: pd.DataFrame | None, first_frame: float) -> pd.DataFrame | None:
    """The KDE of all detections from `first_frame` on; None if they have no intensities."""
    if spots is None or "spot_intensity" not in spots or spots["spot_intensity"].isna().all():
        return None
    return kde_table(
        values_of(spots["spot_intensity"], float)[spots["frame"].to_numpy() >= first_frame]
    )


def kde_of_traces(traces: Traces, analysis: TraceAnalysis, first_frame: float) -> pd.DataFrame:
    """The KDE of the traces' lit frames from `first_frame` on, for input with no detections."""
    # A followed focus is lit wherever it was detected, but other traces go on in the dark.
    lit = np.repeat(
        analysis.plateaus.level > _MIN_LIT_SNR * np.sqrt(analysis.noise.constant),
        analysis.plateaus.length,
    )
    lit |= traces.repeat(analysis.followed)
    return kde_table(
        traces.intensity[lit & traces.within & traces.located & (traces.frame >= first_frame)]
    )


def trace_table(traces: Traces, steps: FloatArray, settings: StoichiometrySettings) -> pd.DataFrame:
    """Build the table `traces`. `steps` is the (n_rows,) fitted staircase, in counts."""
    if settings.chung_kennedy:
        filtered = chung_kennedy(traces.intensity, traces.offsets, settings.chung_kennedy_window)
    else:
        filtered = np.full_like(traces.intensity, np.nan)
    columns = {name: getattr(traces, name) for name in ("trajectory", "frame", "intensity")}
    return pd.DataFrame({**columns, "filtered": filtered, "steps": steps}, copy=False)


def _level_table(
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
