"""Fit the PSF to images of isolated molecules (`fit_psf`) or to bead stacks (`fit_psf_3d`).

The model is a pixel-integrated Gaussian plus a cubic B-spline of the wings (see `_psf`; the
spline follows Babcock and Zhuang 2017). The fit alternates between the spots and the PSF:

1. Register: take a Gauss-Newton step in each spot's position and flux, given the PSF.
2. Average: shift the patches to a common centre, scale them to unit flux, and take a
   weighted mean in which outliers count less. Along z, the mean is a least-squares spline.
3. Decompose: fit a Gaussian to the mean image by least squares. Denoise the residual with a
   Wiener filter, and keep it as the wings.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ..base import FloatArray, IntArray
from ._psf import Psf, pad_knots
from ._psf_rendering import FLUX, FREE_WIDTH, KNOT_PADDING, SIGMA_X, SIGMA_Y, X, Y, Z, max_z

MIN_SIGMA = 0.3  # px: a narrower spot has over 80 % of its light in one pixel, like a cosmic ray
MAX_PSF_RADIUS = 24  # px: the half-side of a patch, which bounds the cost of rendering

_RADIUS_IN_SIGMAS = 8  # holds the first three rings of an Airy pattern
_MIN_PSF_RADIUS = 5  # px
_MIN_WING_HEIGHT = 2e-4  # of the peak: below the noise beside a spot of 30,000 photons
_N_ITERATIONS = 3  # of fitting and averaging; a fourth changes the PSF by less than its noise
_MAX_GAUSSIAN_STEPS = 12  # each may change a width by a quarter, so any width is reached
_STEP_TOLERANCE = 0.02  # px: the next step would be a hundred times shorter
_SAMPLES_PER_KNOT = 4  # along z
_SMOOTHING_SIGMA = 1.5  # px, about a ring's width: the scale on which local power is estimated
_MIN_POWER_RATIO = 2.0  # structure with less than this many times the noise power is dropped
_MIN_VARIANCE = 1e-14  # that of float32 rounding in an image of unit flux
_TAPER_PX = 2  # over which the wings fade out, so that they leave no edge
_MIN_WING_FRACTION = 1e-3  # of a spot's χ²: a third of what a Gaussian misses of an Airy pattern
_MIN_WING_CHI2 = 60.0  # noise alone gives about 1 for each px of radius
# Of `Psf.total`, which is 1.2 for an Airy pattern. Outside it, the spots lie on some structure.
_TOTAL_FLUX_RANGE = (0.9, 1.6)


class _MeanImage(NamedTuple):
    """The mean image of unit flux and its variance, each (n_knots, y, x).

    Along z, `image` holds B-spline coefficients. A 2D PSF has one knot.
    """

    image: FloatArray
    variance: FloatArray


def psf_radius(sigma: float) -> int:
    """The half-side (px) of the patches from which to fit a PSF of width `sigma` (px)."""
    return int(np.clip(math.ceil(_RADIUS_IN_SIGMAS * sigma), _MIN_PSF_RADIUS, MAX_PSF_RADIUS))


def fit_psf(initial: Psf, patches: FloatArray, spots: FloatArray) -> Psf:
    """Fit the in-focus PSF to isolated spots, by iterative registration and averaging.

    Parameters
    ----------
    initial : Psf
        A Gaussian of about the right widths.
    patches : (n_spots, side, side) float
        Counts around each spot, with neighbours subtracted. The side is 2 * `psf_radius` + 1.
    spots : (n_spots, at least 3) float
        X and Y in px from the middle of the patch, and FLUX in counts.

    Returns
    -------
    Psf
        A Gaussian with wings. It is `initial` itself if the wings are negligible, are not
        significant, or hold an implausible share of the light.
    """
    psf, spots = initial, initial.spots(spots[:, X], spots[:, Y], spots[:, FLUX])
    for iteration in range(_N_ITERATIONS):
        average = _register_and_average(
            psf, patches[:, None], spots, np.zeros(1), 1, refit=iteration > 0
        )
        psf, wing_fraction, wing_chi2 = _fit_gaussian_and_wings(average, psf)
        if wing_fraction < _MIN_WING_FRACTION or wing_chi2 < _MIN_WING_CHI2:
            return initial
    return psf if _TOTAL_FLUX_RANGE[0] < psf.total < _TOTAL_FLUX_RANGE[1] else initial


def fit_psf_3d(patches: FloatArray, depths: FloatArray, focus: float) -> Psf:
    """Fit a 3D PSF to z stacks of beads, by iterative registration and averaging.

    Parameters
    ----------
    patches : (n_beads, n_planes, side, side) float
        Counts. Each bead lies within a pixel of the middle of its patch.
    depths : (n_planes,) float
        The z of each plane in knot spacings, from 0 to a whole number.
    focus : float
        The approximate z of the beads, in the same unit.

    Returns
    -------
    Psf
        With widths and wings that vary with z.
    """
    n_knots, in_focus = round(depths[-1]) + 3, patches[:, abs(depths - focus) <= 1].mean(axis=1)
    spots = fit_gaussians(in_focus, Psf(_SMOOTHING_SIGMA, _SMOOTHING_SIGMA))
    psf = Psf(*np.median(spots[:, SIGMA_X:FREE_WIDTH], axis=0).tolist())._replace(focus=focus)
    spots = psf.spots(spots[:, X], spots[:, Y], spots[:, FLUX], 0)
    for iteration in range(_N_ITERATIONS + 1):
        average = _register_and_average(psf, patches, spots, depths, n_knots, refit=iteration > 0)
        psf = _fit_gaussian_and_wings(average, psf)[0]
    # Cut off the wings where they have died away in every plane, as drawing them takes time.
    middle = psf.wings.shape[-1] // 2
    radii = np.hypot(*np.indices(psf.wings.shape[1:]) - middle).round()
    min_height = _MIN_WING_HEIGHT / (2 * math.pi * psf.width**2)
    planes = np.tensordot(
        _bspline_basis(np.linspace(0, n_knots - 3, n_knots)[1:-1], n_knots), psf.wings, 1
    )
    visible = [
        r for r in range(middle) if abs(planes[:, radii == r].mean(axis=1)).max() > min_height
    ]
    cut = middle - min(max([*visible, _MIN_PSF_RADIUS]) + 1, middle - KNOT_PADDING)
    return psf._replace(wings=pad_knots(psf.wings[:, cut:-cut, cut:-cut]))


def fit_gaussians(images: FloatArray, start: Psf) -> FloatArray:
    """Fit an elliptical Gaussian on a constant background to each image, by Gauss-Newton.

    Parameters
    ----------
    images : (n, side, side) float
        Each with a spot near its middle pixel.
    start : Psf
        Gives the starting widths.

    Returns
    -------
    (n, 7) float
        Spot parameters as from `Psf.spots`, with X and Y in px from the middle pixel.
    """
    radius, gaussian = images.shape[-1] // 2, Psf(start.sigma_x, start.sigma_y)
    spots = gaussian.spots(np.zeros(len(images)), 0)
    spots[:, FREE_WIDTH] = 1
    for _ in range(_MAX_GAUSSIAN_STEPS):
        jacobian = gaussian.derivatives(spots, radius, widths=True)[:, :FREE_WIDTH]
        flux, step = _gauss_newton_step(jacobian[:, None], images[:, None])
        spots[:, [X, Y]] += step[:, [X, Y]]
        widths = spots[:, SIGMA_X:FREE_WIDTH]
        widths += step[:, SIGMA_X:].clip(-widths / 4, widths / 4)
        widths.clip(MIN_SIGMA, radius / 2, out=widths)
        if abs(np.delete(step, FLUX, axis=1)).max() < _STEP_TOLERANCE:
            break
    spots[:, FLUX] = flux
    return spots


def _gauss_newton_step(jacobian: FloatArray, images: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the linearised least-squares problem of each spot.

    `jacobian` is (spot, plane, parameter, y, x), at unit flux, and `images` is (spot, plane, y,
    x). Centring the Jacobian gives each plane a free constant background. Returns the flux
    (spot,) and the step in each parameter (spot, parameter).
    """
    jacobian = jacobian.reshape(*jacobian.shape[:3], -1)
    jacobian = jacobian - jacobian.mean(axis=-1, keepdims=True)
    normal = (jacobian @ jacobian.swapaxes(-1, -2)).sum(axis=1, dtype=float)
    projection = (jacobian @ images.reshape(*images.shape[:2], -1, 1)).sum(axis=1, dtype=float)
    solved = (np.linalg.pinv(normal, hermitian=True) @ projection)[..., 0]
    flux = np.maximum(solved[:, FLUX], np.finfo(np.float32).eps * abs(solved).max())
    return flux, (solved / flux[:, None]).clip(-1, 1)  # beyond which linearisation fails


