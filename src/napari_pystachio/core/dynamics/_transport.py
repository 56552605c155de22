"""The transport step: whether trajectories hold directed runs, and the table of those runs.

`_run_finding` labels the runs, and `_run_statistics` fits their speeds and durations.
See docs/methods/transport.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..base import (
    DIFFUSION,
    TRANSPORT,
    FloatArray,
    Note,
    position_columns,
    run_offsets,
    subsample_tracks,
    track_blocks,
)
from ..imaging import CorrectedMovie
from ..settings import Settings
from ..stats import DwellTimes
from ..steps import UNITS, step
from ..tracking import Timeline, Tracks
from ._lifetimes import MIN_EVENTS, bound_columns
from ._run_finding import label_runs
from ._run_statistics import Runs, summarize_runs

# Whether there is transport at all.
_MIN_RUNS = 3
_MIN_DIRECTED_SHARE = 0.02  # of the steps; blurred diffusion gives up to 0.007 by chance
_PERSISTENCE_LAG = 5  # steps; neither blur nor a running mean keeps a heading so long
_MIN_PERSISTENCE = 0.3  # the correlation of headings among all steps, over that within runs

_TRUNCATION_FACTOR = 1.5  # times the shortest detectable run: longer ones are all found
_MIN_DRIFT_ALIGNMENT = 0.9  # the mean resultant length of the runs' headings that suggests drift
_MIN_WARNED_SHARE = 0.05  # of the steps: more in runs raises D noticeably


@dataclass(frozen=True, eq=False)
class FieldOfView:
    """When and where a spot can be seen, which tells whether the end of a run is censored.

    Attributes
    ----------
    timeline : Timeline
    low, high : (2,) float
        The limits of x and y, in px.
    """

    timeline: Timeline
    low: FloatArray
    high: FloatArray

    @classmethod
    def of(cls, tracks: pd.DataFrame, corrected: CorrectedMovie) -> Self:
        """That of the movie, or with no movie the bounding box of the tracks."""
        timeline = Timeline.of_movie(tracks["frame"].unique(), corrected)
        if corrected.movie is not None:
            return cls(timeline, np.zeros(2), np.array(corrected.movie.shape[:0:-1]) - 1)
        return cls(timeline, *np.array([[tracks[n].min(), tracks[n].max()] for n in "xy"], float).T)

    def steps_of(self, tracks: pd.DataFrame) -> pd.DataFrame:
        """A row per step, with its `move` as x + iy in px and its `span` in frames.

        `first` and `last` mark steps whose predecessor or successor would be outside the field or
        the movie.
        """
        axes, timeline = position_columns(tracks), self.timeline
        tracks = tracks[list({"trajectory", "frame", "x", "y", *axes})].dropna(subset=axes)
        frames, owners = tracks["frame"].to_numpy(np.int64), pd.factorize(tracks["trajectory"])[0]
        spans = np.diff(timeline.ticks[timeline.valid_frame_indices(frames)])
        ends = np.flatnonzero((np.diff(owners) == 0) & (spans > 0)) + 1
        first, last = frames[ends - 1] == timeline.frames[0], frames[ends] == timeline.frames[-1]
        for name, low, high in zip("xy", self.low, self.high, strict=True):
            seen = tracks[name].to_numpy(float)
            came_from, heading_for = (
                2 * seen[ends - 1] - seen[ends],
                2 * seen[ends] - seen[ends - 1],
            )
            first |= (came_from < low) | (came_from > high)
            last |= (heading_for < low) | (heading_for > high)
        x, y = (tracks[name].to_numpy(float) for name in axes)
        columns = {
            "trajectory": tracks["trajectory"].to_numpy()[ends],
            "owner": owners[ends],
            "first_frame": frames[ends - 1],
            "last_frame": frames[ends],
            "move": np.diff(x + 1j * y)[ends - 1],
            "span": spans[ends - 1].astype(float),
            "first": first,
            "last": last,
        }
        return pd.DataFrame(columns, copy=False)


@step(
    "postprocess",
    keys=(*UNITS, "motion", "checks"),
    when=lambda s: (
        s.linking.motion == "directed"
        or (s.linking.motion == "auto" and s.linking.method == "auto")
    ),
)
def measure_runs(corrected: CorrectedMovie, tracks: Tracks, settings: Settings) -> Runs:
    """Measure directed runs. With none the result is empty, and warns if `motion=directed`."""
    table = corrected.rows_of(tracks.trajectories)
    field = FieldOfView.of(table, corrected)
    sample, shortest = _with_runs(field.steps_of(subsample_tracks(table)))
    if not _is_transport(sample):
        text = "There is no speed or run length: no more runs were found than diffusion gives."
        if settings.linking.motion != "directed":
            return Runs()
        return Runs(notes=(Note("no_runs", text, warning=True, bears_on=TRANSPORT),))

    parts, in_runs, every = [], 0, 0
    blocks = track_blocks(run_offsets(table["trajectory"].to_numpy()))
    for done, block in enumerate(blocks):
        corrected.progress.update("Finding runs", done, len(blocks))
        steps = sample if len(blocks) == 1 else _with_runs(field.steps_of(table.iloc[block]))[0]
        running = steps[steps["run"] >= 0]
        in_runs, every = in_runs + len(running), every + len(steps)
        parts += [_run_table(running, shortest, corrected)] if len(running) else []
    runs, share = pd.concat(parts, ignore_index=True), in_runs / every
    step_time = float(sample["span"].median()) * corrected.calibration.frame_time
    result = summarize_runs(_with_bounds(runs, shortest, step_time), checks=settings.general.checks)
    one_way = abs(np.exp(1j * np.radians(runs["heading_deg"])).mean()) > _MIN_DRIFT_ALIGNMENT
    notes = *_notes(share, one_way and tracks.drift is None), *result.notes
    return replace(result, directed_share=share, notes=notes)


def is_mostly_directed(tracks: pd.DataFrame, corrected: CorrectedMovie) -> bool:
    """Whether runs hold most of the steps of a table of trajectories, by a sample of them."""
    if len(tracks) <= _MIN_RUNS:
        return False
    steps, _ = _with_runs(FieldOfView.of(tracks, corrected).steps_of(subsample_tracks(tracks)))
    return _is_transport(steps) and bool((steps["run"] >= 0).mean() > 0.5)


def _with_runs(steps: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """With each step's `run`, or -1; and the steps that a run needs in order to be found."""
    runs, shortest = label_runs(*(steps[name].to_numpy() for name in ("move", "span", "owner")))
    return steps.assign(run=runs), shortest


