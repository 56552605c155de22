"""Fit the cells' shapes to a few mean images, together with the foci in those images.

The fit is weighted least squares by alternation: unmix each mean image with the shapes
fixed, then take a Gauss-Newton step in each shape. Smooth components and static texture are
added where the shapes leave light unexplained.
"""

from collections.abc import Callable, Sized
from typing import TypeVar

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray, map_brief_tasks, stop_if_cancelled
from ..imaging import MIN_NOISE_SD, CorrectedMovie, pixel_noise
from ..native import SIMD_WIDTH, kernel, store
from ..stats import MAD_TO_SD, median, quantile
from ._cell_image import OPTICS
from ._cell_shape import Body, step_parameters
from ._gaussian_foci import MAX_SIGMA, PEAK, SIGMA, FocusFilter
from ._linear_unmixing import (
    CELLS,
    FOCI,
    N_IMAGES,
    RESIDUAL,
    BackgroundVariance,
    FitRegion,
    Unmixer,
)
from ._patches import padded_images
from ._smooth_component import COARSE_BASIS, TEXTURE_BASIS, fit_smooth_component

_Output = TypeVar("_Output")

STAGE = "Fitting the cell background"
INITIAL_SIGMA = 1.3  # px; the foci then give the PSF's width
N_EARLY_MEANS = 2  # in which cells are sought and the misfit is measured

# The least misfit assumed in each iteration. Foci would otherwise be put wherever the initial shape
# lacks light, and hold the wall in place.
_MISFIT_SCHEDULE = (0.4, 0.25, 0.15, 0.08, 0.04, 0.02, 0.0)
_COARSE_MISFIT = 0.1  # an iteration that assumes more uses only the first mean image
_SEARCHES = 3  # for foci in a mean image
_SMOOTH_ITERATIONS = 3
_SEARCH_MARGIN = 3  # px around an outline in which foci are sought
_MIN_TO_POOL = 3  # foci or cells, to estimate what they have in common
_MISFIT_QUANTILE = 2 / 3  # of the cell background, above which its misfit is measured
_MIN_EARLY_TEXTURE = 0.5  # the fraction of the late texture that the early means must show
_MIN_Z_SCORE = 1.0  # that the cell background must give in a spot search, to be subtracted
_MIN_EARLY_Z_SCORE = 0.5  # later iterations raise it by half or less
_Z_SCORE_QUANTILE = 0.95  # of the pixels, at which that is judged
_LEVEL_QUANTILES = (0.4, 0.8, 0.97)  # field below the first, cells between the others
# The variance is the last of each mean's images, so no kernel writes into another thread's.
_NOISE = N_IMAGES
_NO_IMAGE = np.empty((0, 0), np.float32)


