"""The cell background: the diffuse light of the free molecules in each cell.

    frame = field background + sum over cells of (brightness * cell image) + foci

Each cell's image is fitted once, to means of the first lit frames (`_shape_fit`). Its
brightness is fitted in every frame, together with that frame's foci (`_linear_unmixing`).
Results and notes call this light the "glow". See docs/methods/cells.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ..base import (
    COUNTS,
    FOCUS_COUNTS,
    BoolArray,
    FloatArray,
    IntArray,
    Movie,
    Note,
    Progress,
    Result,
    if_known,
    read_counts,
)
from ..imaging import CorrectedMovie, Depth
from ..settings import CellSettings
from ..steps import FRAMES, LAYOUT, step
from ._cell_shape import Body
from ._initial_regions import (
    CellPixels,
    cell_pixels,
    find_bright_cells,
    find_neighbours,
    find_nucleus,
    has_cell_contrast,
    holds_the_light,
)
from ._linear_unmixing import CELLS, FOCI, N_IMAGES, BackgroundVariance, Unmixer
from ._masks import as_runs, from_runs, without_holes
from ._patches import padded_images
from ._shape_fit import INITIAL_SIGMA, N_EARLY_MEANS, STAGE, CellShapeFit

# Where each fitted mean image ends, in lit frames. Early foci are bright and fade, so a later mean
# shows what they hid. A longer mean would smear them.
_MEAN_ENDS = (2, 8, 24, 64)
_FRAME_SEARCHES = 2  # for foci in one frame, whose noise hides those that a third would find
_MIN_FRAME_SIDE = 12  # px
_MIN_BACKGROUND_FRACTION = 0.2  # of the cells' light; the wings of foci hold nearly that
_PATCHINESS_ALLOWANCE = 2.0  # times the misfit: the further fraction that may be crowded foci
_MAX_SPOT_AREA = 1000  # px, 35 across: a bead a micrometre out of focus
_PATCHY_MISFIT = 0.07  # hides any focus less than a third as bright as the background around it

_NO_VARIANCE = BackgroundVariance(0.0, 0.0, 0.0)
_NO_DEPTH = Depth()
_REMOVED = Note(
    "cell_glow_removed",
    "The diffuse light of each cell was fitted together with its foci, and subtracted before the "
    "foci were detected and measured.",
)
_NOT_OUTLINED = Note(
    "glow_not_outlined",
    "The movie seems to show fluorescent cells whose shapes are too complex to fit without "
    "outlines. Their diffuse light adds to the counts of foci, and a nucleus can be mistaken for "
    "a focus. To subtract that light, draw the cells, give a mask_file or set find_cells=True.",
    warning=True,
    bears_on=COUNTS,
)


@dataclass(frozen=True, eq=False)
class CellBackground:
    """The fitted cell background of a movie. It is false where there is none.

    Attributes
    ----------
    movie : Movie or None
        The corrected movie.
    unmixer : Unmixer or None
        Fits the brightness of each cell in a frame.
    pixel_variance : BackgroundVariance
        The noise and the model's error in one frame.
    outlines : (y, x) int or None
        Cell labels within the fitted walls, 0 outside.
    notes : tuple of Note
    nuclei : (y, x) bool or None
        The pixels within the fitted walls of nuclei.
    """

    movie: Movie | None = None
    unmixer: Unmixer | None = None
    pixel_variance: BackgroundVariance = _NO_VARIANCE
    outlines: IntArray | None = None
    notes: tuple[Note, ...] = ()
    nuclei: BoolArray | None = None
    _brightness: dict[int, FloatArray] = field(default_factory=dict, repr=False)  # by frame

    def __bool__(self) -> bool:
        return self.unmixer is not None

    @property
    def misfit(self) -> float:
        """The model's error over the width of a focus, as a fraction of the cell background."""
        return self.pixel_variance.misfit

    @property
    def roughness(self) -> float:
        """The relative error of independent pixels that would give the same `misfit`."""
        return self.misfit / self.unmixer.filter.noise if self.unmixer else 0.0

    @property
    def gain(self) -> float:
        """The variance that one count of signal adds, in counts."""
        return self.pixel_variance.gain

    def at(self, frame: int, counts: FloatArray | None = None) -> FloatArray:
        """Fit the (y, x) cell background of a frame, in counts.

        Giving the frame's (y, x) `counts` saves reading it.
        """
        assert self.movie is not None and self.unmixer is not None
        if frame not in self._brightness:
            if counts is None:
                counts = read_counts(self.movie, range(frame, frame + 1))[0]
            images, terms = padded_images(N_IMAGES, counts.shape), self.pixel_variance.for_search()
            self._brightness[frame] = self.unmixer.unmix(counts, terms, _FRAME_SEARCHES, images)[0]
        return self.unmixer.cell_background(self._brightness[frame])

    def variance(self, background: FloatArray) -> FloatArray:
        """The (y, x) variance, in counts², that `background`, as `at` returned it, adds.

        It is shot noise plus the model's error, for judging the significance of spots.
        """
        assert self.unmixer is not None
        return self.unmixer.variance(self.pixel_variance._replace(field=0.0), background)


