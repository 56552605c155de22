"""The choice of links: between adjacent frames first, and then across ever longer gaps.

Each stage is a linear assignment problem. Between adjacent frames the gain is a link's posterior
log odds if there is a motion model. Otherwise, and across gaps, it is 1 - (distance / radius)².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ..base import FloatArray, IntArray, Progress, map_brief_tasks
from ..native import kernel
from ._assignment import solve_assignment
from ._candidate_links import (
    DIFFUSIVE,
    DIRECTED,
    RADIUS_IN_SIGMAS,
    STATIONARY,
    CandidateLinks,
    links_within_radius,
)
from ._link_posterior import LinkPosterior
from ._linkable_spots import ComplexArray, LinkableSpots
from ._motion_model import DirectedMotion, LinkEvidence, MotionMixture

_BLOCK_SPOTS = 8000  # linked at a time, so that their arrays stay in the processor's cache
_MIN_BLOCK_FRAMES = 32  # so that the context adds little, unless that makes a block too large
_MAX_BLOCK_SPOTS = 60_000  # which bounds the memory
_BLOCKS_PER_REPORT = 4  # on each thread
_CONTEXT_FRAMES = 4  # included on either side of a block, to avoid edge effects
_SWEEPS = 2  # of belief propagation; the second resolves competing links


@dataclass(frozen=True, eq=False)
class LinkChains:
    """The links made so far, as a predecessor for each spot.

    Attributes
    ----------
    previous : (n_spots,) int
        The row of the preceding spot, or -1.
    velocities : (2, n_spots) complex, optional
        Those of the links into and out of each spot in px per frame; NaN unless directed.
    """

    previous: IntArray
    velocities: ComplexArray | None = None

    @classmethod
    def unlinked(cls, count: int, *, directed: bool = False) -> "LinkChains":
        """Start `count` spots with no links, and with space for velocities if `directed`."""
        return cls(np.full(count, -1), np.full((2, count), np.nan, complex) if directed else None)

    def loose_ends(self) -> tuple[IntArray, IntArray]:
        """The rows with no link out, and those with no link in."""
        followed = np.zeros(len(self.previous) + 1, bool)
        followed[self.previous] = True
        return np.flatnonzero(~followed[:-1]), np.flatnonzero(self.previous < 0)


def chain_heads(previous: IntArray) -> IntArray:
    """Return the first row of each row's chain; see `chain_positions`."""
    return chain_positions(previous)[0]


def chain_positions(previous: IntArray) -> IntArray:
    """Follow chains, given each row's predecessor: an earlier row, or -1 for none.

    Returns
    -------
    (2, n_rows) int
        The first row of each row's chain, and the number of links from there.
    """
    positions = np.zeros((2, len(previous)), np.int64)
    _follow_chains(np.ascontiguousarray(previous, np.int64), positions)
    return positions


@kernel
def _follow_chains(previous: IntArray, positions: IntArray) -> None:
    for row in range(len(previous)):
        positions[0, row] = row
        if previous[row] >= 0:
            positions[0, row] = positions[0, previous[row]]
            positions[1, row] = positions[1, previous[row]] + 1


def link_stationary(
    spots: LinkableSpots, radius: float, max_gap: int, progress: Progress
) -> IntArray:
    """Link spots that stay within `radius` px, across up to `max_gap` missing valid frames.

    Returns
    -------
    (n_spots,) int
        The row of each spot's predecessor, or -1.
    """
    chains, choose = LinkChains.unlinked(spots.size), partial(assign_by_distance, spots, radius)
    for lag in range(1, max_gap + 2):
        close_gaps(spots, chains, lag, radius, STATIONARY, choose, progress)
    return chains.previous


