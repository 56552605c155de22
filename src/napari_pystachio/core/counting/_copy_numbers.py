"""Copy numbers: each cell's integrated intensity in units of one fluorophore's.

    copies = (intensity - autofluorescence × area) / (illumination × Isingle / capture)

where `capture` is the fraction of a molecule's light that Isingle's aperture reports. The
intervals combine each cell's noise with the errors that all cells share, and never go below zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import scipy

from ..base import (
    COPY_NUMBERS,
    FOCUS_COUNTS,
    BoolArray,
    Estimate,
    FloatArray,
    InputError,
    IntArray,
    Note,
    Result,
    if_known,
    mean_frame,
    relabel_sequential,
    with_cells,
)
from ..cells import CellBackground
from ..imaging import CorrectedMovie
from ..localization import Microscope
from ..settings import CellSettings, Settings
from ..stats import Z_95, t_quantile, widened
from ..steps import step
from ._aperture_fraction import airy_aperture_fraction, aperture_fraction, psf_weight
from ._cell_photometry import (
    CellIntensities,
    classic_cell_intensity,
    sum_by_label,
    total_cell_intensity,
)
from ._cell_territories import STAGE, Territories
from ._compartments import nuclear_shares
from ._copy_checks import check_first_frame, check_growth, check_position
from ._counts import Counts

_CORRECTION_RELATIVE_ERROR = 0.25  # standard error, as a fraction of the beam or wing correction


NO_CELLS = "Copy numbers need cells. Give a mask_file, or set find_cells=True."
_NO_NUCLEUS = Note(
    "no_nucleus",
    "No bright nucleus was found and there is no nucleus_mask_file, so copy numbers are given only "
    "for whole cells.",
    bears_on=COPY_NUMBERS[1:],
)

_MAX_DARK_FRAMES = 50  # their mean adds 2 % to the variance of one frame
_NOTABLE_WINGS = 0.2  # of a molecule's light: twice what an Airy pattern in focus loses
_NOTABLE_CAPTURE = 0.99  # a smaller correction is lost in the error of Isingle
_MAX_NEGATIVE_Z = 4.0  # standard errors
_MIN_SATURATION_LEVEL = 255  # counts: that of 8 bits


@dataclass(frozen=True)
class Molecule:
    """The signal of one fluorophore, and the propagation of its errors into copy numbers.

    In the methods, `copies` and their standard errors `noise` are (n_cells,), in molecules.

    Attributes
    ----------
    isingle : Estimate or None
        In counts.
    capture : float
        The fraction of the fluorophore's light that Isingle's aperture reports.
    illumination_at : callable
        The relative illumination at positions x and y, in px.
    illumination_error : float or None
        Its relative error, where bleaching steps measured it.
    unseen_wings : float
        The fraction of the light that may lie in PSF wings too faint to measure.
    """

    isingle: Estimate | None = None
    capture: float = 1.0
    illumination_at: Callable[[FloatArray, FloatArray], FloatArray] = lambda x, _: np.ones(len(x))
    illumination_error: float | None = None
    unseen_wings: float = 0.0

    @property
    def total_intensity(self) -> float:
        """All the light of one fluorophore where the illumination is 1, in counts."""
        return self.isingle.value / self.capture if self.isingle else np.nan

    def with_beam_error(
        self, copies: FloatArray, noise: FloatArray, illumination: FloatArray
    ) -> FloatArray:
        """Add the error of the illumination map at each cell to `noise`, in quadrature."""
        error = self.illumination_error
        if error is None:
            correction = np.sqrt(np.sum(np.log(illumination) ** 2) / max(len(copies), 1))
            error = _CORRECTION_RELATIVE_ERROR * correction
        return np.hypot(noise, error * copies)

    def error(self, copies: FloatArray, noise: FloatArray) -> FloatArray:
        """The standard error of each copy number, including the errors that all cells share."""
        low, high = self._relative_interval()
        shared = np.hypot((high - low) / (2 * Z_95), self.unseen_wings / 2)
        return np.hypot(noise, copies * shared)

    def interval(
        self, copies: FloatArray, noise: FloatArray, quantile: float = Z_95
    ) -> tuple[FloatArray, FloatArray]:
        """The lower and upper 95 % limits, which carry the asymmetry of Isingle's interval."""
        low, high = self._relative_interval()
        below = np.hypot(quantile * noise, copies * (1 - 1 / high))
        above = np.hypot(quantile * noise, copies * (1 / low - 1))
        # Unseen wings are a bias and no scatter, and can only lower the count.
        return np.maximum(copies - below, 0) * (1 - self.unseen_wings), np.maximum(
            copies, 0
        ) + above

    def mean_of(
        self, copies: FloatArray, noise: FloatArray, shared: float = 0.0
    ) -> Estimate | None:
        """The mean copy number, with an interval from the scatter of cells and Isingle's error.

        `shared` is a further standard error, in molecules, that all cells have in common.
        """
        if not len(copies):
            return None
        if len(copies) == 1:
            return Estimate.of(copies[0], np.ravel(self.interval(copies, np.hypot(noise, shared))))
        sampling = copies.std(ddof=1) / np.sqrt(len(copies))
        quantile = t_quantile(len(copies))
        sampling = np.hypot(sampling, shared * Z_95 / quantile)
        return Estimate.of(copies.mean(), self.interval(copies.mean(), sampling, quantile))

    def _relative_interval(self) -> tuple[float, float]:
        """The 95 % interval of `total_intensity`, as factors of its value."""
        sides = np.zeros(2)
        if self.isingle and self.isingle.interval and self.isingle.interval[0] > 0:
            sides = np.log(np.divide(self.isingle.interval, self.isingle.value))
        below, above = np.hypot(sides, Z_95 * _CORRECTION_RELATIVE_ERROR * np.log(self.capture))
        return float(np.exp(-below)), float(np.exp(above))


