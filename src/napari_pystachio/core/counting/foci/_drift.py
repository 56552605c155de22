"""Follow the brightest resting foci, to separate the sample's drift from their own slow motion.

These *guides* are localized in means of a few frames. Their positions are modelled as

    observed[t, focus] = drift[t] + path[t, focus] + localization error

The drift is a constant velocity plus a random walk. A path is constant, a random walk, or a single
hop. Likelihoods come from a Kalman filter, and paths from the Rauch-Tung-Striebel smoother. The
same pass over the movie makes the drift-corrected mean images that `_still_foci` searches.

`tracking` estimates drift from linked steps instead. That is optional, and needs foci that are
bright enough to be detected in single frames.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...base import BoolArray, Float32Array, FloatArray
from ._filters import box_mean
from ._least_squares import FLUX, INFORMATION, SCORES, VARIANCE
from ._photometer import Photometer, ValidFrameReader, independent_spots
from ._still_foci import SEARCHED_FRAMES, MeanImage
from ._traces import SpotsByFrame

# A rate is the variance that a random walk gains along one axis in a frame (2 D Δt), in px².
MIN_MOVING_RATE = 0.06  # a mean of four frames then reads 1 % low
GUIDE_FRAMES = 16  # few enough that neither drift nor slow motion smears their mean
_MAX_AVERAGED_FRAMES = 1024  # from laser-on: the field has thinned out by then

_WALK_RATES = np.append(0, np.geomspace(MIN_MOVING_RATE / 81, MIN_MOVING_RATE, 5))  # for a focus
_DRIFT_RATES = np.append(0, np.geomspace(1e-6, 1, 13))  # candidates for the whole sample
_PRIOR_VARIANCE = 1e4  # px², of a position before it is observed
_POSITION_SD_FLOOR = 0.05  # px: what errors of the PSF model add to a localization
_HOP_LENGTH = 1.0  # px: typical of the apparent hop between close foci
_MAX_CHI_SQUARED = 16.0  # of two axes: caps the influence of one outlying position
_EM_ITERATIONS = 50  # for the weights of a mixture
_ALTERNATIONS = 20  # of least squares for the positions and for the drift
_POSITIONS_AT_ONCE = 1 << 16  # bounds the memory

_CHUNK_FRAMES = 4  # averaged to localize a guide: too few for slow motion to smear it
_MIN_Z_SCORE = 3.0  # of a guide's flux in a chunk, for it to be localized
_MAX_DARK_FRAMES = 32  # what lights up there later may be another molecule
_MAX_POSITION_VARIANCE = 0.5  # px²: keeps a dark guide from capturing another focus
_MAX_STILL_DISPLACEMENT = 0.4  # px: a focus that is measured this far off reads 3 % low
_BLEND_RADIUS = 4.0  # PSF widths: a neighbour within it can pull a guide aside
_MOLECULES_PER_GUIDE = 4  # at most: in a faint, crowded field only the brightest become guides
_MAX_SHIFT_WITHOUT_REFIT = 0.3  # px: the linearized fit underestimates a larger common shift
_MAX_REFITS = 4  # each follows a jolt of the stage by up to one PSF width
_FILL_BOX_SIDE = 15  # px: wider than a focus
_FILL_CLIPPINGS = 3  # each cuts off what lies two standard deviations above the local mean
_MIN_FOCI_FOR_DRIFT = 5  # the shared motion of fewer may be their own


def squared_norm(vectors: FloatArray) -> FloatArray:
    """The squared lengths of (..., 2) vectors."""
    return np.asarray(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def random_walk_log_likelihoods(
    observed: FloatArray, variance: FloatArray, times: FloatArray, rates: FloatArray
) -> FloatArray:
    """Kalman-filter log-likelihoods of random walks that are observed with noise.

    Parameters
    ----------
    observed : (n_times, n_walks, 2) float
        Positions, px.
    variance : (n_times, n_walks) float
        Their variance along one axis, px². Infinity marks a gap.
    times : (n_times,) float
        In frames.
    rates : (n_rates,) float
        The candidate rates, px² a frame.

    Returns
    -------
    (n_walks, n_rates) float
        Up to a constant.
    """
    shape, points = (len(rates), observed.shape[1]), observed[..., 0] + 1j * observed[..., 1]
    position, state_variance, total = (
        np.full(shape, points[0], complex),
        np.full(shape, _PRIOR_VARIANCE),
        np.zeros(shape),
    )
    for now, error, elapsed in zip(points, variance, np.diff(times, prepend=times[0]), strict=True):
        state_variance += elapsed * rates[:, None]
        innovation, innovation_variance = now - position, state_variance + error
        cost = (
            np.log(innovation_variance)
            + np.minimum(np.abs(innovation) ** 2 / innovation_variance, _MAX_CHI_SQUARED) / 2
        )
        np.subtract(total, cost, out=total, where=error < np.inf)
        gain = state_variance / innovation_variance
        position += gain * innovation
        state_variance *= 1 - gain
    return total.T


def hop_log_likelihood(observed: FloatArray, variance: FloatArray) -> FloatArray:
    """(n_walks,) as `random_walk_log_likelihoods`, of resting at one position, then at another."""
    parts = min(-(-variance.size // _POSITIONS_AT_ONCE), variance.shape[1])
    split = (np.array_split(each, parts, axis=1) for each in (observed, variance))
    return np.concatenate(list(map(_hop, *split)))


@np.errstate(divide="ignore", invalid="ignore")
def _hop(observed: FloatArray, variance: FloatArray) -> FloatArray:
    weights, observed = 1 / variance, observed - observed[0]
    mass, moment = np.cumsum(weights, axis=0), np.cumsum(weights[..., None] * observed, axis=0)
    masses, moments = np.stack([mass, mass[-1] - mass]), np.stack([moment, moment[-1] - moment])
    gain = np.where(masses.min(axis=0) > 0, (squared_norm(moments) / masses).sum(axis=0), -1)
    best, walks = gain.argmax(axis=0), np.arange(observed.shape[1])
    early = (np.arange(len(observed))[:, None] <= best)[..., None]
    masses, moments = masses[:, best, walks], moments[:, best, walks]
    squares = squared_norm(observed - np.where(early, *(moments / masses[..., None])))
    each = np.where(
        weights > 0, np.log(weights) - np.minimum(squares * weights, _MAX_CHI_SQUARED) / 2, 0
    )
    # The Occam factor of two positions and the time of the hop.
    penalty = np.log(
        masses.prod(axis=0) * _PRIOR_VARIANCE * _HOP_LENGTH**2 * np.count_nonzero(weights, axis=0)
    )
    return np.where(gain.max(axis=0) < 0, -np.inf, each.sum(axis=0) - penalty)


def rts_smooth(
    observed: FloatArray, variance: FloatArray, times: FloatArray, rates: FloatArray
) -> FloatArray:
    """The posterior mean (n_times, n_walks, 2) paths, by the Rauch-Tung-Striebel smoother.

    The arguments are those of `random_walk_log_likelihoods`, but with one rate for each walk.
    """
    positions, state_variances = np.empty_like(observed), np.empty(variance.shape)
    position, state_variance = (
        observed[0].astype(float),
        np.full(observed.shape[1], _PRIOR_VARIANCE),
    )
    elapsed = np.diff(times, prepend=times[0])
    for now in range(len(times)):
        state_variance = state_variance + rates * elapsed[now]
        gain = state_variance / (state_variance + variance[now])
        position += gain[:, None] * (observed[now] - position)
        state_variance *= 1 - gain
        positions[now], state_variances[now] = position, state_variance
    for now in range(len(times) - 2, -1, -1):
        gain = state_variances[now] / (state_variances[now] + rates * elapsed[now + 1])
        positions[now] += gain[:, None] * (positions[now + 1] - positions[now])
    return positions


def mixture_responsibilities(log_likelihood: FloatArray) -> FloatArray:
    """Posterior class probabilities from (n_rows, n_classes) log-likelihoods, in the same shape.

    The mixture's weights are fitted to all rows by expectation-maximization, so an uninformative
    row is classed like the others.
    """
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    weights = np.ones(likelihood.shape[1])
    for _ in range(_EM_ITERATIONS):
        weights = weights * ((1 / (likelihood @ weights)) @ likelihood) + 1 / len(weights)
    posterior = likelihood * weights
    return np.asarray(posterior / posterior.sum(axis=1, keepdims=True))


def separate_drift(
    observed: FloatArray, variance: FloatArray, times: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Separate the motion that all foci share from the motion of each.

    Parameters
    ----------
    observed, variance, times
        As in `random_walk_log_likelihoods`, with infinite variance where a focus was dark.

    Returns
    -------
    drift : (n_times, 2) float
        In px, up to a constant.
    paths : (n_times, n_foci, 2) float
        The smoothed positions without the drift, px.
    """
    variance = variance + _POSITION_SD_FLOOR**2
    drift: FloatArray = np.zeros((len(times), 2))
    if not np.isfinite(variance).any():
        return drift, observed
    walk_variance = np.zeros(observed.shape[1])
    for _ in range(2):  # the second time, foci that move get less weight
        weights = 1 / (variance + walk_variance)
        of_focus, of_time = (np.einsum(f"tf,tfa->{kept}a", weights, observed) for kept in "ft")
        in_focus, in_time = weights.sum(axis=0)[:, None], weights.sum(axis=1)[:, None]
        for _ in range(_ALTERNATIONS):
            positions = _divide_or(of_focus - weights.T @ drift, in_focus, observed[0])
            drift = _divide_or(of_time - weights @ positions, in_time, drift)
        drift = _smooth_drift(drift, in_time[:, 0], times)
        own = observed - drift[:, None].astype(observed.dtype)
        excess_squares = squared_norm(own - positions.astype(observed.dtype)) / 2 - np.where(
            np.isfinite(variance), variance, 0
        )
        walk_variance = _divide_or(
            (excess_squares / variance).sum(axis=0), (1 / variance).sum(axis=0), walk_variance
        ).clip(0)
    # A close pair seems to hop when one of the two bleaches. Both are at rest.
    by_model = (
        random_walk_log_likelihoods(own, variance, times, _WALK_RATES),
        hop_log_likelihood(own, variance),
    )
    rates = np.append(_WALK_RATES, 0)[
        mixture_responsibilities(np.column_stack(by_model)).argmax(axis=1)
    ]
    return drift, rts_smooth(own, variance, times, rates)


