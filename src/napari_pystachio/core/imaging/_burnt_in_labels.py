"""Find time stamps, labels and scale bars that a program drew into the pixels.

A label is drawn in one exact value, which stands against the background with no transition. Light
that came through the objective cannot do that: even a saturated spot has a halo.
"""

from dataclasses import replace

import numpy as np
import scipy

from ..base import BoolArray, Float32Array, FloatArray, IntArray, Movie, read_counts
from ..stats import median, robust_sd

_MIN_INK_PIXELS = 8  # of the exact value, which few pixels of small, smoothed letters reach
_MIN_LETTERS = 3
_MIN_INK_HEIGHT = 8.0  # noise SDs above the frame's median
_MAX_HALO = 0.1  # of that height, in the darkest quarter of the pixels that touch the strokes
_LETTER_GAP = 7  # px; strokes this close along a row belong to one label
_MIN_THICKNESS = 3  # px; a thinner line is a defect of the camera
_MIN_LETTER_HEIGHT = 0.6  # of the label's, for digits and capitals
_MAX_LETTER_FILL = 0.7  # of a letter's bounding box; a disc fills more
_MIN_BAR_FILL = 0.9  # of its bounding box
_MIN_BACKDROP = 0.2  # of a label's box, in one value below the background
_MIN_BAR_ELONGATION = 4.0  # of a solid scale bar
_MAX_AREA = 0.25  # of the frame
_MARGIN = 2  # px, for smoothed edges

Box = tuple[slice, slice]


def find_labels(movie: Movie, frames: IntArray) -> BoolArray | None:
    """Find the pixels that labels cover.

    Parameters
    ----------
    movie : Movie
    frames : (n,) int
        A few frames from first to last, as a time stamp grows longer.

    Returns
    -------
    (y, x) bool or None
        None unless at least half of `frames` have a label, the first or last among them.
    """
    covered, n_labelled = np.zeros(movie.shape[1:], bool), 0
    for count, frame in enumerate([frames[0], frames[-1], *frames[1:-1]]):
        if count == 2 and not covered.any():
            break
        image = read_counts(movie, range(frame, frame + 1))[0]
        boxes = _label_boxes(image)
        n_labelled += bool(boxes)
        for box in boxes:
            covered[_with_backdrop(image, box)] = True
    return covered if 2 * n_labelled >= len(frames) else None


def _label_boxes(image: FloatArray) -> list[Box]:
    if min(image.shape) < 2 * _MIN_THICKNESS:
        return []
    rows = image[:: max(len(image) // 64, 1)]
    level, noise = median(rows), robust_sd(np.diff(rows)) / np.sqrt(2)
    # Strokes are runs of one value, which noise seldom gives at this height.
    repeated = np.zeros(image.shape, bool)
    repeated[1:] = image[1:] == image[:-1]
    repeated[:, 1:] |= image[:, 1:] == image[:, :-1]
    bright = image[repeated & (image > float(level + _MIN_INK_HEIGHT * noise))]
    values, counts = np.unique(bright, return_counts=True)
    if not noise or counts.max(initial=0) < _MIN_INK_PIXELS // 2:
        return []
    value = values[counts.argmax()]
    ink = image == value
    strokes = (image > (level + value) / 2) & (image <= value)
    words = scipy.ndimage.maximum_filter(strokes, (_MIN_THICKNESS, _LETTER_GAP + 1))
    words, n_words = scipy.ndimage.label(words)
    sizes = np.bincount(words[ink], minlength=n_words + 1)[1:]
    boxes = []
    for size, box in zip(sizes, scipy.ndimage.find_objects(words * strokes), strict=True):
        if size >= _MIN_INK_PIXELS and _is_label_shaped(strokes[box], image.shape):
            around = _widened(box, 1, 1)
            touching = scipy.ndimage.binary_dilation(strokes[around], np.ones((3, 3)))
            halo = image[around][touching & ~strokes[around]]
            if np.quantile(halo, 0.25) - level < _MAX_HALO * (value - level):
                boxes.append(box)
    return boxes


def _is_label_shaped(strokes: BoolArray, frame_shape: tuple[int, ...]) -> bool:
    """Whether the (y, x) strokes within a bounding box form a line of letters, or a solid bar."""
    height, width = strokes.shape
    is_border = width == frame_shape[1] or strokes.size > _MAX_AREA * np.prod(frame_shape)
    if height < _MIN_THICKNESS or is_border:
        return False
    if strokes.mean() > _MIN_BAR_FILL:
        return width >= _MIN_BAR_ELONGATION * height
    # Letters share their top and bottom rows, and are drawn with lines, where a spot is filled.
    letters = scipy.ndimage.find_objects(scipy.ndimage.label(strokes, np.ones((3, 3)))[0])
    tall = [box for box in letters if len(strokes[box]) > _MIN_LETTER_HEIGHT * height]
    aligned = len({(rows.start, rows.stop) for rows, _ in tall}) < len(tall)
    has_lines = any(strokes[box].mean() < _MAX_LETTER_FILL for box in tall)
    return len(letters) >= _MIN_LETTERS and aligned and has_lines


def _widened(box: Box, down: int, across: int) -> Box:
    rows, columns = box
    return (
        slice(max(rows.start - down, 0), rows.stop + down),
        slice(max(columns.start - across, 0), columns.stop + across),
    )


def _with_backdrop(image: FloatArray, box: Box) -> Box:
    """Widen a label's box to any plain rectangle behind it, and by a letter at each end."""
    inside = image[box]
    letter = len(inside)
    values, counts = np.unique(inside[inside < np.median(image)], return_counts=True)
    if counts.max(initial=0) > _MIN_BACKDROP * inside.size:
        plain = image == values[counts.argmax()]
        plain[box] = True
        parts = scipy.ndimage.label(plain)[0]
        backdrop = scipy.ndimage.find_objects(parts)[parts[box][0, 0] - 1]
        if image[backdrop].size <= _MAX_AREA * image.size:
            box = backdrop
    return _widened(box, _MARGIN, letter)


def without_pixels(movie: Movie, covered: BoolArray) -> Movie:
    """A lazy movie with NaN in the (y, x) `covered` pixels, which every step then leaves out."""

    def read(start: int, stop: int) -> Float32Array:
        counts = read_counts(movie, range(start, stop))
        counts[:, covered] = np.nan
        return counts

    return replace(movie, read=read, dtype=np.dtype(np.float32))
