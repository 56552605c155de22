"""The colocalization step: register the channels, pair trajectories, and compare with chance.

The time that partners stay together is estimated by the survival analysis of `dynamics`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..base import (
    COLOCALIZATION,
    FRET,
    Estimate,
    IntArray,
    Note,
    Result,
    SpotIndex,
    map_on_threads,
)
from ..counting import Counts
from ..dynamics import MAX_BLINK_FRAMES, Lifetimes, Visits, measure_lifetimes
from ..imaging import CorrectedMovie
from ..settings import ColocalizationSettings, ResidenceSettings, Settings
from ..steps import UNITS, Both, step
from ..tracking import Timeline
from ._alignment import (
    Alignment,
    ChannelMolecules,
    register,
    synchronous_points,
    tables_to_register,
)
from ._pairing import (
    ChannelTracks,
    Encounters,
    TrackPoints,
    assign_partners,
    find_encounters,
    randomize_positions,
)
from ._registration import registration_residuals
from ._share_checks import colocalized_shares, with_wider_distance
from ._transform import Transform

_DYES_PER_PAIR = 2  # a pair is lost when either bleaches
_MIN_Z_SCORE = 2.0  # of the number of pairs over its Poisson expectation by chance
_SHUFFLE_LIMITS = (3, 30)  # the fewest and most randomizations
_SHUFFLED_SPOTS = 600_000  # in all randomizations, within those limits
_WIDER_SHUFFLE_STRIDE = 8  # one in so many is also paired at a wider distance, for its check


def _pair_lifetimes(
    encounters: Encounters,
    timeline: Timeline,
    min_frames: int,
    frame_time: float,
    bleaching_time: float | None,
) -> Lifetimes | None:
    """Fit the pairs' dwell times, or return None unless pairs form and part during the movie.

    Every encounter counts, so one molecule may have many partners in turn. Where one dye blinks,
    the other's trajectory goes on, and joins the encounters before and after. Times are in seconds.
    """
    encounters = encounters.take(encounters.is_pair | (encounters.n_frames > 1))
    first, last = (
        timeline.valid_frame_indices(encounters.first_frame),
        timeline.valid_frame_indices(encounters.last_frame),
    )
    paired = encounters.is_pair
    visits = Visits.of(timeline, (first, last), _previous(encounters, first, last), paired)
    chosen = np.bincount(visits.owner, paired) > 0
    if not visits.come_and_go(chosen, expected=bleaching_time is not None):
        return None
    bleaching_rate = _DYES_PER_PAIR / (bleaching_time or np.inf)
    return measure_lifetimes(visits, chosen, min_frames, frame_time, bleaching_rate)


def _previous(encounters: Encounters, first: IntArray, last: IntArray) -> IntArray:
    """For each encounter, the latest that ended shortly before and shares a trajectory, or -1."""
    previous, gaps = np.full(len(first), -1), np.full(len(first), MAX_BLINK_FRAMES + 1)
    for owners in encounters.left, encounters.right:
        order = np.lexsort((first, owners))
        earlier, later = order[:-1], order[1:]
        gap = first[later] - last[earlier] - 1
        nearer = (owners[earlier] == owners[later]) & (gap >= 0) & (gap < gaps[later])
        previous[later[nearer]], gaps[later[nearer]] = earlier[nearer], gap[nearer]
    return previous


@dataclass(frozen=True, eq=False, kw_only=True)
class Pairs(Result):
    """The result of colocalization. docs/methods/two-colours.md describes the fields."""

    STEP = "colocalization"

    n_pairs: int
    n_pairs_by_chance: float
    colocalized_share_left: Estimate | None
    chance_share_left: float | None
    colocalized_share_right: Estimate | None
    chance_share_right: float | None
    n_pairable_left: int | None = None  # the trajectories of which the shares are
    n_pairable_right: int | None = None
    median_dwell_s: float | None
    pair_dwell_time_s: Estimate | None = None
    pair_dwell_is_lower_bound: bool | None = None
    registration: dict[str, Any] | None
    colocalized_trajectories: pd.DataFrame
    registration_residuals: pd.DataFrame | None = None
    pair_survival: pd.DataFrame | None = None

    @property
    def transform(self) -> Transform | None:
        """The registration that was used, if any."""
        return Transform.from_json(self.registration) if self.registration else None


@step(
    "postprocess",
    keys=(*UNITS, "checks"),
    when=lambda s: s.colocalization.colocalize or s.colocalization.fret,
)
def pair_channels(
    corrected: Both[CorrectedMovie],
    molecules: Both[ChannelMolecules],
    counts: Both[Counts | None],
    alignment: Alignment,
    settings: ColocalizationSettings,
    residence: ResidenceSettings,
    all_settings: Settings,
) -> Pairs:
    """Colocalize the two channels' molecules, and give each pair its stoichiometries."""
    left, right = (
        replace(own.tracked, foci=foci and foci.stoichiometry_data)
        for own, foci in zip(molecules, counts, strict=True)
    )
    timeline = Timeline.of_movie(left.tracks["frame"].to_numpy(), corrected.left)
    return colocalize(
        left,
        right,
        settings,
        alignment=alignment,
        timeline=timeline,
        bleaching_time=residence.bleaching_time,
        checks=all_settings.general.checks,
    )


