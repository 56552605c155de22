"""The detection step: from a movie to a table of spots, by either method.

Frames are searched in blocks on several threads. Both methods get the same aperture photometry
and cell labels. For ``auto``, faint spots are then kept or dropped according to the adjacent
frames, and notes warn of saturation, overlap and missing z.
"""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from ..base import (
    COUNTS,
    FRET,
    MOTION,
    NARROW_ROWS,
    SPOT_COLUMNS,
    BoolArray,
    Columns,
    Float32Array,
    FloatArray,
    IntArray,
    Note,
    Result,
    SpotIndex,
    blocks,
    cells_at,
    if_known,
    map_on_threads,
    narrow_type,
    not_stored,
    read_counts,
    rescale_pixel_size,
    wide_type,
)
from ..imaging import (
    FLUX,
    FREE_WIDTH,
    CorrectedMovie,
    Psf,
    X,
    Y,
    Z,
    ZCalibration,
    measure_apertures,
)
from ..settings import DetectionSettings
from ..steps import FRAMES, LAYOUT, step
from ._classic import locate_classic
from ._frame_search import FrameSearcher
from ._microscope import ImagingModel, Microscope, estimate_imaging
from ._spot_model import (
    CONVERGED,
    ERROR_X,
    ERROR_Y,
    ERROR_Z,
    N_FIELDS,
    SATURATED,
    SIGNIFICANCE,
    WIDTH_X,
    WIDTH_Y,
)
from ._spot_significance import detection_thresholds, keep_significant

_APERTURE_COLUMNS = ("spot_intensity", "bg_intensity", "noise", "SNR")
_LAST_BLOCK_PARTS = 3  # so an idle thread waits for a third of a block at most
_COLUMN_GROWTH = 1.1  # factor by which full output columns are enlarged

_MIN_APERTURE_FRACTION = 0.9  # of a spot's core; with less, its intensity follows the focus
_MAX_CHECKED_SPOTS = 1500  # enough to estimate a fraction to 1 %
_OVERLAP_SIGMAS, _MAX_WIDTH_RATIO = 3, 1.8  # PSF widths
_MAX_BLURRED_FRACTION = 0.2  # of the spots: twice what chance gives in a densely labelled movie
_MAX_FRACTION_WITHOUT_Z = 0.2  # overlaps and faint spots alone account for a few per cent

_CLASSIC_COLUMNS = ("x", "y", "converged", "widthx", "widthy", "precision_x", "precision_y")
_FITTED_COLUMNS = {
    "x": X,
    "y": Y,
    "converged": CONVERGED,
    "widthx": WIDTH_X,
    "widthy": WIDTH_Y,
    "precision_x": ERROR_X,
    "precision_y": ERROR_Y,
    "fitted_intensity": FLUX,
    "saturated": SATURATED,
    "significance": SIGNIFICANCE,
}


