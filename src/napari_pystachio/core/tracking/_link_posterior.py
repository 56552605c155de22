"""Posterior probabilities of candidate links, by loopy belief propagation.

Each link is absent or in one motion state. Each spot is a factor that allows at most one link in
and one out, and weights their two states by a transition matrix. For an isolated molecule this is
the forward-backward algorithm. See Chertkov et al. (2010, PNAS 107, 7663) and Williams and Lau
(arXiv:1209.6299) for belief propagation in matching and data association.
"""

from typing import NamedTuple

import numpy as np

from ..base import BoolArray, FloatArray, IntArray
from ..native import kernel
from ._candidate_links import TINY, CandidateLinks
from ._linkable_spots import ComplexArray

_MAX_MAHALANOBIS_SQUARED = 40.0  # a larger change of velocity has negligible weight


class LinkPosterior(NamedTuple):
    """The factor graph of spots and links, with its messages.

    Attributes
    ----------
    first_out, first_in : (n_spots + 1,) int
        Offsets of each spot's outgoing links, and of its incoming ones in `arriving`.
    arriving : (n_links,) int
        The links, sorted by their later spot.
    velocity : (n_links,) complex
        In px per frame.
    past, future : (n_states, n_links) float
        The weight of the link with all that precedes it, and that of all that follows it.
    forward, backward : (n_states, n_links) float
        The messages: `past` and `future` over the weight of that spot's other choices.
    ending, starting : (n_spots,) float
        The weight of having no link out, and no link in.
    """

    first_out: IntArray
    first_in: IntArray
    arriving: IntArray
    velocity: ComplexArray
    past: FloatArray
    future: FloatArray
    forward: FloatArray
    backward: FloatArray
    ending: FloatArray
    starting: FloatArray

    @classmethod
    def of(cls, links: CandidateLinks, rows: IntArray, n_states: int) -> "LinkPosterior":
        """Build the graph. `rows` must be sorted, and include both spots of every link."""
        bounds, arriving = (
            np.append(rows, rows[-1] + 1) - rows[0],
            links.later.argsort(kind="stable"),
        )
        first_out, first_in = (
            np.bincount(ends + 1 - rows[0], minlength=bounds[-1] + 1).cumsum()[bounds]
            for ends in (links.earlier, links.later)
        )
        past, future, forward, backward = np.zeros((4, n_states, len(arriving)))
        return cls(
            first_out,
            first_in,
            arriving,
            links.step / links.duration,
            past,
            future,
            forward,
            backward,
            np.ones(len(rows)),
            np.ones(len(rows)),
        )

    def probabilities(self) -> FloatArray:
        """Return the (n_states, n_links) probability that a link is made and is in each state."""
        odds = self.forward * self.backward
        return odds / (1 + odds.sum(axis=0))

    def log_odds(self) -> FloatArray:
        """Return each link's log odds against one trajectory ending there and another starting."""
        alone = np.repeat(self.ending, np.diff(self.first_out))
        alone[self.arriving] *= np.repeat(self.starting, np.diff(self.first_in))
        joined = np.einsum("kl,kl->l", self.past, self.future)
        return np.log(np.maximum(joined / alone, np.finfo(float).tiny))