def _is_transport(steps: pd.DataFrame) -> bool:
    """Whether there are enough runs, and headings persist among all steps, not only within runs."""
    moves, owners, runs = (steps[name].to_numpy() for name in ("move", "owner", "run"))
    if runs.max(initial=-1) + 1 < _MIN_RUNS or np.mean(runs >= 0) < _MIN_DIRECTED_SHARE:
        return False
    early, late = slice(None, -_PERSISTENCE_LAG), slice(_PERSISTENCE_LAG, None)
    cosines = np.cos(np.angle(moves[late] * moves[early].conj())) * (owners[late] == owners[early])
    in_runs = (runs[early] >= 0) & (runs[early] == runs[late])
    return bool(cosines.sum() >= _MIN_PERSISTENCE * cosines[in_runs].sum())


def _run_table(steps: pd.DataFrame, chord_steps: int, corrected: CorrectedMovie) -> pd.DataFrame:
    """Lengths are sums of chords, as the sum of single steps would include their errors."""
    offsets, units = run_offsets(steps["run"].to_numpy()), corrected.calibration
    firsts, lasts, sizes = offsets[:-1], offsets[1:] - 1, np.diff(offsets)
    run, moves = np.arange(len(sizes)).repeat(sizes), steps["move"].to_numpy()
    rank, n_chords = np.arange(len(run)) - firsts[run], np.maximum(sizes // chord_steps, 1)
    chords = run_offsets(firsts[run] + rank * n_chords[run] // sizes[run])[:-1]
    lengths = np.bincount(run[chords], abs(np.add.reduceat(moves, chords))) * units.pixel_size
    durations = np.add.reduceat(steps["span"].to_numpy(), firsts) * units.frame_time
    return pd.DataFrame(
        {
            "trajectory": steps["trajectory"].array[firsts],
            "first_frame": steps["first_frame"].to_numpy()[firsts],
            "last_frame": steps["last_frame"].to_numpy()[lasts],
            "duration_s": durations,
            "length_um": lengths,
            "speed_um_s": lengths / durations,
            "heading_deg": np.angle(np.add.reduceat(moves, firsts), deg=True),
            "cut_at_end": steps["last"].to_numpy()[lasts].astype(int),
            "cut_at_start": steps["first"].to_numpy()[firsts].astype(int),
        }
    )


def _with_bounds(runs: pd.DataFrame, shortest: int, step_time: float) -> pd.DataFrame:
    """With the truncation and censoring of each run whose duration is to be fitted.

    Runs that began unseen are left out, as what remains of a run is shorter than a whole one unless
    the distribution is exponential. They are kept where the others are too few, as in a table
    whose trajectories all start at frame 0.
    """
    durations = runs["duration_s"].to_numpy()
    cut_at_start, cut_at_end = runs[["cut_at_start", "cut_at_end"]].to_numpy(bool).T
    truncation = (np.ceil(_TRUNCATION_FACTOR * shortest) - 0.5) * step_time
    fitted = durations > truncation
    if np.count_nonzero(fitted & ~cut_at_start & ~cut_at_end) >= MIN_EVENTS:
        fitted &= ~cut_at_start
    lower_bound = np.maximum(durations[fitted] - step_time / 2, truncation)
    upper_bound = np.where(cut_at_end[fitted], np.inf, lower_bound + step_time)
    dwells = DwellTimes(np.full(len(lower_bound), truncation), lower_bound, upper_bound)
    return runs.assign(**bound_columns(dwells, fitted))


def _notes(share: float, one_way: bool) -> Iterator[Note]:
    if share > _MIN_WARNED_SHARE:
        text = f"{share:.0%} of the steps belong to directed runs, which raise every D."
        if one_way:
            text += " They all head one way: if that is the stage drifting, set drift=tracks."
        yield Note("directed_motion", text, warning=True, bears_on=DIFFUSION)
