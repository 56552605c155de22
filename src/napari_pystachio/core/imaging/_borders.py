"""Detect and fill borders that hold no data, as registration or padding leaves them.

A border is NaN, a constant, or copies of the edge, next to an image that has camera noise.
"""

import numpy as np
import scipy

from ..base import BoolArray, FloatArray, IntArray, Movie, PixelArray, Progress, blocks

STAGE = "Measuring the camera"

_MIN_EDGE_RUN = 24  # px of one value along an edge, which noise never gives
_MIN_RUN = 8  # px of one value, away from the edge
_MAX_STRAY_FILL = 0.002  # fraction of the frame with the fill's value, apart from the border
_MAX_SPECKS = 0.0005  # fraction of the frame that is isolated pixels within the fill
# Fraction of pixels. Noise turns at 2/3, smoothed noise at 1/2, a synthetic image at few.
_MIN_TURNING_POINTS = 0.3
_BLENDED_PX = 1  # interpolation mixes the fill into this much of the data
_TILE = 16  # px; the fill follows the background on this scale


def find_valid_pixels(
    movie: Movie, frames: IntArray, sample: IntArray, progress: Progress
) -> BoolArray | None:
    """Find the pixels that hold data in every frame.

    Parameters
    ----------
    movie : Movie
    frames, sample : (n,) int
        The frames to search, and the few that are tried first.
    progress : Progress

    Returns
    -------
    (y, x) bool or None
        None if no frame of `sample` has a border.
    """
    if not any(_border_of(movie[int(frame)]) is not None for frame in sample):
        return None
    invalid = np.zeros(movie.shape[1:], bool)
    for block in blocks(movie, range(frames[0], frames[-1] + 1)):
        progress.update(STAGE, block.start - frames[0], frames[-1] - frames[0] + 1)
        for frame in movie.read(block.start, block.stop)[np.isin(block, frames)]:
            # A border rarely changes, and confirming it is faster than finding it anew.
            if (missing := _border_of(frame, invalid)) is not None:
                invalid |= missing
    return ~scipy.ndimage.binary_dilation(invalid, np.ones((3, 3)), _BLENDED_PX)


def _border_of(frame: PixelArray, known: BoolArray | None = None) -> BoolArray | None:
    """One frame's border, or None if it has none beyond that already `known`."""
    if frame.dtype.kind == "f" and 0 < (non_finite := ~np.isfinite(frame)).sum() < frame.size:
        return non_finite
    if min(frame.shape) < _MIN_EDGE_RUN:
        return None
    if (value := _fill_value(frame)) is None:
        return _repeated_edges(frame)
    same = frame == value
    runs = _in_runs(same, 0) | _in_runs(same, 1)
    if known is not None and not (runs & ~known).any():
        return None
    parts = scipy.ndimage.label(runs)[0]
    edges = np.concatenate([parts[0], parts[-1], parts[:, 0], parts[:, -1]])
    border = np.isin(parts, edges[edges > 0])
    # Darkness in which a camera counts single photons is speckled, and a border never is.
    specks = ~same & (scipy.ndimage.convolve(same.astype(np.uint8), np.ones((3, 3))) == 8)
    if specks.mean() > _MAX_SPECKS:
        return None
    # The tips of a turned frame's corners are fill too, if the value is rare elsewhere.
    with_corners = scipy.ndimage.binary_propagation(border, mask=same, border_value=1)
    if np.mean(same & ~with_corners) < _MAX_STRAY_FILL:
        border = with_corners
    return border if _is_noisy(frame, ~border) else None


def _fill_value(frame: PixelArray) -> float | None:
    """The value of a long constant run along an edge, if there is one."""
    for line in frame[0], frame[-1], frame[:, 0], frame[:, -1]:
        changes = np.flatnonzero(line[1:] != line[:-1])
        if len(changes) > len(line) - _MIN_EDGE_RUN:
            continue
        starts = np.concatenate([[0], changes + 1, [len(line)]])
        if (lengths := starts[1:] - starts[:-1]).max() >= _MIN_EDGE_RUN:
            return line[starts[lengths.argmax()]]
    return None


def _repeated_edges(frame: PixelArray) -> BoolArray | None:
    """The border where a program pads with copies of the outermost row or column."""
    depths = []
    for rows in frame, frame[::-1], frame.T, frame.T[::-1]:
        depth = 0
        while depth + 1 < len(rows) and (rows[depth] == rows[depth + 1]).all():
            depth += 1
        depths.append(depth)
    if not any(depths):
        return None
    (top, bottom, left, right), border = depths, np.ones(frame.shape, bool)
    border[top : len(frame) - bottom, left : frame.shape[1] - right] = False
    return border if _is_noisy(frame, ~border) else None


def _in_runs(same: BoolArray, axis: int) -> BoolArray:
    inner = scipy.ndimage.minimum_filter1d(same, _MIN_RUN + 1, axis, mode="constant")
    return scipy.ndimage.maximum_filter1d(inner, _MIN_RUN + 1, axis)


def _is_noisy(frame: PixelArray, where: BoolArray) -> bool:
    """Whether these pixels have camera noise. Flat areas of a noiseless image are data."""
    rises = np.sign(np.diff(frame.astype(np.float32), axis=1))
    turns = (rises[:, 1:] * rises[:, :-1] < 0)[where[:, 1:-1]]
    return bool(len(turns) and turns.mean() > _MIN_TURNING_POINTS)


class BorderFill:
    """Fills invalid pixels with simulated background, so that no filter sees an edge there."""

    def __init__(self, valid: BoolArray) -> None:
        self._invalid = np.flatnonzero(~valid)
        rows, columns = np.indices(valid.shape) // _TILE
        tiles = rows * (columns.max() + 1) + columns
        nearest = scipy.ndimage.distance_transform_edt(
            ~valid, return_distances=False, return_indices=True
        )
        # Each invalid pixel copies the statistics of the tile around its nearest valid pixel.
        used, first, self._tile = np.unique(
            tiles[tuple(nearest)].ravel()[self._invalid], return_index=True, return_inverse=True
        )
        centres = nearest.reshape(2, -1).T[self._invalid[first]]
        positions = np.argwhere(valid)
        count = min(_TILE**2, len(positions))
        near = scipy.spatial.KDTree(positions, balanced_tree=False).query(centres, count)[1]
        self._samples = positions[near.reshape(len(used), count)] @ [valid.shape[1], 1]

    def apply(self, frame: FloatArray, index: int) -> None:
        """Fill a (y, x) frame in place. Its `index` seeds the noise, so every read is the same."""
        pixels = frame.ravel()
        low, level = np.quantile(pixels[self._samples], scipy.special.ndtr([-1, 0]), axis=1)
        noise = np.random.default_rng(index).standard_normal(len(self._invalid), np.float32)
        pixels[self._invalid] = level[self._tile] + (level - low)[self._tile] * noise
