"""The summed light of all cells in chosen frames, which shows how their molecules bleach.

Hundreds of molecules contribute to it, so it needs no model of the decay. Only its ratios between
frames are used, and these do not depend on the light that an outline misses.
"""

import numpy as np

from ..base import FloatArray, IntArray, mean_frame
from ..cells import dilated
from ..imaging import Source, pixel_noise
from ._cell_territories import STAGE

_HALO, _SURROUND = 3, 9  # px from an outline: to the end of its sum, and of its background
_MIN_SURROUND = 50  # px
_MIN_Z_SCORE = 10.0  # of the first frame's light, for ratios to it to be nearly normal


def relative_cell_light(source: Source, frames: IntArray) -> tuple[FloatArray, FloatArray] | None:
    """Measure the cells' light in `frames` (n,), relative to that in the first of them.

    Returns
    -------
    light, noise : (n,) float
        With the standard error from pixel noise. None if there are no cells, if they are dark, or
        if they have no background around them.
    """
    if source.movie is None or source.mask is None or not len(frames):
        return None
    inside, near = (dilated(source.mask > 0, reach) for reach in (_HALO, _SURROUND))
    surround = near & ~inside
    if surround.sum() < _MIN_SURROUND:
        return None
    weights = np.where(inside, 1, -inside.sum() / surround.sum())[near]
    light = np.empty(len(frames))
    for index, frame in enumerate(frames):
        image = mean_frame(source.movie, range(frame, frame + 1), STAGE, source.progress)
        light[index] = weights @ image[near]
        if index == 0:  # later frames are dimmer, and so no noisier
            noise = np.linalg.norm(weights * pixel_noise(image)[near])
            if not light[0] > _MIN_Z_SCORE * noise:
                return None
    return light / light[0], np.full(len(frames), noise / light[0])
