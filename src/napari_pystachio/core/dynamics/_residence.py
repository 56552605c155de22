"""The residence step: how long immobile molecules stay, in a movie where they come and go.

It decides whether the movie is of that kind, finds the visits (`_sightings`, `_visits`), and
hands them to the fits of residence times (`_residence_result`) and of waits (`_waiting`).
See docs/methods/residence.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base import BINDING, FloatArray, IntArray, Note, run_offsets, subsample_tracks
from ..imaging import CorrectedMovie
from ..localization import Spots
from ..settings import ResidenceSettings, Settings
from ..stats import median
from ..steps import UNITS, step
from ..tracking import Timeline, Tracks, is_excluded_frame
from ._lifetimes import MIN_EVENTS
from ._missed_spots import missed_spots
from ._residence_result import (
    TOO_FEW_VISITS,
    AnyResidence,
    Residence,
    no_residence_time,
    summarize_visits,
)
from ._sightings import find_sightings
from ._sites import at_given_sites, find_sites
from ._visits import (
    MIN_ARRIVALS_PER_RESIDENT,
    MIN_VISIT_FRAMES,
    SITE_RADIUS_UM,
    Visits,
)
from ._waiting import with_waiting_times

_MIN_IMMOBILE_SHARE = 0.85  # of the steps must be those of a still molecule
_STILL_STEP_RADII = 0.5  # such a step, in site radii
_FAINT_STEP_RADII = 0.7  # the same where binding is expected and steps do not add up, so are errors
_MSD_TEST_LAG = 4  # steps, over which free diffusion has 4 times the MSD of one
_MAX_MSD_RATIO = 2.0  # the same ratio, for molecules that count as immobile
_MAX_FLICKER = 0.3  # the mean share of a visit's spots that follow an absence
_MAX_MISSED_SHARE = 0.8  # of the spots; with more, most visits are never noticed


@dataclass(frozen=True, eq=False)
class _LocatedVisits:
    """The visits of a movie.

    Attributes
    ----------
    visits : Visits
    xy : (n_visits, 2) float
        Mean positions, in px.
    n_spots : (n_visits,) int
    flicker : (n_visits,) float
        The share of its spots that follow an absence.
    missed_share : float
        Of all spots, those that were found only by looking where a molecule was known to be.
    """

    visits: Visits
    xy: FloatArray
    n_spots: IntArray
    flicker: FloatArray
    missed_share: float

    @classmethod
    def of(
        cls, spots: pd.DataFrame, timeline: Timeline, radius: float, corrected: CorrectedMovie
    ) -> "_LocatedVisits":
        sightings = find_sightings(spots, timeline, radius, corrected)
        first, last, previous, trusted, crowded, detected = (
            sightings[name].to_numpy()
            for name in ("first", "last", "previous", "trusted", "crowded", "first_detected")
        )
        visits = Visits.of(
            timeline, (first, last), previous, trusted, crowded, first_detected=detected
        )
        totals = sightings[["n_spots", "x", "y", "after_absence"]].groupby(visits.owner).sum()
        counts = totals["n_spots"].to_numpy()
        xy, returns = totals[["x", "y"]].to_numpy(), totals["after_absence"].to_numpy()
        missed = float(spots["missed"].mean()) if "missed" in spots else 0.0
        return cls(visits, xy / counts[:, None], counts, returns / counts, missed)

    def without_drift(self, drift: pd.DataFrame | None) -> FloatArray:
        """(n_visits, 2) positions, less the drift in the middle of each visit."""
        if drift is None:
            return self.xy
        middle = self.visits.timeline.frames[(self.visits.first + self.visits.last) // 2]
        return self.xy - np.transpose([np.interp(middle, drift["frame"], drift[n]) for n in "xy"])


def _is_wanted(settings: Settings) -> bool:
    return settings.general.method == "auto" or _is_expected(settings)


def _is_expected(settings: Settings) -> bool:
    """Whether the user says that this is a binding experiment."""
    own = settings.residence
    asked = own.bleaching_time or own.concentration or own.site_channel
    return bool(asked) or settings.general.experiment == "binding"


@step("postprocess", keys=(*UNITS, "checks", "experiment"), when=_is_wanted)
def measure_residence(
    corrected: CorrectedMovie,
    tracks: Tracks,
    spots: Spots | None,
    settings: ResidenceSettings,
    every: Settings,
) -> Residence:
    """Measure residence and waiting times, if the molecules are immobile and arrive and leave.

    Other movies get an empty result, with a warning only if the settings ask for binding.
    """
    return measure_binding(Residence, corrected, tracks, spots, every)


def measure_binding(
    kind: type[AnyResidence],
    corrected: CorrectedMovie,
    tracks: Tracks,
    spots: Spots | None,
    settings: Settings,
    places: FloatArray | None = None,
) -> AnyResidence:
    """Measure the binding of one channel's molecules.

    Parameters
    ----------
    kind : type
        `Residence` or a subclass, which is returned.
    corrected, tracks, spots
        Of that channel.
    settings : Settings
    places : (n_sites, 2) float, optional
        The sites in px, corrected for drift. Only visits to them are timed. By default all visits
        are, and sites are sought among them.
    """
    expected, checks = _is_expected(settings), settings.general.checks
    radius = SITE_RADIUS_UM / corrected.calibration.pixel_size
    found = _find_visits(corrected, tracks, spots, radius, expected=expected)
    if isinstance(found, str):
        return kind(notes=(no_residence_time(found),) if expected else ())
    visits, xy = found.visits, found.without_drift(tracks.drift)
    chosen = visits.long_enough
    if places is None:
        sites = find_sites(visits, xy, radius)
    else:
        sites = at_given_sites(visits, xy, places, radius)
        chosen = chosen & (sites.of_visit >= 0)

    (x, y), frame_time = found.xy.T, corrected.calibration.frame_time
    site = sites.of_visit if sites else np.full(len(x), -1)
    table = visits.table(chosen, frame_time, x=x, y=y, n_spots=found.n_spots, site=site)
    result = summarize_visits(kind, table, settings.residence.bleaching_time, checks=checks)
    if result.n_visits is None:
        return result if expected else kind()
    notes = result.notes
    if found.missed_share > _MAX_MISSED_SHARE:
        text = (
            f"The molecules are so faint that {found.missed_share:.0%} of their spots were found "
            "only by following them, and many visits go unnoticed. Use more light."
        )
        notes += (Note("visits_faint", text, warning=True, bears_on=BINDING),)
    result = replace(result, longest_blink_frames=visits.gap, notes=notes)
    return with_waiting_times(
        result,
        visits,
        sites,
        frame_time,
        settings.residence,
        checks=checks,
        briefest_seen=_briefest_seen(spots),
    )


def _find_visits(
    corrected: CorrectedMovie, tracks: Tracks, spots: Spots | None, radius: float, *, expected: bool
) -> _LocatedVisits | str:
    """The visits, or the reason why the movie does not show still molecules that come and go."""
    few_arrive = "most molecules are there from the start, and few arrive."
    moving = "the molecules are not still. Their binding shows in state_rates."
    linked = corrected.rows_of(tracks.trajectories, uncut=True)
    starts = linked["frame"].to_numpy()[run_offsets(linked["trajectory"].to_numpy())[:-1]]
    if len(starts) < (1 if expected else MIN_EVENTS):  # a few visits can still be pooled
        return TOO_FEW_VISITS
    sample = subsample_tracks(linked)
    steps, long_steps = (_squared_displacements(sample, lag) for lag in (1, _MSD_TEST_LAG))
    wanders = len(long_steps) and median(long_steps) > _MAX_MSD_RATIO * median(steps)
    reach = radius * (_FAINT_STEP_RADII if expected and not wanders else _STILL_STEP_RADII)
    if np.count_nonzero(steps < reach**2) <= _MIN_IMMOBILE_SHARE * len(steps):
        return moving
    # Single spots, which no trajectory keeps, help to bridge blinks. Edited trajectories stand.
    table = linked
    if spots and tracks.max_displacement_px:
        table = corrected.unrejected_spots(spots.spots, tracks.trajectories)
    if not expected and (wanders or _few_arrive(starts, len(table) - len(linked))):
        return moving if wanders else few_arrive

    frames = table["frame"].unique()
    timeline = Timeline.of_movie(
        frames[~is_excluded_frame(frames, corrected.frame_status)], corrected
    )
    found = _LocatedVisits.of(table, timeline, radius, corrected)
    if table is not linked and found.visits.come_and_go(
        found.visits.long_enough, expected=expected
    ):
        missed = missed_spots(corrected, table, found.visits, found.xy, radius)
        if missed is not None:
            both = [table.assign(missed=False), corrected.rows_of(missed).assign(missed=True)]
            found = _LocatedVisits.of(pd.concat(both, join="inner"), timeline, radius, corrected)
    if not found.visits.come_and_go(found.visits.long_enough, expected=expected):
        return few_arrive
    # A molecule at the limit of detection seems to come and go, but flickers as it does so.
    arrivals = found.visits.long_enough & ~found.visits.cut_at_start
    if found.flicker[arrivals].sum() > _MAX_FLICKER * arrivals.sum():
        return "the spots are too faint to be found in every frame. Use more light."
    return found


def _briefest_seen(spots: Spots | None) -> float:
    """The share of a frame that gives a spot: the faintest over the typical one, at most half."""
    if spots is None or "significance" not in spots.spots:
        return 0.5
    return float(
        np.fmin(spots.spots["significance"].min() / spots.spots["significance"].median(), 0.5)
    )


def _few_arrive(starts: IntArray, unlinked: int) -> bool:
    """A quick test for a bleaching movie, from the tracks' first frames and the lone spots."""
    residents = np.count_nonzero(starts == starts.min())
    most = len(starts) - residents + unlinked / MIN_VISIT_FRAMES
    return bool(most < MIN_ARRIVALS_PER_RESIDENT * residents)


def _squared_displacements(tracks: pd.DataFrame, lag: int) -> FloatArray:
    """From each spot to the one `lag` further along its trajectory."""
    owners, x, y = (tracks[name].to_numpy() for name in ("trajectory", "x", "y"))
    squares = (x[lag:] - x[:-lag]) ** 2 + (y[lag:] - y[:-lag]) ** 2
    return squares[owners[lag:] == owners[:-lag]]