def colocalize(
    left: ChannelTracks,
    right: ChannelTracks,
    settings: ColocalizationSettings,
    *,
    alignment: Alignment | None = None,
    timeline: Timeline | None = None,
    bleaching_time: float | None = None,
    checks: bool = True,
) -> Pairs:
    """Pair the trajectories of two channels, and estimate how many pairs chance would give.

    Parameters
    ----------
    left, right : ChannelTracks
        Each in its own pixels.
    settings : ColocalizationSettings
    alignment : Alignment, optional
        By default the channels are registered on these trajectories.
    timeline : Timeline, optional
        The frames that hold data. By default it is inferred from the left trajectories.
    bleaching_time : float, optional
        Of one dye, s. Without it, the dwell time is a lower bound.
    checks : bool
        Whether to check the colocalized shares.
    """
    progress = left.source.progress
    left_points, right_points = synchronous_points(left, right, settings)
    timeline = timeline or Timeline.covering(left_points.frame)
    tables = tables_to_register((left, right), (left_points, right_points))
    alignment = alignment or register([tables], settings, None, progress)
    transform, notes = alignment.transform, list(alignment.notes)
    residuals = transform and registration_residuals(tables[0], tables[1], transform, progress)
    if transform is not None:
        right_points = replace(right_points, xy=transform.to_left(right_points.xy))
    index = SpotIndex(left_points.frame, left_points.xy)
    encounters = find_encounters(left_points, index, right_points, settings)
    pairs = assign_partners(encounters, settings)

    wider = with_wider_distance(settings)

    def n_pairs(points: TrackPoints, rule: ColocalizationSettings) -> int:
        return len(assign_partners(find_encounters(left_points, index, points, rule), rule))

    def by_chance_in(shuffle: int) -> tuple[int, int | None]:
        """The pairs of one randomization, and in some of them the gain at the wider distance."""
        count = n_pairs(moved[shuffle], settings)
        is_widened = checks and shuffle % _WIDER_SHUFFLE_STRIDE == 0
        return count, n_pairs(moved[shuffle], wider) - count if is_widened else None

    rng, n_spots = np.random.default_rng(0), len(right_points.frame)
    shuffles = range(
        int(np.clip(_SHUFFLED_SPOTS // (n_spots + 1), *_SHUFFLE_LIMITS)) if n_spots else 0
    )
    moved = [randomize_positions(right_points, left.source.mask, rng) for _ in shuffles]
    stage, threads = "Comparing with chance", left.source.threads
    found = list(
        map_on_threads(by_chance_in, shuffles, stage=stage, threads=threads, progress=progress)
    )
    chance, chance_gains = [n for n, _ in found], [gain for _, gain in found if gain is not None]
    expected = float(np.mean(chance or [0]))
    long_left, long_right = (
        np.count_nonzero(spots.lengths >= settings.colocalize_n_frames) or np.nan
        for spots in (left_points, right_points)
    )
    gained = None
    if chance_gains:
        n_long, gain = np.array([long_left, long_right]), n_pairs(right_points, wider) - len(pairs)
        # Only trajectories that have no partner yet can gain one by chance.
        free = float(np.prod((n_long - len(pairs)) / np.maximum(n_long - expected, 1)))
        by_chance = free * float(np.mean(chance_gains))
        variance = max(gain, by_chance, 1) + free * max(by_chance, 0) / len(chance_gains)
        gained = gain - by_chance, np.sqrt(variance)
    shares, checked = colocalized_shares(
        (left_points, right_points), (pairs.left, pairs.right), settings.colocalize_n_frames, gained
    )
    table = _pair_table(pairs, (left, right), (left_points, right_points), timeline.interval)
    dwell = None
    if 0 < len(pairs) <= expected + _MIN_Z_SCORE * np.sqrt(expected + 1 / 4):
        text = (
            f"The {len(pairs)} pairs are no more than chance gives ({expected:.1f}), so they do "
            "not show binding."
        )
        notes.insert(
            0, Note("pairs_by_chance", text, warning=True, bears_on=(*COLOCALIZATION, *FRET))
        )
    elif len(pairs):
        min_frames, frame_time = settings.colocalize_n_frames, left.source.calibration.frame_time
        dwell = _pair_lifetimes(encounters, timeline, min_frames, frame_time, bleaching_time)
        notes += dwell.notes("pairs' dwell time", bleaching_time) if dwell else ()
    return Pairs(
        n_pairs=len(pairs),
        n_pairs_by_chance=expected,
        colocalized_share_left=shares[0],
        chance_share_left=expected / long_left,
        colocalized_share_right=shares[1],
        chance_share_right=expected / long_right,
        n_pairable_left=int(np.nan_to_num(long_left)),
        n_pairable_right=int(np.nan_to_num(long_right)),
        median_dwell_s=table["dwell_s"].median() if len(table) else None,
        pair_dwell_time_s=dwell.mean if dwell else None,
        pair_dwell_is_lower_bound=bleaching_time is None if dwell else None,
        pair_survival=dwell.survival if dwell else None,
        registration=transform.to_json() if transform else None,
        colocalized_trajectories=table,
        registration_residuals=residuals,
        notes=tuple(notes),
    ).with_checks(*checked)


def _pair_table(
    pairs: Encounters,
    channels: tuple[ChannelTracks, ChannelTracks],
    spots: tuple[TrackPoints, TrackPoints],
    interval: int,
) -> pd.DataFrame:
    """The table ``colocalized_trajectories``. Samples are `interval` frames apart."""
    calibration = channels[0].source.calibration
    ids = spots[0].ids[pairs.left], spots[1].ids[pairs.right]
    table = pd.DataFrame(
        {
            "Left_traj": ids[0],
            "Right_traj": ids[1],
            "n_frames": pairs.n_frames,
            "first_frame": pairs.first_frame,
            "last_frame": pairs.last_frame,
            "dwell_s": pairs.n_frames * interval * calibration.frame_time,
            "distance_nm": 1000 * calibration.pixel_size * np.sqrt(pairs.squared_distance),
            "overlap": pairs.overlap,
        }
    )
    for side, channel, own in zip(("left", "right"), channels, ids, strict=True):
        table[f"stoichiometry_{side}"] = np.nan
        if channel.foci is not None:
            counts = channel.foci.set_index("trajectory")["stoichiometry"]
            table[f"stoichiometry_{side}"] = counts.reindex(own).to_numpy(float)
    return table
