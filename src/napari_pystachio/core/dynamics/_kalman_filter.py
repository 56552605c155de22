"""The switching Kalman filter that gives the diffusion HMM its likelihood.

`_diffusion_hmm` states the model. A molecule keeps its component from half a frame before a spot to
half a frame after. For each component, the filter carries a Gaussian estimate of the true minus the
measured position. The exact posterior is a mixture over all histories of components, so after each
spot the histories that end in the same component are merged by matching their moments.

Eight parameter sets are filtered at once, one in each SIMD lane. The filter starts afresh with each
track, so blocks of whole tracks run on separate threads.
"""

import numpy as np

from ..base import FloatArray, IntArray, map_brief_tasks
from ..native import (
    SIMD_WIDTH,
    float64x8,
    greater_mask,
    inner_kernel,
    kernel,
    load,
    minimum,
    store,
)
from ._step_series import DX, DY, FIRST, LOST, OBSERVED, SPAN, StepSeries

WRONG_LINK = -2  # the entry of `transitions` before FIRST: the density of a wrong link

# The quantities of a component: five inputs (see `kalman_filter`); the filtered probability, and
# the mean and variance of the true minus the measured position; and those four for the next spot.
_D, _EFFECTIVE_VARIANCE, _SCALED_VARIANCE, _P_END, _P_CORRECT = range(5)
_PROBABILITY, _X, _Y, _VARIANCE = range(5, 9)
_NEXT, _N_QUANTITIES = 4, 13  # how far on the next spot's lie, and how many there are in all

_MIN_LIKELIHOOD = 1e-100  # avoids division by zero
_MAX_EXPONENT = 250.0  # beyond which exp(-x) is in effect 0
_ROUNDING_EXPONENT = 38.0  # beyond which 1 - exp(-x) rounds to 1
_SQUARINGS = 10  # in `_exp_negative`


def kalman_filter(
    steps: StepSeries,
    components: FloatArray,
    transitions: FloatArray,
    excess: tuple[FloatArray, IntArray],
    retention: FloatArray,
    *,
    with_pairs: bool,
    threads: int = 1,
) -> FloatArray:
    """Run the filter over all rows, for each parameter set.

    Parameters
    ----------
    steps : StepSeries
    components : (5, n_sets, n_components) float
        D; the effective variance; the scaled variance, which times a spot's excess adds to it; the
        probability that a track ends; and the probability that a link is correct.
    transitions : (n_sets, n_entries, n_components, n_components) float
        The probability of surviving and of moving from the row's component to the column's.
    excess : (n_variants, n_rows) float, and (n_sets,) int
        The distinct values of `DiffusionHMM.variance_excess`, and the one that each set uses.
    retention : (n_sets, n_ages) float
        What the likelihood of each of a track's first rows is divided by.
    with_pairs : bool
        Which of two results to return.
    threads : int
        The results do not depend on it.

    Returns
    -------
    (n_sets, n_rows) or (n_sets, n_rows, n_components, n_components) float
        The log-likelihood of each row given the earlier rows. Or, `with_pairs`, the likelihood of
        each row and component given the previous component: the input of `forward_backward`.
    """
    (n_inputs, n_sets, n_components), n_rows = components.shape, len(steps.age)
    lanes = np.arange(-(-n_sets // SIMD_WIDTH) * SIMD_WIDTH) % n_sets
    state = np.zeros((n_components, _N_QUANTITIES, len(lanes)))
    state[:, :n_inputs] = components[:, lanes].transpose(2, 0, 1)
    state[:, _PROBABILITY] = 1 / n_components
    totals = np.empty((0 if with_pairs else n_sets, n_rows))
    pairs = np.empty((n_sets if with_pairs else 0, n_rows, n_components, n_components))
    inputs = (
        steps.values,
        steps.unique_spans[1],
        steps.age,
        steps.radius**2,
        np.ascontiguousarray(transitions[lanes].transpose(1, 2, 3, 0)),
        excess[0],
        (np.arange(len(excess[0]))[:, None] == excess[1][lanes]).astype(float),
        np.ascontiguousarray(1 / retention[lanes].T),
    )

    def filter_block(rows: tuple[int, int]) -> None:
        _filter(*inputs, *rows, state.copy(), np.empty(SIMD_WIDTH), totals, pairs)
        block = totals[:, rows[0] : rows[1]]
        np.log(block, out=block)

    map_brief_tasks(filter_block, steps.blocks, threads)
    return pairs if with_pairs else totals


@inner_kernel
def _exp_negative(x: float64x8) -> float64x8:
    """exp(−x) by a series and squaring. The relative error is 1e-9 up to x = 10."""
    y = minimum(x, _MAX_EXPONENT) * (1 / 2**_SQUARINGS)
    y = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y * (1 / 24))))
    for _ in range(_SQUARINGS):
        y *= y
    return y