@kernel
def propagate_beliefs(
    posterior: LinkPosterior,
    step_density: FloatArray,
    persistence: FloatArray,
    transitions: FloatArray,
    scatter: FloatArray,
    is_counted: BoolArray,
    sweeps: int,
) -> tuple[FloatArray, FloatArray]:
    """Update the messages in place, from the first spot to the last and back.

    Parameters
    ----------
    posterior : LinkPosterior
    step_density : (n_states, n_links) float
        The density of each step in each state, per px², whatever the step before.
    persistence : (n_links,) float
        The weight of a directed step (the last state) that exactly repeats the velocity before.
    transitions : (n_states + 1, n_states + 1) float
        From the incoming state (row) to the outgoing (column), with "no link" last.
    scatter : (2,) float
        The variance of a repeated velocity along and across the path; 0 with no directed state.
    is_counted : (n_spots,) bool
        The spots that contribute to the expectations.
    sweeps : int
        How often to go there and back.

    Returns
    -------
    counts : (n_states + 1, n_states + 1) float
        The expected number of each transition.
    repeat_statistics : (3,) float
        The expected number of repeats, and their summed squared errors along and across.
    """
    first_out, first_in, arriving, velocity, past, future, forward, backward = posterior[:8]
    n_spots, no_link = len(is_counted), len(step_density)
    counts, repeat_statistics = np.zeros((no_link + 1, no_link + 1)), np.zeros((1, 3))
    sums = np.zeros((2, no_link + 1))  # the weight of each incoming state, and of each outgoing
    sums[0, no_link] = sums[1, no_link] = 1.0
    for leg in range(2 * sweeps):
        # A message that is sent against the direction of travel would be replaced before it is
        # read, except on the last leg.
        is_last = leg == 2 * sweeps - 1
        sends_back, sends_on = leg % 2 == 1, leg % 2 == 0 or is_last
        for visit in range(n_spots):
            spot = n_spots - 1 - visit if sends_back else visit
            outs = range(first_out[spot], first_out[spot + 1])
            ins = range(first_in[spot], first_in[spot + 1])
            for k in range(no_link):
                sums[0, k] = sums[1, k] = 0.0
            for index in ins:
                for k in range(no_link):
                    sums[0, k] += forward[k, arriving[index]]
            for out in outs:
                for k in range(no_link):
                    sums[1, k] += step_density[k, out] * backward[k, out]
            ending = starting = total = 0.0
            for k in range(no_link + 1):
                before = after = 0.0
                for other in range(no_link + 1):
                    before += sums[0, other] * transitions[other, k]
                    after += transitions[k, other] * sums[1, other]
                total += before * sums[1, k]
                if k == no_link:
                    ending, starting = before, after
                else:
                    for out in outs:
                        past[k, out] = before * step_density[k, out]
                    for index in ins:
                        future[k, arriving[index]] = after

            repeats = along = across = 0.0
            if scatter[0] > 0:
                for index in ins:
                    link = arriving[index]
                    x, y = velocity[link].real, velocity[link].imag
                    square = x * x + y * y + TINY
                    for out in outs:
                        dx, dy = velocity[out].real - x, velocity[out].imag - y
                        aside = (dx * y - dy * x) ** 2 / square
                        ahead = dx * dx + dy * dy - aside
                        distance = ahead / scatter[0] + aside / scatter[1]
                        if distance < _MAX_MAHALANOBIS_SQUARED:
                            weight = persistence[out] * np.exp(-distance / 2)
                            past[-1, out] += weight * forward[-1, link]
                            future[-1, link] += weight * backward[-1, out]
                            weight *= forward[-1, link] * backward[-1, out]
                            repeats += weight
                            along += weight * ahead
                            across += weight * aside
            total += repeats

            if sends_on:
                for out in outs:
                    rest = total
                    for k in range(no_link):
                        rest -= past[k, out] * backward[k, out]
                    scale = 1 / max(rest, ending)
                    for k in range(no_link):
                        forward[k, out] = past[k, out] * scale
            if sends_back:
                for index in ins:
                    link, rest = arriving[index], total
                    for k in range(no_link):
                        rest -= forward[k, link] * future[k, link]
                    scale = 1 / max(rest, starting)
                    for k in range(no_link):
                        backward[k, link] = future[k, link] * scale
            posterior.ending[spot], posterior.starting[spot] = ending, starting

            if is_last and is_counted[spot]:
                scale = 1 / total
                for k in range(no_link + 1):
                    for other in range(no_link + 1):
                        counts[k, other] += (
                            sums[0, k] * transitions[k, other] * sums[1, other] * scale
                        )
                repeat_statistics[0, 0] += repeats * scale
                repeat_statistics[0, 1] += along * scale
                repeat_statistics[0, 2] += across * scale
    return counts, repeat_statistics[0]
