"""Hidden Markov models: the forward-backward algorithm, and continuous-time rate matrices.

A model is given by its transition weights, for hidden states s and observations y::

    weights[t, i, j] = P(s[t] = j, y[t] | s[t - 1] = i)

An observation may thus depend on both states. In the first row of a sequence the weights do not
depend on i, so any number of sequences can be concatenated into one chain.

A rate matrix Q holds the rate from the row's state to the column's, and its rows sum to 0. The
transition probabilities over a time t are expm(Q t).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..base import BoolArray, FloatArray, IntArray
from ..native import kernel

_TINY = 1e-300

# The series of expm is exact to rounding after so many terms, if no rate times time exceeds this.
_TAYLOR_TERMS, _MAX_SCALED_RATE = 9, 1 / 16


@dataclass(frozen=True, eq=False)
class StatePosterior:
    """The result of the forward-backward algorithm.

    Attributes
    ----------
    log_likelihoods : (n_rows,) float
        The log-likelihood of each row, given the earlier ones.
    pairs : (n_rows, n_states, n_states) float
        The posterior probability of state i in the previous row and state j in this one.
    """

    log_likelihoods: FloatArray
    pairs: FloatArray

    @property
    def states(self) -> FloatArray:
        """(n_rows, n_states) the posterior probability of each state."""
        return np.einsum("tij->tj", self.pairs)  # several times as fast as a sum


def transition_weights(
    start: FloatArray, transitions: FloatArray, emissions: FloatArray, first: BoolArray
) -> FloatArray:
    """Build the weights of a standard HMM, whose emissions depend on the current state alone.

    Parameters
    ----------
    start : (n_states,) float
        The initial probabilities.
    transitions : (n_states, n_states) float
        The transition probabilities from row to column.
    emissions : (n_rows, n_states) float
        The likelihood of each observation in each state.
    first : (n_rows,) bool
        The rows that begin a sequence.

    Returns
    -------
    (n_rows, n_states, n_states) float
    """
    weights = np.einsum("ij,tj->tij", transitions, emissions)
    weights[first] = (start * emissions[first])[:, None]
    return weights


def forward_backward(weights: FloatArray) -> StatePosterior:
    """Run the scaled forward-backward algorithm on (n_rows, n_states, n_states) `weights`."""
    rows, states, _ = weights.shape
    pairs, normalizers = np.array(weights, float, order="C"), np.empty(rows)
    _forward_backward_in_place(pairs, normalizers, np.full(states, 1 / states), np.empty(states))
    return StatePosterior(np.log(normalizers), pairs)


@kernel
def _forward_backward_in_place(
    pairs: FloatArray, normalizers: FloatArray, state_probability: FloatArray, joint: FloatArray
) -> None:
    """Overwrite the weights in `pairs` with posteriors, and fill in each row's likelihood."""
    rows, states, _ = pairs.shape
    for t in range(rows):
        total = 0.0
        for j in range(states):
            joint[j] = 0.0
            for i in range(states):
                pairs[t, i, j] *= state_probability[i]
                joint[j] += pairs[t, i, j]
            total += joint[j]
        normalizers[t] = total
        for j in range(states):
            state_probability[j] = joint[j] / total
    for t in range(rows - 1, -1, -1):
        for j in range(states):
            total = 0.0
            for i in range(states):
                total += pairs[t, i, j]
            # The reciprocal of a denormal sum would overflow.
            scale = state_probability[j] / total if total > _TINY else 0.0
            for i in range(states):
                pairs[t, i, j] *= scale
        for i in range(states):
            state_probability[i] = 0.0
            for j in range(states):
                state_probability[i] += pairs[t, i, j]


def sample_chain(
    start: FloatArray, transitions: FloatArray, first: BoolArray, rng: np.random.Generator
) -> IntArray:
    """Draw the (n_rows,) states of a Markov chain. The arguments are as in `transition_weights`."""
    cumulative = np.vstack([transitions, start]).cumsum(axis=1)
    states = np.empty(len(first), np.int64)
    _walk_chain(cumulative / cumulative[:, -1:], first, rng.random(len(first)), states)
    return states


