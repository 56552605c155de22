"""Statistics of single frames, from which `_frame_status` classifies them.

One pass through the movie gives four numbers for each frame (`measure_frames`). The slower
image tests, of whether a frame shows spots and how much of it dimmed, run only on frames
that those numbers single out.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import (
    BoolArray,
    FloatArray,
    IntArray,
    Movie,
    Progress,
    blocks,
    map_on_threads,
    read_counts,
)
from ..native import kernel
from ..stats import median, robust_sd
from ._filters import gaussian_blur, local_maxima, median_filter_3x3

BIN = 4  # px; a square about the size of a spot
_SAMPLED_COLUMNS = 16  # of each row, for the hash and the test of flatness
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes bits well
_MIN_INTERIOR = 0.5  # of a frame; a larger flat part is noiseless background, not a border

# Spots and background in single frames
_MIN_PEAK_SD = 7.0  # in a filtered frame, which noise never reaches
_MAX_DARK_CONTRAST = 0.3  # of the lit frames' contrast: dirt and stray light in the dark
_BACKGROUND_SPAN = 11  # px
_SPOT_SIGMA = 1.3  # px
_MIN_DECREASE_SD = 5.5  # standard deviations
_MIN_RELATIVE_HEIGHT = 0.05  # of the brightest spot, whose rings and noise make lesser peaks
_MIN_BRIGHTENED_FRACTION = 0.75  # of the tiles
_MIN_BRIGHTENED_SPOTS = 4  # so many do not brighten together by chance
_MIN_TILE = 12  # px, more than a spot can fill
_MAX_TILES = 8  # along each side


@dataclass(frozen=True, eq=False)
class FrameStatistics:
    """Summary statistics, with one entry for each frame.

    Attributes
    ----------
    frame : (n,) int
    mean : (n,) float
        In counts, without any filled border.
    peakiness : (n,) float
        The 4-norm of the binned image about its mean, in counts. It shows spots that are too
        few to move the mean.
    flat_share : (n,) float
        The fraction of rows that hold a single value.
    signature : (n,) uint64
        A hash, equal only for equal frames.
    """

    frame: IntArray
    mean: FloatArray
    peakiness: FloatArray
    flat_share: FloatArray
    signature: IntArray

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, chosen: npt.NDArray[Any] | slice) -> "FrameStatistics":
        return FrameStatistics(*(values[chosen] for values in vars(self).values()))


def measure_frames(
    movie: Movie, frames: range, threads: int, progress: Progress
) -> FrameStatistics:
    """Compute the statistics of `frames` in one threaded pass."""
    parts = map_on_threads(
        lambda block: _measure_block(read_counts(movie, block)),
        blocks(movie, frames),
        stage="Finding the lit frames",
        threads=threads,
        progress=progress,
    )
    return FrameStatistics(np.asarray(frames), *map(np.concatenate, zip(*parts, strict=True)))


def read_frame(movie: Movie, frame: int) -> FloatArray:
    """Read one (y, x) frame in counts, with any filled border set to the interior's mean."""
    return _without_border(read_counts(movie, range(frame, frame + 1))[0])


