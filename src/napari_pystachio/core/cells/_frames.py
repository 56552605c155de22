"""The one image that cells are measured or found in."""

import numpy as np

from .._movie import blocks, read_counts
from .._result import Array
from .._source import Source
from ._surroundings import STAGE


def mean_frame(source: Source, frames: range) -> Array:
    assert source.movie is not None
    total = np.zeros(source.movie.shape[1:])
    for block in blocks(source.movie, frames):
        source.progress.update(STAGE)
        total += read_counts(source.movie, block).sum(axis=0, dtype=np.float64)
    return total / len(frames)