@kernel
def _walk_chain(
    cumulative: FloatArray, first: BoolArray, uniform: FloatArray, states: IntArray
) -> None:
    for t in range(len(states)):
        row, state = len(cumulative) - 1 if first[t] else states[t - 1], 0
        while uniform[t] >= cumulative[row, state]:
            state += 1
        states[t] = state


def rate_matrix(rates: FloatArray, states: int) -> FloatArray:
    """Assemble rate matrices from their off-diagonal entries.

    Parameters
    ----------
    rates : (..., n_states * (n_states - 1)) float
        In row-major order.
    states : int
        The number of states.

    Returns
    -------
    (..., n_states, n_states) float
    """
    matrix = np.zeros((*rates.shape[:-1], states, states))
    matrix[..., ~np.eye(states, dtype=bool)] = rates
    return matrix - np.eye(states) * matrix.sum(axis=-1, keepdims=True)


def transition_matrix(rates: FloatArray, times: FloatArray) -> FloatArray:
    """The transition probabilities expm(Q t), which allow for any number of jumps.

    Parameters
    ----------
    rates : (..., n_states, n_states) float
        The rate matrices Q.
    times : (n_times,) float
        In the reciprocal of the rates' unit.

    Returns
    -------
    (..., n_times, n_states, n_states) float
    """
    # Scaling and squaring, on all matrices at once: SciPy's takes them one at a time in Python.
    exponents = rates[..., None, :, :] * times[:, None, None]
    n_squarings = max(math.frexp(np.abs(exponents).max(initial=0) / _MAX_SCALED_RATE)[1], 0)
    scaled, identity = exponents / 2.0**n_squarings, np.eye(rates.shape[-1])
    change = scaled / _TAYLOR_TERMS  # expm less the identity, so that slow rates keep their digits
    for order in range(_TAYLOR_TERMS - 1, 0, -1):
        change = (scaled + scaled @ change) / order
    for _ in range(n_squarings):
        change = 2 * change + change @ change
    return np.maximum(identity + change, 0)


def rates_from_transitions(transitions: FloatArray, time: float) -> FloatArray:
    """The rate matrices logm(P) / t, with negative rates set to 0.

    Parameters
    ----------
    transitions : (..., n_states, n_states) float
        The transition probabilities P over `time`.
    time : float

    Returns
    -------
    (..., n_states, n_states) float
        Per unit of `time`. NaN where P has a real eigenvalue of 0 or less, which means that the
        states mix too fast to be resolved.
    """
    states = transitions.shape[-1]
    eigenvalues, eigenvectors = np.linalg.eig(transitions)
    no_logarithm = (np.isreal(eigenvalues) & (eigenvalues.real <= 0)).any(axis=-1, keepdims=True)
    logs = np.log(np.where(no_logarithm, 1, eigenvalues))
    rates = ((eigenvectors * logs[..., None, :]) @ np.linalg.pinv(eigenvectors)).real / time
    rates = np.maximum(rates[..., ~np.eye(states, dtype=bool)], 0)
    return rate_matrix(np.where(no_logarithm, np.nan, rates), states)


def lump_states(rates: FloatArray, occupancy: FloatArray, members: npt.NDArray[Any]) -> FloatArray:
    """The rate matrix between groups of states, each weighted by its occupancy.

    Parameters
    ----------
    rates : (n_states, n_states) float
    occupancy : (n_states,) float
    members : (n_groups, n_states)
        1 where the state belongs to the group, and 0 elsewhere.

    Returns
    -------
    (n_groups, n_groups) float
    """
    weights = members * occupancy
    return weights @ rates @ members.T / weights.sum(axis=1, keepdims=True)
