"""The forward-backward algorithm for long sequences whose observations depend on the transition.

Each row's observation y comes from one of a few components, with densities f. The model is::

    P(s[t] = j, y[t] | s[t - 1] = i) = Σ_c weights[i, j, c] f_c(y[t])

Unlike `forward_backward`, this never holds a matrix for each row. It returns how often each term
(i, j, c) is expected to have occurred, from which follow both EM and the likelihood's gradient.
"""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from ..base import BoolArray, FloatArray, IntArray
from ..native import SIMD_WIDTH, kernel, load, padded_zeros, store


@dataclass(frozen=True, eq=False)
class MixturePosterior:
    """The result of `mixture_forward_backward`.

    Attributes
    ----------
    log_likelihood : float
    terms : tuple of three (n_terms,) int
        The indices i, j and c of the weights that are not zero.
    counts : (n_series, n_terms) float
        The expected number of rows that each term explains, in each series.
    starts : (n_series, n_states) float
        The expected number of sequences that start from each state.
    states : (n_rows, n_states) float
        The posterior probability of each state, at the end of the row.
    components : (n_rows, n_components) float32
        That of each component.
    """

    log_likelihood: float
    terms: tuple[IntArray, ...]
    counts: FloatArray
    starts: FloatArray
    states: FloatArray
    components: npt.NDArray[np.float32]

    @property
    def transitions(self) -> FloatArray:
        """(n_states, n_states) the expected number of rows that lead from one state to another."""
        totals = np.zeros(2 * self.states.shape[1:])
        np.add.at(totals, self.terms[:2], self.counts.sum(axis=0))
        return totals


def mixture_forward_backward(
    start: FloatArray,
    weights: FloatArray,
    densities: npt.NDArray[np.float32],
    first: BoolArray,
    offsets: IntArray,
) -> MixturePosterior:
    """Run the scaled forward-backward algorithm.

    Parameters
    ----------
    start : (n_states,) float
        The probability of each state just before a sequence's first row.
    weights : (n_states, n_states, n_components) float
        They sum to 1 over the last two axes.
    densities : (n_rows, n_components) float32
        Positive.
    first : (n_rows,) bool
        The rows that begin a sequence. They include the first of each series.
    offsets : (n_series + 1,) int
        As in `Ragged`. Counts are summed within each series.
    """
    terms = np.nonzero(weights)
    n_series, n_states, n_terms = len(offsets) - 1, len(start), len(terms[0])
    begins = np.flatnonzero(first)
    lengths = np.diff(begins, append=len(first))
    series = np.searchsorted(offsets, begins, "right") - 1
    sequences = np.array([begins, lengths, series])[:, np.argsort(-lengths, kind="stable")]
    start, indices, values = np.array(start, float), np.array(terms, np.uint32), weights[terms]
    order = np.argsort(terms[1], kind="stable")
    indices_by_target, values_by_target = indices.take(order, axis=1), values[order]
    states, scales = np.empty((len(first), n_states)), np.empty(len(first))
    components = np.empty_like(densities)
    counts, starts = np.zeros((n_series, n_terms)), np.zeros((n_series, n_states))
    by_state, by_component, by_term = (
        padded_zeros(*shape, 2 * SIMD_WIDTH).view(np.float64)  # for its alignment
        for shape in ((3, n_states), (2, weights.shape[2]), (n_terms,))
    )
    # Sequences of about one length advance together, each in a lane of the vectors.
    for at in range(0, len(begins), SIMD_WIDTH):
        group = sequences[:, at : at + SIMD_WIDTH].copy()
        shared = start, densities, group, by_state, by_component, states, scales
        _forward(indices_by_target, values_by_target, *shared)
        _backward(indices, values, *shared, by_term, components, counts, starts)
    return MixturePosterior(float(np.log(scales).sum()), terms, counts, starts, states, components)


