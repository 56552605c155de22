"""A sample of a movie's frames, in which spots, noise and background are measured repeatedly."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..base import (
    FloatArray,
    cells_at,
    map_brief_tasks,
    read_counts,
)
from ..cells import CellBackground
from ..imaging import (
    FLUX,
    CorrectedMovie,
    NoiseModel,
    Psf,
    X,
    Y,
    fit_noise_model,
    fit_psf,
    psf_radius,
    tile_moments,
)
from ..settings import DetectionSettings
from ..stats import quantile
from ._frame_search import FrameSearcher
from ._psf_widths import MIN_SHAPE_SPOTS, MIN_SHAPE_Z, is_single_emitter
from ._spot_model import (
    N_FIELDS,
    SIGNIFICANCE,
    ScaledNoise,
    SpotModel,
)
from ._spot_significance import z_threshold

_Output = TypeVar("_Output")

CLEAR_Z = 8  # a z-score that noise neither produces nor hides

_FALSE_SPOTS = 0.1  # expected in the whole sample, so that it holds almost only molecules
_MAX_PATCHES = 100  # their mean has a tenth of one spot's noise
_SCORE_STRIDE = 5  # px between the filter's outputs that are sampled, which makes them independent
_MIN_SCORES = 200  # filter outputs needed to estimate their variance
_ONE_SD_QUANTILES = (0.3085, 0.6915)  # Φ(∓0.5): a width that is robust to edges
# The excess variance counts above a + b / √n: a is the bias of the background estimate, and b / √n
# is two standard errors.
_MIN_EXCESS_TERMS = (1.05, 7)
_MAX_EXCESS = 9.0  # variance ratio from texture or undetected smoothing; more is structure
_SLOPE_QUANTILE = 0.999  # of the background's slopes, taken as their prior SD
_MIN_SLOPE_SD = 1e-3  # noise units per px: a tilt of 1 % of the noise across a window
_DEFAULT_SIGMA = 1.6  # px: a high-aperture objective at 80 to 100 nm a pixel


def has_real_spots(spots: FloatArray) -> bool:
    """Whether these are more than the odd false spot."""
    return len(spots) > 2 or bool((spots[:, SIGNIFICANCE] > CLEAR_Z).any())


class FrameSample:
    """A few frames that are searched repeatedly. Attributes hold the latest estimates.

    Attributes
    ----------
    indices : list of int
        The sampled positions in `frames`, the movie's valid frames.
    noise : NoiseModel
    spot_model : SpotModel
    spots : (n_spots, N_FIELDS) float
    """

    noise: NoiseModel
    spots: FloatArray

    def __init__(
        self,
        corrected: CorrectedMovie,
        settings: DetectionSettings,
        cell_background: CellBackground,
        indices: list[int],
    ) -> None:
        self.corrected, self.frames, self.indices = corrected, corrected.valid_frames, indices
        self._settings = settings
        self._movie, self._cell_background = corrected.movie_for("Detection"), cell_background
        self.area = self._movie.shape[1] * self._movie.shape[2]
        self._searchers = [FrameSearcher(corrected, cell_background) for _ in indices]
        self._counts = read_counts(self._movie, self.frames[indices])
        self._contrast = max((float(np.ptp(counts)) for counts in self._counts), default=0.0)
        self.spot_model, dark = (
            SpotModel(Psf(1.0, 1.0)),
            np.zeros(self._movie.shape[1:], np.float32),
        )
        self._set_noise(self._map(lambda k: tile_moments(self._counts[k], dark)))

    def search(self, psf: Psf) -> FloatArray:
        """Find significant spots without splitting them; only in the mask, if it has enough."""
        self.spot_model = self.spot_model.with_psf(psf)
        self._searched_with = self.noise
        min_z = z_threshold(_FALSE_SPOTS, self.area * max(len(self.indices), 1), psf)

        def search(k: int) -> FloatArray:
            frame, counts = self.frames[self.indices[k], None], self._counts[k][None]
            return self._searchers[k].search(
                frame, counts, self.noise, self.spot_model, min_z, split=False
            )[0]

        found = self._map(search)
        self.spots = np.concatenate([np.empty((0, N_FIELDS)), *found])
        self._sample_of_spot = np.repeat(np.arange(len(found)), list(map(len, found)))
        if self.corrected.mask is not None:
            inside = cells_at(self.corrected.mask, self.spots[:, X], self.spots[:, Y]) > 0
            if has_real_spots(self.spots[inside]):
                self.spots, self._sample_of_spot = self.spots[inside], self._sample_of_spot[inside]
        return self.spots

    def search_other_frames(self, indices: list[int], spot_model: SpotModel) -> list[FloatArray]:
        """Search any valid frames, with splitting. This overwrites the sample's images."""
        min_z = z_threshold(_FALSE_SPOTS, self.area, spot_model.psf)

        def search(k: int) -> list[FloatArray]:
            some = indices[k :: len(self._searchers)]
            frames, counts = self.frames[some], read_counts(self._movie, self.frames[some])
            return self._searchers[k].search(
                frames, counts, self.noise, spot_model, min_z, split=True
            )

        turns = min(len(self._searchers), len(indices))
        found = self._map(search, turns)
        return [found[k % turns][k // turns] for k in range(len(indices))]

    def use_default_psf(self) -> None:
        """Assume a Gaussian of the usual width, where the spots do not show the PSF."""
        self.spot_model = self.spot_model.with_psf(Psf(_DEFAULT_SIGMA, _DEFAULT_SIGMA))

    def remeasure_noise(self) -> None:
        """Estimate the noise again, with the fitted spots and the spikes removed."""
        tiles = self._map(lambda k: tile_moments(*self._searchers[k].images[:2]))
        level, noise_sd = self._searched_with.level, math.sqrt(self._searched_with.variance)
        self._set_noise([each * noise_sd ** np.arange(1, 4) + [level, 0, 0] for each in tiles])

    def with_wings(self, gaussian: Psf) -> Psf:
        """Measure the PSF from the brightest single emitters, with their neighbours subtracted."""
        radius, spots = psf_radius(gaussian.width), self.spots
        corners, side = spots[:, [X, Y]].round().astype(int) - radius, 2 * radius + 1
        whole = ((corners >= 0) & (corners + side <= self._movie.shape[:0:-1])).all(axis=1)
        chosen = np.flatnonzero(
            is_single_emitter(spots) & whole & (spots[:, SIGNIFICANCE] > MIN_SHAPE_Z)
        )
        chosen = chosen[np.argsort(-spots[chosen, SIGNIFICANCE], kind="stable")[:_MAX_PATCHES]]
        if len(chosen) < MIN_SHAPE_SPOTS:
            return gaussian
        own, patches = spots[chosen], np.empty((len(chosen), side, side), np.float32)
        own[:, [X, Y]] -= corners[chosen]
        own[:, [X, Y]] -= radius
        for patch, (left, top), k in zip(
            patches, corners[chosen], self._sample_of_spot[chosen], strict=True
        ):
            (frame, rendered, _), box = (
                self._searchers[k].images,
                np.s_[top : top + side, left : left + side],
            )
            np.subtract(frame[box], rendered[box], out=patch)
        patches += own[:, FLUX, None, None] * self.spot_model.psf.derivatives(own, radius)[:, FLUX]
        return fit_psf(gaussian, patches, own)

    def measure_background(self) -> None:
        """Estimate the prior SD of the background's slope, and the noise's excess variance.

        The excess is the variance of the filtered residual over that for independent pixels.
        """
        noise, sparse = self.spot_model.noise, np.s_[::_SCORE_STRIDE, ::_SCORE_STRIDE]

        def measure(k: int) -> tuple[FloatArray, FloatArray]:
            matched_filter = self._searchers[k].filter_residual(self.spot_model)
            levels = self._searchers[k].images.frame[sparse] - matched_filter.subtracted[sparse]
            variances = np.maximum(1 + noise.gain * levels, noise.min_variance)
            return matched_filter.background.slopes(), np.ravel(
                matched_filter.filtered[sparse] / np.sqrt(variances)
            )

        slopes, scores = map(np.concatenate, zip(([0], []), *self._map(measure), strict=True))
        slope_sd = quantile(slopes, _SLOPE_QUANTILE) + _MIN_SLOPE_SD
        self.spot_model = self.spot_model.with_priors(slope_sd=slope_sd)
        if self._settings.noise_level is not None or len(scores) < _MIN_SCORES:
            return
        low, high = (quantile(scores, q) for q in _ONE_SD_QUANTILES)
        variance = (high - low) ** 2 * self._searched_with.variance
        excess = min(float(variance / self.noise.variance), _MAX_EXCESS)
        significant = excess > _MIN_EXCESS_TERMS[0] + _MIN_EXCESS_TERMS[1] / math.sqrt(len(scores))
        self.spot_model = self.spot_model._replace(
            noise=noise._replace(excess=excess if significant else 1.0)
        )

    def _set_noise(self, tiles: list[FloatArray]) -> None:
        # Correlated noise is replaced by white noise with the same effect on a spot.
        hidden = self.corrected.camera.hidden_variance
        moments = np.concatenate([np.empty((0, 3)), *tiles]) * [1, hidden, hidden]
        noise = fit_noise_model(moments, self._contrast)
        if self._settings.noise_level is not None:
            variance = self._settings.noise_level**2
            min_variance = noise.min_variance * variance / noise.variance
            noise = replace(noise, variance=variance, min_variance=min_variance)
        noise_sd, given = math.sqrt(noise.variance), self._settings.background_level
        scaled = ScaledNoise(
            noise.gain / noise_sd, noise.min_variance / noise.variance, noise.skew / noise_sd
        )
        background = math.nan if given is None else (given - noise.level) / noise_sd
        self.noise = noise
        self.spot_model = self.spot_model._replace(noise=scaled).with_priors(background=background)

    def _map(self, function: Callable[[int], _Output], count: int | None = None) -> list[_Output]:
        """Map `function` on threads over the first `count` positions in the sample, or all."""
        self.corrected.progress.update("Measuring the PSF and the noise")
        positions = range(len(self.indices) if count is None else count)
        return map_brief_tasks(function, positions, self.corrected.threads)