def _detect_in_blocks(
    corrected: CorrectedMovie,
    settings: DetectionSettings,
    frames: IntArray,
    find: Callable[[IntArray, Float32Array], Columns],
) -> Columns:
    """Run `find` over `frames` in blocks, and add aperture photometry and cell labels.

    `find` takes (n,) frame numbers and their (n, height, width) counts. It returns columns that
    include frame, x and y. Spots outside the mask or the valid pixels are dropped.
    """
    movie = corrected.movie_for("Detection")
    aperture = settings.inner_mask_radius, settings.subarray_halfwidth

    def measure(block_frames: IntArray, counts: Float32Array) -> Columns:
        spots = find(block_frames, counts)
        if corrected.camera.valid is not None:
            _keep_rows(spots, cells_at(corrected.camera.valid, spots["x"], spots["y"]) > 0)
        x, y, index = spots["x"], spots["y"], np.searchsorted(block_frames, spots["frame"])
        photometry = measure_apertures(counts, x, y, *aperture, index)
        spots |= dict(zip(_APERTURE_COLUMNS, photometry.T, strict=True))
        if corrected.mask is not None:
            spots["cell"] = cells_at(corrected.mask, x, y)
            _keep_rows(spots, spots["cell"] > 0)
        return spots

    def wanted(block: range) -> IntArray:
        return frames[slice(*np.searchsorted(frames, [block.start, block.stop]))]

    def search(block: range) -> Columns:
        block_frames, counts = wanted(block), read_counts(movie, block)
        return measure(
            block_frames,
            counts if len(block_frames) == len(block) else counts[block_frames - block.start],
        )

    nothing = measure(frames[:0], np.empty((0, *movie.shape[1:]), np.float32))
    columns: Columns = {name: np.empty(0, wide_type(name)) for name in nothing}
    rows = 0
    span = range(frames[0], frames[-1] + 1) if len(frames) else range(0)
    for part in map_on_threads(
        search,
        [
            block
            for block in _balanced(blocks(movie, span), corrected.threads)
            if len(wanted(block))
        ],
        stage="Detecting spots",
        threads=corrected.threads,
        progress=corrected.progress,
    ):
        start, rows = rows, rows + len(part["x"])
        for name, values in part.items():
            if start <= NARROW_ROWS < rows:
                columns[name] = columns[name].astype(narrow_type(name))
            if rows > len(columns[name]):  # in place: joining the parts would hold them twice
                columns[name].resize(int(_COLUMN_GROWTH * rows), refcheck=False)
            columns[name][start:rows] = values
    for column in columns.values():
        column.resize(rows, refcheck=False)
    return columns


def _balanced(parts: list[range], threads: int) -> list[range]:
    """Divide the last blocks of frames further, so that the threads finish together."""
    if threads == 1 or len(parts) == 1:
        return parts
    balanced = parts[:-threads]
    for part in parts[-threads:]:
        length = math.ceil(len(part) / _LAST_BLOCK_PARTS)
        balanced += [part[start : start + length] for start in range(0, len(part), length)]
    return balanced


def _keep_rows(spots: Columns, kept: BoolArray) -> None:
    if not kept.all():
        for name in spots:
            spots[name] = spots[name][kept]


def _detection_notes(
    spots: pd.DataFrame, imaging: ImagingModel, settings: DetectionSettings
) -> Iterator[Note]:
    """Yield notes and warnings about the spots that ``auto`` found."""
    if spots.empty:
        return
    if saturated := int(spots["saturated"].sum()):
        text = (
            f"{saturated:,} of {len(spots):,} spots saturate the camera, so their spot_intensity "
            "is too low; the column saturated marks them. Record with less light or gain to count "
            "them."
        )
        yield Note("spots_saturated", text, warning=True, bears_on=(*COUNTS, *FRET))
    sigma = imaging.psf.width
    if imaging.psf_spots == 0:
        text = (
            f"There are too few clear spots to measure the PSF's width, so {sigma:.1f} px was "
            "assumed. Set psf_width if you know it."
        )
        yield Note("psf_assumed", text)
    if (fraction := _blurred_fraction(spots, imaging.psf)) > _MAX_BLURRED_FRACTION:
        text = (
            f"{fraction:.0%} of the spots overlap another or are much wider than the PSF. Some may "
            "be cell background and not molecules: look at them in the image before you use them."
        )
        yield Note("spots_blurred", text, warning=True, bears_on=(*COUNTS, *MOTION))
    inside = -math.expm1(-(settings.inner_mask_radius**2) / (2 * sigma**2))
    if inside < _MIN_APERTURE_FRACTION:
        radius = math.ceil(3 * sigma)
        text = (
            f"Spots are {sigma:.1f} px wide, so spot_intensity holds only about {inside:.0%} of "
            f"their light. For all of it set inner_mask_radius={radius} and subarray_halfwidth="
            f"{radius + 3}, and measure Isingle with the same aperture."
        )
        yield Note("aperture_too_small", text)
    if imaging.z_calibration and (lacking := int(spots["z_um"].isna().sum())):
        low, high = imaging.z_calibration.usable
        text = (
            f"{lacking:,} of {len(spots):,} spots have no z: they lie outside the calibrated "
            f"{low:.2f} to {high:.2f} µm, are too faint, or are not shaped like the beads."
        )
        if many := lacking > _MAX_FRACTION_WITHOUT_Z * len(spots):
            text += " Check that the beads were recorded with the same lens, colour and binning."
        yield Note("spots_without_z", text, warning=many, bears_on=("diffusion_coefficient_z",))


