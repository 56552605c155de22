"""What all trajectories say together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._result import Array, Note, Result, merge
from .._source import Source
from ..settings import DiffusionSettings
from ._estimators import covariance_estimate, msd_line
from ._losses import growth, share_in_focus, uncut
from ._mixture import Mixture, Runs
from ._optics import Optics
from ._paths import PAIRS, PRODUCTS, SQUARES, STEPS, Paths, lag_sums, step_sums
from ._resampling import Bootstrap
from ._states import FEWEST_JUMPS, best_mixture, group_into_states, jump_table, state_means

_MOST_CORRECTION = 1.25


@dataclass(frozen=True, eq=False)
class Pool:
    """The trajectories of one channel, ready to be pooled."""

    paths: Paths
    groups: Array  # of the bootstrap, for each row
    bootstrap: Bootstrap
    optics: Optics
    settings: DiffusionSettings
    source: Source


def pool_by_msd(pool: Pool) -> Result:
    """The paper's line through the ensemble MSD, with no corrections."""
    lags = pool.settings.msd_num_points
    pairs, squares = lag_sums(pool.paths, pool.groups, lags, pool.source.progress)
    known, draws = pool.optics.given_variance, pool.bootstrap.draws
    estimate = msd_line(pairs.sum(axis=0), squares.sum(axis=0), known)
    return _report(pool, estimate, msd_line(draws @ pairs, draws @ squares, known), blur=0.0)


def pool_by_covariance(pool: Pool, clear: Paths, radius: float | None) -> tuple[Result, float]:
    """D and the states from the `clear` steps, corrected for a linking `radius` in µm.

    Also returns the factor for `restore`.
    """
    runs, sums = Runs.of(clear), step_sums(clear, pool.groups)
    factor, leverage, states, notes = 1.0, 1.0, Result(), []
    if len(runs.jumps):
        mixture = best_mixture(runs, pool.settings.diffusion_states, pool.source.progress)
        factor, leverage = growth(mixture, radius)
        if runs.jumps.sum() >= FEWEST_JUMPS and sums[:, PAIRS].sum() >= FEWEST_JUMPS / 2:
            states = _states(pool, clear, mixture, runs.jumps.sum(), radius)
    if factor > _MOST_CORRECTION:
        text = (
            f"The linking radius cuts off so many steps that D needed a correction of about "
            f"{factor - 1:.0%}, which may be wrong. Link again with a larger max_displacement."
        )
        notes.append(Note(text, warning=True))
    sums, known, blur = restore(sums, factor), pool.optics.given_variance, pool.optics.blur
    estimate = covariance_estimate(sums.sum(axis=0), known, blur)
    drawn = covariance_estimate(pool.bootstrap.draws @ sums, known, blur)
    pooled = _report(pool, estimate, drawn, blur, leverage)
    corrections = Result(
        {"radius_correction": factor, "blur_coefficient": blur}, notes=tuple(notes)
    )
    return merge([pooled, corrections, states]), factor


def restore(sums: Array, factor: float) -> Array:
    """`step_sums` as they would be had no step been cut off."""
    sums = sums.copy()
    sums[..., SQUARES] *= factor
    sums[..., PRODUCTS] *= factor**2
    return sums


def _report(
    pool: Pool,
    estimate: tuple[Array, Array],
    drawn: tuple[Array, Array],
    blur: float,
    leverage: float = 1.0,
) -> Result:
    frame_time = pool.source.calibration.frame_time
    speed, variance = estimate[0], estimate[1] + 2 * blur * estimate[0]
    margin = leverage * pool.bootstrap.margin(drawn[0])
    doubt = pool.bootstrap.margin(drawn[1] + 2 * blur * drawn[0])
    values = {"diffusion_coefficient": speed / frame_time}
    if np.isfinite(margin):
        values["diffusion_coefficient_interval"] = (
            np.array([speed - margin, speed + margin]) / frame_time
        )
    if variance > 0:
        values["localization_error_nm"] = 1000 * np.sqrt(variance)
        if np.isfinite(doubt):
            values["localization_error_nm_interval"] = 1000 * np.sqrt(
                np.maximum([variance - doubt, variance + doubt], 0)
            )
    if np.isfinite(speed) and not np.isfinite(margin):
        text = "There are too few steps to say how sure D is. Record more or longer trajectories."
        return Result(values, notes=(Note(text, warning=True),))
    return Result(values)


def _states(pool: Pool, paths: Paths, seen: Mixture, jumps: float, radius: float | None) -> Result:
    whole, settings = uncut(seen, radius), pool.settings
    groups = group_into_states(whole, jumps, merge=settings.diffusion_states is None)
    speeds = state_means(whole, groups, whole.speed)
    shares = np.array([whole.shares[group].sum() for group in groups])
    if settings.focal_depth is not None:
        fewest_steps = max(int(pool.paths.lengths.min()) - 1, 1)
        shares /= share_in_focus(speeds, settings.focal_depth, fewest_steps)
    states = pd.DataFrame(
        {
            "state": np.arange(1, len(groups) + 1),
            "diffusion coefficient": speeds / pool.source.calibration.frame_time,
            "share": shares / shares.sum(),
        }
    )
    single = (np.diff(paths.track) == 0) & (np.diff(paths.frame) == 1)
    lengths = np.hypot(*np.diff(paths.xy, axis=0)[single].T)
    values = {
        "n_states": len(states),
        "state_diffusion_coefficients": states["diffusion coefficient"].tolist(),
        "state_shares": states["share"].tolist(),
    }
    return Result(
        values,
        {"diffusion_states": states, "jump_lengths": jump_table(lengths, seen, groups, radius)},
    )


def bootstrap_for(paths: Paths, groups: Array) -> Bootstrap:
    return Bootstrap.of(step_sums(paths, groups)[:, STEPS])