class CellShapeFit:
    """The joint fit of all cells. Its results exist once `run` has been called.

    Parameters
    ----------
    corrected : CorrectedMovie
        For its camera, threads and progress.
    means : (n_means, y, x) float32
        Mean images of successive runs of frames, in counts.
    lengths : (n_means,) int
        The frames in each.
    bodies : list of Body
        The initial shapes, which are fitted in place.

    Attributes
    ----------
    unmixer : Unmixer
        For the fitted shapes.
    images : (n_means, N_IMAGES + 1, y, x) float32
        What it makes of each mean image, and then that image's variance with no misfit.
    pixel_variance : BackgroundVariance
        For a single frame.
    patchiness : float
        The relative misfit before any texture is added.
    """

    def __init__(
        self, corrected: CorrectedMovie, means: FloatArray, lengths: IntArray, bodies: list[Body]
    ) -> None:
        self._means, self.bodies, self._sigma = means, bodies, INITIAL_SIGMA
        self._threads, self._progress = corrected.threads, corrected.progress
        camera, shape = corrected.camera, means.shape[1:]
        self._lengths = np.maximum(lengths / camera.frames_averaged, 1).tolist()
        fitted, near = np.zeros((2, *shape), bool)
        for body in bodies:
            fitted[body.box] |= body.window > 0
            near[body.box] |= body.outside <= _SEARCH_MARGIN
        if camera.valid is not None:
            fitted &= camera.valid
        self._searched = np.flatnonzero(near & fitted)
        self._region = FitRegion.of(fitted, near & fitted, means[0])
        field, gain = np.multiply(
            _variance_and_gain(means[0], fitted), camera.hidden_variance * self._lengths[0]
        ).tolist()
        self.patchiness, self.pixel_variance = 0.0, BackgroundVariance(field, gain, 0.0)
        count = _NOISE + 1
        self.images = padded_images(len(means) * count, shape).reshape(-1, count, *shape)

    def run(self) -> None:
        """Fit the shapes.

        Bodies that may be foci are dropped, and all are if their light could not pass for spots.
        """
        self._render()
        for iteration, min_misfit in enumerate(_MISFIT_SCHEDULE):
            self._unmix(min_misfit, 1 if min_misfit > _COARSE_MISFIT else None)
            if iteration == 1 and self._z_score() < _MIN_EARLY_Z_SCORE:
                self.bodies = []
                return
            self._step_shapes(self.pixel_variance.for_search(min_misfit).misfit)
        walled = (body for body in self.bodies if body.label or body.shows_wall)
        self.bodies = [body for body in walled if body.is_resolved(self._sigma)]
        if not self.bodies:
            return
        self._unmix()
        for _ in range(_SMOOTH_ITERATIONS):
            if not self._fit_smooth_components():
                break
            self._unmix()
        self.patchiness = self.pixel_variance.misfit
        if self.patchiness >= TEXTURE_BASIS.min_amplitude and len(self._means) > N_EARLY_MEANS:
            self._add_texture()
        if self._z_score() < _MIN_Z_SCORE:
            self.bodies = []

    def _step_shapes(self, misfit: float) -> None:
        bodies, means = self.bodies, range(len(self._brightness))
        if len(bodies) >= _MIN_TO_POOL:
            common = np.median([body.parameters[OPTICS] for body in bodies], axis=0)
            for body in bodies:
                body.prior_mean[OPTICS] = common
        equations = self._map(
            lambda k: bodies[k].normal_equations(self._pooled(k, means, misfit)), bodies
        )
        step_parameters(bodies, equations)
        self._render()

    def _render(self) -> None:
        self._map(lambda k: self.bodies[k].render(), self.bodies)

    def _fit_smooth_components(self) -> bool:
        """Refit each body's smooth component. Returns whether there were or are any."""
        bodies, misfit = self.bodies, self.pixel_variance.for_search().misfit
        kept, means = set(bodies), range(len(self._means))

        def fit(k: int) -> FloatArray | None:
            # A rejected nucleus is a broad focus, which a smooth component would absorb.
            if bodies[k].nucleus and bodies[k].nucleus not in kept:
                return None
            pooled = self._pooled(k, means, misfit, smooth_too=True)
            return fit_smooth_component(bodies[k], pooled, self._sigma, COARSE_BASIS)

        for body, component in zip(bodies, self._map(fit, bodies), strict=True):
            body.smooth_component = component
        return bool(self._smooth_columns) or any(b.smooth_component is not None for b in bodies)

    def _add_texture(self) -> None:
        """Add static fine detail that fades with the cell background.

        It is fitted to the late means, where foci stand out from it, and scaled by how far the
        early means show it too, so that the trail of a moving focus is not taken for it.
        """

        def fit(k: int) -> tuple[FloatArray | float, float, float]:
            late = self._pooled(k, range(N_EARLY_MEANS, len(self._means)), 0.0)
            texture = fit_smooth_component(self.bodies[k], late, self._sigma, TEXTURE_BASIS)
            if texture is None:
                return 0.0, 0.0, 0.0
            pooled = self._pooled(k, range(N_EARLY_MEANS), self.pixel_variance.misfit)
            early, precision = pooled[:, : texture.shape[0], : texture.shape[1]]
            return texture, float(np.vdot(texture, early)), float(np.vdot(texture**2, precision))

        textures, overlaps, expected = zip(*self._map(fit, self.bodies), strict=True)
        if sum(overlaps) > _MIN_EARLY_TEXTURE * sum(expected):
            scale = min(sum(overlaps) / sum(expected), 1)
            for body, texture in zip(self.bodies, textures, strict=True):
                body.image = body.image + scale * texture
            self._unmix(n_means=N_EARLY_MEANS)

    def _z_score(self) -> float:
        """The z score that the cell background alone gives in a spot search, near its highest."""
        matched = FocusFilter.of(INITIAL_SIGMA)
        heights = self.unmixer.heights(self.images[0, CELLS], matched).take(self._searched)
        noise = matched.noise * self.pixel_variance.field**0.5
        return quantile(heights, _Z_SCORE_QUANTILE) / noise

    def _unmix(self, min_misfit: float = 0.0, n_means: int | None = None) -> None:
        """Rebuild the unmixer, unmix the first means or all, and update the misfit and sigma."""
        images = [(body.box, body.image) for body in self.bodies]
        self._smooth_columns = {}
        for body in self.bodies:
            if body.smooth_component is not None:
                self._smooth_columns[body] = len(images)
                images.append((body.box, body.smooth_component))
        self.unmixer = unmixer = Unmixer.of(self._region, images, self._sigma)

        def unmix(k: int) -> tuple[FloatArray, FloatArray]:
            parts, terms = self.images[k], self.pixel_variance.in_mean_of(self._lengths[k])
            parts[:N_IMAGES] = 0
            found = unmixer.unmix(self._means[k], terms.for_search(min_misfit), _SEARCHES, parts)
            parts[_NOISE] = unmixer.variance(terms._replace(misfit=0.0), parts[CELLS], parts[FOCI])
            return found

        brightness, each_foci = zip(*self._map(unmix, self._lengths[:n_means]), strict=True)
        self._brightness, foci = np.array(brightness), np.concatenate(each_foci)
        self.pixel_variance = self.pixel_variance._replace(misfit=self._estimate_misfit())
        if np.count_nonzero(foci[:, PEAK]) >= _MIN_TO_POOL:
            widths, peaks = foci[np.argsort(foci[:, SIGMA])][:, [SIGMA, PEAK]].T
            typical = widths[np.searchsorted(peaks.cumsum(), peaks.sum() / 2)]
            self._sigma = min(float(typical), MAX_SIGMA)

    def _estimate_misfit(self) -> float:
        """Estimate the misfit from the residual's excess variance in the brightest parts."""
        unmixer, unit = self.unmixer, BackgroundVariance(0.0, 0.0, 1.0)

        def measure(k: int) -> list[FloatArray]:
            cells, heights = self.images[k, CELLS], unmixer.heights(self.images[k, RESIDUAL])
            images = cells, heights, self.images[k, _NOISE], unmixer.variance(unit, cells)
            return [image.take(self._searched) for image in images]

        measured = self._map(measure, self._brightness[:N_EARLY_MEANS])
        cells, heights, noise, per_misfit = np.concatenate(measured, axis=1)
        strength = cells / np.sqrt(noise)
        bright = np.flatnonzero(strength > max(quantile(strength, _MISFIT_QUANTILE), 0))
        if not len(bright):
            return 0.0
        variance = (MAD_TO_SD / unmixer.filter.noise * heights[bright]) ** 2
        return max(median((variance - noise[bright]) / per_misfit[bright]), 0.0) ** 0.5

    def _pooled(
        self, index: int, means: range, misfit: float, *, smooth_too: bool = False
    ) -> Float32Array:
        """A body's residual, pooled over these `means`, on the scale of its image.

        With `smooth_too`, its smooth component counts as part of the residual.

        Returns
        -------
        (2, *padded_shape) float32
            The residual times its precision, and that precision.
        """
        body, used = self.bodies[index], slice(means.start, means.stop)
        own, added, weights = self._brightness[used, index].copy(), _NO_IMAGE, np.zeros(len(means))
        if smooth_too and body.smooth_component is not None:
            added = body.smooth_component
            weights += self._brightness[used, self._smooth_columns[body]]
        (rows, columns), pooled = body.box, np.empty((2, *body.padded_shape), np.float32)
        box = rows.start, rows.stop, columns.start, columns.stop
        error = misfit / self.unmixer.filter.noise
        _pool(self.images[used], self._region.fitted, box, own, error, added, weights, pooled)
        return pooled

    def _map(self, function: Callable[[int], _Output], items: Sized) -> list[_Output]:
        """Call `function` with the index of each item, on threads."""

        def call(index: int) -> _Output:
            stop_if_cancelled(self._progress)
            return function(index)

        self._progress.update(STAGE)
        return map_brief_tasks(call, range(len(items)), self._threads)