@kernel
def _filter(
    values: FloatArray,
    entries: IntArray,
    ages: IntArray,
    squared_radius: float,
    transitions: FloatArray,
    excess: FloatArray,
    uses_excess: FloatArray,
    per_retention: FloatArray,
    first_row: int,
    stop_row: int,
    state: FloatArray,
    scratch: FloatArray,
    totals: FloatArray,
    pairs: FloatArray,
) -> None:
    """The kernel of `kalman_filter`: t is the row, i and j the components, and n the first lane.

    For each pair (i, j) it predicts the step, weighs a `correct` link against the `other` case (a
    wrong link, or an unobserved step), and adds the updated Gaussian to the moments of j.
    """
    for t in range(first_row, stop_row):
        span, step_x, step_y, entry = values[t, SPAN], values[t, DX], values[t, DY], entries[t]
        observed, lost = values[t, OBSERVED] * (entry != FIRST), values[t, LOST]
        entry += transitions.shape[0] * (entry < 0)
        fallback, fallback_weight = entry, 1.0
        if observed:
            fallback, fallback_weight = transitions.shape[0] + WRONG_LINK, 1 / span
        for n in range(0, state.shape[2], SIMD_WIDTH):
            total = spot_excess = zero = 0 * load(uses_excess, 0, n)
            for variant in range(len(excess)):
                spot_excess += load(uses_excess, variant, n) * excess[variant, t]
            for j in range(len(state)):
                spot_variance = (
                    load(state, j, _EFFECTIVE_VARIANCE, n)
                    + load(state, j, _SCALED_VARIANCE, n) * spot_excess
                )
                ending = 1 - lost + lost * load(state, j, _P_END, n)
                p_correct = observed / (2 * np.pi) * load(state, j, _P_CORRECT, n)
                mass = sum_x = sum_y = sum_squares = zero
                for i in range(len(state)):
                    x, y = load(state, i, _X, n), load(state, i, _Y, n)
                    motion = span * (load(state, i, _D, n) + load(state, j, _D, n))
                    variance = load(state, i, _VARIANCE, n) + motion + spot_variance
                    dx, dy, inverse = step_x - x, step_y - y, 1 / variance
                    half_chi2, gain = (dx * dx + dy * dy) / 2 * inverse, spot_variance * inverse
                    prior = load(transitions, entry, i, j, n) * p_correct * inverse
                    mean_square = 2 * variance + x * x + y * y
                    if greater_mask(_ROUNDING_EXPONENT * mean_square, squared_radius * span):
                        prior /= 1 - _exp_negative(squared_radius * span / mean_square)
                    correct = prior * _exp_negative(half_chi2)
                    other = load(transitions, fallback, i, j, n) * fallback_weight + _MIN_LIKELIHOOD
                    before = load(state, i, _PROBABILITY, n)
                    spread = 1 - gain + gain * half_chi2
                    sum_x -= before * gain * dx * correct
                    sum_y -= before * gain * dy * correct
                    sum_squares += before * spot_variance * (other + correct * spread)
                    mass += before * (other + correct)
                    if len(pairs):
                        store((other + correct) * ending, scratch, 0)
                        for lane in range(min(SIMD_WIDTH, len(pairs) - n)):
                            pairs[n + lane, t, i, j] = scratch[lane]
                inverse = 1 / mass
                x, y = sum_x * inverse, sum_y * inverse
                store(mass * ending, state, j, _NEXT + _PROBABILITY, n)
                store(x, state, j, _NEXT + _X, n)
                store(y, state, j, _NEXT + _Y, n)
                store(sum_squares * inverse - (x * x + y * y) / 2, state, j, _NEXT + _VARIANCE, n)
                total += mass * ending
            inverse = 1 / total
            for j in range(len(state)):
                store(load(state, j, _NEXT + _PROBABILITY, n) * inverse, state, j, _PROBABILITY, n)
                for quantity in range(_X, _VARIANCE + 1):
                    store(load(state, j, _NEXT + quantity, n), state, j, quantity, n)
            if ages[t] < len(per_retention):
                total *= load(per_retention, ages[t], n)
            store(total, scratch, 0)
            for lane in range(min(SIMD_WIDTH, len(totals) - n)):
                totals[n + lane, t] = scratch[lane]
