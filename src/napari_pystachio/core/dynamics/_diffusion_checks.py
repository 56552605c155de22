"""Checks of the diffusion HMM against its data: the jump lengths, and the stability of its results.

The checks of the MSD at longer lags are in `_state_confinement`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base import STATE_SHARES, BoolArray, Check, CheckSpec, Estimate, FloatArray
from ..stats import Z_95, check_histogram, check_stability, widened
from ._diffusion_data import DiffusionData
from ._diffusion_hmm_fit import DiffusionHMMFit
from ._diffusion_result import LATERAL_COEFFICIENTS, Diffusion
from ._labelled_steps import LabelledSteps
from ._state_estimates import StateFit
from ._trajectories import TrajectoryTable

_MIN_PART_SHARE = 0.2  # of the steps: a smaller part hardly moves the whole
_MIN_PART_GROUPS = 10  # independent ones, to estimate a part's error from their scatter
_NEIGHBOUR_STEPS = 3.0  # RMS steps, beyond which no neighbour competes for a link
_WIDER_RADIUS = 1.5  # times the linking radius
_MIN_RADIUS_CORRECTION = 1.05  # a factor: below it, too few steps are near the radius to matter

JUMP_LENGTHS = CheckSpec(
    code="jump_lengths_misfit",
    bears_on=(*LATERAL_COEFFICIENTS, *STATE_SHARES, "state_rates"),
    tolerance=0.06,  # of the jumps, and so about the error that it could cause in a share
    advice=(
        "The fitted states do not reproduce the lengths of the jumps: leave diffusion_states "
        "unset, and look for motion that is directed or tightly confined."
    ),
    title="Jump lengths",
    x_label="Jump between frames (µm)",
    y_label="Jumps",
)
# Two halves that differ by a quarter each lie an eighth from the whole.
D_OVER_TIME = CheckSpec(
    code="diffusion_changes_with_time",
    bears_on=LATERAL_COEFFICIENTS,
    tolerance=0.25,
    advice=(
        "D differs between the first and the second half of the recording, as when the sample "
        "changes or starts crowded: analyse them apart, with start_frame and end_frame."
    ),
    title="D, early and late",
    x_label="Part of the recording",
    y_label="D of the mobile molecules (µm²/s)",
)
D_OVER_CROWDING = replace(
    D_OVER_TIME,
    code="diffusion_depends_on_crowding",
    advice=(
        "D differs between molecules with and without a close neighbour, probably because "
        "trajectories swap molecules: record faster, or with fewer molecules."
    ),
    title="D, sparse and crowded",
    x_label="Surroundings of the molecule",
    y_label="D of the fastest state (µm²/s)",
)
D_OVER_RADIUS = replace(
    D_OVER_TIME,
    code="diffusion_depends_on_radius",
    bears_on=(*LATERAL_COEFFICIENTS, *STATE_SHARES),
    tolerance=0.1,
    advice=(
        "D depends on the linking radius, which cuts off too many steps: link again with a larger "
        "max_displacement, or leave it unset."
    ),
    title="D and the linking radius",
    x_label="Linking radius",
    y_label="D of all molecules (µm²/s)",
)
BOUND_OVER_TIME = replace(
    D_OVER_TIME,
    code="bound_fraction_changes_with_time",
    bears_on=(*STATE_SHARES, "diffusion_coefficient"),
    tolerance=0.16,
    advice=(
        "The bound fraction differs between the first and the second half of the recording, as "
        "when bound molecules bleach first: analyse them apart, with start_frame and end_frame."
    ),
    title="Bound fraction, early and late",
    y_label="Bound fraction",
)


def check_jump_lengths(jumps: pd.DataFrame, hmm_fit: DiffusionHMMFit) -> Check | None:
    """Compare the table `jump_lengths` with the sum of its expected counts."""
    expected = jumps.drop(columns=["from_um", "to_um", "jumps"]).sum(axis=1)
    middles = (jumps["from_um"] + jumps["to_um"]) / 2
    n_fitted = 2 * hmm_fit.model.n_components - 1
    return check_histogram(JUMP_LENGTHS, middles, jumps["jumps"], expected, n_fitted)


@dataclass(frozen=True, eq=False)
class _LinearizedResult:
    """A result as a sum over the steps, from which its value in any part of them follows.

    To first order, a part's value is the whole's plus the part's summed influence over its share
    of the weights. That is one Newton step from the whole's fit, so nothing is fitted again.

    Attributes
    ----------
    value : float
    influence : (n_rows,) float
        The first-order effect of each row on the value.
    weights : (n_rows,) float
        How much each row tells of it.
    steps : LabelledSteps
    """

    value: float
    influence: FloatArray
    weights: FloatArray
    steps: LabelledSteps

    def check_over_time(self, spec: CheckSpec, scale: float | None = None) -> Check | None:
        """Compare the halves of the recording that hold equally many spots."""
        frames = self.steps.positions.frame
        return self._check(spec, ("early", "late"), frames > np.median(frames), scale)

    def check_over_crowding(self, spec: CheckSpec, trajectories: TrajectoryTable) -> Check | None:
        """Compare the steps that start nearest to another spot with the others."""
        positions = self.steps.positions
        rms_step = np.sqrt(np.average(positions.squares, weights=self.weights[1:]))
        reach = _NEIGHBOUR_STEPS * float(rms_step)
        distances = np.roll(trajectories.neighbour_distances(positions, reach), 1)
        middle = np.quantile(distances, 1 / 2, weights=self.weights, method="inverted_cdf")
        return self._check(spec, ("sparse", "crowded"), distances < middle, None)

    def _check(
        self, spec: CheckSpec, names: tuple[str, str], in_second: BoolArray, scale: float | None
    ) -> Check | None:
        values, errors = [], []
        for part in ~in_second, in_second:
            group = self.steps.positions.group[part]
            shares = np.bincount(group, self.weights[part]) / self.weights.sum()
            if shares.sum() < _MIN_PART_SHARE or np.count_nonzero(shares) < _MIN_PART_GROUPS:
                return None
            influence = np.bincount(group, self.influence[part])
            shift = influence.sum() / shares.sum()
            values.append(self.value + shift)
            scatter = np.linalg.norm(influence - shift * shares) / shares.sum()
            # Groups that all agree, as when all are bound, still leave room for one that does not.
            errors.append(np.hypot(scatter, (scale or self.value) / np.count_nonzero(shares)))
        return check_stability(spec, names, values, errors, scale)


def check_radius(result: Diffusion, measure_wider: Callable[[float], Diffusion]) -> Check | None:
    """Link and fit again with a wider radius, if this one cuts off enough steps to matter.

    The fit corrects for those steps only as far as the shorter ones predict them.
    `measure_wider` takes the factor by which to widen the radius.
    """
    correction = result.radius_correction or 1
    if correction < _MIN_RADIUS_CORRECTION:
        return None
    both = result.diffusion_coefficient, measure_wider(_WIDER_RADIUS).diffusion_coefficient
    known = np.array([(each.value, each.interval[0]) for each in both if each and each.interval])
    if len(known) < 2:
        return None
    # The two share most of their steps. Only the part of D that the radius cuts off differs.
    errors = (known[:, 0] - known[:, 1]) / Z_95 * np.sqrt(1 - 1 / correction)
    names = "as used", f"{_WIDER_RADIUS:g} times as wide"
    return check_stability(D_OVER_RADIUS, names, known[:, 0], errors)


def with_stability(
    result: Diffusion,
    hmm_fit: DiffusionHMMFit,
    states: StateFit,
    steps: LabelledSteps,
    data: DiffusionData,
) -> Diffusion:
    """Compare parts of the data, and widen the intervals by as much as they disagree."""
    step_time, is_bound = steps.frames_per_step * data.frame_time, states.values.is_bound > 0
    by_state = hmm_fit.posterior.step_weights @ hmm_fit.membership.T

    def linearized(name: str, weights: FloatArray) -> _LinearizedResult:
        value = float(np.ravel(getattr(states.values, name))[-1])
        influence = states.influence[name] * (result.swap_correction or 1)
        return _LinearizedResult(value / step_time, influence / step_time, weights, steps)

    # Slower states may well gather in places, so crowding is judged by the fastest alone.
    fast = linearized("diffusion_coefficients", by_state[:, -1])
    crowding = fast.check_over_crowding(D_OVER_CROWDING, data.trajectories)
    if np.count_nonzero(~is_bound) > 1:
        free = linearized("free_diffusion_coefficient", by_state @ ~is_bound)
        time = free.check_over_time(D_OVER_TIME)
        of_free, of_fastest = [time], [crowding]
    else:
        time = fast.check_over_time(D_OVER_TIME)
        of_free = of_fastest = [time, crowding]
    of_share = None
    if is_bound.any() and not is_bound.all():
        fraction, influence = states.values.bound_fraction, states.influence["bound_fraction"]
        bound = _LinearizedResult(float(fraction), influence, by_state.sum(axis=1), steps)
        of_share = bound.check_over_time(BOUND_OVER_TIME, scale=1)
    pooled, d_intervals = result.diffusion_coefficient, result.state_diffusion_coefficients_interval
    assert result.state_diffusion_coefficients and result.state_shares
    assert d_intervals and result.state_shares_interval
    fastest = _widened_pair(result.state_diffusion_coefficients[-1], d_intervals[-1], *of_fastest)
    shares = zip(result.state_shares, result.state_shares_interval, strict=True)
    if share := widened(result.bound_fraction, of_share):
        share = Estimate.of(share.value, share.interval and np.minimum(share.interval, 1))
    return replace(
        result,
        diffusion_coefficient=widened(pooled, *of_free) if len(is_bound) == 1 else pooled,
        free_diffusion_coefficient=widened(result.free_diffusion_coefficient, *of_free),
        bound_fraction=share,
        state_diffusion_coefficients_interval=[*d_intervals[:-1], fastest],
        state_shares_interval=[_widened_pair(*each, of_share, limit=1) for each in shares],
    ).with_checks(time, crowding, of_share)


def _widened_pair(
    value: float, interval: list[float], *checks: Check | None, limit: float = np.inf
) -> list[float]:
    """`widened`, for one entry of a list of results. The interval ends at `limit`."""
    wider = widened(Estimate.of(value, interval), *checks)
    return [min(end, limit) for end in wider.interval] if wider and wider.interval else interval
