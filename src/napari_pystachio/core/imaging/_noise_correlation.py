"""Detect noise that is correlated in space or in time, because the movie was smoothed.

Arrays of tiles are (y, x, ...), with the tiles and frames last, so that NumPy's loops are long.
"""

from typing import Any

import numpy as np
import numpy.typing as npt

from ..base import BoolArray, FloatArray, IntArray, Movie, crop_movie, read_counts
from ..stats import median, quantile
from ._noise import MASK_NORM

_N_FRAMES = 25  # a running mean of up to 12 is measured, and a longer one noticed
_CROP = 128  # px: the side of the central square that is examined
_TILE = 16  # px
_MAX_LAG = 5  # px: noise is taken to be independent this far apart
_QUIET_QUANTILE = 0.3  # of the tiles: those that change least hold no moving molecule
_MIN_CORRELATION = 0.2  # of neighbours; a camera's own smear stays below 0.1
_WHITE_NOISE_CORRELATION = (-2 / 3, 1 / 6, 0)  # of its second differences, 1 to 3 px apart
_ROUNDING_VARIANCE = 2 / 12  # counts², of the difference of two frames rounded to whole counts
_MIN_FRAMES_AVERAGED = 1.6  # a lower estimate is taken as 1


def measure_noise_correlation(
    movie: Movie, frames: IntArray, valid: BoolArray | None
) -> tuple[float, float, int]:
    """Measure noise correlation in space and time, in the middle of the movie.

    `frames` (n,) are the usable frames, and `valid` (y, x) the usable pixels or None for all.

    Returns
    -------
    spatial_correlation, hidden_variance, frames_averaged
        As in `Camera`. All are 1 for a raw movie.
    """
    frames = frames[max(len(frames) // 2 - _N_FRAMES // 2, 0) :][:_N_FRAMES]
    rows, columns = (
        slice(max(side - _CROP, 0) // 2, (side + _CROP) // 2) for side in movie.shape[1:]
    )
    centre = crop_movie(movie, range(len(movie)), rows, columns)
    tiles = _split_into_tiles(read_counts(centre, frames))
    if valid is not None:
        tiles = tiles[..., _split_into_tiles(valid[None, rows, columns]).all(axis=(0, 1, 2))]
    if len(frames) < 2 or not tiles.size:
        return 1.0, 1.0, 1
    # Sparse photon counts are whole numbers too, but most are zero and none was rounded.
    is_sparse = np.count_nonzero(tiles == tiles.min()) > tiles.size / 2
    rounding = _ROUNDING_VARIANCE if not is_sparse and (tiles == np.rint(tiles)).all() else 0.0
    return *_spatial_correlation(np.diff(tiles, axis=2), rounding), _running_mean_length(tiles)


def _split_into_tiles(images: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """Rearrange (frame, y, x) as (y, x, frame, tile)."""
    down, across = (side // _TILE for side in images.shape[1:])
    cut = images[:, : down * _TILE, : across * _TILE].reshape(
        len(images), down, _TILE, across, _TILE
    )
    return np.ascontiguousarray(cut.transpose(2, 4, 0, 1, 3)).reshape(
        _TILE, _TILE, len(images), down * across
    )


def _fine_noise(tiles: FloatArray, step: int = 1) -> FloatArray:
    """`pixel_noise` inside each tile, at every `step`th pixel."""
    down = tiles[:-2:step] + tiles[2::step] - 2 * tiles[1:-1:step]
    return (down[:, :-2:step] + down[:, 2::step] - 2 * down[:, 1:-1:step]) / MASK_NORM


def _spatial_correlation(changes: FloatArray, rounding: float) -> tuple[float, float]:
    """`spatial_correlation` and `hidden_variance`, from differences between successive frames.

    `rounding` is the variance, in counts², that rounding adds to `changes`. It is white even in a
    smoothed movie, so white noise shows a movie to be raw only if most of it has another source.
    """
    tile_variance = _mean_square(changes - changes.mean(axis=(0, 1)))
    # Judged at another time, or the tiles would be those whose noise happens to be low.
    is_quiet = np.roll(tile_variance <= quantile(tile_variance, _QUIET_QUANTILE), -2, axis=0)
    quiet = changes.reshape(_TILE, _TILE, -1).take(np.flatnonzero(is_quiet), axis=2)
    fine, factor = _fine_noise(quiet), 1.0
    fine_variance = median(_mean_square(fine))
    for axis in 0, 1:
        # Molecules that move correlate pixels too, but they leave the finest noise as it was.
        if fine_variance >= 2 * rounding and _is_white(fine.swapaxes(0, axis), fine_variance):
            continue
        variogram = _variogram(quiet.swapaxes(0, axis), _MAX_LAG)
        if variogram[-1]:
            correlation = np.maximum(1 - variogram / variogram[-1], 0)
            factor *= 1 + 2 * float(correlation.sum()) * (correlation[0] > _MIN_CORRELATION)
    if factor == 1:
        return 1.0, 1.0
    variance = _variogram(quiet.swapaxes(0, 1), _MAX_LAG)[-1]
    return float(factor), float(factor * variance / fine_variance)


def _variogram(tiles: FloatArray, max_lag: int) -> FloatArray:
    """The median tile's semivariance along axis 0, which the few with a molecule do not raise."""
    lags = range(1, max_lag + 1)
    return np.array([median(_mean_square(tiles[lag:] - tiles[:-lag])) / 2 for lag in lags])


def _is_white(fine: FloatArray, variance: float) -> bool:
    """Whether the output of `_fine_noise` has the autocorrelation that white noise would give."""
    if not variance:
        return True
    correlation = 1 - _variogram(fine, len(_WHITE_NOISE_CORRELATION)) / variance
    return bool(np.abs(correlation - _WHITE_NOISE_CORRELATION).max() < _MIN_CORRELATION)


def _mean_square(tiles: FloatArray) -> FloatArray:
    """The mean square of each tile."""
    return np.einsum("ij...,ij...->...", tiles, tiles) / (tiles.shape[0] * tiles.shape[1])


def _running_mean_length(tiles: FloatArray) -> int:
    """Under a mean of n frames, noise changes n times less from one frame to the next."""
    noise, lags = _fine_noise(tiles, 2), (1, tiles.shape[2] // 2)
    near, far = (_mean_square(noise[:, :, k:] - noise[:, :, :-k]).mean(axis=0) for k in lags)
    # In a drawing with no noise, only tiles with a molecule change at all.
    ratio = quantile(np.divide(far, near, out=np.ones_like(far), where=near > 0), _QUIET_QUANTILE)
    return round(ratio) if ratio > _MIN_FRAMES_AVERAGED else 1