@dataclass(frozen=True, eq=False, kw_only=True)
class Copies(Result):
    """The copy number of each cell, and their mean and standard deviation, in molecules.

    The means for nucleus and cytoplasm are over the cells that have a nucleus.
    """

    STEP = "cells"

    copy_number_mean: Estimate | None
    copy_number_sd: float | None
    copy_numbers: pd.DataFrame
    nuclear_copy_number_mean: Estimate | None = None
    cytoplasmic_copy_number_mean: Estimate | None = None
    # Those of the `Molecule`, for the intervals of a study.
    aperture_capture: float | None = if_known()
    unseen_wings: float | None = if_known()


@step(
    "postprocess", keys=("pixel_size", "checks"), when=lambda settings: settings.cells.copy_number
)
def copy_numbers(
    corrected: CorrectedMovie,
    counts: Counts | None,
    microscope: Microscope,
    cell_background: CellBackground,
    settings: CellSettings,
    all_settings: Settings,
) -> Copies:
    """The pipeline's step: measure copy numbers with the movie's Isingle, beam and PSF."""
    corrected.movie_for("copy_number")
    if corrected.mask is None:
        raise InputError(NO_CELLS)
    if counts is None:
        return count_copies(corrected, settings, Molecule(), None, cell_background)
    molecule = Molecule(
        counts.isingle,
        illumination_at=counts.illumination_at,
        illumination_error=counts.illumination_error,
    )
    if (imaging := microscope.imaging) and counts.isingle:
        weight = psf_weight(imaging, corrected.aperture, counts.isingle.value)
        capture = aperture_fraction(imaging.psf, corrected.aperture) ** weight
        unseen = max(1 - airy_aperture_fraction(imaging.psf, corrected.aperture) / capture, 0)
        molecule = replace(molecule, capture=capture, unseen_wings=unseen)
    foci, checks = counts.stoichiometry_data, all_settings.general.checks
    copies = count_copies(corrected, settings, molecule, foci, cell_background, checks=checks)
    if copies.copy_number_mean and "molecules_in_nucleus" not in copies.copy_numbers:
        return replace(copies, notes=(*copies.notes, _NO_NUCLEUS))
    return copies