@kernel
def _pool(
    images: Float32Array,
    fitted: BoolArray,
    box: tuple[int, int, int, int],
    brightness: FloatArray,
    relative_error: float,
    added: Float32Array,
    added_brightness: FloatArray,
    out: Float32Array,
) -> None:
    """See `CellShapeFit._pooled`. `added` is an image that joins the residual, or is empty."""
    top, bottom, left, right = box
    for at in range(0, out.size, SIMD_WIDTH):
        store(0, out, at)
    for k in range(len(images)):
        # A wrong shape is as wrong in its dim parts, which must not outweigh the rest.
        own, peak = max(brightness[k], 0.0), 0.0
        for y in range(top, bottom):
            for x in range(left, right):
                peak = max(peak, images[k, CELLS, y, x])
        error = relative_error * peak
        for y in range(top, bottom):
            for x in range(left, right):
                if fitted[y, x]:
                    i, j = y - top, x - left
                    weight = own / (images[k, _NOISE, y, x] + error * error)
                    more = added_brightness[k] * added[i, j] if added.size else 0.0
                    out[0, i, j] += weight * (images[k, RESIDUAL, y, x] + more)
                    out[1, i, j] += weight * own


def _variance_and_gain(mean: FloatArray, fitted: BoolArray) -> tuple[float, float]:
    """The field background's variance (counts²) and the gain (counts), from `pixel_noise`.

    This is the line of `imaging.NoiseModel`, drawn through two levels. It is not fitted by
    tiles as there, because only the irregular region around the cells counts. The brightest
    pixels are left out, as they are foci.
    """
    inner = fitted[1:-1, 1:-1]
    variance = pixel_noise(mean)[1:-1, 1:-1][inner].astype(float) ** 2
    level = scipy.ndimage.uniform_filter(mean, 3)[1:-1, 1:-1][inner].astype(float)
    low, high, top = (quantile(level, each) for each in _LEVEL_QUANTILES)
    dim, bright = level <= low, (level >= high) & (level <= top)
    rise = max(level[bright].mean() - level[dim].mean(), np.finfo(np.float32).tiny)
    field = max(variance[dim].mean(), (MIN_NOISE_SD * rise) ** 2)
    return float(field), float(max(variance[bright].mean() - field, 0) / rise)
