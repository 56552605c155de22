"""Detect two images that take turns in a movie that is analysed as one colour.

Motion, blinking and bleaching all make a frame less like later ones. Only alternation makes it
more like the next but one than like the next.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from ..base import HEADLINES, FloatArray, IntArray, Movie, Note, evenly_spaced, read_counts

_PROBE_FRAMES = 4  # so that a probe holds each colour twice
_N_PROBES = 8
_BIN = 3  # px: about a spot
_MIN_EXCESS = 0.05  # of the correlation at a lag of two frames over that at one
_CHANCE = 0.1  # that both correlations at lag two exceed all three at lag one: 1 / C(5, 2)
_SIGNIFICANCE = 2e-4  # which four probes of four just reach


def alternation_notes(movie: Movie, lit: IntArray) -> Iterator[Note]:
    """Warn if the (n,) sorted `lit` frames show two images in turn."""
    starts = lit[: max(len(lit) - _PROBE_FRAMES + 1, 0)]
    starts = starts[lit[_PROBE_FRAMES - 1 :] - starts == _PROBE_FRAMES - 1][::_PROBE_FRAMES]
    if not len(starts) or min(movie.shape[1:]) < 4 * _BIN:
        return
    starts = evenly_spaced(starts, _N_PROBES)
    possible = len(starts)  # the number of probes that may yet alternate
    for start in starts.tolist():
        if scipy.special.bdtrc(possible - 1, len(starts), _CHANCE) > _SIGNIFICANCE:
            return
        possible -= not _alternates(read_counts(movie, range(start, start + _PROBE_FRAMES)))
    if scipy.special.bdtrc(possible - 1, len(starts), _CHANCE) <= _SIGNIFICANCE:
        text = (
            "The frames alternate between two images, as when two colours or planes take turns, "
            "but they were analysed as one. Set ALEX=True, with channel_split=None unless the "
            "colours also lie side by side."
        )
        yield Note("frames_alternate", text, warning=True, bears_on=HEADLINES)


def _alternates(frames: FloatArray) -> bool:
    """Whether (4, y, x) frames correlate better at a lag of two than of one."""
    down, across = (side // _BIN * _BIN for side in frames.shape[1:])
    rows = frames[:, :down].reshape(len(frames), -1, _BIN, frames.shape[2]).sum(axis=2)
    sums = sum(rows[:, :, start:across:_BIN] for start in range(_BIN))
    # Differences along both axes remove the background, and the camera's rows and columns.
    detail = np.diff(np.diff(sums, axis=1), axis=2).reshape(len(frames), -1)
    products = np.einsum("ik,jk->ij", detail, detail).astype(float)
    if not (norms := np.sqrt(products.diagonal())).all():
        return False
    correlation = products / np.outer(norms, norms)
    return bool(correlation.diagonal(2).min() > correlation.diagonal(1).max() + _MIN_EXCESS)