def _blurred_fraction(spots: pd.DataFrame, psf: Psf) -> float:
    """The share of the first spots that are far wider than the PSF or overlap a stronger one."""
    frames, x, y, width_x, width_y, scores = (
        spots[name].to_numpy()[:_MAX_CHECKED_SPOTS]
        for name in ("frame", "x", "y", "widthx", "widthy", "significance")
    )
    blurred = np.maximum(width_x, width_y) > _MAX_WIDTH_RATIO * psf.widths_along_z().max()
    one, other = SpotIndex(frames, np.column_stack([x, y])).pairs(_OVERLAP_SIGMAS * psf.width)
    blurred[np.where(scores[one] < scores[other], one, other)] = True
    return float(blurred.mean())


@dataclass(frozen=True, eq=False, kw_only=True)
class Spots(Result):
    """The result of detection: `spots` has a row for each spot, as in ``ROOT_spots.tsv``.

    `background` and `noise` are in counts. See docs/methods/detection.md for the other fields.
    """

    STEP, LACKING = "detection", "Linking needs spots. Detect them first."

    n_spots: int
    psf_width_px: float | None = None
    background: float | None = if_known()
    noise: float | None = if_known()
    cell_glow_removed: bool | None = if_known()
    nominal_pixels: bool | None = if_known()  # a file's distances, over an assumed pixel size
    psf_wings: bool | None = None  # whether a measured PSF replaced the plain Gaussian
    z_range_um: list[float] | None = None
    spots: pd.DataFrame
    z_calibration: pd.DataFrame | None = None
    calibration: ZCalibration | None = not_stored()  # saved as a file of its own

    def with_larger_pixels(self, factor: float, nominal: bool) -> Self:
        """Rescale the table for a pixel size that is `factor` times as large."""
        return replace(self, spots=rescale_pixel_size(self.spots, factor, nominal))


@step("track", keys=(*LAYOUT, *FRAMES))
def detect_step(
    corrected: CorrectedMovie, microscope: Microscope, settings: DetectionSettings
) -> Spots:
    """Detect spots with the imaging model that was estimated for this movie."""
    corrected.movie_for("Detection")
    return find_spots(corrected, settings, microscope.imaging)


def find_spots(
    corrected: CorrectedMovie, settings: DetectionSettings, imaging: ImagingModel | None = None
) -> Spots:
    """Detect and localize the spots in `corrected.frames`.

    Parameters
    ----------
    corrected : CorrectedMovie
    settings : DetectionSettings
    imaging : ImagingModel, optional
        Estimated from these frames by default. Given that of a longer range, as in a preview,
        each frame gets exactly the spots that it has in the analysis of that range.
    """
    if settings.method == "classic":
        spots = _detect_in_blocks(
            corrected,
            settings,
            corrected.valid_frames,
            partial(_detect_classic, corrected, settings),
        )
    else:
        imaging = imaging or estimate_imaging(corrected, settings)
        spots = _detect_auto(corrected, settings, imaging)
    table = pd.DataFrame({name: spots[name] for name in SPOT_COLUMNS} | spots, copy=False)
    notes = (Note("no_spots", "No spots were found."),) if table.empty else ()
    found = Spots(n_spots=len(table), spots=table, notes=notes)
    return found if imaging is None else _with_imaging_results(found, imaging, settings)