def _smooth_drift(drift: FloatArray, weights: FloatArray, times: FloatArray) -> FloatArray:
    """Smooth (n_times, 2) drift as a constant velocity plus a random walk at its likeliest rate."""
    design = np.column_stack([np.ones(len(times)), times])
    root = np.sqrt(weights)[:, None]
    prior = [[0, 1 / np.sqrt(MIN_MOVING_RATE)]]  # fixes the velocity where foci last one frame
    terms = np.linalg.lstsq(np.vstack([design * root, prior]), np.vstack([drift * root, [0, 0]]))[0]
    line = design @ terms
    with np.errstate(divide="ignore"):
        residual, variance = (drift - line)[:, None], 1 / weights[:, None]
    rate = _DRIFT_RATES[
        random_walk_log_likelihoods(residual, variance, times, _DRIFT_RATES).argmax(axis=1)
    ]
    drift = line + rts_smooth(residual, variance, times, rate)[:, 0]
    return np.asarray(drift[np.minimum(np.arange(len(times)), np.flatnonzero(weights)[-1])])


def _divide_or(total: FloatArray, weight: FloatArray, otherwise: FloatArray) -> FloatArray:
    return np.where(weight > 0, total / (weight + (weight == 0)), otherwise)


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


def mean_image(
    reader: ValidFrameReader,
    valid_frame_indices: range,
    photometer: Photometer,
    moving: SpotsByFrame,
) -> MeanImage:
    """Average some frames, and subtract the `moving` spots as fitted in each."""
    total, count = np.zeros(reader.movie.shape[1:], np.float32), len(valid_frame_indices)
    spots, offsets = moving.within(valid_frame_indices)
    targets, fitted = independent_spots(spots), np.full((len(spots), SCORES.start), np.nan)
    for block, images in reader.blocks(valid_frame_indices):
        total += images.sum(axis=0)
        if len(spots):
            edges = offsets[block.start - valid_frame_indices.start :]
            photometer.fit_images(images, edges[: len(block) + 1], targets, fitted)
    if len(spots):
        total -= photometer.psf.render(total.shape, spots, fitted[:, FLUX])
    total /= count
    return MeanImage(total, count, np.column_stack([spots, fitted[:, FLUX] / count]), np.zeros(2))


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
    sums: defaultdict[int, _AlignedSum] = defaultdict(lambda: _AlignedSum(reader.movie.shape[1:]))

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
            sums[mean_of_chunk[index]].add(mean, -pixel_shifts[index])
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
    for mean_index in list(sums):
        own_chunks, subtracted = np.flatnonzero(mean_of_chunk[: index + 1] == mean_index), []
        n_frames = int(lengths[own_chunks].sum())
        image = sums.pop(mean_index).total() / n_frames
        for chunk in own_chunks:
            share = lengths[chunk] / n_frames
            spots = np.column_stack(
                [paths[chunk] - pixel_shifts[chunk], widths, fluxes[chunk, slow]]
            )
            if len(spots):
                image -= photometer.psf.render(image.shape, spots[:, :3], share * spots[:, 3])
            subtracted.append(np.vstack([removed[chunk], spots]) * [1, 1, 1, share])
        offset = (
            lengths[own_chunks] @ (drift[own_chunks] - origin - pixel_shifts[own_chunks]) / n_frames
        )
        means.append(MeanImage(image, n_frames, np.vstack(subtracted), offset))
    drift, paths = (
        _interpolate_to_frames(chunk_means, times, len(reader))
        for chunk_means in (drift - origin, paths)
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


class _AlignedSum:
    """A sum of frames, each shifted by whole pixels. Those with one shift are shifted together."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shifted, self._waiting = np.zeros((2, *shape), np.float32)
        self._shift: FloatArray = np.zeros(2)

    def add(self, mean: MeanImage, shift: FloatArray) -> None:
        """Add the frames of `mean`, moved by `shift` px in x and y."""
        if (shift != self._shift).any():
            self._shifted[:], self._waiting[:], self._shift = self.total(), 0, shift
        self._waiting += mean.n_frames * mean.image

    def total(self) -> Float32Array:
        """The (y, x) sum so far, in counts."""
        return self._shifted + _shifted(self._waiting, self._shift)


def _shifted(image: Float32Array, xy: FloatArray) -> Float32Array:
    """Shift by whole pixels `xy`, and fill the uncovered edge with the nearby background."""
    if not (xy.any() and image.any()):
        return image
    level, noise = image, 2 * np.median(np.abs(np.diff(image[::_FILL_BOX_SIDE])))
    for _ in range(_FILL_CLIPPINGS):  # or the foci beside the edge would be smeared into it
        level = box_mean(np.minimum(image, level + noise), _FILL_BOX_SIDE, reflected=True)
    rows, columns = (np.arange(n) - int(by) for n, by in zip(image.shape, xy[::-1], strict=True))
    moved, filling = (
        each.take(rows, 0, mode="clip").take(columns, 1, mode="clip") for each in (image, level)
    )
    is_covered = np.outer(*((at >= 0) & (at < len(at)) for at in (rows, columns)))
    return np.where(is_covered, moved, filling)


def _interpolate_to_frames(values: FloatArray, times: FloatArray, count: int) -> FloatArray:
    """Interpolate (n_times, ...) values linearly to each of `count` frames."""
    position = np.interp(np.arange(count), times, np.arange(len(times)))
    before = position.astype(np.int64)
    after = np.minimum(before + 1, len(times) - 1)
    share = (position - before).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(values[before] + share * (values[after] - values[before]))
