"""D along z, for molecules that are seen only within a focal layer.

A step that leaves the layer is never recorded, so the recorded ones are too short. Given the two
spots before it, the next depth z′ of a molecule is Gaussian, with

    mean = z − (v / s₀²) Δz₀        variance = s² − v² / s₀²        s² = 2D g + 2v

where g is the duration of the step, Δz₀ and s₀² belong to the step before, and v is the effective
variance. It is recorded with the probability Φ((z′ − low) / w) − Φ((z′ − high) / w): a layer with
soft edges. The likelihood is conditional on that. Each state has its own D and v, and the layer is
fitted with them. Lengths are in units of the RMS step, and times in the unit of `LabelledSteps`.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..base import Estimate, FloatArray, IntArray
from ..stats import Bounds, SandwichCovariance, bic_penalty, maximize
from ..tracking import numeric_column
from ._labelled_steps import LabelledSteps
from ._step_series import count_since
from ._trajectories import TrajectoryTable

_MIN_STEPS = 10  # to fit two numbers
_MAX_STEPS = 20_000  # which give D to 2 %
_LOG_VARIANCE_RANGE = (-12.0, 5.0)  # of a state's steps, over the mean of all
_MAX_MOTION_FRACTION = 0.9  # D over the step variance; full blur and no error give 0.75
_MIN_EDGE_WIDTH = 0.02  # of the RMS step: a sharper edge would make the likelihood rough
_LAYER_PARAMETERS = 3
_TINY = 1e-200


@dataclass(frozen=True, eq=False)
class AxialSteps:
    """Steps along z that follow another step. Each array has a row for each.

    Attributes
    ----------
    start, move, previous_move : float
        The depth before the step, the step, and the step before it.
    span, previous_span : float
        Their durations.
    probabilities : (n_steps, n_states) float
        Of each state during the step, as x and y show it.
    group : int
        Steps of different groups are independent.
    """

    start: FloatArray
    move: FloatArray
    previous_move: FloatArray
    span: FloatArray
    previous_span: FloatArray
    probabilities: FloatArray
    group: IntArray

    def log_likelihoods(self, parameters: FloatArray) -> FloatArray:
        """(n_steps,) for the states' log step variances and motion fractions, then any layer."""
        n_states = self.probabilities.shape[1]
        unit_variance = np.exp(parameters[:n_states, None])
        d = unit_variance * parameters[n_states : 2 * n_states, None]
        v = unit_variance / 2 - d
        gain = v / (2 * d * self.previous_span + 2 * v)
        mean, variance = -gain * self.previous_move, 2 * d * self.span + (2 - gain) * v
        density = np.exp(-((self.move - mean) ** 2) / (2 * variance)) / np.sqrt(variance)
        if len(layer := parameters[2 * n_states :]):
            middle, depth, edge = layer[0], *np.exp(layer[1:])

            def seen(z: FloatArray, width: FloatArray) -> FloatArray:
                offset = abs(z - middle)
                inside = scipy.special.ndtr((depth / 2 - offset) / width)
                return inside - scipy.special.ndtr((-depth / 2 - offset) / width) + _TINY

            density *= seen(self.start + self.move, edge)
            density /= seen(self.start + mean, np.sqrt(variance + edge**2))
        return np.log(np.einsum("ts,st->t", self.probabilities, density) + _TINY)


def axial_diffusion_coefficient(
    steps: LabelledSteps, trajectories: TrajectoryTable
) -> Estimate | None:
    """D along z in µm²/s, of all steps together. None unless the spots have a `z_um` that varies.

    The layer is kept if the Bayesian information criterion favours it.
    """
    if "z_um" not in trajectories.table:
        return None
    z = numeric_column(trajectories.table, "z_um", steps.positions.table_rows)
    if not (found := _axial_steps(steps, z)):
        return None
    axial, scale = found
    n_states = axial.probabilities.shape[1]
    shares = axial.probabilities.mean(axis=0)

    def terms(sets: FloatArray) -> FloatArray:
        return np.array([axial.log_likelihoods(each) for each in sets])

    variances = axial.move**2 @ axial.probabilities / (len(axial.move) * shares + _TINY)
    start = np.append(np.log(variances + _TINY), np.full(n_states, 1 / 3))
    low = np.repeat([_LOG_VARIANCE_RANGE[0], 0], n_states)
    high = np.repeat([_LOG_VARIANCE_RANGE[1], _MAX_MOTION_FRACTION], n_states)
    fit = maximize(terms, start, Bounds(low, high))

    ends = axial.start + axial.move
    middle, extent = (ends.min() + ends.max()) / 2, np.ptp(ends) + _MIN_EDGE_WIDTH
    bounds = Bounds(
        np.append(low, [middle - extent, *np.log([extent / 10, _MIN_EDGE_WIDTH])]),
        np.append(high, [middle + extent, *np.log([extent * 2, extent * 2])]),
    )
    start = np.append(fit.parameters, [middle, *np.log([0.9 * extent, min(extent / 10, 1)])])
    in_layer = maximize(terms, start, bounds)
    if in_layer.log_likelihood > fit.log_likelihood + bic_penalty(fit, _LAYER_PARAMETERS):
        fit = in_layer

    def pooled(sets: FloatArray) -> FloatArray:
        return np.exp(sets[:, :n_states]) * sets[:, n_states : 2 * n_states] @ shares[:, None]

    value = pooled(fit.parameters[None])[0]
    slopes = fit.bounds.jacobian(pooled, fit.parameters, value)
    by_state = np.exp(fit.parameters[:n_states]) * fit.parameters[n_states : 2 * n_states]
    sampling = np.bincount(axial.group, axial.probabilities @ by_state - value) / len(axial.move)
    margin = SandwichCovariance.of(fit, axial.group).margins(slopes, sampling[None])
    unit = scale**2 / (steps.frames_per_step * trajectories.source.calibration.frame_time)
    return Estimate.of(unit * value[0], unit * np.maximum(value + margin * [-1, 1], 0))


def _axial_steps(steps: LabelledSteps, z: FloatArray) -> tuple[AxialSteps, float] | None:
    """The steps between the spots that have a `z`, and the RMS step in µm that is their unit."""
    known = np.isfinite(z)
    positions, z = steps.positions.take(known), z[known]
    if len(z) < _MIN_STEPS:
        return None
    spans = replace(steps, positions=positions).spans
    # The first spots of a track had to stay in the layer for the track to be kept at all.
    late = count_since(steps.positions.is_first)[known] >= _shortest_kept(steps) - 1
    usable = steps.usable[known] & ~positions.is_first
    rows = np.flatnonzero(usable & np.roll(usable, 1) & late)
    rows = rows[:: len(rows) // _MAX_STEPS + 1]
    moves = np.diff(z, prepend=0)
    if len(rows) < _MIN_STEPS or not moves[rows].any():  # flat data often have a z of 0
        return None
    scale, probabilities = float(np.sqrt(np.mean(moves[rows] ** 2))), steps.probabilities[known]
    axial = AxialSteps(
        z[rows - 1] / scale,
        moves[rows] / scale,
        moves[rows - 1] / scale,
        spans[rows],
        spans[rows - 1],
        (probabilities[rows] + probabilities[rows - 1]) / 2,
        positions.group[rows],
    )
    return axial, scale


def _shortest_kept(steps: LabelledSteps) -> int:
    """The spots of the shortest track, or 0 if so few are longer that no limit was applied."""
    lengths = steps.positions.lengths
    return int(lengths.min()) if 2 * lengths.min() < lengths.max() else 0
