"""Finding a faint molecule in the frames in which the detector missed it.

The detector must guard against false spots anywhere in the image, so it finds a faint molecule in
only some frames, and its visit seems to break up and to end early. At a known place much less
evidence is enough. Around each faint visit the brightness at its place is measured in every frame,
and a two-state model (`_on_off`) decides when the molecule was there.
"""

import math

import numpy as np
import pandas as pd

from ..base import (
    Float32Array,
    FloatArray,
    IntArray,
    SpotIndex,
    blocks,
    read_counts,
)
from ..imaging import CorrectedMovie
from ..native import kernel
from ._nearest_spots import NearestSpots
from ._on_off import fit_on_off
from ._sightings import CROWDING_RADII
from ._visits import MAX_BLINK_FRAMES, Visits

_STAGE = "Following faint molecules"
_SURE_SIGNIFICANCE = 8.0  # standard errors: a molecule so bright is found in every frame
_PATCH_WIDTHS = 3.0  # the half-width of the pixels that are read, in PSF widths
_FOLLOWED_FRAMES = 2 * MAX_BLINK_FRAMES  # before and after a visit


def missed_spots(
    corrected: CorrectedMovie, spots: pd.DataFrame, visits: Visits, xy: FloatArray, radius: float
) -> pd.DataFrame | None:
    """The spots that faint molecules would have given, or None if there are none.

    Parameters
    ----------
    corrected : CorrectedMovie
    spots : DataFrame
        The detector's.
    visits : Visits
        Those that `spots` make.
    xy : (n_visits, 2) float
        Their places, in px.
    radius : float
        Of a site, in px.

    Returns
    -------
    DataFrame or None
        `frame`, `x` and `y`.
    """
    if corrected.movie is None or not {"significance", "widthx"} <= set(spots):
        return None
    frames = visits.timeline.frames
    detected = NearestSpots(
        spots["frame"].to_numpy(), spots[["x", "y"]].to_numpy(float), CROWDING_RADII * radius
    )
    # A visit's first and last frames are partly lit, so the brighter of them and the middle counts.
    significance = np.zeros(len(xy))
    for times in visits.first, (visits.first + visits.last) // 2, visits.last:
        spot, distance = detected.nearest(frames[times], xy)
        own_significance = np.where(distance <= radius, spots["significance"].to_numpy()[spot], 0)
        significance = np.fmax(significance, own_significance)
    faint = np.flatnonzero(significance < _SURE_SIGNIFICANCE)
    if not len(faint):
        return None
    faint = faint[np.argsort((visits.first - visits.last)[faint], kind="stable")]  # longest first

    starts = np.maximum(visits.first[faint] - _FOLLOWED_FRAMES, 0)
    sizes = np.minimum(visits.last[faint] + _FOLLOWED_FRAMES + 1, len(frames)) - starts
    owner = np.repeat(np.arange(len(faint)), sizes)
    frame = frames[np.arange(len(owner)) + (starts - sizes.cumsum() + sizes)[owner]]
    place = xy[faint][owner]
    distance = detected.nearest(frame, place)[1]
    found, hidden = distance <= radius, np.isfinite(distance)
    own = found & (frame >= frames[visits.first[faint]][owner])
    own &= frame <= frames[visits.last[faint]][owner]

    brightness = _brightness(corrected, frame, place, float(spots["widthx"].median()))
    level = np.bincount(owner, own * brightness) / np.maximum(np.bincount(owner, own), 1)
    # Other molecules' light says nothing about this one.
    values = np.where(hidden & ~own, np.nan, brightness)
    states = fit_on_off(values, owner, (np.zeros(len(faint)), level), corrected.progress, found)

    added = np.flatnonzero(states.is_on & ~found)
    # Fragments of one visit find the same spots, and the longest fragment's are kept.
    near, other = SpotIndex(frame[added], place[added]).near(frame[added], place[added], radius)
    added = np.delete(added, other[near < other])
    x, y = place[added].T
    return pd.DataFrame({"frame": frame[added], "x": x, "y": y}) if len(added) else None


def _brightness(
    corrected: CorrectedMovie, frame: IntArray, place: FloatArray, width: float
) -> FloatArray:
    """(n,) the least-squares height of a Gaussian of SD `width` px on a constant, at each place."""
    movie, heights = corrected.movie_for(_STAGE), np.empty(len(frame))
    order = np.argsort(frame, kind="stable")
    in_order, side = frame[order], 2 * math.ceil(_PATCH_WIDTHS * width) + 1
    parts, profiles = blocks(movie, range(in_order[0], in_order[-1] + 1)), np.empty((2, side))
    for done, block in enumerate(parts):
        corrected.progress.update(_STAGE, done, len(parts))
        if len(rows := order[slice(*in_order.searchsorted((block.start, block.stop)))]):
            images = read_counts(movie, block)
            _fit_heights(images, frame[rows] - block.start, place, rows, width, profiles, heights)
    return heights


@kernel
def _fit_heights(
    images: Float32Array,
    image_of: IntArray,
    place: FloatArray,
    rows: IntArray,
    width: float,
    profiles: FloatArray,
    heights: FloatArray,
) -> None:
    """Fill these `rows` of `heights`. Beyond the image's edge, its last pixels are repeated."""
    side, last_x, last_y = profiles.shape[1], images.shape[2] - 1, images.shape[1] - 1
    for index in range(len(rows)):
        row, image = rows[index], images[image_of[index]]
        left, top = round(place[row, 0]) - side // 2, round(place[row, 1]) - side // 2
        for k in range(side):
            dx = min(max(left + k, 0), last_x) - place[row, 0]
            dy = min(max(top + k, 0), last_y) - place[row, 1]
            profiles[0, k] = np.exp(-dx * dx / (2 * width**2))
            profiles[1, k] = np.exp(-dy * dy / (2 * width**2))
        shapes = squares = pixels = products = 0.0
        for i in range(side):
            for j in range(side):
                shape = profiles[1, i] * profiles[0, j]
                pixel = image[min(max(top + i, 0), last_y), min(max(left + j, 0), last_x)]
                shapes, squares = shapes + shape, squares + shape * shape
                pixels, products = pixels + pixel, products + shape * pixel
        mean = shapes / side**2
        heights[row] = (products - mean * pixels) / (squares - mean * shapes)
