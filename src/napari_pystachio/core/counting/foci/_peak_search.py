"""A matched filter for the peaks that known foci leave unexplained in a mean image.

The response is a Gaussian blur of the PSF's width, minus the local background fitted in a box. Its
threshold allows for skewed photon noise, a rough background and errors of the PSF model.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ...base import FloatArray, IntArray
from ...imaging import box_mean, zero_padded_blur
from ...stats import MAD_TO_SD
from ._photometer import Photometer

# PSF widths: the sides of the box that estimates a smooth background, and a structured one.
BACKGROUND_BOX_SIDES = (15, 6)

_TILE_SIDE = 32  # px: the background's roughness is estimated from 1,000 pixels
_MAX_CHANCE_ROUGHNESS = 1.25  # a tile's standard deviation over the image's, by chance alone
_MISFIT_FRACTION = 0.3  # of the blurred foci: a lower peak may be an error of the PSF model
_MISFIT_BLUR = 3.0  # PSF widths: makes that 6 % of a focus at its centre and 2.4 % on its ring
_RIDGE_RADIUS = 3.0  # PSF widths: a focus gives no response this far out
_RIDGE_DIRECTIONS = 16  # in which an edge or a hump is sought
_MIN_TRIALS = 100  # the asymptotic formula for the threshold fails with fewer
_MIN_BOX_SIDE = 5  # px: leaves background around a spot
_MIN_CELL_VARIANCE = 1e-4  # of the cell background's largest variance in a box: less is flat
_MAX_SKEWNESS = 2.0  # that of the amplified signal of one photon
_NEIGHBOURHOOD = np.indices((3, 3)).reshape(2, -1, 1) - 1  # row and column offsets


def euler_threshold(false_peaks: float, area: float, sigma: float) -> float:
    """The z-score that smoothed white noise exceeds in `false_peaks` places on average.

    It follows from the expected Euler characteristic of a Gaussian random field of this `area`
    (px²), smoothed by a Gaussian of `sigma` px.
    """
    trials = max(area / (2 * sigma**2) / (2 * math.pi) ** 1.5 / false_peaks, _MIN_TRIALS)
    z_score = math.sqrt(2 * math.log(trials))
    return math.sqrt(2 * math.log(trials * z_score))


class FilterResponse(NamedTuple):
    """The matched filter's output for one mean image, and what sets its noise.

    Attributes
    ----------
    signal : (y, x) float
        Counts.
    variance : (y, x) float
        Of each pixel in one frame, counts².
    roughness : (n_tiles_y, n_tiles_x) float
        The observed over the expected standard deviation of `signal`; at least 1.
    n_frames : int
        In the mean.
    """

    signal: FloatArray
    variance: FloatArray
    roughness: FloatArray
    n_frames: int


def blur_known_foci(known: FloatArray, sigma: float) -> tuple[FloatArray, FloatArray]:
    """From an image of the known foci, `PeakFinder`'s `foci_signal` and `misfit`, in counts."""
    known = np.abs(known)
    return zero_padded_blur(known, sigma), _MISFIT_FRACTION * zero_padded_blur(
        known, sigma * _MISFIT_BLUR
    )