def _detect_classic(
    corrected: CorrectedMovie, settings: DetectionSettings, frames: IntArray, counts: Float32Array
) -> Columns:
    found = [locate_classic(frame, settings, corrected.calibration) for frame in counts]
    columns = np.concatenate([np.empty((0, len(_CLASSIC_COLUMNS))), *found]).T
    return {
        "frame": _frame_column(frames, found),
        **dict(zip(_CLASSIC_COLUMNS, columns, strict=True)),
    }


def _frame_column(frames: IntArray, found: list[FloatArray]) -> IntArray:
    return np.repeat(frames, np.array([len(spots) for spots in found], np.intp))


def _detect_auto(
    corrected: CorrectedMovie, settings: DetectionSettings, imaging: ImagingModel
) -> Columns:
    frames, spot_model = corrected.frames, imaging.spot_model
    area = math.prod(corrected.movie_for("Detection").shape[1:])
    area = area if corrected.mask is None else max(int(np.count_nonzero(corrected.mask)), 1)
    thresholds = detection_thresholds(
        settings.false_spots, area, spot_model.psf, has_faint_spots=imaging.has_faint_spots
    )
    min_z = min(thresholds.paired, thresholds.bridging)
    thread_state = threading.local()

    def find(frames: IntArray, counts: Float32Array) -> Columns:
        if not hasattr(thread_state, "searcher"):
            thread_state.searcher = FrameSearcher(corrected, imaging.cell_background)
        found = thread_state.searcher.search(
            frames, counts, imaging.noise, spot_model, min_z, split=True
        )
        spots = np.concatenate([np.empty((0, N_FIELDS)), *found])
        return {"frame": _frame_column(frames, found), **_to_columns(spots, imaging, corrected)}

    # The frames on either side can support a faint spot.
    start, stop = np.searchsorted(imaging.frames, [frames.start, frames.stop])
    searched = imaging.frames[
        max(start - imaging.has_faint_spots, 0) : stop + imaging.has_faint_spots
    ]
    spots = _detect_in_blocks(corrected, settings, searched, find)
    keep = keep_significant(searched, spots, thresholds)
    keep &= (spots["frame"] >= frames.start) & (spots["frame"] < frames.stop)
    if settings.snr_filter_cutoff is not None:
        keep &= spots["SNR"] > settings.snr_filter_cutoff
    _keep_rows(spots, keep)
    return spots


def _to_columns(spots: FloatArray, imaging: ImagingModel, corrected: CorrectedMovie) -> Columns:
    """Convert fitted spots to named columns, with flux in counts and precision in nm."""
    spots[:, FLUX] *= math.sqrt(imaging.noise.variance)
    spots[:, [ERROR_X, ERROR_Y]] *= 1000 * corrected.calibration.pixel_size
    columns = {name: spots[:, field] for name, field in _FITTED_COLUMNS.items()}
    if imaging.z_calibration:
        # A spot of free widths has none of the calibrated shapes.
        errors = np.where(spots[:, FREE_WIDTH] > 0, math.inf, spots[:, ERROR_Z])
        columns["z_um"], columns["precision_z"] = imaging.z_calibration.z_of(spots[:, Z], errors)
    return columns


def _with_imaging_results(
    found: Spots, imaging: ImagingModel, settings: DetectionSettings
) -> Spots:
    given, depth = settings.background_level, imaging.z_calibration
    return replace(
        found,
        psf_width_px=None if imaging.psf_spots == 0 else imaging.psf.width,
        psf_wings=len(imaging.psf.wings) > 0,
        background=imaging.noise.level if given is None else given,
        noise=math.sqrt(imaging.noise.variance),
        cell_glow_removed=bool(imaging.cell_background),
        z_range_um=list(depth.usable) if depth else None,
        z_calibration=depth.curves() if depth else None,
        calibration=depth,
        notes=(*_detection_notes(found.spots, imaging, settings), *found.notes),
    )