def count_copies(
    corrected: CorrectedMovie,
    settings: CellSettings,
    molecule: Molecule,
    foci: pd.DataFrame | None,
    cell_background: CellBackground | None = None,
    *,
    checks: bool = True,
) -> Copies:
    """Measure the copy number of each cell of the mask, in the first valid frame.

    `foci` is the table `stoichiometry_data`, which splits each count into foci and a pool.
    `cell_background` gives the fitted walls, and the nuclei unless `corrected` has a mask of them.
    """
    movie, mask = corrected.movie, corrected.mask
    assert movie is not None and mask is not None
    if mask.shape != movie.shape[1:]:
        raise InputError(
            f"The mask is {mask.shape[1]} × {mask.shape[0]} pixels, but the frames are "
            f"{movie.shape[2]} × {movie.shape[1]}. Give the mask of this movie."
        )
    cell_background = cell_background or CellBackground()
    numbers, labels = np.union1d(mask, 0), relabel_sequential(mask)
    first = int(next(iter(corrected.valid_frames), corrected.frames.start))
    image = mean_frame(movie, range(first, first + 1), STAGE, corrected.progress)
    walls = _fitted_walls(labels, numbers, cell_background)
    measured = _cell_intensities(corrected, settings, image, labels, walls)
    areas = np.bincount(labels.ravel())[1:]
    intensity = measured.intensity - settings.autofluorescence * areas
    positions = np.indices(labels.shape)
    y, x = (sum_by_label(positions[axis], labels) / areas for axis in (0, 1))

    illumination = molecule.illumination_at(x, y)
    per_molecule = molecule.total_intensity * illumination
    copies, noise = (
        intensity / per_molecule,
        np.sqrt(measured.variance * corrected.camera.hidden_variance) / per_molecule,
    )
    noise = molecule.with_beam_error(copies, noise, illumination)
    low, high = molecule.interval(copies, noise)
    n_foci, in_foci = _foci_by_cell(foci, labels)
    table = pd.DataFrame(
        {
            "Cell": numbers[1:],
            "Copy number": copies,
            "copy_number_error": molecule.error(copies, noise),
            "area_um2": areas * corrected.calibration.pixel_size**2,
            "n_foci": n_foci,
            "molecules_in_foci": in_foci if molecule.isingle else np.nan,
            "molecules_in_pool": copies - in_foci,
            "intensity": intensity,
            "background": measured.background,
            "area_px": areas,
            "x": x,
            "y": y,
            "at_edge": _at_edge(labels, corrected.camera.valid).astype(np.int64),
            "illumination": illumination,
            "copy_number_low": low,
            "copy_number_high": high,
        }
    )
    whole = (table["at_edge"] == 0).to_numpy() | table["at_edge"].all()
    mean, checked = molecule.mean_of(copies[whole], noise[whole]), []
    if checks and mean and mean.value > 0:
        checked = [
            check_growth(image, measured, corrected.camera.valid, mean.value),
            check_first_frame(corrected, mean.value, len(table)),
            check_position(table[whole]),
        ]
        mean = widened(mean, *checked[1:])

    means: dict[str, Estimate | None] = {}
    notes = [*measured.notes, *_cell_notes(table, molecule), *_saturation_notes(image, mask)]
    nuclei = cell_background.nuclei if corrected.nuclei is None else corrected.nuclei > 0
    if nuclei is not None and len(table):
        unlabelled = settings.autofluorescence * (labels > 0)
        share, error = nuclear_shares(
            image - unlabelled, measured, walls, nuclei, corrected.progress
        )
        known = whole & np.isfinite(share)
        for name, part in ("nucleus", share), ("cytoplasm", 1 - share):
            own, own_noise = part * copies, np.hypot(part * noise, error * copies)
            table[f"molecules_in_{name}"] = own
            table[f"molecules_in_{name}_error"] = molecule.error(own, own_noise)
            # The model errs alike in every cell, so that error does not average out.
            shared = float(np.sum((error * copies)[known]) / max(known.sum(), 1))
            means[name] = molecule.mean_of(own[known], (part * noise)[known], shared)
        notes += _nucleus_notes(share[whole], given=corrected.nuclei is not None)
    return Copies(
        copy_number_mean=mean,
        copy_number_sd=copies[whole].std(ddof=1) if whole.sum() > 1 else None,
        copy_numbers=table,
        nuclear_copy_number_mean=means.get("nucleus"),
        cytoplasmic_copy_number_mean=means.get("cytoplasm"),
        aperture_capture=molecule.capture,
        unseen_wings=molecule.unseen_wings,
        notes=tuple(notes),
    ).with_checks(*checked)


def _fitted_walls(labels: IntArray, numbers: IntArray, fitted: CellBackground) -> IntArray:
    """The cells within their fitted walls or else their outlines, labelled as in `labels`.

    `numbers` gives each label's number in the mask.
    """
    if fitted.outlines is None:
        return labels
    walls = np.searchsorted(numbers, fitted.outlines)
    return np.where(np.isin(labels, walls) | (walls > 0), walls, labels)


def _nucleus_notes(shares: FloatArray, *, given: bool) -> list[Note]:
    if not (missing := np.isnan(shares).sum()):
        return []
    text = (
        f"{missing:,} of {len(shares):,} cells are left out of the means for nucleus and cytoplasm"
    )
    if given:
        text += ": nucleus_mask_file has no nucleus in them, or one that nearly fills them."
    else:
        text += (
            ". Only a nucleus brighter than the cytoplasm is found, so the nuclear mean is "
            "probably too high: give a nucleus_mask_file."
        )
    is_biased = not given or missing == len(shares)
    return [Note("cells_without_nucleus", text, bool(is_biased), bears_on=COPY_NUMBERS[1:])]


