"""Means of consecutive frames, less the moving foci, in which the resting foci are sought."""

from dataclasses import dataclass

import numpy as np

from ...base import Float32Array, FloatArray
from ...imaging import box_mean
from ._frame_reader import SpotsByFrame, ValidFrameReader
from ._least_squares import FLUX, SCORES
from ._photometer import Photometer, independent_spots

SEARCHED_FRAMES = 64  # a focus that needs more to show is too faint for its trace to be read
_FILL_BOX_SIDE = 15  # px: wider than a focus
_FILL_CLIPPINGS = 3  # each cuts off what lies two standard deviations above the local mean


@dataclass(frozen=True, eq=False)
class MeanImage:
    """The mean of consecutive frames, with the moving foci subtracted.

    Attributes
    ----------
    image : (y, x) float32
        Counts.
    n_frames : int
    removed : (n, 4) float
        The subtracted spots: x, y, relative width and flux.
    offset : (2,) float
        The drift in x and y since laser-on that remains in `image`, px.
    """

    image: Float32Array
    n_frames: int
    removed: FloatArray
    offset: FloatArray

    def drifted(self, spots: FloatArray) -> FloatArray:
        """Where (n, 3) spots, given at laser-on, lie in this image."""
        return np.asarray(spots + np.append(self.offset, 0))


def count_early(means: list[MeanImage]) -> int:
    """How many of `means` lie within the first `SEARCHED_FRAMES`."""
    return int(np.sum(np.cumsum([mean.n_frames for mean in means]) <= SEARCHED_FRAMES))


def searched_runs(means: list[MeanImage]) -> FloatArray:
    """(n_means, n_means) the frames that each mean (column) adds to each searched run (row).

    Within `SEARCHED_FRAMES`, a run holds all frames from laser-on. A later run is one mean.
    """
    is_member, n_early = np.eye(len(means)), count_early(means)
    is_member[:n_early, :n_early] = np.tri(n_early)
    return is_member * [mean.n_frames for mean in means]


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


class AlignedSums:
    """Sums of frames, each shifted by whole pixels. Those with one shift are shifted together."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sums: list[Float32Array] = []
        self._waiting = np.zeros(shape, np.float32)
        self._shift: FloatArray = np.zeros(2)

    def add(self, index: int, mean: MeanImage, shift: FloatArray) -> None:
        """Add the frames of `mean`, moved by `shift` px in x and y, to the last sum or the next."""
        if self._sums and (index == len(self._sums) or (shift != self._shift).any()):
            self.totals()
        if index == len(self._sums):
            self._sums.append(np.zeros_like(self._waiting))
        self._waiting += mean.n_frames * mean.image
        self._shift = shift

    def totals(self) -> list[Float32Array]:
        """The (y, x) sums so far, in counts."""
        self._sums[-1] += _shifted(self._waiting, self._shift)
        self._waiting[:] = 0
        return self._sums


def _shifted(image: Float32Array, xy: FloatArray) -> Float32Array:
    """Shift by whole pixels `xy`, and fill the uncovered edge with the nearby background."""
    if not xy.any():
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
