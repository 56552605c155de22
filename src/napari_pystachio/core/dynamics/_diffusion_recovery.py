"""The recovery of D: how much of it detection and linking lose in this movie.

A molecule that moves far during an exposure is smeared. It is then the likeliest to be missed, to
be seen as two spots, or to be left unlinked, so the recorded steps are too short. How much so
depends on the movie's brightness, background and PSF, and is therefore measured in it: molecules of
known D are added to its own frames, and are detected and linked as the real ones were.

Lengths are in px, and times in frames of the camera's clock.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base import BoolArray, Check, CheckSpec, FloatArray, IntArray, cells_at
from ..imaging import CorrectedMovie, with_added_molecules
from ..localization import ImagingModel, find_spots
from ..settings import Settings
from ..stats import check_recovery
from ..tracking import link_spots
from ._diffusion_result import LATERAL_COEFFICIENTS
from ._nearest_spots import NearestSpots

_MIN_SMEAR = 0.1  # the smear's variance over the PSF's; less costs about 1 % of D
_N_ADDED = 800  # molecules, which give the share of D that is recovered to about 3 %
_LIFETIME = 8  # frames for which each is shown
_N_BATCHES = (4, 70)  # of molecules shown together: the least, and the most, to bound the cost
_MIN_RECOVERED = 50  # molecules with a linked step; with fewer there is no result
_MIN_PAIRS = 30  # of consecutive steps, for a level of brightness to give a D
_MAX_RELATIVE_ERROR = 0.1  # of the ratio: a less certain one is no better than none
_PITCH_SIGMAS, _PITCH_STEPS = 6.0, 6.0  # between added molecules, so that they seldom meet
_MATCH_SIGMAS, _MATCH_SMEARS = 2.0, 2.0  # PSF and smear widths within which a spot is a molecule's
_RIVAL_STEPS = 1.5  # RMS steps along an axis, beyond that, within which a neighbour competes
_N_INSTANTS = 6  # positions that are drawn within an exposure
_N_LEVELS = 6  # of brightness
_LEVEL_QUANTILES = (0.05, 0.99)  # of the real spots' intensities, which the levels span
_N_BINS = 8  # of significance, in which the added spots are matched to the real ones
_EM_ITERATIONS = 20  # stopping early keeps the shares of similar levels alike

FAST_STEPS_LOST = CheckSpec(
    code="fast_steps_lost",
    bears_on=LATERAL_COEFFICIENTS,
    tolerance=0.25,  # beyond this, the corrected D may well be 15 % off
    advice="Molecules that were added to the movie, as fast as its free ones, smeared so much that "
    "many of their long steps were lost. D is corrected for this, but only roughly: shorten the "
    "exposure, or use more light.",
    title="Recovery of D from added molecules",
    x_label="D of the added molecules (µm²/s)",
    y_label="D measured, before correction (µm²/s)",
)


class RecoveredDiffusion(NamedTuple):
    """The D that was measured for added molecules, over their true one.

    Attributes
    ----------
    ratio, error : float
        That ratio, and its standard error.
    pseudovalues : (n_molecules,) float
        The ratio plus each molecule's first-order effect on it, times their number.
    """

    ratio: float
    error: float
    pseudovalues: FloatArray

    def check(self, diffusion_coefficient: float) -> Check | None:
        """The recovery check, for molecules that were added with this D in µm²/s."""
        true = np.full(len(self.pseudovalues), diffusion_coefficient)
        return check_recovery(FAST_STEPS_LOST, true, true * self.pseudovalues)


@dataclass(frozen=True, eq=False)
class DiffusionRecovery:
    """A movie, and all that is needed to detect and link its spots again.

    `spots` are those that were detected in it, and `radius` is the linking radius in px.
    """

    corrected: CorrectedMovie
    imaging: ImagingModel
    settings: Settings
    spots: pd.DataFrame
    radius: float

    def measure(
        self, diffusion_coefficient: float, exposure: float, real: pd.DataFrame
    ) -> RecoveredDiffusion | None:
        """Add diffusing molecules to the movie, and measure their D.

        Parameters
        ----------
        diffusion_coefficient : float
            In px² per frame.
        exposure : float
            In frames.
        real : DataFrame
            The `fitted_intensity` and `significance` of the real spots that move so.

        Returns
        -------
        RecoveredDiffusion or None
            None if the smear is negligible, or if too few molecules fit in or are found to tell.
        """
        psf, rng = self.imaging.psf, np.random.default_rng(0)
        smear_variance = diffusion_coefficient * exposure / 3
        if smear_variance < _MIN_SMEAR * psf.width**2:
            return None
        frames, paths = self._paths(diffusion_coefficient, exposure, rng)
        span = real["fitted_intensity"].quantile(list(_LEVEL_QUANTILES)).to_numpy() * psf.total
        if len(paths) < _MIN_RECOVERED or not span[0] > 0:
            return None
        level = rng.permutation(len(paths)) % _N_LEVELS
        linked = self._track(frames, paths, np.geomspace(span[0], span[1], _N_LEVELS)[level])
        centres = paths.mean(axis=2)
        reach = _MATCH_SIGMAS * psf.width + _MATCH_SMEARS * smear_variance**0.5
        # Neighbours and the linking radius have corrections of their own. The steps that they
        # affect are left out of the true paths too, so that nothing is corrected twice.
        clock, true_xy = self.corrected.clock, centres.reshape(-1, 2)
        true_steps = np.linalg.norm(np.diff(true_xy, axis=0), axis=1)
        step = np.sqrt((np.diff(centres, axis=1) ** 2).mean())
        alone = self._is_alone(frames.ravel(), true_xy, reach + _RIVAL_STEPS * step)
        every = np.repeat(np.arange(len(paths)), _LIFETIME)
        linkable = (np.diff(every) == 0) & alone[1:] & alone[:-1] & (true_steps < self.radius)
        seen_frames, seen_xy = linked["frame"].to_numpy(), linked[["x", "y"]].to_numpy(float)
        source = NearestSpots(frames.ravel(), true_xy, reach).nearest(seen_frames, seen_xy)[0]
        molecule = np.where((source >= 0) & alone[source], every[source], -1)

        # A step counts if both of its spots show the same added molecule.
        owner, significance = molecule[1:], linked["significance"].to_numpy()[1:]
        joined = (np.diff(linked["trajectory"]) == 0) & (np.diff(molecule) == 0) & (owner >= 0)
        n_pairs = np.bincount(level[owner[1:][joined[1:] & joined[:-1]]], minlength=_N_LEVELS)
        joined &= n_pairs[level[owner]] >= _MIN_PAIRS
        if len(np.unique(owner[joined])) < _MIN_RECOVERED:
            return None
        levels, found = np.unique(level[owner[joined]], return_inverse=True)
        shares = level_shares(found, significance[joined], real["significance"].to_numpy())

        seen = seen_xy, clock(seen_frames), molecule
        drawn = true_xy, clock(frames.ravel()), every
        ratio, influence = 0.0, np.zeros(len(paths))
        for each, share in zip(levels, shares, strict=True):
            measured, by_measured = _covariance_estimate(*seen, joined, level == each)
            # Comparing with the true paths, and not with their expected D, cancels much noise.
            true, by_true = _covariance_estimate(*drawn, linkable, level == each)
            ratio += share * measured / true
            influence += share * (by_measured - measured / true * by_true) / true
        error = float(np.sqrt(influence @ influence))
        if not error < _MAX_RELATIVE_ERROR * ratio:
            return None
        return RecoveredDiffusion(float(ratio), error, ratio + len(influence) * influence)

    def _paths(
        self, diffusion_coefficient: float, exposure: float, rng: np.random.Generator
    ) -> tuple[IntArray, FloatArray]:
        """Brownian paths around the points of a grid, in batches that follow one another.

        Returns the (n_molecules, n_frames) frames, and (n_molecules, n_frames, n_instants, 2) x, y.
        """
        corrected, sigma = self.corrected, self.imaging.psf.width
        size = np.array(corrected.movie_for("Recovery").shape[:0:-1])
        valid = corrected.valid_frames
        interval = np.median(np.diff(corrected.clock(valid)))
        pitch = _PITCH_SIGMAS * sigma + _PITCH_STEPS * np.sqrt(2 * diffusion_coefficient * interval)
        grid = np.stack(np.meshgrid(*(np.arange(0, side, pitch) for side in size)), -1)
        grid = grid.reshape(-1, 2)
        # A frame without added molecules separates the batches, which lie amid the movie.
        period = _LIFETIME + 1
        wanted = np.clip(np.ceil(_N_ADDED * pitch**2 / size.prod()), *_N_BATCHES)
        count = min(int(wanted), len(valid) // period)
        batches = valid[(len(valid) - count * period) // 2 :][: count * period]
        frames = np.repeat(batches.reshape(count, period)[:, :_LIFETIME], len(grid), axis=0)
        origins = (grid + rng.uniform(0, pitch, (count, 1, 2))).reshape(-1, 1, 1, 2)

        instants = exposure * (np.arange(_N_INSTANTS) + 0.5) / _N_INSTANTS
        times = corrected.clock(frames.ravel())[:, None] + instants
        times = times.reshape(len(frames), _LIFETIME * _N_INSTANTS)
        spread = np.sqrt(2 * diffusion_coefficient * abs(np.diff(times, prepend=times[:, :1])))
        paths = (spread[..., None] * rng.standard_normal((*times.shape, 2))).cumsum(axis=1)
        paths = paths.reshape(len(frames), _LIFETIME, _N_INSTANTS, 2)
        paths += origins - paths.mean(axis=(1, 2), keepdims=True)

        inside = ((paths > 0) & (paths < size - 1)).all(axis=(1, 2, 3))
        x, y = paths.mean(axis=2).reshape(-1, 2).T
        for region in corrected.mask, corrected.camera.valid:
            if region is not None:
                cells = cells_at(region, x, y).reshape(-1, _LIFETIME)
                inside &= ((cells > 0) & (cells == cells[:, :1])).all(axis=1)
        chosen = rng.permutation(np.flatnonzero(inside))[:_N_ADDED]
        return frames[chosen], paths[chosen]

    def _is_alone(self, frames: IntArray, xy: FloatArray, distance: float) -> BoolArray:
        """(n,) whether no real spot and no other added molecule is within `distance` of each."""
        real = self.spots["frame"].between(frames.min(), frames.max()).to_numpy()
        everything = NearestSpots(
            np.append(frames, self.spots["frame"].to_numpy()[real]),
            np.vstack([xy, self.spots.loc[real, ["x", "y"]].to_numpy(float)]),
            distance,
        )
        return everything.nearest(frames, xy, np.arange(len(xy)))[0] < 0

    def _track(self, frames: IntArray, paths: FloatArray, flux: FloatArray) -> pd.DataFrame:
        """The trajectories, real and added, in the frames that show the added molecules."""
        corrected, imaging = self.corrected, self.imaging
        instants = pd.DataFrame(
            {
                "frame": np.repeat(frames.ravel(), _N_INSTANTS),
                "x": paths[..., 0].ravel(),
                "y": paths[..., 1].ravel(),
                "flux": np.repeat(flux / _N_INSTANTS, _LIFETIME * _N_INSTANTS),
            }
        )
        movie = with_added_molecules(
            corrected.movie_for("Recovery"), instants, imaging.psf, imaging.noise
        )
        shown = replace(corrected, movie=movie, frames=range(frames.min(), frames.max() + 1))
        changes = {"max_displacement": self.radius, "motion": "diffusive", "drift": None}
        return link_spots(
            find_spots(shown, self.settings.detection, imaging).spots,
            self.settings.linking.model_copy(update=changes),
            corrected.progress,
            corrected.frame_status,
            corrected.calibration.pixel_size,
            corrected.threads,
        ).trajectories


def level_shares(level: IntArray, significance: FloatArray, real: FloatArray) -> FloatArray:
    """(n_levels,) the mixture of levels whose histogram of significance is the real spots'.

    Smear and noise scatter a spot's significance, so the mixture is found by Richardson-Lucy
    deconvolution, with the histograms of the added spots as the kernel.

    Parameters
    ----------
    level, significance : (n_found,)
        The level of brightness, from 0, and the significance of each added spot that was found.
    real : (n_real,) float
        The significance of the real spots.
    """
    edges = np.quantile(real, np.arange(1, _N_BINS) / _N_BINS)
    wanted = np.bincount(np.searchsorted(edges, real), minlength=_N_BINS) / len(real)
    kernel = np.zeros((level.max() + 1, _N_BINS))
    np.add.at(kernel, (level, np.searchsorted(edges, significance)), 1)
    shares = kernel.sum(axis=1) / len(level)
    kernel += 1 / _N_BINS  # one spot for each level, so that no bin is impossible
    kernel /= kernel.sum(axis=1, keepdims=True)
    for _ in range(_EM_ITERATIONS):
        shares = shares * (kernel @ (wanted / (shares @ kernel)))
    return shares


def _covariance_estimate(
    xy: FloatArray, times: IntArray, molecule: IntArray, joined: BoolArray, chosen: BoolArray
) -> tuple[float, FloatArray]:
    """D = (⟨Δx²⟩ / 2 + ⟨Δxₙ Δxₙ₊₁⟩) / ⟨Δt⟩, and each molecule's first-order effect on it.

    `joined` is (n_spots - 1,), and marks the steps. Only those of the (n_molecules,) `chosen`
    count.
    """
    steps, owner = np.diff(xy, axis=0), molecule[1:]
    joined = joined & chosen[owner]
    paired = joined[1:] & joined[:-1]

    def mean(values: FloatArray, owners: IntArray) -> tuple[float, FloatArray]:
        value = float(values.mean())
        return value, np.bincount(owners, values - value, len(chosen)) / len(values)

    square, by_square = mean((steps[joined] ** 2).mean(axis=1), owner[joined])
    product, by_product = mean((steps[1:] * steps[:-1])[paired].mean(axis=1), owner[1:][paired])
    span, by_span = mean(np.diff(times)[joined].astype(float), owner[joined])
    estimate = (square / 2 + product) / span
    return estimate, (by_square / 2 + by_product - estimate * by_span) / span
