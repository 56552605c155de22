"""Aperture photometry as in PySTACHIO (Shepherd et al. 2021).

Every method shares it, so that an Isingle carries over. The background and the noise are
the mean and standard deviation of a square, outside a circle of n pixels:

    intensity = sum(circle) - n * background,    SNR = intensity / (n * noise)
"""

import math

import numpy as np

from ..base import Float32Array, FloatArray, IntArray
from ..native import SIMD_WIDTH, arange_from, broadcast, horizontal_sum, inner_kernel, kernel, load

INTENSITY, BACKGROUND, NOISE, SNR = range(4)  # the columns of `measure_apertures`


def measure_apertures(
    frames: Float32Array,
    x: FloatArray,
    y: FloatArray,
    radius: int,
    halfwidth: int,
    index: IntArray | None = None,
) -> FloatArray:
    """Measure each position in a circular aperture with a local background.

    The circle and the square are centred on the nearest pixel and cut by the frame's edge.

    Parameters
    ----------
    frames : (y, x) or (n_frames, y, x) float32
        In counts.
    x, y : (n,) float
        Positions in px.
    radius, halfwidth : int
        Of the circle and of the square, in px.
    index : (n,) int, optional
        The frame of each position, if there are several.

    Returns
    -------
    (n, 4) float
        INTENSITY, BACKGROUND and NOISE in counts, and SNR. NaN for a position outside the
        frame or with no background pixel.
    """
    stack = np.ascontiguousarray(frames if frames.ndim == 3 else frames[None], np.float32)
    index = np.zeros(len(x), np.int64) if index is None else index.astype(np.int64)
    measured = np.empty((len(x), 4))
    _measure(stack, index, np.array(x, float), np.array(y, float), radius, halfwidth, measured)
    return measured


@kernel
def _measure(
    frames: Float32Array,
    index: IntArray,
    x: FloatArray,
    y: FloatArray,
    radius: int,
    halfwidth: int,
    measured: FloatArray,
) -> None:
    for spot in range(len(x)):
        intensity, background, noise, snr = measure_aperture(
            frames[index[spot]], x[spot], y[spot], radius, halfwidth
        )
        measured[spot, INTENSITY], measured[spot, BACKGROUND] = intensity, background
        measured[spot, NOISE], measured[spot, SNR] = noise, snr


@inner_kernel
def measure_aperture(
    frame: Float32Array, x: float, y: float, radius: int, halfwidth: int
) -> tuple[float, float, float, float]:
    """One row of `measure_apertures`, for use in kernels."""
    height, width = frame.shape
    if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5) or frame.size < SIMD_WIDTH:
        return math.nan, math.nan, math.nan, math.nan
    column = min(int(x + 0.5), width - 1)
    row = min(int(y + 0.5), height - 1)
    top, bottom = max(row - halfwidth, 0), min(row + halfwidth + 1, height)
    left, right = max(column - halfwidth, 0), min(column + halfwidth + 1, width)
    level = frame[top, left]  # sums about it keep whole counts exact, on any offset
    inner = outer = squares = in_circle = broadcast(0)
    for j in range(left, right, SIMD_WIDTH):
        for i in range(top, bottom):
            start = min(j, frame.size - SIMD_WIDTH - i * width)  # stay within the frame
            columns = arange_from(start)
            within = (j - columns < 1) * (columns < right)
            across = columns - column
            circle = within * (across * across < radius * radius - (i - row) * (i - row) + 1)
            value = load(frame, i * width + start) - level
            ring = (within - circle) * value
            inner, in_circle = inner + circle * value, in_circle + circle
            outer, squares = outer + ring, squares + ring * ring
    inner_sum, outer_sum, outer_squares = (
        np.float64(horizontal_sum(inner)),
        np.float64(horizontal_sum(outer)),
        horizontal_sum(squares),
    )
    inner_count = int(horizontal_sum(in_circle))
    outer_count = (bottom - top) * (right - left) - inner_count
    if outer_count == 0:
        return math.nan, math.nan, math.nan, math.nan
    background = outer_sum / outer_count
    noise = math.sqrt(max(outer_squares / outer_count - background**2, 0.0))
    intensity = inner_sum - inner_count * background
    return intensity, background + level, noise, intensity / (noise * inner_count)