def link_adjacent_frames(
    spots: LinkableSpots, motion: MotionMixture, progress: Progress, threads: int
) -> LinkChains:
    """Link consecutive valid frames, maximising the total posterior log odds under `motion`."""
    chains = LinkChains.unlinked(spots.size, directed=motion.directed is not None)
    exponent = DIRECTED if motion.directed else DIFFUSIVE

    def link(first: int, stop: int) -> None:
        rows = spots.rows_of(first - _CONTEXT_FRAMES, stop + 1 + _CONTEXT_FRAMES)
        links = links_within_radius(spots, rows, rows, 1, motion.radius, exponent)
        posterior = LinkPosterior.of(links, rows, len(motion.weights))
        evidence = LinkEvidence.of(spots, links, motion.features)
        motion.e_step(evidence, posterior, np.zeros(len(rows), bool), _SWEEPS)
        frame_indices = spots.valid_frame_index[links.earlier]
        log_odds = np.where(
            (frame_indices >= first) & (frame_indices < stop), posterior.log_odds(), 0
        )
        chosen = solve_assignment(links.earlier, links.later, log_odds)
        chains.previous[links.later[chosen]] = links.earlier[chosen]
        if chains.velocities is not None:
            probabilities = posterior.probabilities()[:, chosen]
            chosen = chosen[2 * probabilities[-1] > probabilities.sum(axis=0)]
            for side, ends in zip(chains.velocities, (links.later, links.earlier), strict=True):
                side[ends[chosen]] = posterior.velocity[chosen]

    _for_each_block(link, spots.valid_frame_index, progress, threads)
    return chains


def close_gaps(
    spots: LinkableSpots,
    chains: LinkChains,
    lag: int,
    radius: float,
    exponent: float,
    choose: Callable[[CandidateLinks], IntArray],
    progress: Progress,
    threads: int = 1,
) -> None:
    """Link the ends of `chains` to the starts `lag` valid frames later, in place.

    `choose` returns the indices of the links to make among those from `links_within_radius`.
    """
    ends, starts = chains.loose_ends()
    end_frames, start_frames = spots.valid_frame_index[ends], spots.valid_frame_index[starts]

    def link(first: int, stop: int) -> None:
        earlier = ends[slice(*end_frames.searchsorted((first, stop)))]
        later = starts[slice(*start_frames.searchsorted((first + lag, stop + lag)))]
        links = links_within_radius(spots, earlier, later, lag, radius, exponent)
        chosen = choose(links)
        chains.previous[links.later[chosen]] = links.earlier[chosen]

    _for_each_block(link, end_frames, progress, threads)


def assign_by_distance(spots: LinkableSpots, radius: float, links: CandidateLinks) -> IntArray:
    """Choose the links of least total squared length, where no link costs `radius` (px) squared."""
    return solve_assignment(links.earlier, links.later, _distance_gain(spots, radius, links))


def assign_by_prediction(
    spots: LinkableSpots,
    radius: float,
    directed: DirectedMotion,
    velocities: ComplexArray,
    links: CandidateLinks,
) -> IntArray:
    """Choose links by how well the (2, n_spots) `velocities` on either side predict them.

    A link with no directed motion at either end is scored as in `assign_by_distance`.
    """
    sides = np.array([velocities[0, links.earlier], velocities[1, links.later]])
    squared_errors = abs(sides - links.step / links.duration) ** 2
    predicted = 1 - np.fmax(*squared_errors) / (RADIUS_IN_SIGMAS**2 * np.mean(directed.scatter))
    diffusive = np.isnan(predicted)
    return solve_assignment(
        links.earlier,
        links.later,
        np.where(diffusive, _distance_gain(spots, radius, links), predicted),
    )


def _distance_gain(spots: LinkableSpots, radius: float, links: CandidateLinks) -> FloatArray:
    """Return 1 for a step of zero length and 0 at the radius. An imprecise z counts for less."""
    squared_radius = radius**2 * np.maximum(links.duration, 1)
    gain = 1 - links.squared_lengths / squared_radius
    if spots.z is not None and spots.z_variance is not None:
        squared_dz, error_variances = links.squared_dz(spots.z, spots.z_variance)
        gain -= squared_dz / (squared_radius + RADIUS_IN_SIGMAS**2 * error_variances)
    return gain


def _for_each_block(
    work: Callable[[int, int], None], frame_indices: IntArray, progress: Progress, threads: int = 1
) -> None:
    """Call ``work(first, stop)`` for ranges of these sorted valid frame indices."""
    if not len(frame_indices):
        return
    count, stop = len(frame_indices), int(frame_indices[-1]) + 1
    per_frame = count / (stop - frame_indices[0])
    size = min(max(_BLOCK_SPOTS, _MIN_BLOCK_FRAMES * per_frame), _MAX_BLOCK_SPOTS)
    n_blocks = math.ceil(count / size)
    cuts = sorted({*frame_indices[np.arange(n_blocks) * count // n_blocks].tolist(), stop})
    blocks = list(pairwise(cuts))
    batch = _BLOCKS_PER_REPORT * threads
    for done in range(0, len(blocks), batch):
        progress.update("Linking", done, len(blocks))
        map_brief_tasks(lambda block: work(*block), blocks[done : done + batch], threads)
