"""The paper's aperture photometry, which every method shares so that an Isingle carries over."""

import numpy as np

from ._compiled import kernel
from ._result import Array

INTENSITY, BACKGROUND, NOISE, SNR = range(4)


@kernel
def measure_apertures(frame: Array, x: Array, y: Array, radius: int, halfwidth: int) -> Array:
    """A row of (intensity, background, noise, SNR) for each position in a float32 frame.

    The circle and the square are centred on the nearest pixel and cut by the frame's edge. A
    position with no pixel in either gives NaN.
    """
    height, width = frame.shape
    measured = np.full((len(x), 4), np.nan)
    for spot in range(len(x)):
        if not (-0.5 <= x[spot] <= width - 0.5 and -0.5 <= y[spot] <= height - 0.5):
            continue
        column = min(int(x[spot] + 0.5), width - 1)
        row = min(int(y[spot] + 0.5), height - 1)
        level = np.float64(frame[row, column])  # keeps the sum of squares exact on any offset
        inner_sum = outer_sum = outer_squares = 0.0
        inner_count = outer_count = 0
        for i in range(max(row - halfwidth, 0), min(row + halfwidth + 1, height)):
            room = radius * radius - (i - row) * (i - row)
            for j in range(max(column - halfwidth, 0), min(column + halfwidth + 1, width)):
                value = frame[np.uint32(i), np.uint32(j)] - level
                if (j - column) * (j - column) <= room:
                    inner_sum += value
                    inner_count += 1
                else:
                    outer_sum += value
                    outer_squares += value * value
                    outer_count += 1
        if outer_count == 0:
            continue
        background = outer_sum / outer_count
        noise = np.sqrt(max(outer_squares / outer_count - background**2, 0.0))
        intensity = inner_sum - inner_count * background
        measured[spot, INTENSITY] = intensity
        measured[spot, BACKGROUND] = background + level
        measured[spot, NOISE] = noise
        measured[spot, SNR] = intensity / (noise * inner_count)
    return measured