def binned(image: FloatArray) -> FloatArray:
    """Sum a (y, x) image over squares of `BIN` px, and flatten it."""
    side = min(BIN, *image.shape)
    rows, columns = (length // side for length in image.shape)
    bands = image[: rows * side, : columns * side].reshape(rows, side, -1).sum(axis=1)
    return np.ravel(sum(bands[:, start::side] for start in range(side)))


def _without_border(image: FloatArray) -> FloatArray:
    """Set the constant rows and columns that registration leaves to the rest's mean, in place."""
    if all(np.ptp(edge) for edge in (image[0], image[-1], image[:, 0], image[:, -1])):
        return image
    rows, columns = np.ptp(image, axis=1) > 0, np.ptp(image, axis=0) > 0
    if rows.mean() * columns.mean() > _MIN_INTERIOR:
        image[~rows] = image[:, ~columns] = image[rows][:, columns].mean()
    return image


def _measure_block(pixels: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, IntArray]:
    count, height, width = pixels.shape
    flat_share, peakiness = np.empty((2, count))
    signatures, has_flat_edge = np.empty(count, np.uint64), np.empty(count, bool)
    _sample_rows(pixels.view(np.uint32), flat_share, signatures, has_flat_edge)
    for frame in np.flatnonzero(has_flat_edge):
        _without_border(pixels[frame])
    columns, side = np.zeros((count, width), np.float32), min(BIN, height, width)
    scratch = np.empty(width, np.float32), np.empty((height // side) * (width // side))
    _column_sums_and_peakiness(pixels, columns, peakiness, *scratch)
    keys = np.cumprod(np.full(width, _HASH_FACTOR, np.uint64))
    signatures += columns.view(np.uint32) @ keys
    return columns.mean(axis=1, dtype=float) / height, peakiness, flat_share, signatures


@kernel
def _sample_rows(
    bits: IntArray, flat_share: FloatArray, signatures: IntArray, has_flat_edge: BoolArray
) -> None:
    """Hash a sample of each frame's pixels, and find its constant rows and edges, in place."""
    count, height, width = bits.shape
    for frame in range(count):
        signature, flat = np.uint64(0), 0
        left = right = True
        has_flat_edge[frame] = False
        for i in range(height):
            line, differs = bits[frame, i], False
            for j in range(0, width, max(width // _SAMPLED_COLUMNS, 1)):
                signature = (signature + line[j]) * _HASH_FACTOR
                differs |= line[j] != line[0]
            signature ^= signature >> np.uint64(32)
            flat += not differs
            has_flat_edge[frame] |= not differs and (i == 0 or i == height - 1)
            left &= line[0] == bits[frame, 0, 0]
            right &= line[width - 1] == bits[frame, 0, width - 1]
        has_flat_edge[frame] |= left | right
        flat_share[frame], signatures[frame] = flat / height, signature


@kernel
def _column_sums_and_peakiness(
    pixels: FloatArray,
    columns: FloatArray,
    peakiness: FloatArray,
    band: FloatArray,
    sums: FloatArray,
) -> None:
    """Compute each frame's column sums and `peakiness`, in place. The last two are scratch."""
    count, height, width = pixels.shape
    side = min(BIN, height, width)
    for frame in range(count):
        filled, mean, fourth_powers = 0, 0.0, 0.0
        for top in range(0, height, side):
            for j in range(width):
                band[j] = 0
            for i in range(top, min(top + side, height)):
                for j in range(width):
                    band[j] += pixels[frame, i, j]
            for j in range(width):
                columns[frame, j] += band[j]
            for left in range(0, width - side + 1 if top + side <= height else 0, side):
                square = band[np.uint32(left)]
                for j in range(1, BIN):
                    square += band[np.uint32(left + j)] if j < side else np.float32(0)
                sums[filled], mean, filled = square, mean + square, filled + 1
        for at in range(filled):
            power = (sums[at] - mean / filled) * (sums[at] - mean / filled)
            fourth_powers += power * power
        peakiness[frame] = math.sqrt(math.sqrt(fourth_powers / filled))


def peak_contrast(image: FloatArray) -> tuple[float, float]:
    """The highest spot-sized peak of a (y, x) image and its noise, in filtered counts.

    A median filter removes hot pixels first.
    """
    smooth = gaussian_blur(median_filter_3x3(image), 1)
    peaks = smooth - scipy.ndimage.uniform_filter(smooth, _BACKGROUND_SPAN)
    return float(peaks.max()), robust_sd(peaks)


def is_spotless(height: float, noise: float, lit_height: float) -> bool:
    """Whether a `peak_contrast` is only noise, or negligible beside a lit frame's peak."""
    return height <= max(_MIN_PEAK_SD * noise, _MAX_DARK_CONTRAST * lit_height)


def brightened_everywhere(earlier: FloatArray, later: FloatArray) -> bool:
    """Whether nearly all the background, or else every spot, brightened between two images."""
    if dimmed_tiles(later - earlier, 0).mean() > _MIN_BRIGHTENED_FRACTION:
        return True
    spots = max(count_dimmed_spots(earlier), _MIN_BRIGHTENED_SPOTS)
    return count_dimmed_spots(later - earlier) >= spots and not count_dimmed_spots(earlier - later)


def dimmed_tiles(decrease: FloatArray, min_decrease: float) -> BoolArray:
    """(n_tiles,) whether each tile's median `decrease` is significant and above the minimum.

    `decrease` (y, x) is one frame less another, in counts.
    """
    down, across = (int(np.clip(side // _MIN_TILE, 1, _MAX_TILES)) for side in decrease.shape)
    height, width = decrease.shape[0] // down, decrease.shape[1] // across
    grid = decrease[: down * height, : across * width].reshape(down, height, across, width)
    step = max(min(height, width) // (2 * _MIN_TILE), 1)  # a sample of a large tile tells as much
    tiles = grid[:, ::step, :, ::step].swapaxes(1, 2).reshape(down * across, -1)
    levels = np.median(tiles, axis=1)
    error = robust_sd(tiles - levels[:, None]) * np.sqrt(np.pi / 2 / tiles.shape[1])
    return levels > max(_MIN_DECREASE_SD * error, min_decrease)


def count_dimmed_spots(decrease: FloatArray) -> int:
    """Count the significant spot-sized peaks in a (y, x) difference of two frames."""
    smooth = scipy.ndimage.gaussian_filter(decrease, _SPOT_SIGMA, mode="wrap")
    smooth -= median(smooth)
    threshold = max(_MIN_DECREASE_SD * robust_sd(smooth), _MIN_RELATIVE_HEIGHT * smooth.max())
    peaks = local_maxima(smooth, threshold, _BACKGROUND_SPAN, mode="wrap")
    return int(scipy.ndimage.label(peaks)[1])
