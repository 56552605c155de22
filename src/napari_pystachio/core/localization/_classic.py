"""Spot detection as in the PySTACHIO paper (``method=classic``; see docs/methods/classic.md).

Candidates come from a blur, a white top-hat, a histogram threshold, opening and closing, and the
maxima of the distance transform. Each is refined by iterative Gaussian masking, filtered by its
aperture SNR, and given two widths and a precision. This shares no peak finder or fit with
``auto``, so that the published method stays reproducible.
"""

import numpy as np

from ..base import BoolArray, Calibration, Float32Array, FloatArray
from ..imaging import (
    BACKGROUND,
    INTENSITY,
    MIN_SIGMA,
    NOISE,
    SNR,
    measure_aperture,
    measure_apertures,
)
from ..native import inner_kernel, kernel
from ..settings import CLASSIC_SNR_CUTOFF, DetectionSettings

_HISTOGRAM_BINS = 128
_BINS_PER_INTERQUARTILE_RANGE = 6
_MIN_NONZERO_FRACTION = 0.1  # of the pixels; with fewer, the image has no noise
_HISTOGRAM_SAMPLE = 100_000  # pixels, roughly, from which the histogram is made

_POSITION_TOLERANCE = 1e-4  # px: far below any spot's precision
_MAX_RECENTRINGS = 12  # more than a spot needs to cross its square
_INITIAL_SIGMA = 1.5  # px
_MAX_WIDTH_ITERATIONS = 20  # alternations between the x and y widths; a few suffice
_BISECTIONS, _SIGMA_TOLERANCE = 13, 2e-3  # 13 bisections give a width to about 2e-3 px

_MERGE_DISTANCE = 2.0  # px, as in the paper
_MAX_ELONGATION = 2.0  # ratio of the two widths, as in the paper


def find_candidates(frame: Float32Array, settings: DetectionSettings) -> FloatArray:
    """Return the (n, 2) x and y, in px, of the centres of the thresholded bright regions."""
    image = blur(frame) if settings.filter_image == "Gaussian" else frame
    top_hat_image = top_hat(image, settings.struct_disk_radius)
    peak, width = histogram_peak(top_hat_image)
    foreground = (top_hat_image > peak + settings.bw_threshold_tolerance * width).astype(np.float32)
    return distance_maxima(_close(_open(foreground, 1), 1))


def top_hat(image: Float32Array, radius: int) -> Float32Array:
    """White top-hat: the image minus its opening with a disk of `radius` px."""
    return image - _open(image, radius)


def _open(image: Float32Array, radius: int) -> Float32Array:
    return -erode(-erode(image, radius), radius)


def _close(image: Float32Array, radius: int) -> Float32Array:
    return -_open(-image, radius)


