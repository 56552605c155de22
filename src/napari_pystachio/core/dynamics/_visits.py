"""Finding the visits of immobile molecules to their sites, with blinks bridged.

A *visit* is one molecule's stay: one or more `_sightings`, separated by blinks. The dark times
after sightings are fitted with two exponentials, a fast one for blinks and a slow one for new
arrivals, and a dark time is bridged if a blink is the likelier cause.
See docs/methods/residence.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
import pandas as pd

from ..base import BoolArray, FloatArray, IntArray
from ..stats import DwellTimes, fit_biexponential
from ..tracking import (
    Timeline,
    chain_heads,
)
from ._lifetimes import Lifetimes, bound_columns

SITE_RADIUS_UM = 0.25  # about the diffraction limit: nearer molecules are seen as one
MIN_VISIT_FRAMES = 3  # noise and passing molecules make shorter visits
MAX_BLINK_FRAMES = 30  # for which a site is watched after its spot vanishes
MIN_ARRIVALS_PER_RESIDENT = 2  # fewer are just the blinks of a bleaching movie
_MAX_MEAN_BLINK_FRAMES = 10.0  # a longer mean absence is a departure
_BLINK_RATES = (1 / _MAX_MEAN_BLINK_FRAMES, 5.0)  # bounds on the rate of return, per frame
_LANDING_RATES = (1e-6, 1 / _MAX_MEAN_BLINK_FRAMES)  # likewise, of a new molecule's arrival
_MAX_UNBRIDGED_BLINKS = 2e-3  # per departure
_LEADING_COLUMNS = ["x", "y", "first_frame", "last_frame", "n_spots"]


@dataclass(frozen=True, eq=False)
class Visits:
    """Sightings joined into visits. Times are valid frame indices of the `timeline`.

    Attributes
    ----------
    timeline : Timeline
    owner : (n_sightings,) int
        The visit to which each sighting belongs.
    first, last : (n_visits,) int
        The frames in which a visit is first and last seen.
    first_detected : (n_visits,) int
        The frame in which it is first detected. A faint one may be traced back from there.
    censored_from : (n_visits,) int
        The frame from which the movie's end or a neighbour would hide a departure.
    gap : int
        The longest dark time that is bridged, in frames.
    p_no_newcomer : float
        The probability that no other molecule arrives within `gap`, and so hides a departure.
    """

    timeline: Timeline
    owner: IntArray
    first: IntArray
    last: IntArray
    first_detected: IntArray
    censored_from: IntArray
    gap: int
    p_no_newcomer: float

    @classmethod
    def of(
        cls,
        timeline: Timeline,
        ends: tuple[IntArray, IntArray],
        previous: IntArray,
        trusted: BoolArray,
        crowded: BoolArray | None = None,
        *,
        first_detected: IntArray | None = None,
        last_watched: IntArray | None = None,
    ) -> "Visits":
        """Join sightings across blinks.

        Parameters
        ----------
        timeline : Timeline
        ends : two (n_sightings,) int
            The first and the last frame of each sighting.
        previous : (n_sightings,) int
            The preceding sighting at the same site, or -1.
        trusted : (n_sightings,) bool
            Those that are surely not noise. Blinking is fitted to the dark times after them.
        crowded : (n_sightings,) bool, optional
            Those with a close neighbour. A visit is censored at its first such sighting.
        first_detected : (n_sightings,) int, optional
            The first frame in which the detector found each; by default, its first.
        last_watched : (n_sightings,) int, optional
            The last frame in which its site is recorded; by default, the timeline's.
        """
        first, last = ends
        gaps = np.where(previous >= 0, first - last[previous] - 1, np.inf)
        dark = np.full(len(first) + 1, np.inf)
        dark[previous] = gaps
        final = np.broadcast_to(
            len(timeline.frames) - 1 if last_watched is None else last_watched, len(first)
        )
        watched = np.minimum(final - 1 - last, MAX_BLINK_FRAMES)
        departs = trusted & (dark[:-1] > 0) & (watched > 0)
        gap, landing = _longest_blink(dark[:-1][departs], watched[departs])
        heads, owner = np.unique(
            chain_heads(np.where(gaps <= gap, previous, -1)), return_inverse=True
        )
        lasts = last[heads]
        np.maximum.at(lasts, owner, last)
        until, entered = final[heads] - gap, np.full(len(heads), len(timeline.frames))
        np.minimum.at(entered, owner, first if first_detected is None else first_detected)
        if crowded is not None:
            np.minimum.at(until, owner[crowded], first[crowded])
        p_no_newcomer = float(np.exp(-landing * gap))
        return cls(timeline, owner, first[heads], lasts, entered, until, gap, p_no_newcomer)

    @property
    def cut_at_start(self) -> BoolArray:
        """(n_visits,) whether a visit may have begun before the movie."""
        return self.first <= self.gap

    @property
    def cut_at_end(self) -> BoolArray:
        """(n_visits,) whether a visit is right-censored."""
        return self.last >= self.censored_from

    @property
    def long_enough(self) -> BoolArray:
        """(n_visits,) whether a visit spans MIN_VISIT_FRAMES."""
        return self.last - self.first + 1 >= MIN_VISIT_FRAMES

    def come_and_go(self, chosen: BoolArray, *, expected: bool) -> bool:
        """Whether the `chosen` visits include enough arrivals for a binding experiment.

        They must equal those present at the start, or outnumber them by far if not `expected`.
        """
        residents = np.count_nonzero(chosen & self.cut_at_start)
        needed = residents * (1 if expected else MIN_ARRIVALS_PER_RESIDENT)
        return bool(chosen.sum() - residents >= needed)

    def fitted(self, chosen: BoolArray, min_frames: int) -> BoolArray:
        """Those of the `chosen` visits that are seen to begin, and watched for `min_frames`."""
        watched = self._entry(min_frames) <= np.minimum(self.last, self.censored_from)
        return chosen & ~self.cut_at_start & watched

    def _entry(self, min_frames: int) -> IntArray:
        """(n_visits,) the frame that each had to reach in order to be counted."""
        return np.maximum(self.first + min_frames - 1, self.first_detected)

    def dwells(self, chosen: BoolArray, min_frames: int, frame_time: float) -> DwellTimes:
        """The durations in s of the `fitted` visits, truncated where each came to count.

        A newcomer that hides a departure joins two visits, so times are scaled by `p_no_newcomer`.
        """
        kept, last = self.fitted(chosen, min_frames), np.minimum(self.last, self.censored_from)
        ticks = np.append(self.timeline.ticks, np.inf)
        # A visit began half an interval before its first frame, on average.
        begun = ticks[self.first[kept]] - self.timeline.interval / 2
        bounds = self._entry(min_frames), last, np.where(self.cut_at_end, -1, last + 1)
        unit = frame_time * self.p_no_newcomer
        return DwellTimes(*(unit * (ticks[bound[kept]] - begun) for bound in bounds))

    def table(self, chosen: BoolArray, frame_time: float, **columns: npt.ArrayLike) -> pd.DataFrame:
        """The table `visits`, with the (n_visits,) `columns`, for those that are `chosen`."""
        ticks, frames = self.timeline.ticks, self.timeline.frames
        dwells = self.dwells(chosen, MIN_VISIT_FRAMES, frame_time)
        own = {
            "first_frame": frames[self.first],
            "last_frame": frames[self.last],
            "duration_s": (ticks[self.last] - ticks[self.first] + self.timeline.interval)
            * frame_time,
            "cut_at_start": self.cut_at_start.astype(int),
            "cut_at_end": self.cut_at_end.astype(int),
            **bound_columns(dwells, self.fitted(chosen, MIN_VISIT_FRAMES)),
        }
        table = pd.DataFrame(own | columns)[chosen].sort_values("first_frame", kind="stable")
        leading = [name for name in _LEADING_COLUMNS if name in table]
        table = table[[*leading, *table.columns.drop(leading)]]
        return table.reset_index(drop=True).reset_index(names="visit")


def measure_lifetimes(
    visits: Visits, chosen: BoolArray, min_frames: int, frame_time: float, bleaching_rate: float
) -> Lifetimes | None:
    """Fit the durations of visits, and correct them for bleaching.

    Parameters
    ----------
    visits : Visits
    chosen : (n_visits,) bool
        The visits to use.
    min_frames : int
        The frames that a visit had to span in order to be counted.
    frame_time : float
        In s.
    bleaching_rate : float
        Per s; 0 if unknown.

    Returns
    -------
    Lifetimes or None
        None if too few visits both begin and end within the movie.
    """
    dwells = visits.dwells(chosen, min_frames, frame_time)
    return Lifetimes.of(replace(dwells, loss_rate=bleaching_rate))


def _longest_blink(dark: FloatArray, watched: FloatArray) -> tuple[int, float]:
    """The longest dark time that is likelier a blink than an arrival, and arrivals per frame."""
    returned = dark <= watched
    if not returned.any():
        return 0, 0.0
    lower_bound = np.where(returned, dark - 1, watched)
    upper_bound = np.where(returned, dark, np.inf)
    fit = fit_biexponential(
        DwellTimes(np.zeros(len(dark)), lower_bound, upper_bound), _BLINK_RATES, _LANDING_RATES
    ).best
    longer = fit.shares[:, None] * np.exp(-np.outer(fit.rates, np.arange(MAX_BLINK_FRAMES + 1)))
    blinks, landings = -np.diff(longer)
    worth = (blinks > landings) & (longer[0, :-1] > _MAX_UNBRIDGED_BLINKS * fit.shares[1])
    return int(worth.sum()), float(fit.rates[1])