def _register_and_average(
    psf: Psf,
    patches: FloatArray,
    spots: FloatArray,
    depths: FloatArray,
    n_knots: int,
    *,
    refit: bool,
) -> _MeanImage:
    """Refine `spots` in place if `refit` is set, then average the centred, unit-flux patches.

    `patches` is (spot, plane, y, x). Only the residual from `psf` is interpolated; the model is
    rendered at the centre anew, so that interpolation does not blur a sharp PSF.
    """
    count, planes, side, _ = patches.shape

    def jacobian_at(x: FloatArray, y: FloatArray) -> FloatArray:
        rows = psf.spots(x[:, None], y[:, None], 1, (spots[:, [Z]] + depths).clip(0, max_z(psf)))
        return psf.derivatives(rows, side // 2).reshape(count, planes, -1, side, side)

    if refit:
        spots[:, FLUX], step = _gauss_newton_step(jacobian_at(spots[:, X], spots[:, Y]), patches)
        # A shift common to all spots is degenerate with the PSF's centre, so it is removed.
        spots[:, [X, Y, Z]] += (step - np.median(step, axis=0))[:, [X, Y, Z]]
    residual = (
        patches / spots[:, FLUX, None, None, None]
        - jacobian_at(spots[:, X], spots[:, Y])[:, :, FLUX]
    )
    residual -= residual.mean(axis=(-2, -1), keepdims=True)
    across, down = (_shift_matrices(spots[:, axis], side)[:, None] for axis in (X, Y))
    residual = down @ residual @ across.swapaxes(-1, -2)
    centred = residual + jacobian_at(np.zeros(count), np.zeros(count))[:, :, FLUX]

    # Dim spots, pairs and clumps deviate from the median image, and so get less weight.
    middle = np.sort(centred, axis=0)[(count - 1) // 2 : count // 2 + 1].mean(axis=0)
    deviations = np.square(centred - middle if count > 2 else residual).mean(axis=(1, 2, 3))
    weights = np.repeat((deviations + np.median(deviations) + _MIN_VARIANCE) ** -(1 / 2), planes)
    positions = (spots[:, [Z]] + depths).ravel()
    weights *= (positions >= 0) & (positions <= depths[-1])
    basis = _bspline_basis(positions, n_knots)
    averaging = np.linalg.pinv(basis * weights[:, None]) * weights
    centred = centred.reshape(count * planes, -1)
    image = averaging @ centred
    # The variance is that of the spline's values, which are less noisy than its coefficients.
    middles = _bspline_basis(np.arange(n_knots) - 1, n_knots)
    variance = np.square(middles @ averaging) @ np.square(centred - basis @ image)
    return _MeanImage(image.reshape(n_knots, side, side), variance.reshape(n_knots, side, side))


def _fit_gaussian_and_wings(average: _MeanImage, start: Psf) -> tuple[Psf, float, float]:
    """Split the mean image into a Gaussian and denoised wings.

    Returns the PSF, the wings' sum of squares as a fraction of the Gaussian's, and the wings'
    χ² against the noise of the mean image.
    """
    n_knots, side, _ = average.image.shape
    depths = np.arange(max(n_knots - 3, 0) * _SAMPLES_PER_KNOT + 1) / _SAMPLES_PER_KNOT
    basis = _bspline_basis(depths, n_knots)
    images, variance = (np.tensordot(basis, part, 1) for part in average)
    spots = fit_gaussians(images, start)
    focus, to_knots = int(abs(depths - start.focus).argmin()), np.linalg.pinv(basis)
    widths = to_knots @ spots[:, SIGMA_X:FREE_WIDTH]
    flux = spots[focus, FLUX]
    spots[:, [X, Y, FLUX]], spots[:, SIGMA_X:FREE_WIDTH] = (0, 0, 1), basis @ widths
    gaussians = Psf(1.0, 1.0).derivatives(spots, side // 2)[:, FLUX]
    noise = _blur(variance, _SMOOTHING_SIGMA) / flux**2 + _MIN_VARIANCE
    wing_images = _denoise(images / flux - gaussians, noise)

    wings = np.tensordot(to_knots, wing_images, 1)
    for axis in (1, 2):
        wings = scipy.ndimage.spline_filter1d(wings, axis=axis, output=np.float32)
    sigma_x, sigma_y = spots[focus, SIGMA_X].item(), spots[focus, SIGMA_Y].item()
    psf = Psf(sigma_x, sigma_y, pad_knots(wings), widths, start.focus)
    wing_power = np.square(wing_images - wing_images.mean(axis=(1, 2), keepdims=True))
    return (
        psf,
        float(wing_power.sum() / np.square(gaussians).sum()),
        float((wing_power / noise).sum()),
    )


def _denoise(residuals: FloatArray, noise: FloatArray) -> FloatArray:
    """Denoise the (plane, y, x) residuals from the Gaussian, given their variance `noise`.

    The radially symmetric part is kept whole. The remainder is split into a coarse and a fine
    band, and each is scaled by a local Wiener gain, 1 - noise power / local power, or by 0.
    Lastly the background is subtracted and the rim is tapered to zero.
    """
    radius = residuals.shape[-1] // 2
    radii, rings, to_rings = _rings(radius)
    kept = residuals.reshape(len(residuals), -1) @ to_rings @ rings.T
    kept = kept.reshape(residuals.shape)
    coarse = _blur(residuals - kept, 1)
    for part, power in (coarse, noise / (4 * math.pi)), (residuals - kept - coarse, noise):
        min_power = _MIN_POWER_RATIO * power
        kept += part * (1 - min_power / np.maximum(_blur(part**2, _SMOOTHING_SIGMA), min_power))
    if len(residuals) > 1:
        level = residuals[:, radii > radius - 1].mean(axis=1)
    else:  # in focus, the light that a pupil's edge diffracts falls as the cube of the distance
        far = radii > radius / 2
        level = np.polyfit(radii[far] ** -3, residuals[:, far].T, 1)[1]
    return (kept - level[:, None, None]) * ((radius - radii) / _TAPER_PX).clip(0, 1)


@cache
def _rings(radius: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each pixel's distance from a patch's middle, a spline basis in it, and its projector."""
    radii = np.hypot(*np.indices((2 * radius + 1,) * 2) - radius)
    rings = _bspline_basis(radii.ravel(), radius + 3)
    return radii, rings, rings @ np.linalg.pinv(rings.T @ rings)


def _blur(images: FloatArray, sigma: float) -> FloatArray:
    return np.asarray(scipy.ndimage.gaussian_filter(images, (0, sigma, sigma)))


def _bspline_basis(positions: FloatArray | IntArray, n_knots: int) -> FloatArray:
    """The cubic B-spline design matrix (n, n_knots), at positions from 0 to n_knots - 3."""
    if n_knots == 1:
        return np.ones((len(positions), 1))
    distance = abs(positions.clip(0, n_knots - 3)[..., None] + 1 - np.arange(n_knots))
    far, near = (2 - distance).clip(0), (1 - distance).clip(0)
    return (far * far * far - 4 * near * near * near) / 6


def _shift_matrices(offsets: FloatArray, side: int) -> FloatArray:
    """(n, side, side) matrices that resample a line of pixels `offsets` px further along."""
    positions = (np.arange(side) + offsets[:, None]).clip(0, side - 1).ravel()
    first = np.minimum(positions.astype(int), side - 2)
    design = np.zeros((len(positions), side + 2))
    np.put_along_axis(
        design, first[:, None] + np.arange(4), _bspline_basis(positions - first, 4), 1
    )
    return (design @ _pixels_to_knots(side)).reshape(len(offsets), side, side)


@cache
def _pixels_to_knots(side: int) -> FloatArray:
    """The (side + 2, side) matrix that gives the spline through a line of pixels."""
    return np.linalg.pinv(_bspline_basis(np.arange(side * 1.0), side + 2))