def _cell_intensities(
    corrected: CorrectedMovie,
    settings: CellSettings,
    image: FloatArray,
    labels: IntArray,
    walls: IntArray,
) -> CellIntensities:
    if not labels.any():
        note = Note(
            "empty_mask",
            "The mask holds no cell. Draw the cells, or give another mask.",
            warning=True,
            bears_on=(*FOCUS_COUNTS, *COPY_NUMBERS),
        )
        return CellIntensities(
            np.empty(0), np.empty(0), np.empty(0), Territories(labels, labels, 0), (note,)
        )

    def read_dark() -> FloatArray | None:
        movie = corrected.movie_for("copy_number")
        dark = corrected.frame_status.dark[-_MAX_DARK_FRAMES:]
        return mean_frame(movie, dark, STAGE, corrected.progress) if dark else None

    given, valid = settings.cell_background, corrected.camera.valid
    if settings.method == "classic":
        return classic_cell_intensity(image, labels, given, read_dark())
    return total_cell_intensity(image, labels, walls, given, read_dark, valid, corrected.progress)


def _at_edge(labels: IntArray, valid: BoolArray | None) -> BoolArray:
    """For each cell, whether it reaches the end of the pixels that hold data."""
    inner = scipy.ndimage.binary_erosion(np.ones(labels.shape, bool) if valid is None else valid)
    return sum_by_label(~inner, labels) > 0


def _foci_by_cell(foci: pd.DataFrame | None, labels: IntArray) -> tuple[IntArray, FloatArray]:
    """How many foci with a stoichiometry each cell holds, and their molecules."""
    bins = int(labels.max()) + 1
    if foci is None:
        return np.zeros(bins - 1, np.int64), np.full(bins - 1, np.nan)
    counted = with_cells(foci.dropna(subset="stoichiometry"), labels)
    cells, molecules = counted["cell"].to_numpy(), counted["stoichiometry"].to_numpy(float)
    in_foci: npt.NDArray[Any] = np.bincount(cells, molecules, bins)[1:]
    return np.bincount(cells, minlength=bins)[1:], in_foci


def _cell_notes(table: pd.DataFrame, molecule: Molecule) -> list[Note]:
    notes = []
    if len(table) and not molecule.isingle:
        text = (
            "Without Isingle, cells have an intensity but no copy number. Set I_single, or "
            "isingle_movie to a movie of single molecules."
        )
        notes.append(Note("copies_without_isingle", text, warning=True, bears_on=COPY_NUMBERS))
    if molecule.isingle and molecule.capture < _NOTABLE_CAPTURE:
        text = (
            f"Isingle's aperture holds {molecule.capture:.0%} of a molecule's light, according "
            "to the PSF. Copy numbers are corrected for that."
        )
        notes.append(Note("aperture_capture", text))
    if molecule.isingle and molecule.unseen_wings > _NOTABLE_WINGS:
        text = (
            "The spots are wide, and may be clusters. If single molecules are as wide, Isingle's "
            "aperture misses much of their light, and the true copy numbers are up to "
            f"{molecule.unseen_wings:.0%} lower, which the interval allows for. Set psf_width to "
            "the width of a single molecule."
        )
        notes.append(Note("aperture_capture_uncertain", text, warning=True, bears_on=COPY_NUMBERS))
    if table["at_edge"].any():
        cut, every = table["at_edge"].sum(), bool(table["at_edge"].all())
        text = f"Cells that touch the image's edge ({cut} of {len(table)}) may be counted too low"
        notes.append(
            Note(
                "cells_at_edge",
                text + ("." if every else ", and are left out of the mean."),
                every,
                bears_on=COPY_NUMBERS if every else (),
            )
        )
    if (
        negative := (table["Copy number"] < -_MAX_NEGATIVE_Z * table["copy_number_error"]).sum()
    ) > 0:
        text = (
            f"{negative} of {len(table)} cells are darker than their background. Check that the "
            "mask is 0 outside the cells, and check cell_background and autofluorescence."
        )
        notes.append(Note("cells_below_background", text, warning=True, bears_on=COPY_NUMBERS))
    return notes


def _saturation_notes(image: FloatArray, mask: IntArray) -> list[Note]:
    """Warn if cells hold several pixels at a maximum of 2ᵏ - 1, which is where a camera clips."""
    top = image.max()
    cells = mask[(image == top) & (mask > 0)]
    if top < _MIN_SATURATION_LEVEL or np.log2(top + 1) % 1 or len(cells) < 2:
        return []
    text = (
        f"The camera is saturated in {len(np.unique(cells))} of the cells, so their copy numbers "
        "are too low. Record with less light or gain."
    )
    return [Note("cells_saturated", text, warning=True, bears_on=COPY_NUMBERS)]
