"""Follow the brightest resting foci, the *guides*, through means of a few frames.

`_drift` then separates their shared motion from their own. The same pass over the movie makes the
drift-corrected mean images that `_still_foci` searches.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...base import BoolArray, Float32Array, FloatArray
from ._drift import MIN_MOVING_RATE, separate_drift
from ._frame_reader import SpotsByFrame, ValidFrameReader
from ._least_squares import FLUX, INFORMATION, SCORES, VARIANCE
from ._mean_images import SEARCHED_FRAMES, AlignedSums, MeanImage, mean_image
from ._photometer import Photometer

GUIDE_FRAMES = 16  # few enough that neither drift nor slow motion smears their mean
_MAX_AVERAGED_FRAMES = 1024  # from laser-on: the field has thinned out by then

_CHUNK_FRAMES = 4  # averaged to localize a guide: too few for slow motion to smear it
_MIN_Z_SCORE = 3.0  # of a guide's flux in a chunk, for it to be localized
_MAX_DARK_FRAMES = 32  # what lights up there later may be another molecule
_MAX_POSITION_VARIANCE = 0.5  # px²: keeps a dark guide from capturing another focus
_MAX_STILL_DISPLACEMENT = 0.4  # px: a focus that is measured this far off reads 3 % low
_BLEND_RADIUS = 4.0  # PSF widths: a neighbour within it can pull a guide aside
_MOLECULES_PER_GUIDE = 4  # at most: in a faint, crowded field only the brightest become guides
_MAX_SHIFT_WITHOUT_REFIT = 0.3  # px: the linearized fit underestimates a larger common shift
_MAX_REFITS = 4  # each follows a jolt of the stage by up to one PSF width
_MIN_FOCI_FOR_DRIFT = 5  # the shared motion of fewer may be their own


@dataclass(frozen=True, eq=False)
class FollowedGuides:
    """What `follow_guides` returns.

    Attributes
    ----------
    drift : (n_valid_frames, 2) float
        In px, from 0 at laser-on.
    confirmed_drift : float
        The largest drift that several still foci showed together, px.
    still : (n_still, 3) float
        The still guides at laser-on.
    paths : (n_valid_frames, n_slow, 2) float
        Of the slow guides, drift included, px.
    widths : (n_slow,) float
        Of those, relative to the PSF's.
    means : list of MeanImage
        Consecutive from laser-on and doubling in length, without the moving and slow foci.
    """

    drift: FloatArray
    confirmed_drift: float
    still: FloatArray
    paths: FloatArray
    widths: FloatArray
    means: list[MeanImage]


def follow_guides(
    reader: ValidFrameReader, photometer: Photometer, guides: FloatArray, moving: SpotsByFrame
) -> FollowedGuides:
    """Follow the (n, 3) `guides` from the mean of the first `GUIDE_FRAMES` until all are dark.

    The `moving` spots are subtracted from every frame first.
    """
    stop = len(reader)
    edges = np.unique(
        np.minimum([0, 1, 2, *range(_CHUNK_FRAMES, stop + _CHUNK_FRAMES, _CHUNK_FRAMES)], stop)
    )
    chunks = [range(*pair) for pair in pairwise(edges.tolist())]
    lengths = np.diff(edges)
    # Means double in length: frame 0, frame 1, frames 2 and 3, and so on.
    mean_of_chunk = np.array(
        [chunk.start.bit_length() for chunk in chunks if chunk.start < _MAX_AVERAGED_FRAMES]
    )
    sums = AlignedSums(reader.movie.shape[1:])

    guide_filter, pixel_shifts = _GuideFilter(photometer, guides), np.zeros((len(mean_of_chunk), 2))
    observed = np.zeros((len(chunks), len(guides), 2), np.float32)
    variance = np.zeros(observed.shape[:2])
    fluxes, removed = np.zeros((len(mean_of_chunk), len(guides))), []
    chunk_means = reader.map(
        lambda c: mean_image(reader, c, photometer, moving), "Following foci", chunks
    )
    for index, mean in enumerate(chunk_means):
        observed[index], variance[index], flux = guide_filter.advance(mean.image, mean.n_frames)
        if index < len(mean_of_chunk):
            # Whole pixels, as interpolation would colour the noise.
            pixel_shifts[index], fluxes[index] = np.rint(guide_filter.drift), flux
            sums.add(mean_of_chunk[index], mean, -pixel_shifts[index])
            removed.append(mean.removed - [*pixel_shifts[index], 0, 0])
        if chunks[index].stop >= SEARCHED_FRAMES and not guide_filter.alive.any():
            break
    times = ((edges[:-1] + edges[1:] - 1) / 2)[: index + 1]
    observed, variance = observed[: index + 1], variance[: index + 1]

    drift, paths = separate_drift(observed, variance, times)
    slow = _are_slow(paths, photometer.sigma, math.prod(reader.movie.shape[1:]))
    paths = paths[:, slow] + drift[:, None]
    witnessed = np.isfinite(variance[:, ~slow]).sum(axis=1) >= _MIN_FOCI_FOR_DRIFT
    confirmed = float(np.linalg.norm(drift - drift[0], axis=1)[witnessed].max(initial=0))
    origin, widths, means = drift[0], guides[slow, 2], []
    for mean_index, image in enumerate(sums.totals()):
        own = np.flatnonzero(mean_of_chunk[: index + 1] == mean_index)
        n_frames = int(lengths[own].sum())
        shares = lengths[own] / n_frames
        wandering = [
            np.column_stack([paths[k] - pixel_shifts[k], widths, share * fluxes[k, slow]])
            for k, share in zip(own, shares, strict=True)
        ]
        passing = [removed[k] * [1, 1, 1, share] for k, share in zip(own, shares, strict=True)]
        spots = np.vstack(wandering)
        image /= n_frames
        image -= photometer.psf.render(image.shape, spots[:, :3], spots[:, 3])
        offset = shares @ (drift[own] - origin - pixel_shifts[own])
        means.append(MeanImage(image, n_frames, np.vstack([*passing, spots]), offset))
    drift, paths = (
        _interpolate_to_frames(each, times, len(reader)) for each in (drift - origin, paths)
    )
    still = guides[~slow] - np.append(drift[:GUIDE_FRAMES].mean(axis=0), 0)
    return FollowedGuides(drift, confirmed, still, paths, widths, means)


def _are_slow(paths: FloatArray, sigma: float, area: float) -> BoolArray:
    """(n_guides,) which of the (n_times, n_guides, 2) paths are those of a focus that wanders.

    The centre of a blend of still foci also moves, as they bleach and blink. If most guides are
    still, and chance overlaps in this `area` (px²) can account for the rest, then those that stay
    near their start are blends.
    """
    strayed, radius = np.linalg.norm(paths - paths[0], axis=2).max(axis=0), _BLEND_RADIUS * sigma
    slow = strayed > _MAX_STILL_DISPLACEMENT
    blended = -np.expm1(-_MOLECULES_PER_GUIDE * len(slow) / area * np.pi * radius**2)
    are_blends = slow.sum() < min(blended, 1 / 2) * len(slow)
    return np.asarray(strayed > radius if are_blends else slow)


class _GuideFilter:
    """A Kalman filter that lets every guide diffuse. `separate_drift` later decides which did."""

    def __init__(self, photometer: Photometer, guides: FloatArray) -> None:
        self._photometer, self._spots = photometer, guides.copy()
        self._state_variance = np.full(len(guides), _MAX_POSITION_VARIANCE)
        self._dark_frames = np.zeros(len(guides))
        self.drift = np.zeros(2)

    @property
    def alive(self) -> BoolArray:
        """(n_guides,) whether each was seen recently enough to be followed further."""
        return self._dark_frames < _MAX_DARK_FRAMES

    def advance(
        self, image: Float32Array, n_frames: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Localize the guides in the next mean of `n_frames`, and update the state.

        Returns their (n, 2) positions in px, the (n,) variances of those (infinite for a dark
        guide), and their (n,) fluxes.
        """
        spots, sigma = self._spots, self._photometer.sigma
        self._state_variance = np.minimum(
            self._state_variance + MIN_MOVING_RATE * n_frames, _MAX_POSITION_VARIANCE
        )
        for _ in range(_MAX_REFITS):
            fit = self._photometer.fit(
                image, spots, wanted=self.alive, n_frames=n_frames, with_scores=True
            )
            fit[np.isnan(fit)] = 0
            flux, weight = fit[:, FLUX], fit[:, INFORMATION][:, :2]
            lit = (flux > _MIN_Z_SCORE * np.sqrt(fit[:, VARIANCE])) & (weight > 0).all(axis=1)
            shift, variance = np.zeros((len(spots), 2)), np.full(len(spots), np.inf)
            shift[lit] = fit[lit, SCORES][:, :2] / (flux[lit, None] * weight[lit])
            shift = shift.clip(-sigma, sigma)
            variance[lit] = np.mean(1 / weight[lit], axis=1) / flux[lit] ** 2
            observed, precision = spots[:, :2] + shift, 1 / (variance + self._state_variance)
            common = precision @ shift / (precision.sum() + 1 / _MAX_POSITION_VARIANCE)
            spots[:, :2] += common
            self.drift = self.drift + common
            if np.hypot(*common) < _MAX_SHIFT_WITHOUT_REFIT:
                break
        gain = self._state_variance * precision
        spots[:, :2] += gain[:, None] * (observed - spots[:, :2])
        self._state_variance *= 1 - gain
        self._dark_frames = np.where(lit, 0, self._dark_frames + n_frames)
        return observed, variance, flux


def _interpolate_to_frames(values: FloatArray, times: FloatArray, count: int) -> FloatArray:
    """Interpolate (n_times, ...) values linearly to each of `count` frames."""
    position = np.interp(np.arange(count), times, np.arange(len(times)))
    before = position.astype(np.int64)
    after = np.minimum(before + 1, len(times) - 1)
    share = (position - before).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(values[before] + share * (values[after] - values[before]))
