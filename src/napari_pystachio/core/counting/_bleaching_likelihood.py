"""The likelihood of a photobleaching trace, for each initial number of fluorophores.

The model is a switching linear state-space model, observed in bins of one or more frames::

    y = n m + f w + e,    e ~ N(0, v)

where y is the bin's mean intensity, n the number of emitting fluorophores, m their mean
brightness, and w a flicker of unit variance that decorrelates with time, scaled by f. For n = 0,
y = m + e, and m is the dark level. Within a bin of hazard h each fluorophore stays on with
probability exp(-h), so the number left is binomial. Fluorophores go off at uniformly random times,
so a bin with a step has the mean m (n_before + n_after) / 2. As in Patel et al. (2019, Ann. Appl.
Stat. 13, 1397), an observation thus depends on what happened during its exposure. Rarer
transitions allow for blinks, jumps in n, outlier frames, and the loss of a whole focus.

A brighter fluorophore may bleach sooner. If its rate is proportional to its brightness, the one of
n that goes off is brighter than their mean by the relative variance s² (size-biased sampling), so
m falls by s² / n at each step. The argument `dimming` is that s², or 0 if the rates are equal.

Losing one of n similar fluorophores removes about 1/n of the intensity whatever their brightness,
so the likelihood needs no Isingle. That enters later, in `_population`, as a prior on m. Noise,
flicker and blinking scale with the observed intensity and not with n, so only steps carry
information about the count.

The recursion is a Gaussian-sum Kalman filter that runs from the last bin to the first. For each n
it keeps three weighted Gaussians in (m, w), called branches: one for the histories in which the
state was unchanged during the bin, one for those in which it changed, and one for those in which
the bin was an outlier. Branches are merged by moment matching only after the next bin has weighted
them, since the blend of a wrong step and no step would fit any step in between. A state's index
is ``N_BRANCHES * n + branch``.

In the kernels, `later` holds the states after a bin, `now` receives those before it, `source`
indexes `later`, and `row` is the bin's row of `bins`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import FloatArray, IntArray
from ..native import inner_kernel, kernel
from ._gaussian_states import (
    BEST_WEIGHT,
    MEAN,
    VARIANCE,
    WEIGHT,
    flat_prior_state,
    kalman_update,
    keep_best_source,
    match_moments,
    merge_state,
    read_state,
)

MAX_FLUOROPHORES = 1000  # the largest n in the model; larger foci are counted by intensity
LOG_BRIGHTNESS_RANGE = 5.0  # the width of the log-uniform prior on brightness, in e-folds

N_BRANCHES = 3  # Gaussians for each n
_UNCHANGED, _CHANGED, _OUTLIER = range(N_BRANCHES)

# The columns of a bin.
(
    INTENSITY,
    NOISE_VARIANCE,
    FRAMES,
    HAZARD,
    P_BLINK,
    P_SHIFT,
    FLICKER_SD,
    MEMORY,
    P_JUMP,
    OUTLIER_DENSITY,
) = range(10)

_MAX_HAZARD = 0.5  # per bin
_DIMMING_SD = 0.4  # fluorophores: the size of a lasting change in one's brightness
_COMMON_DIMMING_SD = 0.03  # relative: a change in all of them at once, as when the focus shifts
# Spreads for each e-fold that bleaches unseen: the last survivors need not be a fair sample.
_SURVIVOR_SD = 0.3
_ABRUPT_LOSS_RATE = 1e-5  # per frame, that a whole focus leaves or its dark level jumps
DARK_OFFSET = 0.07  # the scale of the dark level's error, in fluorophores
_MAX_FINAL_COUNT = 200  # fluorophores that may still emit when a trace ends or goes dark
_MIN_WEIGHT = 1e-7  # of the best state; lighter states are pruned
_MIN_PRIOR_WEIGHT = _MIN_WEIGHT**1.3  # the same before the observation, which may yet favour it
_BRIGHT_DARK = _MIN_WEIGHT**12  # the weight of a dark state in bright frames: a last resort
_MAX_DARK_LEVEL = 4.0  # fluorophores: the scale of the light that neighbours may lend a dark focus
_MIN_JUMP_WEIGHT = 0.01  # relative to plain bleaching; less likely jumps are not tried
_SQRT_2PI = math.sqrt(2 * math.pi)

_Dyes = tuple[float, float]  # spread, dimming


class FilteredTraces(NamedTuple):
    """What `bleaching_likelihood` returns.

    Attributes
    ----------
    states : (n_states, 3) float
        The initial states of each trace, `N_BRANCHES` rows for each n from 0. The likelihood of n
        and m is the sum over those rows of WEIGHT × N(m; MEAN, VARIANCE) × exp(log_scale).
    n_states : (n_traces,) int
        How many of the rows belong to each trace.
    log_scale : (n_traces,) float
        The logarithm of the factor that was divided out of the weights.
    paths, n_paths : (n_paths,) int16 and (n_bins,) int16
        The most probable state after each bin, for each of its `n_paths` states before. The bins
        of a trace come last first.
    """

    states: FloatArray
    n_states: IntArray
    log_scale: FloatArray
    paths: IntArray
    n_paths: IntArray


def bleaching_likelihood(
    bins: FloatArray, offsets: IntArray, min_brightness: FloatArray, spread: float, dimming: float
) -> FilteredTraces:
    """Compute the likelihood of binned traces, for each initial number of fluorophores.

    Parameters
    ----------
    bins : (n_bins, 10) float
        A row for each time bin, with these columns:

        - INTENSITY: the mean over the bin, in counts.
        - NOISE_VARIANCE: its variance, in counts²; infinite for missing frames.
        - FRAMES: the number of frames in the bin.
        - HAZARD: the bleaching rate integrated over the bin.
        - P_BLINK: the probability that a dark fluorophore comes back.
        - P_SHIFT: the probability that the flicker takes a new value.
        - FLICKER_SD: the flicker's standard deviation, in counts.
        - MEMORY: the correlation of the flicker across such a shift.
        - P_JUMP: the probability of an arbitrary change in n; exactly 1 before skipped frames.
        - OUTLIER_DENSITY: the probability density of an outlier, per count.
    offsets : (n_traces + 1,) int
        The first bin of each trace, and lastly `n_bins`.
    min_brightness : (n_traces,) float
        The dimmest that a fluorophore may be, in counts. It bounds n.
    spread : float
        The coefficient of variation of brightness among the fluorophores of one focus.
    dimming : float
        The fall in log m for each e-fold of the fluorophores that bleach.
    """
    dimmest = min_brightness.astype(float)
    ranges = np.maximum.reduceat(np.abs(bins[:, INTENSITY]), offsets[:-1]) + dimmest
    sizes = N_BRANCHES * (np.minimum(ranges / dimmest, MAX_FLUOROPHORES - 1).astype(np.int64) + 2)
    out = FilteredTraces(
        np.empty((sizes.sum(), VARIANCE + 1)),
        np.empty(len(sizes), np.int64),
        np.empty(len(sizes)),
        np.empty(np.diff(offsets) @ sizes, np.int16),
        np.empty(len(bins), np.int16),
    )
    scratch = np.empty((2, sizes.max(), BEST_WEIGHT + 1))
    traces = offsets.astype(np.int64), sizes, dimmest, ranges
    _backward_passes(bins, traces, (float(spread), float(dimming)), scratch, out)
    states, paths = out.states[: out.n_states.sum()], out.paths[: out.n_paths.sum()]
    return out._replace(states=states, paths=paths.copy())


@kernel
def follow_paths(
    paths: IntArray, n_paths: IntArray, offsets: IntArray, initial_states: IntArray, out: IntArray
) -> None:
    """Fill (n_bins,) `out` with the n before each bin, on the best paths from `initial_states`."""
    position = len(paths)
    for trace in range(len(initial_states) - 1, -1, -1):
        state = initial_states[trace]
        for each in range(offsets[trace], offsets[trace + 1]):
            position -= n_paths[each]
            out[each], state = state // N_BRANCHES, paths[position + state]


@kernel
def _backward_passes(
    bins: FloatArray,
    traces: tuple[IntArray, IntArray, FloatArray, FloatArray],
    dyes: _Dyes,
    scratch: FloatArray,
    out: FilteredTraces,
) -> None:
    offsets, sizes, min_brightness, ranges = traces
    n_states = n_paths = 0
    for k in range(len(sizes)):
        rows, size = slice(offsets[k], offsets[k + 1]), sizes[k]
        for state in range(size):
            for column in range(BEST_WEIGHT + 1):
                scratch[0, state, column] = scratch[1, state, column] = 0.0
        later, now = scratch[0][:size], scratch[1][:size]
        paths = out.paths[n_paths:], out.n_paths[rows]
        out.log_scale[k], written = _backward_pass(
            bins[rows], dyes, min_brightness[k], ranges[k], later, now, paths
        )
        initial, count = later if (offsets[k + 1] - offsets[k]) % 2 else now, paths[1][0]
        for state in range(count):
            for column in range(VARIANCE + 1):
                out.states[n_states + state, column] = initial[state, column]
        out.n_states[k], n_states, n_paths = count, n_states + count, n_paths + written


@inner_kernel
def _backward_pass(
    bins: FloatArray,
    dyes: _Dyes,
    min_brightness: float,
    intensity_range: float,
    later: FloatArray,
    now: FloatArray,
    recorded: tuple[IntArray, IntArray],
) -> tuple[float, int]:
    """Run the filter from the last bin to the first, alternating between `later` and `now`.

    `recorded` receives `FilteredTraces.paths` and `n_paths`. Returns the logarithm of the scale of
    the initial states' weights, and the number of paths.
    """
    last, (paths, n_paths) = len(bins) - 1, recorded
    observation = bins[last, INTENSITY], bins[last, NOISE_VARIANCE], bins[last, FLICKER_SD]
    max_n = _max_count(observation[0], min_brightness)
    for n in range(max_n + 1):
        merge_state(
            later,
            paths,
            N_BRANCHES * n,
            N_BRANCHES * n,
            1 / max(n, 1),
            flat_prior_state(n, observation),
        )
    log_scale, low, high, best = _normalize_and_prune(later, max_n, min_brightness)
    n_paths[last] = written = high + 1
    for t in range(last - 1, -1, -1):
        row, path = bins[t], paths[written:]
        path[0] = 0
        earlier = bins[t - 1, INTENSITY] if t and bins[t - 1, NOISE_VARIANCE] < np.inf else np.inf
        reach, lit_weight, precedes_skip = 1, 0.0, row[P_JUMP] == 1
        later[0, WEIGHT] *= _BRIGHT_DARK if precedes_skip else 1.0
        for source in range(low, high + 1):
            if later[source, WEIGHT] > 0 and not precedes_skip:
                n, weight = _lit_to_lit(now, path, later, source, row, earlier, dyes, best)
                reach, lit_weight = max(reach, n), lit_weight + weight
        _dark_to_dark(now, path, later, row, intensity_range)
        if row[NOISE_VARIANCE] < np.inf:
            _dark_to_lit(now, path, later, low, high, row)
            for source in range(low, high + 1):
                if (
                    later[source, WEIGHT] * row[P_JUMP]
                    > _MIN_JUMP_WEIGHT * lit_weight * intensity_range
                ):
                    reach = max(reach, _jump(now, path, later, source, row, dyes))
        reach = max(
            reach,
            _lit_to_dark(now, path, later, row, bins[max(t - 1, 0)], lit_weight, min_brightness),
        )
        for source in range(N_BRANCHES * (max_n + 1)):
            later[source, WEIGHT] = later[source, BEST_WEIGHT] = 0.0
        later, now, max_n = now, later, reach
        scale, low, high, best = _normalize_and_prune(later, max_n, min_brightness)
        log_scale, n_paths[t], written = log_scale + scale, high + 1, written + high + 1
    return log_scale, written


@inner_kernel
def _lit_to_lit(
    now: FloatArray,
    path: IntArray,
    later: FloatArray,
    source: int,
    row: IntArray,
    earlier: float,
    dyes: _Dyes,
    best: float,
) -> tuple[int, float]:
    """Add the transitions into the lit state `source`: any number go off, and one may return.

    Returns the highest n reached, and the total weight of the transitions.
    """
    y, noise, flicker, p_return = row[INTENSITY], row[NOISE_VARIANCE], row[FLICKER_SD], row[P_BLINK]
    m, var_m, w, var_w, cov_mw = state = read_state(later, source)
    memory, n_after, total = row[MEMORY], source // N_BRANCHES, 0.0
    shifted = m, var_m, w * memory, 1 + (var_w - 1) * memory**2, cov_mw * memory
    memory = 1 - row[P_SHIFT] * (1 - memory)
    averaged = m, var_m, w * memory, 1 + (var_w - 1) * memory**2, cov_mw * memory
    branch, (spread, dimming) = source % N_BRANCHES, dyes
    hazard = min(row[HAZARD] + p_return / n_after, _MAX_HAZARD)
    survives = math.exp(-hazard)
    # The binomial probabilities that, of n, `n_after` stay on (exact) or one fewer (swapped).
    exact, swapped = 0.0, survives ** (n_after - 1)
    for n in range(n_after - 1, len(now) // N_BRANCHES):
        weight = later[source, WEIGHT] * ((1 - p_return) * exact + p_return * swapped)
        n_lost = n - n_after
        if weight < _MIN_PRIOR_WEIGHT * best:
            if n_lost > n * hazard:
                return n, total
        elif n_lost == 0:
            likelihood, updated = kalman_update(state, 1.0 * n, 0.0, 0.0, (y, noise, flicker))
            merge_state(
                now, path, N_BRANCHES * n, source, weight * likelihood * (1 - row[P_SHIFT]), updated
            )
            merge_state(
                now,
                path,
                N_BRANCHES * n + _OUTLIER,
                source,
                weight * row[OUTLIER_DENSITY] * (branch != _CHANGED),
                state,
            )
            total += weight * likelihood
            if row[P_SHIFT]:
                likelihood, updated = kalman_update(shifted, 1.0 * n, 0.0, 0.0, (y, noise, flicker))
                merge_state(
                    now,
                    path,
                    N_BRANCHES * n + _CHANGED,
                    source,
                    weight * likelihood * row[P_SHIFT],
                    updated,
                )
                total += weight * likelihood * row[P_SHIFT]
        elif n and branch != _OUTLIER:
            # A uniformly random switching time adds step² / 12 to the variance. So that too large
            # a step cannot gain from that, the observed fall is used if it is smaller.
            step_size = min(max(abs((earlier - n_after * m) / n_lost), m / 2), m)
            drift = dimming * m * n_lost / n
            observation = y - drift * n / 2, noise + abs(n_lost) * step_size**2 / 12, flicker
            change = (spread * m) ** 2 * abs(n_lost) / (n_after * n)
            likelihood, updated = kalman_update(
                averaged, (n + n_after) / 2, change, n / 2, observation
            )
            updated = updated[0] + drift, updated[1], updated[2], updated[3], updated[4]
            merge_state(now, path, N_BRANCHES * n + _CHANGED, source, weight * likelihood, updated)
            total += weight * likelihood
            if likelihood == 0 and n_lost > 0 and (n + n_after) * m / 2 > y:
                return n, total  # already far too bright, and more fluorophores are brighter
        if n_lost == 0 and branch == _OUTLIER:
            return n, total
        exact = survives**n_after if n_lost < 0 else exact * (1 - survives) * (n + 1) / (n_lost + 1)
        swapped *= (1 - survives) * (n + 1) / (n_lost + 2)
    return len(now) // N_BRANCHES - 1, total


@inner_kernel
def _dark_to_dark(
    now: FloatArray, path: IntArray, later: FloatArray, row: IntArray, intensity_range: float
) -> None:
    """Add the transitions that stay dark: at the same level, with an outlier, or at a new level."""
    observation = (row[INTENSITY], row[NOISE_VARIANCE], 0.0)
    weight = later[0, WEIGHT]
    state = read_state(later, 0)
    likelihood, updated = kalman_update(state, 1.0, 0.0, 0.0, observation)
    merge_state(now, path, 0, 0, weight * likelihood, updated)
    merge_state(now, path, 0, 0, weight * row[OUTLIER_DENSITY], state)
    if row[NOISE_VARIANCE] < np.inf:
        merge_state(
            now,
            path,
            0,
            0,
            weight * _ABRUPT_LOSS_RATE * row[FRAMES] / intensity_range,
            flat_prior_state(0, observation),
        )


@inner_kernel
def _jump(
    now: FloatArray, path: IntArray, later: FloatArray, source: int, row: IntArray, dyes: _Dyes
) -> int:
    """Add the rare transitions in which one fluorophore or all dim, or any number come or go.

    They happen at the end of the bin. Returns the highest n reached.
    """
    m, var_m = later[source, MEAN], later[source, VARIANCE]
    observation = (row[INTENSITY], row[NOISE_VARIANCE], row[FLICKER_SD])
    n_after = source // N_BRANCHES
    if m <= 0 or row[INTENSITY] <= 0:
        return 0
    spread, dimming = dyes
    if row[P_JUMP] == 1:  # many have bleached in the skipped frames
        e_folds = math.log(row[INTENSITY] / (m * n_after)) / (1 + dimming)
        gain = math.exp(dimming * e_folds)
        m, var_m = m * gain, (var_m + (_SURVIVOR_SD * spread * e_folds * m) ** 2) * gain**2
    centre = row[INTENSITY] / m
    count_variance = (
        centre**2 * var_m + row[NOISE_VARIANCE] + row[FLICKER_SD] ** 2
    ) / m**2 + _DIMMING_SD**2
    reach = 4 * math.sqrt(count_variance + spread**2 * centre * abs(centre / n_after - 1))
    max_n = int(min(centre + reach, len(now) // N_BRANCHES - 1))
    for n in range(int(min(max(centre - reach, 1.0), max_n)), max_n + 1):
        probability = 1 / (n * LOG_BRIGHTNESS_RANGE)
        change = (spread * m) ** 2 * abs(1 / n_after - 1 / n)
        if row[P_JUMP] < 1:
            probability = row[P_JUMP] / (1 + abs(n - n_after)) ** 3
            change += (max(_DIMMING_SD / n, _COMMON_DIMMING_SD) * m) ** 2 * (n == n_after)
        likelihood, updated = kalman_update(
            (m, var_m + change, 0.0, 1.0, 0.0), 1.0 * n, 0.0, 0.0, observation
        )
        merge_state(
            now,
            path,
            N_BRANCHES * n + _CHANGED,
            source,
            later[source, WEIGHT] * probability * likelihood,
            updated,
        )
    return max_n


@inner_kernel
def _dark_to_lit(
    now: FloatArray, path: IntArray, later: FloatArray, low: int, high: int, row: IntArray
) -> None:
    """Add the transitions from dark to a few fluorophores of any brightness."""
    total = 0.0
    for source in range(low, high + 1):
        if later[source, WEIGHT] > 0:
            n, square = source // N_BRANCHES, later[source, MEAN] ** 2 + later[source, VARIANCE]
            probability = row[P_BLINK] / (n * (n + 1) * LOG_BRIGHTNESS_RANGE * math.sqrt(square))
            # A level of many fluorophores is not dark, however badly the lit states fit it.
            darkness = math.exp(-((row[INTENSITY] / _MAX_DARK_LEVEL) ** 2) / square)
            weight = later[source, WEIGHT] * probability * max(darkness, _BRIGHT_DARK)
            keep_best_source(now, path, 0, source, weight)
            total += weight
    match_moments(now, 0, total, flat_prior_state(0, (row[INTENSITY], row[NOISE_VARIANCE], 0.0)))


@inner_kernel
def _lit_to_dark(
    now: FloatArray,
    path: IntArray,
    later: FloatArray,
    row: IntArray,
    before: FloatArray,
    lit_weight: float,
    min_brightness: float,
) -> int:
    """Add the transitions in which all n go off within the bin. Returns the highest n reached."""
    intensity = max(row[INTENSITY], before[INTENSITY], min_brightness)
    offset, max_n = later[0, MEAN], _max_count(intensity, min_brightness)
    p_off, p_all_off = -math.expm1(-row[HAZARD] - row[P_BLINK]), 1.0
    for n in range(1, max_n + 1):
        m, p_all_off = intensity / n, p_all_off * p_off
        # Student's t with three degrees of freedom, as neighbours leave the odd large offset.
        width = 3 * ((DARK_OFFSET * m) ** 2 + later[0, VARIANCE])
        density = 2 / (math.pi * math.sqrt(width) * (1 + offset * offset / width) ** 2)
        # A Gaussian as wide as its mean approximates a flat prior on m.
        weight = (
            later[0, WEIGHT]
            * (p_all_off + _ABRUPT_LOSS_RATE * row[FRAMES])
            * density
            * _SQRT_2PI
            * m
        )
        observation = row[INTENSITY], row[NOISE_VARIANCE] + intensity * m / 12, 0.0
        likelihood, updated = kalman_update((m, m * m, 0.0, 1.0, 0.0), n / 2, 0.0, 0.0, observation)
        if weight * likelihood < _MIN_WEIGHT * lit_weight:
            return n
        merge_state(now, path, N_BRANCHES * n + _CHANGED, 0, weight * likelihood, updated)
    return max_n


@inner_kernel
def _normalize_and_prune(
    states: FloatArray, max_n: int, min_brightness: float
) -> tuple[float, int, int, float]:
    """Scale the largest weight to 1, and drop the lit states that are negligible or too dim.

    Returns the log of the scale, the first and last lit state, and the highest lit weight.
    """
    best = 0.0
    for row in range(N_BRANCHES, N_BRANCHES * (max_n + 1)):
        shortfall = min_brightness - states[row, MEAN]
        if shortfall > 0 and shortfall * shortfall > 4 * states[row, VARIANCE]:
            states[row, WEIGHT] = 0.0
        best = max(best, states[row, WEIGHT])
    scale, low, high = max(best, states[0, WEIGHT]), len(states), N_BRANCHES
    states[0, WEIGHT] /= scale
    for row in range(N_BRANCHES, N_BRANCHES * (max_n + 1)):
        if states[row, WEIGHT] > _MIN_WEIGHT * best:
            states[row, WEIGHT] /= scale
            low, high = min(low, row), row
        else:
            states[row, WEIGHT] = 0.0
    return math.log(scale), min(low, high), high, best / scale


@inner_kernel
def _max_count(intensity: float, min_brightness: float) -> int:
    """The most fluorophores that could give this intensity."""
    return int(min(max(intensity / min_brightness, 1.0), _MAX_FINAL_COUNT))
