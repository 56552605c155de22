"""The container of the traces that are counted: time in exposures, intensity and noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..base import BoolArray, FloatArray, IntArray, Progress, Ragged, run_offsets
from ._plateaus import Plateaus, find_plateaus
from ._trace_noise import TraceNoise, estimate_noise, running_mean_length
from .foci._traces import trace_blocks

_FRAMES_FOR_NOISE = 1 << 20  # enough to estimate the noise to a fraction of a percent


@dataclass(frozen=True, eq=False)
class TraceSeries(Ragged):
    """Intensity traces laid end to end, with a row for each frame in which a focus was measured.

    Attributes
    ----------
    trace_ids : (n_traces,) int
        Each trace's index among all foci. They ascend, but some may be missing.
    offsets : (n_traces + 1,) int
        Trace i has the rows from ``offsets[i]`` up to ``offsets[i + 1]``.
    time : (n_rows,) int
        The number of exposures since laser-on.
    intensity : (n_rows,) float
        In counts, less the background.
    background_ratio : (n_rows,) float
        The variance that the frame would have without the focus, relative to its median.
    """

    COLUMNS = ("time", "intensity", "background_ratio")

    trace_ids: IntArray
    offsets: IntArray
    time: IntArray
    intensity: FloatArray
    background_ratio: FloatArray

    @classmethod
    def of(
        cls,
        intensity: FloatArray,
        time: IntArray,
        owner: IntArray | None = None,
        background_ratio: FloatArray | None = None,
    ) -> "TraceSeries":
        """Build from (n_rows,) columns. The default is one trace with constant background noise."""
        owner = np.zeros(len(time), np.int64) if owner is None else owner
        offsets = run_offsets(owner)
        background_ratio = np.ones(len(time)) if background_ratio is None else background_ratio
        return cls(owner[offsets[:-1]], offsets, time, intensity, background_ratio)

    def select(self, rows: BoolArray) -> "TraceSeries":
        """Keep the rows of an (n_rows,) mask, and drop the traces that are left empty."""
        if rows.all():
            return self
        lengths = np.add.reduceat(rows, self.offsets[:-1], dtype=np.int32)
        trace_ids = self.trace_ids[lengths > 0]
        offsets = np.append(0, lengths[lengths > 0].cumsum())
        return self.take(rows, trace_ids=trace_ids, offsets=offsets)

    def blocks(self, plateaus: Plateaus) -> Iterator[tuple[slice, slice, "TraceSeries", Plateaus]]:
        """Yield a few traces at a time: their slice, rows, float64 series and plateaus."""
        for some, rows in trace_blocks(self.offsets):
            offsets = self.offsets[some.start : some.stop + 1] - rows.start
            columns = self.time[rows], self.intensity[rows], self.background_ratio[rows]
            yield (
                some,
                rows,
                TraceSeries(self.trace_ids[some], offsets, *columns)._as_float64(),
                plateaus.within(rows),
            )

    def noise(self, background: float | None = None) -> TraceNoise:
        """Estimate the noise, allowing for any smoothing. See `estimate_noise`."""
        every = len(self.time) // _FRAMES_FOR_NOISE + 1
        chosen = np.arange(self.n_series) % every == 0
        some = self.select(self.repeat(chosen))._as_float64()
        lag = running_mean_length(lambda lag: np.subtract(*some._pairs(some.intensity, lag)[::-1]))
        background_ratio = some._pairs(some.background_ratio, lag)[1]
        return estimate_noise(
            *some._pairs(some.intensity, lag), background_ratio, background
        ).scaled(lag, lag)

    def thinned(self, every: int) -> tuple["TraceSeries", IntArray]:
        """Keep one frame in `every`. Also returns the new row that stands for each old row."""
        slot = self.time // every
        kept = np.diff(slot, prepend=slot[:1]) != 0
        kept[self.offsets[:-1]] = True
        return replace(self.select(kept), time=slot[kept]), np.cumsum(kept, dtype=np.int32) - 1

    def plateaus(
        self,
        noise: TraceNoise,
        progress: Progress,
        located: BoolArray | None = None,
        threads: int = 1,
    ) -> Plateaus:
        """Segment the traces with `find_plateaus`."""
        return find_plateaus(
            self.intensity, self.offsets, noise, progress, located, self.background_ratio, threads
        )

    def _as_float64(self) -> "TraceSeries":
        intensity = self.intensity.astype(float)
        background_ratio = self.background_ratio.astype(float)
        return TraceSeries(
            self.trace_ids, self.offsets, self.time.astype(np.int64), intensity, background_ratio
        )

    def _pairs(self, values: FloatArray, lag: int) -> tuple[FloatArray, FloatArray]:
        """The earlier and later `values` of all pairs of frames `lag` apart within a trace."""
        owner = self.repeat(self.trace_ids)
        joined = owner[lag:] == owner[:-lag]
        joined &= self.time[lag:] - self.time[:-lag] == lag
        return values[:-lag][joined], values[lag:][joined]
