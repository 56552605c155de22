"""Adding molecules of known position and brightness to a movie's own frames.

As with the artificial stars of astronomy, measuring them again shows what the analysis would miss
or misjudge in this very movie, with its own background, noise and crowding.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base import Float32Array, FloatArray, Movie, read_counts
from ..native import kernel
from ._noise import NoiseModel
from ._psf import Psf

_SUBPIXEL_STEPS = 16  # between tabulated images, which then interpolate to 0.1 % of the peak


def with_added_molecules(
    movie: Movie, molecules: pd.DataFrame, psf: Psf, noise: NoiseModel, seed: int = 0
) -> Movie:
    """A lazy copy of `movie` that also shows `molecules`.

    The added signal s of a pixel carries its own shot noise: it is drawn from the gamma
    distribution with mean s and variance gain * s. A frame is the same each time that it is read.

    Parameters
    ----------
    movie : Movie
    molecules : pandas.DataFrame
        A row for each molecule in each frame: `frame`, `x` and `y` (px), and `flux`, the sum of
        its whole image in counts.
    psf : Psf
    noise : NoiseModel
    seed : int
    """
    frames = molecules["frame"].to_numpy()
    order = np.argsort(frames, kind="stable")
    frames, spots = frames[order], molecules[["x", "y", "flux"]].to_numpy(float)[order]
    side, offsets = 2 * psf.radius + 1, np.linspace(-1 / 2, 1 / 2, _SUBPIXEL_STEPS + 1)
    stamps = psf.stamps(offsets, offsets[:, None], psf.radius).clip(0).astype(np.float32)
    stamps = stamps.reshape(len(offsets), len(offsets), side, side)

    def read(start: int, stop: int) -> Float32Array:
        counts = np.array(read_counts(movie, range(start, stop)))
        bounds = np.searchsorted(frames, np.arange(start, stop + 1))
        for index in np.flatnonzero(np.diff(bounds)).tolist():
            signal = np.zeros(movie.shape[1:])
            _add_stamps(signal, stamps, spots[bounds[index] : bounds[index + 1]])
            if noise.gain > 0:  # a shape of 0 gives 0, and draws no random number
                rng = np.random.default_rng([seed, start + index])
                signal = noise.gain * rng.standard_gamma(signal / noise.gain)
            counts[index] += signal
        return counts

    return replace(movie, read=read, dtype=np.dtype(np.float32))


@kernel
def _add_stamps(image: FloatArray, stamps: Float32Array, spots: FloatArray) -> None:
    """Add (n, 3) `spots` of x, y and flux, interpolating (y, x, side, side) `stamps` bilinearly."""
    side = stamps.shape[2]
    for k in range(len(spots)):
        x, y, flux = spots[k, 0] + 1 / 2, spots[k, 1] + 1 / 2, spots[k, 2]
        left, top = int(np.floor(x)) - side // 2, int(np.floor(y)) - side // 2
        x, y = (x - np.floor(x)) * _SUBPIXEL_STEPS, (y - np.floor(y)) * _SUBPIXEL_STEPS
        a, b = min(int(y), _SUBPIXEL_STEPS - 1), min(int(x), _SUBPIXEL_STEPS - 1)
        x, y = x - b, y - a
        first, stop = max(-left, 0), min(side, image.shape[1] - left)
        for i in range(max(-top, 0), min(side, image.shape[0] - top)):
            for n in range(stop - first):  # unsigned indices let the compiler vectorize this
                j, column = np.uint64(first + n), np.uint64(left + first + n)
                upper = (1 - x) * stamps[a, b, i, j] + x * stamps[a, b + 1, i, j]
                lower = (1 - x) * stamps[a + 1, b, i, j] + x * stamps[a + 1, b + 1, i, j]
                image[top + i, column] += flux * ((1 - y) * upper + y * lower)