def fit_cell_background(
    corrected: CorrectedMovie, settings: CellSettings, depth: Depth = _NO_DEPTH
) -> CellBackground:
    """Fit the cell background, in the cells of the mask or else in cells found by their light.

    The result is false if the background is too faint to pass for spots, if it is only the
    wings of foci, or if there is no mask and the cells are not simple rods or ovals.
    """
    if settings.method == "classic" or (movie := corrected.movie) is None:
        return CellBackground()
    if not len(frames := corrected.valid_frames[: _MEAN_ENDS[-1]]):
        return CellBackground()
    # A still molecule out of focus looks like a small cell, so a 3D analysis needs a mask.
    if min(movie.shape[1:]) < _MIN_FRAME_SIDE or (depth.calibration and corrected.mask is None):
        return CellBackground()
    runs = [run for run in np.split(frames, _MEAN_ENDS) if len(run)]
    lengths = np.array([len(run) for run in runs])
    means = [_mean_image(corrected, run) for run in runs[:N_EARLY_MEANS]]
    early = _pooled(means, lengths)
    valid = np.ones(early.shape, bool) if corrected.camera.valid is None else corrected.camera.valid
    mask = None if corrected.mask is None else without_holes(corrected.mask)
    progress = corrected.progress
    cells = find_bright_cells(early, valid, progress) if mask is None else cell_pixels(mask * valid)
    if not has_cell_contrast(cells, early, lengths[:N_EARLY_MEANS].sum()):
        return CellBackground()

    bodies = _bodies(cells, early.shape, progress)
    area, are_large = sum(b.area for b in bodies), max(b.area for b in bodies) > _MAX_SPOT_AREA
    if mask is None and not are_large and not _mostly_plain(bodies, area):
        return CellBackground()  # as any fit would end
    means += [_mean_image(corrected, run) for run in runs[N_EARLY_MEANS:]]
    if mask is None and not holds_the_light(cells, _pooled(means, lengths), valid):
        return CellBackground()
    for cell in bodies:
        cell.nucleus = find_nucleus(cell, early, INITIAL_SIGMA)
    bodies += [cell.nucleus for cell in bodies if cell.nucleus]
    if mask is not None:
        bodies += _bodies(find_neighbours(mask, early, valid, progress), early.shape, progress)

    fit = CellShapeFit(corrected, np.array(means), lengths, bodies)
    fit.run()
    if not fit.bodies or not _outshines_foci(fit):
        return CellBackground()
    if mask is None and not _mostly_plain([b for b in fit.bodies if b.shows_wall], area):
        return CellBackground(notes=(_NOT_OUTLINED,) if are_large else ())
    outlines, nuclei = _outlines(fit.bodies, early.shape), _nuclei(fit.bodies, early.shape)
    notes = tuple(_notes(fit))
    return CellBackground(movie, fit.unmixer, fit.pixel_variance, outlines, notes, nuclei)


def _bodies(cells: CellPixels, shape: tuple[int, ...], progress: Progress) -> list[Body]:
    bodies: list[Body] = []
    for label, pixels in cells.items():
        progress.update(STAGE, len(bodies), len(cells))
        bodies.append(Body(max(label, 0), *pixels, shape, INITIAL_SIGMA))
    return bodies


