"""Detection in single frames: standardise, filter, and fit the candidates.

A frame with a very bright spot is searched again with the fitted spots subtracted. A curved
background such as a nucleus is fitted by many broad spots, of which only those on a true
intensity peak are kept.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray, IntArray
from ..cells import CellBackground
from ..imaging import (
    FLUX,
    SIGMA_X,
    SIGMA_Y,
    CorrectedMovie,
    NoiseModel,
    Psf,
    X,
    Y,
    saturation_levels,
)
from ..native import SIMD_WIDTH, broadcast, kernel, load, padded_zeros, store
from ._background import blur, gaussian_filter, spike_sharpness_limit, standardise
from ._matched_filter import MatchedFilter, add_candidates, filter_frame, parabola_vertex
from ._multi_emitter_fit import NeighbourLists, refine_candidates
from ._spot_fit import MAX_GROUP_SIZE, FitWorkspace, make_workspace
from ._spot_model import (
    DIRECTIONS,
    ERROR_X,
    ERROR_Y,
    N_FIELDS,
    SIGNAL_CHI2,
    SIGNIFICANCE,
    FrameImages,
    ScaledNoise,
    SpotModel,
)

_BROAD_FRACTION = 0.9  # of max_sigma: a wider spot may be one of several fitted to a cell
_DISTURBED_RADIUS = 3.5  # in max_sigma: the range over which such a fit biases others
_PEAK_BLUR_SIGMA = 2.5  # px: the blur under which a broad focus is located, about half its width
_MIN_PEAK_SEPARATION = 1.5  # widths: closer peaks merge, and prominence is measured here
_MIN_PROMINENCE = 0.15  # of a peak's steepest drop or fitted height; along a rod it is less

_BRIGHT_CHI2 = 30**2  # the χ² of a spot whose flanks can hide another from the filter
_CANDIDATE_MARGIN = 0.3  # the fit may find a spot this much more significant than the filter did
_ROUNDING = 1e-5  # of float32, so that a clipped pixel stays at the ceiling once scaled
_INITIAL_CAPACITY = 2048  # rows for spots; a frame that needs more is searched again


def _keep_true_peaks(
    spots: FloatArray, frame: Float32Array, spot_model: SpotModel, matched_filter: MatchedFilter
) -> FloatArray:
    """Drop the spots that only model a curved background.

    The fit covers such a background with spots of the greatest width, and fills the gaps with
    small ones. Only one spot on each peak of the blurred frame is kept, and a broad one is moved
    onto that peak.
    """
    psf, max_sigma, scratch = spot_model.psf, spot_model.priors.max_sigma, matched_filter.filtered
    broad = np.maximum(spots[:, SIGMA_X], spots[:, SIGMA_Y]) > _BROAD_FRACTION * max_sigma
    if not broad.any():
        return spots
    keep, radius = np.ones(len(spots), bool), _DISTURBED_RADIUS * max_sigma
    near = np.zeros(len(spots), bool)
    for x, y in spots[broad][:, [X, Y]]:
        near |= np.hypot(spots[:, X] - x, spots[:, Y] - y) < radius
    blur(
        frame,
        gaussian_filter(psf.sigma_x, psf.sigma_y, 1, frame.shape),
        matched_filter.lines,
        scratch,
    )
    for spot in np.flatnonzero(near & ~broad):
        peak = _hill_climb(scratch, spots[spot, X], spots[spot, Y])
        keep[spot] = np.hypot(*(peak - spots[spot, [X, Y]])) < psf.sigma_x

    taken = [spots[spot, [X, Y]] for spot in np.flatnonzero(near & ~broad & keep)]
    scale = max(_PEAK_BLUR_SIGMA, psf.sigma_x)
    blur(frame, gaussian_filter(scale, scale, 1, frame.shape), matched_filter.lines, scratch)
    for spot in sorted(np.flatnonzero(broad), key=lambda spot: -spots[spot, FLUX]):
        peak = _hill_climb(scratch, spots[spot, X], spots[spot, Y])
        shift = peak - spots[spot, [X, Y]]
        crowded = bool(taken) and np.hypot(*(peak - taken).T).min() < _MIN_PEAK_SEPARATION * scale
        keep[spot] = np.hypot(*shift) < 2 * max_sigma and not crowded
        height = spots[spot, FLUX] / (2 * np.pi * (max_sigma**2 + scale**2))
        keep[spot] &= _is_prominent(scratch, peak, _MIN_PEAK_SEPARATION * max_sigma, height)
        if keep[spot]:
            taken.append(peak)
            spots[spot, [X, Y]] = peak
            # Add the disagreement between the peak and the fit to the localization error.
            spots[spot, [ERROR_X, ERROR_Y]] = np.hypot(
                spots[spot, [ERROR_X, ERROR_Y]], np.hypot(*shift) / 2
            )
    return spots[keep]


def _is_prominent(image: Float32Array, peak: FloatArray, distance: float, height: float) -> bool:
    """Whether the image falls along every line, as it does not along an edge or a rod."""
    places = np.round(peak + distance * np.stack([0 * DIRECTIONS, DIRECTIONS, -DIRECTIONS]))
    columns, rows = np.moveaxis(
        places.clip(0, np.subtract(image.shape[::-1], 1)).astype(int), -1, 0
    )
    middle, ahead, behind = image[rows, columns]
    falls = middle - (ahead + behind) / 2
    return bool(falls.min() > _MIN_PROMINENCE * max(falls.max(), height))


def _hill_climb(image: Float32Array, x: float, y: float) -> FloatArray:
    """Return the sub-pixel (x, y) of the local maximum reached by steepest ascent."""
    height, width = image.shape
    row, column = min(max(round(y), 0), height - 1), min(max(round(x), 0), width - 1)
    while True:
        top, left = max(row - 1, 0), max(column - 1, 0)
        around = image[top : row + 2, left : column + 2]
        if around.max() <= image[row, column]:
            break
        down, across = divmod(int(around.argmax()), around.shape[1])
        row, column = top + down, left + across
    peak = np.array([column, row], float)
    if around.shape == (3, 3):
        peak += np.nan_to_num([parabola_vertex(*around[1]), parabola_vertex(*around[:, 1])])
    return peak


class _SearchParameters(NamedTuple):
    level: float  # of the background, and its noise, in counts
    deviation: float
    max_sharpness: float
    min_z: float
    split: bool


class FrameSearcher:
    """Finds spots frame by frame in reused buffers, so each thread needs its own instance.

    Attributes
    ----------
    images : FrameImages
        The last frame searched, and its rendered spots.
    """

    def __init__(self, corrected: CorrectedMovie, cell_background: CellBackground) -> None:
        movie = corrected.movie_for("Detection")
        raw_dtype = corrected.camera.raw_dtype
        self._dtype = movie.dtype if raw_dtype is None else raw_dtype
        self._shape, self._cell_background = movie.shape[1:], cell_background
        self._camera_variance = corrected.camera.extra_variance
        extra_variance = padded_zeros(
            *(self._shape if cell_background or self._camera_variance is not None else (0, 0))
        )
        self.images = FrameImages(
            padded_zeros(*self._shape), padded_zeros(*self._shape), extra_variance
        )
        # The z-scores also allow for the texture of the cell background, and the fit does not.
        self._detection_variance = padded_zeros(*self._shape) if cell_background else extra_variance
        self._residual, self._spots = (
            padded_zeros(*self._shape),
            np.empty((_INITIAL_CAPACITY, N_FIELDS)),
        )
        self._buffers: tuple[Psf, MatchedFilter, FitWorkspace] | None = None

    def search(
        self,
        frames: IntArray,
        counts: Float32Array,
        noise: NoiseModel,
        spot_model: SpotModel,
        min_z: float,
        *,
        split: bool,
    ) -> list[FloatArray]:
        """Find and fit the spots of some frames.

        Parameters
        ----------
        frames : (n_frames,) int
            Frame numbers in the movie.
        counts : (n_frames, height, width) float32
        noise : NoiseModel
        spot_model : SpotModel
        min_z : float
            The lowest significance that is kept.
        split : bool
            Whether an elongated peak may be fitted as several spots.

        Returns
        -------
        list of (n_spots, N_FIELDS) float
            The spots of each frame, in px and noise units.
        """
        noise_sd, (matched_filter, workspace) = (
            math.sqrt(noise.variance),
            self._buffers_for(spot_model),
        )
        parameters = _SearchParameters(
            noise.level, noise_sd, spike_sharpness_limit(spot_model.psf), min_z, split
        )
        ceilings = saturation_levels(counts, self._dtype, noise)
        saturations = (ceilings - noise.level) / noise_sd * (1 - _ROUNDING)
        if self._camera_variance is not None:
            self.images.extra_variance[:] = self._camera_variance / noise.variance
        found: list[FloatArray] = []
        while (k := len(found)) < len(frames):
            remaining = counts[k:]
            if self._cell_background:
                remaining = self._subtract_cell_background(
                    int(frames[k]), counts[k], ceilings[k], noise
                )[None]
            ends, lists = (
                np.zeros(len(remaining), np.int64),
                NeighbourLists.of(self._shape, len(self._spots)),
            )
            arrays = (
                self.images,
                self._detection_variance,
                self._residual,
                matched_filter,
                workspace,
                lists,
            )
            if not (
                done := _search(
                    remaining, saturations[k:], parameters, spot_model, *arrays, self._spots, ends
                )
            ):
                self._spots = np.empty((4 * len(self._spots), N_FIELDS))
                continue
            last: FloatArray
            *whole, last = np.split(self._spots[: ends[done - 1]].copy(), ends[: done - 1])
            last = self._discount_background_texture(last, min_z) if self._cell_background else last
            found += [*whole, _keep_true_peaks(last, self.images.frame, spot_model, matched_filter)]
        return found

    def filter_residual(self, spot_model: SpotModel) -> MatchedFilter:
        """Apply the in-focus matched filter to the last frame minus its fitted spots."""
        matched_filter = self._buffers_for(spot_model)[0]
        np.subtract(self.images.frame, self.images.rendered, out=self._residual)
        filter_frame(
            self._residual,
            self._detection_variance,
            spot_model,
            matched_filter._replace(filters=matched_filter.filters[:1]),
        )
        return matched_filter

    def _buffers_for(self, spot_model: SpotModel) -> tuple[MatchedFilter, FitWorkspace]:
        if self._buffers is None or self._buffers[0] is not spot_model.psf:
            matched_filter = MatchedFilter.of(
                spot_model.psf, self._shape, self._buffers[1] if self._buffers else None
            )
            self._buffers = spot_model.psf, matched_filter, make_workspace(spot_model, self._shape)
        return self._buffers[1:]

    def _subtract_cell_background(
        self, frame: int, counts: Float32Array, ceiling: float, noise: NoiseModel
    ) -> Float32Array:
        """Subtract the cell background, and record its shot noise as extra variance."""
        cell_background = self._cell_background.at(frame, counts)
        camera = 0.0 if self._camera_variance is None else self._camera_variance
        self.images.extra_variance[:] = (
            camera + self._cell_background.gain * cell_background.clip(0)
        ) / noise.variance
        self._detection_variance[:] = (
            camera + self._cell_background.variance(cell_background)
        ) / noise.variance
        # Clipped pixels stay at the ceiling, which is how the fit knows them.
        return np.where(counts < ceiling, counts - cell_background, counts)

    def _discount_background_texture(self, spots: FloatArray, min_z: float) -> FloatArray:
        """Lower the z-scores for the cell background's texture, and apply `min_z` again.

        The texture is correlated over many pixels, so it affects detection but not the fit.
        """
        at = spots[:, [Y, X]].round().clip(0, np.subtract(self._shape, 1)).astype(int).T
        spots[:, SIGNIFICANCE] *= np.sqrt(
            (1 + self.images.extra_variance[*at]) / (1 + self._detection_variance[*at])
        )
        return spots[spots[:, SIGNIFICANCE] >= min_z]


@kernel
def _search(
    counts: Float32Array,
    saturations: FloatArray,
    parameters: _SearchParameters,
    spot_model: SpotModel,
    images: FrameImages,
    detection_variance: Float32Array,
    residual: Float32Array,
    matched_filter: MatchedFilter,
    workspace: FitWorkspace,
    lists: NeighbourLists,
    spots: FloatArray,
    ends: IntArray,
) -> int:
    """Search frames, writing their spots to `spots` and each frame's end row to `ends`.

    Returns the number of frames done. It stops early when `spots` is full, and after a frame with a
    spot so broad that `_keep_true_peaks` must examine that frame.
    """
    frame, rendered, _ = images
    gain, min_variance, skew, excess, _ = spot_model.noise
    used = 0
    for k in range(len(counts)):
        noise = ScaledNoise(gain, min_variance, skew, excess, saturations[k])
        model, count = SpotModel(spot_model.psf, noise, spot_model.priors, spot_model.table), 0
        standardise(
            counts[k],
            parameters.level,
            parameters.deviation,
            noise,
            parameters.max_sharpness,
            frame,
        )
        for at in range(0, frame.size, SIMD_WIDTH):
            store(broadcast(0), rendered, at)
        for second_pass in range(2):
            for at in range(0, frame.size if second_pass else 0, SIMD_WIDTH):
                store(load(frame, at) - load(rendered, at), residual, at)
            filter_frame(
                residual if second_pass else frame, detection_variance, model, matched_filter
            )
            new = add_candidates(
                matched_filter, model, parameters.min_z - _CANDIDATE_MARGIN, spots[used + count :]
            )
            capacity = 2 * (count + new + MAX_GROUP_SIZE)
            if used + capacity > len(spots):
                return k
            frame_spots, strongest = spots[used : used + capacity], 0.0
            if new:
                count = refine_candidates(
                    images,
                    frame_spots,
                    count + new,
                    parameters.min_z,
                    parameters.split,
                    model,
                    workspace,
                    lists,
                )
            for spot in range(count):
                strongest = max(strongest, frame_spots[spot, SIGNAL_CHI2])
            if not parameters.split or strongest <= _BRIGHT_CHI2:
                break
        max_sigma = 0.0
        for spot in range(used, used + count):
            for axis in range(2):
                edge = frame.shape[1 - axis] - 1 / 2
                spots[spot, X + axis] = min(max(spots[spot, X + axis], -1 / 2), edge)
            max_sigma = max(max_sigma, spots[spot, SIGMA_X], spots[spot, SIGMA_Y])
        used += count
        ends[k] = used
        if max_sigma > _BROAD_FRACTION * spot_model.priors.max_sigma:
            return k + 1
    return len(counts)
