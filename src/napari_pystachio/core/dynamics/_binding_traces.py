"""Residence and waiting times from a table of one-colour traces, one for each site.

A two-state model (`_on_off`) finds when each trace is on. From there on, the visits are treated as
those of a movie are. See docs/methods/residence.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base import BINDING, BoolArray, FloatArray, IntArray, Note, Progress
from ..imaging import CorrectedMovie
from ..settings import ResidenceSettings, Settings
from ..steps import FRAMES, step
from ..tracking import Timeline
from ._on_off import fit_on_off
from ._residence_result import TOO_FEW_VISITS, Residence, no_residence_time, summarize_visits
from ._sites import Sites
from ._visits import Visits
from ._waiting import with_waiting_times

_FIRST_QUANTILES = (0.1, 0.995)  # of a trace, as guesses of its two levels
_EXTRA_PARAMETERS = 2  # the second level and its noise
_MIN_SEPARATION = 3.0  # between the levels, in SDs of the noise, for brief visits to be seen
_MAX_UNRESOLVED_SHARE = 0.2  # of the traces that switch


@dataclass(frozen=True, eq=False, kw_only=True)
class ResidenceOfTraces(Residence):
    """The same result, from a table of traces."""

    STEP = "residence of traces"

    binding_traces: pd.DataFrame | None = None


@step("postprocess", keys=("frame_time", "checks", *FRAMES), when=lambda _: False)
def analyse_binding_traces(
    corrected: CorrectedMovie, settings: ResidenceSettings, every: Settings
) -> ResidenceOfTraces:
    """As `measure_residence`, for a table of traces. It runs in place of all other steps."""
    assert corrected.traces is not None
    traces = corrected.rows_of(corrected.traces)[["trajectory", "frame", "intensity"]].dropna()
    traces = traces.sort_values(["trajectory", "frame"], ignore_index=True)
    nothing = ResidenceOfTraces(notes=(no_residence_time(TOO_FEW_VISITS),))
    if traces.empty:
        return nothing
    is_on, is_usable, notes = _states(traces, corrected.progress)
    traces = traces.assign(bound=is_on.astype(int))[is_usable].reset_index(drop=True)
    if not traces["bound"].any():
        return replace(nothing, notes=(*notes, *nothing.notes))

    owner, names = pd.factorize(traces["trajectory"])
    # Each trace's time counts from its own first frame.
    starts = traces["frame"].groupby(owner).min().to_numpy(int)
    elapsed = traces["frame"].to_numpy(int) - starts[owner]
    timeline = Timeline.covering(np.unique(elapsed))
    last_watched = pd.Series(elapsed).groupby(owner).max().to_numpy()
    visits, site = _visits(traces["bound"].to_numpy(bool), owner, elapsed, last_watched, timeline)

    frame_time, checks = corrected.calibration.frame_time, every.general.checks
    frames = {"first_frame": visits.first + starts[site], "last_frame": visits.last + starts[site]}
    table = visits.table(visits.long_enough, frame_time, site=names[site], **frames)
    result = summarize_visits(ResidenceOfTraces, table, settings.bleaching_time, checks=checks)
    result = replace(result, binding_traces=traces, notes=(*notes, *result.notes))
    if result.n_visits is None:
        return result
    sites = Sites(pd.DataFrame({"site": names}), site, last_watched)
    result = replace(result, longest_blink_frames=visits.gap)
    return with_waiting_times(result, visits, sites, frame_time, settings, checks=checks)


def _states(traces: pd.DataFrame, progress: Progress) -> tuple[BoolArray, BoolArray, list[Note]]:
    """For each row, whether it is on, and whether its trace can be used."""
    owner, values = pd.factorize(traces["trajectory"])[0], traces["intensity"].to_numpy(float)
    by_trace = pd.Series(values).groupby(owner)
    off, on = (by_trace.quantile(share).to_numpy() for share in _FIRST_QUANTILES)
    fit = fit_on_off(values, owner, (off, on), progress)
    switches = fit.gain > _EXTRA_PARAMETERS / 2 * np.log(np.bincount(owner))
    resolved = switches & (fit.on - fit.off > _MIN_SEPARATION * fit.noise)
    unresolved = switches & ~resolved
    always_on = _is_nearer_on(by_trace.mean().to_numpy(), fit.off[resolved], fit.on[resolved])
    notes = []
    if unresolved.any():
        text = (
            f"{unresolved.sum()} of {len(off)} traces were left out, as their levels are under "
            f"{_MIN_SEPARATION:g} times the noise apart."
        )
        many = bool(unresolved.sum() > _MAX_UNRESOLVED_SHARE * switches.sum())
        notes.append(Note("traces_unresolved", text, warning=many, bears_on=BINDING))
    return np.where(switches[owner], fit.is_on, always_on[owner]), ~unresolved[owner], notes


def _is_nearer_on(levels: FloatArray, off: FloatArray, on: FloatArray) -> BoolArray:
    """Whether constant `levels` lie nearer to the other traces' typical on level than to off."""
    return levels > (np.median(off + on) / 2 if len(off) else np.inf)


def _visits(
    is_on: BoolArray, owner: IntArray, frame: IntArray, last_watched: IntArray, timeline: Timeline
) -> tuple[Visits, IntArray]:
    """The visits that the rows of the traces make, and the trace of each."""
    goes_on = is_on[1:] & is_on[:-1] & (owner[1:] == owner[:-1])
    first, last = is_on & np.append(True, ~goes_on), is_on & np.append(~goes_on, True)
    trace = owner[first]
    previous = np.where(np.diff(trace, prepend=-1) == 0, np.arange(len(trace)) - 1, -1)
    trusted, ends = np.ones(len(trace), bool), last_watched[trace]
    visits = Visits.of(timeline, (frame[first], frame[last]), previous, trusted, last_watched=ends)
    site = np.empty(len(visits.first), int)
    site[visits.owner] = trace
    return visits, site
