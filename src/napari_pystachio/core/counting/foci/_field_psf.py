"""Measure the PSF and the noise again, once the foci of a still field are known.

Detection estimates both from single spots. In a crowded field it sees blends as wide spots, and
undetected molecules as noise. As in DAOPHOT (Stetson 1987), the PSF is therefore refitted to the
whole field, with every focus in the model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ...base import Float32Array, FloatArray
from ...imaging import box_mean, psf_radius
from ...stats import MAD_TO_SD
from ._frame_reader import ValidFrameReader
from ._peak_search import BACKGROUND_BOX_SIDES, PeakFinder
from ._photometer import Photometer
from ._tabulated_psf import OVERSAMPLING, TabulatedPsf

_COMPONENT_WIDTHS = (0.8, 1.0, 1.25, 1.7, 2.4, 3.4)  # PSF widths: from the core to the far wings
_PIXEL_VARIANCE = 1 / 12  # px², which a pixel's own width adds to a spot's
_MIN_FOCI = 30  # fewer do not average out each other's shapes
_MAX_SIDE = 256  # px: of the central window that is used, which holds enough of a crowded field
_MODEL_ERROR = 0.03  # of a pixel's signal: keeps a few bright aggregates from deciding the fit
_MIN_CHI_SQUARED_GAIN = 30.0  # chance gives this to the six components once in 25,000 times
_NOISE_PAIRS = 8  # of frames, whose differences give the noise


def is_field(photometer: Photometer, n_foci: int) -> bool:
    """Whether the foci are many and lie on a plain background, as molecules on glass do."""
    return n_foci >= _MIN_FOCI and not photometer.cell_background.size


def refit_psf(
    photometer: Photometer,
    images: Sequence[tuple[Float32Array, int, FloatArray, FloatArray]],
    typical_width: float,
) -> Photometer | None:
    """Fit the PSF as a non-negative sum of the present one and concentric Gaussians.

    The images are linear in the weights of that sum. A local mean is subtracted from the data and
    from each term, which removes the background.

    Parameters
    ----------
    photometer : Photometer
    images : sequence of tuple
        For each mean image: its (y, x) counts, its number of frames, its (n, 3) spots, and their
        (n,) fluxes.
    typical_width : float
        That of the foci, relative to the present PSF's. It becomes the new PSF's width.

    Returns
    -------
    Photometer or None
        None if the foci are too few or lie in cells, or if the fit is no better.
    """
    if not is_field(photometer, len(images[0][2])):
        return None
    sigma = photometer.sigma * typical_width
    tables = _component_tables(photometer.psf.table, sigma, typical_width)
    components = [TabulatedPsf(table) for table in tables]
    side = max(2 * photometer.aperture[1], int(BACKGROUND_BOX_SIDES[0] * sigma)) | 1
    products = np.zeros((len(tables) + 1,) * 2)
    for whole, n_frames, spots, fluxes in images:
        top, left = (max(length - _MAX_SIDE, 0) // 2 for length in whole.shape)
        window = np.s_[top : top + _MAX_SIDE, left : left + _MAX_SIDE]
        image, lit = whole[window], fluxes > 0
        placed = (spots[lit] - [left, top, 0]) / [1, 1, typical_width]
        rows = [*(each.render(image.shape, placed, fluxes[lit]) for each in components), image]
        details = [row - box_mean(row, side, reflected=True) for row in rows]
        variance = photometer.variance(image - details[-1] + details[0])
        if photometer.extra_variance.size:
            variance = variance + photometer.extra_variance[window]
        variance = variance * photometer.variance_factor(n_frames) + (_MODEL_ERROR * rows[0]) ** 2
        weighted, weights = np.empty((len(rows), image.size)), 1 / np.sqrt(variance)
        for out, detail in zip(weighted, details, strict=True):
            out[:] = (detail * weights).ravel()
        products += weighted @ weighted.T
    if not products[0, 0] > 0:
        return None
    values, vectors = np.linalg.eigh(products)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T  # has the same normal equations
    weights, misfit = scipy.optimize.nnls(root[:, :-1], root[:, -1])
    before = scipy.optimize.nnls(root[:, :1], root[:, -1])[1]
    if before**2 - misfit**2 < _MIN_CHI_SQUARED_GAIN:
        return None
    table = np.tensordot(weights / weights.sum(), tables, 1).astype(np.float32)
    return replace(photometer, psf=TabulatedPsf(table), sigma=sigma)


def _component_tables(table: Float32Array, sigma: float, scale: float) -> Float32Array:
    """(n_components, m, m) `table` widened by `scale`, then Gaussians about a width of `sigma`."""
    reach = max(len(table) // 2, psf_radius(sigma) * OVERSAMPLING)
    entries = np.arange(-reach, reach + 1)
    grid = np.meshgrid(*[entries / scale + len(table) // 2] * 2, indexing="ij")
    tables = [scipy.ndimage.map_coordinates(table, grid, order=1) / scale**2]
    optical = math.sqrt(max(sigma**2 - _PIXEL_VARIANCE, _PIXEL_VARIANCE))
    edges = entries / OVERSAMPLING + np.array([[-1 / 2], [1 / 2]])
    for width in _COMPONENT_WIDTHS:
        profile = np.diff(scipy.special.ndtr(edges / (width * optical)), axis=0)[0]
        tables.append(np.outer(profile, profile))
    return np.array(tables, np.float32)


def without_static_noise(photometer: Photometer, reader: ValidFrameReader) -> Photometer:
    """Lower `Photometer.excess` to what the differences between successive frames show.

    Still molecules that detection missed raise its estimate, but they cancel in a difference.
    """
    lag = photometer.frames_averaged
    if photometer.excess <= 1 or photometer.cell_background.size or len(reader) <= lag:
        return photometer
    finder = PeakFinder(photometer, reader.movie.shape[1:], 0.0, BACKGROUND_BOX_SIDES[0])
    ratios = []
    for start in np.unique(np.linspace(0, len(reader) - 1 - lag, _NOISE_PAIRS).astype(int)):
        first, *_, second = reader.images(range(start, start + lag + 1))
        scores = finder.z_scores((first - second) / math.sqrt(2), (first + second) / 2)
        ratios.append((MAD_TO_SD * np.median(np.abs(scores))) ** 2)
    return replace(photometer, excess=float(np.clip(np.median(ratios), 1, photometer.excess)))