@kernel
def _forward(
    terms: npt.NDArray[np.uint32],
    weights: FloatArray,
    start: FloatArray,
    densities: npt.NDArray[np.float32],
    sequences: IntArray,
    by_state: FloatArray,
    by_component: FloatArray,
    states: FloatArray,
    scales: FloatArray,
) -> None:
    """Fill `states` with P(s[t] | y[:t + 1]) and `scales` with P(y[t] | y[:t]), for some sequences.

    `sequences` holds their first rows, falling lengths and series. Each has a lane, which is the
    last axis of the scratch arrays `by_state` and `by_component`. Terms are sorted by target.
    """
    before, now, density, n = by_state[0], by_state[1], by_component[0], sequences.shape[1]
    for j in range(len(start)):
        for lane in range(SIMD_WIDTH):
            before[j, lane], now[j, lane] = start[j], 0.0
    zero = load(now, 0, 0)
    for t in range(sequences[1, 0]):
        while sequences[1, n - 1] <= t:
            n -= 1
        for lane in range(n):
            row = np.uint64(sequences[0, lane] + t)
            for c in range(len(density)):
                density[c, lane] = densities[row, c]
        part = total = zero
        for k in range(len(weights)):
            part += load(before, terms[0, k], 0) * weights[k] * load(density, terms[2, k], 0)
            if k + 1 == len(weights) or terms[1, k + 1] != terms[1, k]:
                store(part, now, terms[1, k], 0)
                part, total = zero, total + part
        store(total, by_state, 2, 0, 0)
        inverse = 1 / total
        for j in range(len(start)):
            store(load(now, j, 0) * inverse, before, j, 0)
        for lane in range(n):
            row = np.uint64(sequences[0, lane] + t)
            scales[row] = by_state[2, 0, lane]
            for j in range(len(start)):
                states[row, j] = before[j, lane]


@kernel
def _backward(
    terms: npt.NDArray[np.uint32],
    weights: FloatArray,
    start: FloatArray,
    densities: npt.NDArray[np.float32],
    sequences: IntArray,
    by_state: FloatArray,
    by_component: FloatArray,
    states: FloatArray,
    scales: FloatArray,
    by_term: FloatArray,
    components: npt.NDArray[np.float32],
    counts: FloatArray,
    starts: FloatArray,
) -> None:
    """Turn what `_forward` left in `states` into posteriors, and add up the expectations.

    Terms are sorted by source, and every state is the source of some.
    """
    before, later, beta = by_state[0], by_state[1], by_state[2]
    density, share, n = by_component[0], by_component[1], 0
    for lane in range(SIMD_WIDTH):
        share[0, lane] = 0.0
    zero = load(share, 0, 0)
    for t in range(sequences[1, 0] - 1, -1, -1):
        while n < sequences.shape[1] and sequences[1, n] > t:
            for j in range(len(start)):
                beta[j, n] = 1.0
            for k in range(len(weights)):
                by_term[k, n] = 0.0
            n += 1
        for lane in range(n):
            row = np.uint64(sequences[0, lane] + t)
            inverse = 1 / scales[row]
            for j in range(len(start)):
                states[row, j] *= beta[j, lane]
                later[j, lane] = beta[j, lane] * inverse
                before[j, lane] = states[row - np.uint64(1), j] if t else start[j]
            for c in range(len(density)):
                density[c, lane] = densities[row, c]
        for c in range(len(density)):
            store(zero, share, c, 0)
        part = zero
        for k in range(len(weights)):
            source, component = terms[0, k], terms[2, k]
            term = weights[k] * load(density, component, 0) * load(later, terms[1, k], 0)
            part, probability = part + term, term * load(before, source, 0)
            store(load(by_term, k, 0) + probability, by_term, k, 0)
            store(load(share, component, 0) + probability, share, component, 0)
            if k + 1 == len(weights) or terms[0, k + 1] != source:
                store(part, beta, source, 0)
                part = zero
        for lane in range(n):
            for c in range(len(density)):
                components[np.uint64(sequences[0, lane] + t), c] = share[c, lane]
    for lane in range(n):
        for k in range(len(weights)):
            counts[sequences[2, lane], k] += by_term[k, lane]
        for j in range(len(start)):
            starts[sequences[2, lane], j] += start[j] * beta[j, lane]