class PeakFinder:
    """The matched filter for a focus on a constant level plus cell background.

    Parameters
    ----------
    photometer : Photometer
    shape : (int, int)
        Of the images.
    threshold : float
        A z-score, from `euler_threshold`.
    box_side : float
        Of the box in which the background is fitted, in PSF widths.
    """

    def __init__(
        self, photometer: Photometer, shape: tuple[int, ...], threshold: float, box_side: float
    ) -> None:
        self._photometer, self._threshold = photometer, threshold
        self._side = max(int(box_side * photometer.sigma) | 1, _MIN_BOX_SIDE)
        # The share of a pixel's variance that passes the filter.
        self._noise_gain = 1 / (4 * math.pi * photometer.sigma**2) - 1 / self._side**2
        self._weights = np.ones(shape, np.float32)
        if photometer.extra_variance.size:
            self._weights /= 1 + photometer.extra_variance / np.float32(photometer.noise.variance)
        self._box_weight = np.maximum(box_mean(self._weights, self._side), 1 / self._side**2)
        self._spot_weight = zero_padded_blur(self._weights, photometer.sigma)
        if photometer.cell_background.size:
            self._cell_response, self._cell_mean = self._filter(photometer.cell_background)
            spread = self._filter(photometer.cell_background**2)[1] - self._cell_mean**2
            self._cell_variance = (
                np.maximum(spread, 0) + np.float32(_MIN_CELL_VARIANCE) * spread.max()
            )

    def response(
        self, residual: FloatArray, foci_signal: FloatArray, n_frames: int
    ) -> FilterResponse:
        """Filter the (y, x) mean of `n_frames`, less its known foci and the typical background.

        `foci_signal` is the blurred image of those foci, whose photon noise remains.
        """
        photometer = self._photometer
        signal, level = self._filter(residual)
        if photometer.cell_background.size:
            shared = (
                self._filter(residual * photometer.cell_background)[1] - level * self._cell_mean
            )
            cell_background = shared / self._cell_variance * self._cell_response
            signal, level = signal - cell_background, level + cell_background
        variance = photometer.variance(photometer.noise.level + level + foci_signal)
        roughness = _roughness(
            signal, variance, photometer.variance_factor(n_frames) * self._noise_gain
        )
        return FilterResponse(signal, variance, roughness, n_frames)

    def z_scores(self, noise: FloatArray, counts: FloatArray) -> FloatArray:
        """(y, x) the response to `noise`, over that expected of independent pixels of `counts`."""
        signal, level = self._filter(counts)
        variance = self._photometer.variance(level + signal) * self._noise_gain
        return np.asarray(self._filter(noise)[0] / np.sqrt(variance))

    def peaks(
        self, response: FilterResponse, misfit: FloatArray, longest: FilterResponse
    ) -> FloatArray:
        """(n, 3) x, y and height over threshold, of the local maxima that are not edges or humps.

        `misfit` is the (y, x) response that errors of the PSF model may cause. `longest` is the
        response of the longest mean, in which edges and humps show best.
        """
        signal, (height, width) = response.signal, response.signal.shape

        def score_at(rows: IntArray, columns: IntArray) -> FloatArray:
            at = rows.clip(0, height - 1), columns.clip(0, width - 1)
            return np.asarray(signal[at] / self._min_height(response, misfit, at))

        # The threshold is never below that for white noise, which few pixels pass.
        plain = (
            self._threshold**2
            * self._photometer.variance_factor(response.n_frames)
            * self._noise_gain
        )
        rows, columns = np.divmod(np.flatnonzero(signal**2 > plain * response.variance), width)
        high = score_at(rows, columns) > 1
        rows, columns = rows[high], columns[high]
        if not len(rows):
            return np.zeros((0, 3))
        nearby = score_at(rows + _NEIGHBOURHOOD[0], columns + _NEIGHBOURHOOD[1])
        score = nearby[len(nearby) // 2]
        is_maximum = score >= nearby.max(axis=0)
        at = rows, columns = rows[is_maximum], columns[is_maximum]
        directions = np.exp(1j * np.pi * np.arange(2 * _RIDGE_DIRECTIONS) / _RIDGE_DIRECTIONS)
        ring = columns + 1j * rows + _RIDGE_RADIUS * self._photometer.sigma * directions[:, None]
        around = scipy.ndimage.map_coordinates(
            longest.signal, [ring.imag, ring.real], order=1, mode="nearest"
        )
        # What is left on two opposite sides belongs to an edge or a hump, and not to the peak.
        ridge = around.reshape(2, _RIDGE_DIRECTIONS, -1).min(axis=0).max(axis=0)
        own = signal[at] - np.maximum(ridge - self._noise(longest, at), 0)
        alone = own > signal[at] / score[is_maximum]
        return np.column_stack([columns, rows, score[is_maximum]])[alone]

    def _noise(self, response: FilterResponse, at: tuple[IntArray, IntArray]) -> FloatArray:
        """The standard deviation of the response at the pixels `at` (rows, columns), counts."""
        photometer, tiles = self._photometer, response.roughness
        sides = zip(at, response.signal.shape, tiles.shape, strict=True)
        places = [(pixel + 1 / 2) / length * count - 1 / 2 for pixel, length, count in sides]
        noise = np.sqrt(
            response.variance[at] * photometer.variance_factor(response.n_frames) * self._noise_gain
        )
        noise *= scipy.ndimage.map_coordinates(tiles, places, order=1, mode="nearest")
        if not photometer.cell_background.size:
            return np.asarray(noise)
        # A rougher cell background has fewer molecules in a patch, and so a heavier tail.
        patches = (
            photometer.cell_roughness
            * (1 + photometer.cell_roughness)
            * math.sqrt(self._noise_gain)
        )
        return np.asarray(np.hypot(noise, patches * photometer.peak_cell_background[at]))

    def _min_height(
        self, response: FilterResponse, misfit: FloatArray, at: tuple[IntArray, IntArray]
    ) -> FloatArray:
        """The response that a focus must reach at the pixels `at`, counts."""
        photometer, threshold = self._photometer, self._threshold
        pixels = 4 * math.pi * photometer.sigma**2 * response.n_frames
        # Photon noise is skewed, which raises the quantile (Cornish-Fisher expansion).
        skewness = 4 / 3 * photometer.skew / np.sqrt(response.variance[at] * pixels)
        score = threshold + np.minimum(skewness, _MAX_SKEWNESS) * (threshold**2 - 1) / 6
        min_height = np.hypot(self._noise(response, at) * score, misfit[at])
        return np.where(self._weights[at] > 0, min_height, np.inf)

    def _filter(self, image: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The Gaussian-weighted signal above the mean of the surrounding box, and that mean."""
        image = image * self._weights
        mean = box_mean(image, self._side) / self._box_weight
        return zero_padded_blur(image, self._photometer.sigma) - mean * self._spot_weight, mean


def _roughness(signal: FloatArray, variance: FloatArray, noise_gain: float) -> FloatArray:
    """For each tile, the robust standard deviation of `signal` over √(`noise_gain` × `variance`).

    A long mean shows what one frame hides: the camera's fixed pattern, dirt, a cell's structure.
    """
    down, across = (max(length // _TILE_SIDE, 1) for length in signal.shape)
    tall, wide = signal.shape[0] // down, signal.shape[1] // across
    signal, variance = (
        each[: down * tall, : across * wide].reshape(down, tall, across, wide)[:, ::2, :, ::2]
        for each in (signal, variance)
    )
    sizes = np.sort((np.abs(signal) / np.sqrt(variance)).swapaxes(1, 2).reshape(down, across, -1))
    median = (sizes[..., (sizes.shape[2] - 1) // 2] + sizes[..., sizes.shape[2] // 2]) / 2
    ratio = MAD_TO_SD * median / math.sqrt(noise_gain)
    return np.asarray(np.maximum(ratio / _MAX_CHANCE_ROUGHNESS, max(np.median(ratio), 1)))