def histogram_peak(top_hat_image: Float32Array) -> tuple[float, float]:
    """Return the histogram's mode and full width at half maximum, with bins scaled to the data."""
    sample = top_hat_image.ravel()[:: (top_hat_image.size // _HISTOGRAM_SAMPLE) | 1]
    # Every local minimum is exactly 0: a spike that says nothing about the noise.
    values = np.sort(sample[sample > 0]).astype(np.float64)
    if len(values) < _MIN_NONZERO_FRACTION * len(sample) or values[0] == values[-1]:
        return 0.0, 0.0
    gaps = np.diff(values)
    quantum = gaps[gaps > 0].min()
    spread = values[3 * len(values) // 4] - values[len(values) // 4]
    # A whole number of grey levels in each bin, or the histogram would be a comb.
    step = quantum * max(round(spread / _BINS_PER_INTERQUARTILE_RANGE / quantum), 1)
    edges = quantum / 2 + step * np.arange(-1, _HISTOGRAM_BINS + 1)
    counts = np.diff(np.searchsorted(values, edges))
    counts[-1] = 0
    centres = edges[:-1] + step / 2
    top = int(np.argmax(counts))
    half = counts[top] / 2
    if half == 0:
        return float(np.median(values)), float(spread)
    below = np.flatnonzero(counts <= half)
    left, right = below[below < top][-1], below[below > top][0]
    low = np.interp(half, counts[[left, left + 1]], centres[[left, left + 1]])
    high = np.interp(half, counts[[right, right - 1]], centres[[right, right - 1]])
    return float(centres[top]), float(high - low)


@kernel
def blur(frame: Float32Array) -> Float32Array:
    """A 3 × 3 binomial blur, with the edge pixels repeated."""
    height, width = frame.shape
    blurred = np.empty_like(frame)
    line = np.empty(width + 2, np.float32)
    for i in range(height):
        above, below = frame[max(i - 1, 0)], frame[min(i + 1, height - 1)]
        for j in range(width):
            line[j + 1] = above[j] + 2 * frame[i, j] + below[j]
        line[0], line[width + 1] = line[1], line[width]
        for j in range(width):
            blurred[i, j] = (line[j] + 2 * line[j + 1] + line[j + 2]) / 16
    return blurred


@kernel
def erode(image: Float32Array, radius: int) -> Float32Array:
    """Grey erosion with a disk of `radius` px, built from row minima of growing length."""
    height, width = image.shape
    eroded = image.copy()
    line = np.empty(width, np.float32)
    for i in range(height):
        row = image[i]
        for j in range(width):
            line[j] = row[j]
        dx = 0
        for dy in range(radius, -1, -1):
            while (dx + 1) ** 2 + dy**2 <= radius**2:
                dx += 1
                _minimum_in_place(line, row[dx:])
                _minimum_in_place(line[dx:], row)
            if i - dy >= 0:
                _minimum_in_place(eroded[i - dy], line)
            if i + dy < height:
                _minimum_in_place(eroded[i + dy], line)
    return eroded


@inner_kernel
def _minimum_in_place(target: Float32Array, values: Float32Array) -> None:
    for j in range(min(len(target), len(values))):
        target[j] = values[j] if values[j] < target[j] else target[j]


@kernel
def distance_maxima(foreground: Float32Array) -> FloatArray:
    """Return the (n, 2) x and y of the local maxima of the Euclidean distance transform."""
    height, width = foreground.shape
    # A rim of background, so that no index leaves the array.
    vertical = np.zeros((height + 2, width + 2), np.int32)
    for i in range(1, height + 1):
        for j in range(1, width + 1):
            if foreground[i - 1, j - 1] > 0:
                vertical[i, j] = vertical[i - 1, j] + 1
    squared = np.zeros_like(vertical)
    count = 0
    for i in range(height, 0, -1):
        for j in range(1, width + 1):
            vertical[i, j] = min(vertical[i, j], vertical[i + 1, j] + 1)
        for j in range(1, width + 1):
            best, shift = vertical[i, j] ** 2, 1
            count += best > 0
            while shift**2 < best:
                best = min(
                    best, shift**2 + min(vertical[i, j - shift], vertical[i, j + shift]) ** 2
                )
                shift += 1
            squared[i, j] = best
    maxima = np.empty((count, 2))
    found = 0
    for i in range(1, height + 1):
        for j in range(1, width + 1):
            if squared[i, j] > 0 and squared[i, j] >= squared[i - 1 : i + 2, j - 1 : j + 2].max():
                maxima[found, 0], maxima[found, 1] = j - 1, i - 1
                found += 1
    return maxima[:found]


@kernel
def gaussian_mask_centres(
    frame: Float32Array,
    starts: FloatArray,
    radius: int,
    halfwidth: int,
    sigma: float,
    max_iterations: int,
) -> FloatArray:
    """Refine (n, 2) `starts` by iterating a Gaussian-weighted centroid. Lengths are in px.

    Returns
    -------
    (n, 3) float
        x, y and whether it converged. NaN for a spot with no signal or too near the edge.
    """
    height, width = frame.shape
    centres = np.full((len(starts), 3), np.nan)
    along_x = np.empty(2 * radius + 1)
    for spot in range(len(starts)):
        x, y = starts[spot, 0], starts[spot, 1]
        row = column = -1
        recentrings = 0
        background = converged = 0.0
        for _ in range(max_iterations):
            # A spot on the border of two pixels would move its window back and forth for ever.
            if recentrings < _MAX_RECENTRINGS and (int(y + 0.5), int(x + 0.5)) != (row, column):
                row, column = int(y + 0.5), int(x + 0.5)
                recentrings += 1
                if min(row, column, height - 1 - row, width - 1 - column) < halfwidth:
                    x = np.nan
                    break
                background = measure_aperture(frame, x, y, radius, halfwidth)[BACKGROUND]
            for j in range(-radius, radius + 1):
                along_x[j + radius] = np.exp(-((column + j - x) ** 2) / (2 * sigma**2))
            total = moment_x = moment_y = 0.0
            for i in range(-radius, radius + 1):
                along_y = np.exp(-((row + i - y) ** 2) / (2 * sigma**2))
                for j in range(-radius, radius + 1):
                    if i * i + j * j <= radius * radius:
                        signal = frame[row + i, column + j] - background
                        weight = signal * along_y * along_x[j + radius]
                        total += weight
                        moment_x += weight * j
                        moment_y += weight * i
            if not max(abs(moment_x), abs(moment_y)) < total * radius:
                x = np.nan
                break
            shift = np.hypot(column + moment_x / total - x, row + moment_y / total - y)
            x, y = column + moment_x / total, row + moment_y / total
            if shift < _POSITION_TOLERANCE:
                converged = 1.0
                break
        if not np.isnan(x):
            centres[spot, 0], centres[spot, 1], centres[spot, 2] = x, y, converged
    return centres


@kernel
def fit_widths(
    frame: Float32Array, x: FloatArray, y: FloatArray, background: FloatArray, halfwidth: int
) -> FloatArray:
    """Return the (n, 2) widths σx, σy, in px, of least-squares Gaussians at fixed centres."""
    height, width = frame.shape
    widths = np.full((len(x), 2), _INITIAL_SIGMA)
    for spot in range(len(x)):
        row, column = int(y[spot] + 0.5), int(x[spot] + 0.5)
        rows = np.arange(max(row - halfwidth, 0), min(row + halfwidth + 1, height))
        columns = np.arange(max(column - halfwidth, 0), min(column + halfwidth + 1, width))
        offset_x, offset_y = columns - x[spot], rows - y[spot]
        # The Gaussian is separable: with one width held, the other is a search along a profile.
        for _ in range(_MAX_WIDTH_ITERATIONS):
            along_y = np.exp(-(offset_y**2) / (2 * widths[spot, 1] ** 2))
            profile = np.zeros(len(columns))
            for i in range(len(rows)):
                for j in range(len(columns)):
                    profile[j] += along_y[i] * (frame[rows[i], columns[j]] - background[spot])
            widths[spot, 0] = _best_width(profile, offset_x, halfwidth)
            along_x = np.exp(-(offset_x**2) / (2 * widths[spot, 0] ** 2))
            profile = np.zeros(len(rows))
            for i in range(len(rows)):
                for j in range(len(columns)):
                    profile[i] += along_x[j] * (frame[rows[i], columns[j]] - background[spot])
            previous = widths[spot, 1]
            widths[spot, 1] = _best_width(profile, offset_y, halfwidth)
            if abs(widths[spot, 1] - previous) < _SIGMA_TOLERANCE:
                break
    return widths


@inner_kernel
def _best_width(profile: FloatArray, offsets: FloatArray, max_sigma: int) -> float:
    """Find by bisection the unit-norm Gaussian that has the greatest overlap with `profile`."""
    low, high = MIN_SIGMA, float(max_sigma)
    for _ in range(_BISECTIONS):
        sigma = np.sqrt(low * high)
        overlap = overlap_slope = norm = norm_slope = 0.0
        for k in range(len(profile)):
            shape = np.exp(-(offsets[k] ** 2) / (2 * sigma**2))
            overlap += shape * profile[k]
            overlap_slope += shape * profile[k] * offsets[k] ** 2
            norm += shape**2
            norm_slope += (shape * offsets[k]) ** 2
        if overlap_slope * norm > overlap * norm_slope:
            low = sigma
        else:
            high = sigma
    return np.sqrt(low * high)


@kernel
def suppress_duplicates(positions: FloatArray, distance: float) -> BoolArray:
    """Select (n, 2) `positions` so that no two lie within `distance` px. Earlier rows win."""
    by_y = np.argsort(positions[:, 1])
    rank = np.empty_like(by_y)
    for place in range(len(by_y)):
        rank[by_y[place]] = place
    keep = np.ones(len(positions), np.bool_)
    for spot in range(len(positions)):
        if not keep[spot]:
            continue
        x, y = positions[spot, 0], positions[spot, 1]
        for direction in (-1, 1):
            place = rank[spot] + direction
            while 0 <= place < len(by_y) and abs(positions[by_y[place], 1] - y) <= distance:
                other = by_y[place]
                if (positions[other, 0] - x) ** 2 + (positions[other, 1] - y) ** 2 <= distance**2:
                    keep[other] = False
                place += direction
    return keep


def locate_classic(
    frame: Float32Array, settings: DetectionSettings, calibration: Calibration
) -> FloatArray:
    """Detect and measure the spots of one (height, width) frame, given in counts.

    Returns
    -------
    (n_spots, 7) float
        x, y (px), converged, widthx, widthy (px), precision_x, precision_y (nm).
    """
    radius, halfwidth = settings.inner_mask_radius, settings.subarray_halfwidth
    starts = find_candidates(frame, settings)
    centres = gaussian_mask_centres(
        frame,
        starts[suppress_duplicates(starts, _MERGE_DISTANCE)],
        radius,
        halfwidth,
        settings.gauss_mask_sigma,
        settings.gauss_mask_max_iter,
    )
    centres = centres[~np.isnan(centres[:, 0])]
    # Several candidates on one broad focus end at the same place.
    centres = centres[suppress_duplicates(centres, _MERGE_DISTANCE)]
    x, y, converged = np.ascontiguousarray(centres.T)
    apertures = measure_apertures(frame, x, y, radius, halfwidth)
    cutoff = settings.snr_filter_cutoff
    bright = apertures[:, SNR] > (CLASSIC_SNR_CUTOFF if cutoff is None else cutoff)
    x, y, converged, apertures = x[bright], y[bright], converged[bright], apertures[bright]

    widths = fit_widths(frame, x, y, apertures[:, BACKGROUND].copy(), halfwidth)
    psf = widths if settings.psf_width is None else settings.psf_width / calibration.pixel_size
    precision = _thompson_precision(np.broadcast_to(psf, widths.shape), apertures)
    spots = np.column_stack([x, y, converged, widths, precision * calibration.pixel_size * 1000])
    if settings.astigmatism:
        return spots
    return spots[widths.max(axis=1) <= _MAX_ELONGATION * widths.min(axis=1)]


def _thompson_precision(widths: FloatArray, apertures: FloatArray) -> FloatArray:
    """The precision in px of Thompson, Larson and Webb (2002), with counts taken as photons."""
    intensity, noise = apertures[:, [INTENSITY]], apertures[:, [NOISE]]
    return np.sqrt(
        (widths**2 + 1 / 12) / intensity + 8 * np.pi * (widths**2 * noise / intensity) ** 2
    )