def _outshines_foci(fit: CellShapeFit) -> bool:
    """Whether the cell background is more than the wings of the foci, or a crowd of them."""
    diffuse, foci = fit.images[0, CELLS].sum(), fit.images[0, FOCI].sum()
    min_fraction = _MIN_BACKGROUND_FRACTION + _PATCHINESS_ALLOWANCE * fit.patchiness
    return bool(diffuse > min_fraction * (diffuse + foci))


def _mean_image(corrected: CorrectedMovie, frames: IntArray) -> FloatArray:
    movie = corrected.movie_for("The cell background")
    total = np.zeros(movie.shape[1:], np.float32)
    for frame in frames:
        corrected.progress.update(STAGE)
        total += read_counts(movie, range(frame, frame + 1))[0]
    total /= len(frames)
    return total


def _pooled(means: list[FloatArray], lengths: IntArray) -> FloatArray:
    """The mean of all the frames in the first `means`."""
    shares = (lengths[: len(means)] / lengths[: len(means)].sum()).tolist()
    return reduce(np.add, map(np.multiply, means, shares))


def _mostly_plain(bodies: list[Body], area: int) -> bool:
    """Whether plain cells make up most of `area` (px). With no mask, only that identifies cells."""
    return 2 * sum(body.area for body in bodies if body.is_plain and body.label) > area


def _outlines(bodies: list[Body], shape: tuple[int, ...]) -> IntArray:
    """Label the pixels within the fitted walls. Where two overlap, the thicker cell wins."""
    labels, thickest = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    for body in bodies:
        if body.label:
            thickness = body.squared_thickness()
            labels[body.box][thickness > thickest[body.box]] = body.label
            thickest[body.box] = np.maximum(thickest[body.box], thickness)
    return labels


def _nuclei(bodies: list[Body], shape: tuple[int, ...]) -> BoolArray | None:
    """The pixels within the nuclei that the fit kept; None if there are none."""
    inside = np.zeros(shape, bool)
    for nucleus in {body.nucleus for body in bodies if body.nucleus}.intersection(bodies):
        inside[nucleus.box] |= nucleus.squared_thickness() > 0
    return inside if inside.any() else None


def _notes(fit: CellShapeFit) -> Iterator[Note]:
    yield _REMOVED
    if nuclei := len({body.nucleus for body in fit.bodies}.intersection(fit.bodies)):
        text = (
            f"In {nuclei:,} of the cells, a large bright region was fitted as the nucleus. Its "
            "molecules count toward the copy number, and not as a focus."
        )
        yield Note("nucleus_fitted", text)
    if fit.patchiness >= _PATCHY_MISFIT:
        text = (
            f"The cell background is patchy: it departs from a smooth one by {fit.patchiness:.0%}. "
            "So dim foci are missed, and each count is uncertain by that share of the background "
            "under its focus."
        )
        yield Note("cell_glow_patchy", text, warning=True, bears_on=FOCUS_COUNTS)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedCells(Result):
    """The stored result: the relative misfit, and the fitted outlines as runs of pixels."""

    STEP = "glow"

    glow_misfit: float | None = None
    fitted_mask_shape: list[int] | None = if_known()
    fitted_cell_pixels: pd.DataFrame | None = None

    @cached_property
    def labels(self) -> IntArray | None:
        """(y, x) cell labels within the fitted walls; None with no cell background."""
        return from_runs(self.fitted_cell_pixels, self.fitted_mask_shape)


@step("track", keys=(*LAYOUT, *FRAMES))
def fit_cells(cell_background: CellBackground) -> FittedCells:
    """Store the outlines, the misfit and the notes of the cell background."""
    if cell_background.outlines is None:
        return FittedCells(notes=cell_background.notes)
    return FittedCells(
        glow_misfit=cell_background.misfit,
        fitted_mask_shape=list(cell_background.outlines.shape),
        fitted_cell_pixels=as_runs(cell_background.outlines),
        notes=cell_background.notes,
    )
