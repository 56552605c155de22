"""Robust estimation of the Gaussian PSF widths from a sample of unsplit spots.

Unresolved pairs and extended foci are only ever wider than one emitter. They are excluded by their
ellipticity and by a one-sided fence on the log width, and the median of the rest is taken.
"""

import math

import numpy as np

from ..base import BoolArray, FloatArray
from ..imaging import MIN_SIGMA, Psf
from ..stats import median, quantile
from ._spot_model import SATURATED, SIGNIFICANCE, STRETCH_XY, WIDTH_X, WIDTH_Y

MIN_SHAPE_Z = 12  # the z-score at which a spot's widths are known to 10 %
MIN_SHAPE_SPOTS = 10  # needed to estimate a typical shape

_MAX_ELLIPTICITY = 0.25  # that of two equal spots 1.6 PSF widths apart
_MIN_ROUND_FRACTION = 0.25  # of the spots; with fewer, they are taken to be pairs
_QUARTILES_TO_FENCE = 3  # times (median - lower quartile), which is 2 SD
_MIN_FENCE = 0.02  # of the width, for spots that have no noise
_MIN_ASYMMETRY_Z = 4  # standard errors of the mean (3 of the median) between x and y widths


def is_single_emitter(spots: FloatArray) -> BoolArray:
    """Flag which of the (n_spots, N_FIELDS) `spots` are round and of typical size.

    None is flagged if nearly all are elongated.
    """
    usable = (spots[:, SATURATED] == 0) | spots[:, SATURATED].all()
    usable[usable] = is_round = _ellipticity(spots[usable]) < _MAX_ELLIPTICITY
    if not len(spots) or is_round.mean() < _MIN_ROUND_FRACTION:
        return np.zeros(len(spots), bool)
    return usable & _below_fence(np.log(spots[:, WIDTH_X] * spots[:, WIDTH_Y]) / 2, usable)


def estimate_gaussian_psf(spots: FloatArray) -> Psf:
    """Return a Gaussian PSF of the median width, with σx ≠ σy only if that is significant."""
    logs, single = np.log(spots[:, [WIDTH_X, WIDTH_Y]]), is_single_emitter(spots)
    sizes, ratios, ratio = logs.mean(axis=1), (logs[:, 0] - logs[:, 1])[single], 0.0
    if not single.any():  # pairs show the PSF only across their length
        sizes += np.log((1 - _ellipticity(spots)).clip(_MAX_ELLIPTICITY / 2)) / 2
        single = _below_fence(sizes, ~single)
    elif len(ratios) >= MIN_SHAPE_SPOTS:
        middle = median(ratios)
        ratio = middle * (abs(middle) > _MIN_ASYMMETRY_Z * ratios.std() / math.sqrt(len(ratios)))
    size = median(sizes[single])
    return Psf(*np.exp([size + ratio / 2, size - ratio / 2]).clip(MIN_SIGMA).tolist())


def _below_fence(sizes: FloatArray, among: BoolArray) -> BoolArray:
    """Flag the `sizes` that are not high outliers, with the spread taken from the lower half."""
    low, middle = (quantile(sizes[among], q) for q in (1 / 4, 1 / 2))
    return np.asarray(sizes <= middle + max(_QUARTILES_TO_FENCE * (middle - low), _MIN_FENCE))


def _ellipticity(spots: FloatArray) -> FloatArray:
    """Return (λ₁ - λ₂) / (λ₁ + λ₂) of each spot's second moments, less the part common to all.

    It is 0 if the spots are too few or too faint to measure.
    """
    if len(spots) < MIN_SHAPE_SPOTS or median(spots[:, SIGNIFICANCE]) < MIN_SHAPE_Z:
        return np.zeros(len(spots))
    xx, yy = spots[:, WIDTH_X] ** 2, spots[:, WIDTH_Y] ** 2
    axial, diagonal = (xx - yy) / (xx + yy), 2 * spots[:, STRETCH_XY] / (xx + yy)
    return np.hypot(axial - _common_component(axial), diagonal - _common_component(diagonal))


def _common_component(values: FloatArray) -> float:
    """The median, unless a quarter or more lie far nearer to 0."""
    low, middle, high = (quantile(values, q) for q in (1 / 4, 1 / 2, 3 / 4))
    return float(middle if high - low < _MAX_ELLIPTICITY else np.clip(0, low, high))
