"""The tables of the diffusion step by trajectory, cell and lag, from the `_estimators`.

`sums` is each trajectory's `step_sums`, (n_tracks, 5), and `pairs` and `squares` are its
`lag_sums`, (n_tracks, n_lags).
"""

import numpy as np
import pandas as pd

from ..base import FloatArray, IntArray
from ._diffusion_data import DiffusionData
from ._diffusion_result import Diffusion
from ._estimators import (
    anomalous_exponent,
    covariance_error,
    covariance_estimate,
    msd_line,
    safe_divide,
)
from ._trajectories import PRODUCTS, SQUARES, STEPS

_EXPONENT_LAGS = 6  # lags of the MSD that give the anomalous exponent
_MIN_EXPONENT_SPOTS = 50  # with fewer, the exponent is mostly noise


def trajectory_table(
    data: DiffusionData,
    sums: FloatArray,
    pairs: FloatArray,
    squares: FloatArray,
    pooled_error_nm: float | None,
) -> pd.DataFrame:
    """A row per trajectory: D in µm²/s by both estimators, the error in nm, and the exponent."""
    measurement, n_lags = data.measurement, data.settings.msd_num_points
    known, frame_time = measurement.given_variance, data.frame_time
    d_covariance, effective_variance = covariance_estimate(sums, known, measurement.blur)
    d_msd, intercept = msd_line(pairs[:, :n_lags], squares[:, :n_lags], known)
    classic, lengths = data.settings.method == "classic", data.trajectories.lengths
    variance = intercept if classic else effective_variance + 2 * measurement.blur * d_covariance
    noise = (
        ((pooled_error_nm or 0) / 1000) ** 2
        if measurement.variance is None
        else measurement.variance
    )
    exponent = np.full(len(sums), np.nan)
    if measurement.frames_averaged == 1:  # a running mean bends the first lags
        early = np.s_[:, :_EXPONENT_LAGS]
        exponent = anomalous_exponent(pairs[early], squares[early], noise, measurement.blur)
    return pd.DataFrame(
        {
            "trajectory": data.trajectories.first_values("trajectory"),
            "diffusion coefficient": (d_msd if classic else d_covariance) / frame_time,
            "length": lengths,
            "D_covariance": d_covariance / frame_time,
            "D_covariance_error": covariance_error(sums, d_covariance, known, measurement.blur)
            / frame_time,
            "D_msd": d_msd / frame_time,
            "localization_error_nm": 1000 * np.sqrt(np.where(variance >= 0, variance, np.nan)),
            "anomalous_exponent": np.where(lengths >= _MIN_EXPONENT_SPOTS, exponent, np.nan),
        }
    )


def cell_table(
    data: DiffusionData, per_track: pd.DataFrame, sums: FloatArray, pooled: Diffusion
) -> pd.DataFrame:
    """A row per cell: D in µm²/s by covariance, with the pooled radius and swap corrections."""
    radius_correction, sums = pooled.radius_correction or 1, sums.copy()
    # Each of two neighbouring steps is cut, so their product shrinks twice.
    sums[:, [SQUARES, PRODUCTS]] *= (pooled.swap_correction or 1) * np.array(
        [radius_correction, radius_correction**2]
    )
    cells = pd.DataFrame(sums).groupby(per_track["cell"])
    totals, measurement = cells.sum(), data.measurement
    diffusion_coefficient, _ = covariance_estimate(
        totals.to_numpy(), measurement.given_variance, measurement.blur
    )
    error = covariance_error(
        totals.to_numpy(), diffusion_coefficient, measurement.given_variance, measurement.blur
    )
    frame_time = data.frame_time
    table = pd.DataFrame(
        {
            "Cell": totals.index,
            "diffusion coefficient": diffusion_coefficient / frame_time,
            "standard_error": error / frame_time,
            "n_trajectories": cells.size().to_numpy(),
            "n_steps": totals[STEPS].to_numpy(np.int64),
        }
    )
    return table[table["Cell"] != 0].reset_index(drop=True)


def msd_tables(
    data: DiffusionData, pairs: FloatArray, squares: FloatArray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean squared displacement in µm² by lag: of each trajectory, and of the ensemble."""
    frame_time = data.frame_time

    def curve(
        lag: IntArray, count: FloatArray, total: FloatArray
    ) -> dict[str, FloatArray | IntArray]:
        return {
            "lag": lag + 1,
            "time_s": (lag + 1) * frame_time,
            "msd_um2": safe_divide(total, count),
            "pairs": count.astype(np.int64),
        }

    track, lag = np.nonzero(pairs)
    per_track = {
        "trajectory": data.trajectories.first_values("trajectory")[track],
        **curve(lag, pairs[track, lag], squares[track, lag]),
    }
    lag = np.unique(lag)
    together = curve(lag, pairs.sum(axis=0)[lag], squares.sum(axis=0)[lag])
    return pd.DataFrame(per_track, copy=False), pd.DataFrame(together)
