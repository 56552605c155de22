"""The pooled result of `method=classic`: the paper's line through the ensemble MSD."""

from dataclasses import replace

import numpy as np

from ..base import Estimate, FloatArray
from ..stats import MAX_GROUPS
from ._diffusion_data import DiffusionData
from ._diffusion_result import Diffusion, diffusion_warnings
from ._estimators import msd_line
from ._trajectories import lag_sums


def pooled_msd_result(data: DiffusionData) -> Diffusion:
    """The paper's line through the ensemble MSD, with no corrections."""
    lags = data.settings.msd_num_points
    pairs, squares = sums = np.zeros((2, MAX_GROUPS, lags))
    for positions in data.trajectories.blocks("Measuring diffusion"):
        sums += lag_sums(positions, positions.group, (MAX_GROUPS, lags))
    known, draws = data.measurement.given_variance, data.bootstrap.draws
    diffusion_coefficient, variance = msd_line(pairs.sum(axis=0), squares.sum(axis=0), known)
    d_draws, variances = msd_line(draws @ pairs, draws @ squares, known)
    margin, frame_time = data.bootstrap.margin(variances), data.frame_time
    errors = 1000 * np.sqrt(np.maximum([variance, variance - margin, variance + margin], 0))
    result = Diffusion(
        diffusion_coefficient=_per_second(
            diffusion_coefficient, data.bootstrap.margin(d_draws), frame_time
        ),
        localization_error_nm=Estimate.of(errors[0], errors[1:]) if variance > 0 else None,
    )
    return replace(result, notes=tuple(diffusion_warnings(result, frame_time)))


def _per_second(
    diffusion_coefficient: FloatArray, margin: float, frame_time: float
) -> Estimate | None:
    scaled = (
        np.array(
            [diffusion_coefficient, diffusion_coefficient - margin, diffusion_coefficient + margin]
        )
        / frame_time
    )
    return Estimate.of(scaled[0], scaled[1:])
