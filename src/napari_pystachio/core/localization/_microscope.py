"""Estimation of the PSF, the noise and the priors of detection from a sample of frames.

Spots bias the noise estimate, and the noise decides which spots are found. So up to 12 frames are
searched repeatedly, with the PSF width and the noise re-estimated each time, until the width
converges. Then the PSF's wings, the background's slopes and motion smear are measured. See "What
is learnt from the movie" in docs/methods/detection.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..base import (
    FloatArray,
    InputError,
    IntArray,
)
from ..cells import CellBackground
from ..imaging import (
    FLUX,
    MIN_SIGMA,
    CorrectedMovie,
    Depth,
    FrameStatus,
    NoiseModel,
    Psf,
    Source,
    ZCalibration,
)
from ..settings import DetectionSettings
from ..stats import quantile
from ._frame_sample import CLEAR_Z, FrameSample, has_real_spots
from ._motion_smear import (
    MAX_SINGLE_FLUX_RATIO,
    concatenate_frames,
    excess_pair_radius,
    with_smear_priors,
)
from ._psf_widths import estimate_gaussian_psf, is_single_emitter
from ._spot_model import (
    SIGNIFICANCE,
    SpotModel,
)

_SAMPLE_PIXELS, _MAX_FRAMES = (1 << 19, 1 << 22), 12  # the second size is for few spots
_ENOUGH_SPOTS = 30  # their median width is known to 3 %
_MIN_SPOTS = 5  # to say what is typical
_SPOTS_FOR_SMEAR = 1500  # enough to show smears in one spot of 100
_SMEAR_STRIDE = 8  # at most one frame in so many is searched for them, to bound the cost
_INITIAL_SIGMAS = (1.4, 2.8, 0.45)  # px: each finds spots from half its width to twice
_MIN_COUNT_RATIO = 1.5  # times as many spots as the usual first width finds
_GIVEN_SIGMA_BOUNDS = (MIN_SIGMA, 15)  # px
_MOLECULE_SIGMA_BOUNDS = (1.1 * MIN_SIGMA, 4)  # px: outside these lie hot pixels and cells
_MAX_ITERATIONS = 6  # of the PSF width estimate
_SIGMA_TOLERANCE = 0.03  # a change of width that leaves under 0.1 % of a spot's χ²
_FAINT_QUANTILE = 0.1  # if this fraction of spots is below CLEAR_Z, others are being missed
_TIGHT_WINDOW = 3.6  # PSF widths: bright spots need less background, which is faster
# Until a movie shows smears, they are taken to be up to this long, in PSF widths, and to hold the
# light of one of its dimmer molecules: the one at this quantile.
_SMEAR_SIGMAS, _DIM_QUANTILE = 4, 0.2


def _sample_indices(frames: int, count: int) -> list[int]:
    """Choose `count` indices below `frames`, more densely early on, before molecules bleach."""
    count = min(max(count, 2), frames)
    return [k + int((frames - count) * (k / count) ** 2) for k in range(count)]


@dataclass(frozen=True)
class ImagingModel:
    """The PSF and the noise of a movie, from `estimate_imaging`.

    Attributes
    ----------
    frames : (n_frames,) int
        The valid frames that it describes.
    noise : NoiseModel
        In counts.
    spot_model : SpotModel
        The PSF, the noise in noise units, and the priors of the fit.
    psf_spots : int or None
        How many spots gave the PSF: 0 if it was assumed, None if the user or beads gave it.
    has_faint_spots : bool
        Whether many molecules are near the detection limit.
    cell_background : CellBackground
        Subtracted before detection; empty if there is none.
    z_calibration : ZCalibration or None
    psf_sample : (n_spots, 2) float or None
        The z-score and the flux, in counts, of the spots that were found in the sample.
    """

    frames: IntArray
    noise: NoiseModel
    spot_model: SpotModel
    psf_spots: int | None
    has_faint_spots: bool
    cell_background: CellBackground
    z_calibration: ZCalibration | None
    psf_sample: FloatArray | None = None

    @property
    def psf(self) -> Psf:
        """The point spread function, with widths in px."""
        return self.spot_model.psf


@dataclass(frozen=True)
class Microscope:
    """Hands the imaging model to later steps. It is None with no movie, or for ``classic``."""

    imaging: ImagingModel | None


def learn_microscope(
    corrected: CorrectedMovie,
    cell_background: CellBackground,
    depth: Depth,
    settings: DetectionSettings,
) -> Microscope:
    """Provide the `Microscope`, estimated once for all the steps that need it."""
    if corrected.movie is None or settings.method == "classic":
        return Microscope(None)
    return Microscope(estimate_imaging(corrected, settings, cell_background, depth.calibration))


def estimate_imaging(
    corrected: Source,
    settings: DetectionSettings,
    cell_background: CellBackground | None = None,
    z_calibration: ZCalibration | None = None,
) -> ImagingModel:
    """Estimate the PSF, the noise and the priors of detection from a few frames.

    Parameters
    ----------
    corrected : CorrectedMovie or Source
        All frames and pixels of a plain `Source` count as valid.
    settings : DetectionSettings
        A given PSF width, noise or background replaces its estimate. `false_spots` and the SNR
        cutoff have no effect.
    cell_background : CellBackground, optional
        Subtracted from each frame, unless a background level is given.
    z_calibration : ZCalibration, optional
        Supplies the PSF.
    """
    if not isinstance(corrected, CorrectedMovie):  # then all its frames and pixels hold data
        frame_status = FrameStatus(laser_on_frame=None)
        corrected = CorrectedMovie(
            **vars(corrected), chosen_frames=corrected.frames, frame_status=frame_status
        )
    cell_background = (
        cell_background
        if cell_background and settings.background_level is None
        else CellBackground()
    )
    known = z_calibration.psf if z_calibration else _given_psf(settings, corrected)
    area = math.prod(corrected.movie_for("Detection").shape[1:])
    frames = corrected.valid_frames
    few, more = (
        _sample_indices(len(frames), min(size // area, _MAX_FRAMES)) for size in _SAMPLE_PIXELS
    )
    for indices in few, more:
        sample = FrameSample(corrected, settings, cell_background, indices)
        measured = known is None and _learn_psf(sample)
        if not measured:
            sample.search(known or sample.spot_model.psf)
            sample.remeasure_noise()
        if known or len(more) == len(few) or (measured and len(sample.spots) >= _ENOUGH_SPOTS):
            break
    sample.measure_background()
    spots, spot_model = sample.spots, sample.spot_model
    typical = spots if z_calibration else spots[is_single_emitter(spots)]
    if len(typical) >= _MIN_SPOTS:
        spot_model = spot_model.with_priors(
            smear_length=_SMEAR_SIGMAS * spot_model.psf.width,
            smear_flux=MAX_SINGLE_FLUX_RATIO * quantile(typical[:, FLUX], _DIM_QUANTILE),
        )
    has_faint_spots = (
        len(spots) < _MIN_SPOTS or quantile(spots[:, SIGNIFICANCE], _FAINT_QUANTILE) < CLEAR_Z
    )
    # With a z calibration, faint spots are always expected: molecules fade out of focus.
    if not has_faint_spots and z_calibration is None:
        spot_model = spot_model.with_priors(window=_TIGHT_WINDOW)
    spot_model = _learn_smear(sample, spot_model)
    count = None if known else len(spots) * measured
    return ImagingModel(
        frames,
        sample.noise,
        spot_model,
        count,
        has_faint_spots,
        cell_background,
        z_calibration,
        psf_sample=spots[:, [SIGNIFICANCE, FLUX]] * [1, math.sqrt(sample.noise.variance)],
    )


def _learn_psf(sample: FrameSample) -> bool:
    """Iterate the PSF and noise estimates in `sample`. Returns whether a PSF could be measured."""
    spots, (narrowest, widest) = _first_search(sample), _MOLECULE_SIGMA_BOUNDS
    for iteration in range(1, _MAX_ITERATIONS + 1):
        sample.remeasure_noise()
        if not has_real_spots(spots):
            return False
        before, psf = sample.spot_model.psf, estimate_gaussian_psf(spots)
        converged = abs(np.log(np.divide(psf[:2], before[:2]))).max() < _SIGMA_TOLERANCE
        # On a cell background the estimate diverges: a wider PSF takes in more of the cell.
        growing = (
            iteration == _MAX_ITERATIONS and not converged and psf.width > max(_INITIAL_SIGMAS)
        )
        if growing or not narrowest < min(psf[:2]) <= widest:
            sample.use_default_psf()
            return False
        if converged:
            break
        spots = sample.search(psf)
    psf = sample.with_wings(psf)
    if min(psf[:2]) > widest:
        sample.use_default_psf()
        return False
    if len(psf.wings):
        sample.search(psf)
        sample.remeasure_noise()
    sample.spot_model = sample.spot_model.with_psf(psf)
    return True


def _first_search(sample: FrameSample) -> FloatArray:
    """Search for spots of the usual width and, if there are few, for wider and narrower ones."""
    usual, wide, narrow = (Psf(width, width) for width in _INITIAL_SIGMAS)
    if (count := len(sample.search(usual))) >= _ENOUGH_SPOTS:
        return sample.spots
    # Underestimated noise resembles faint narrow spots, so only clear narrow ones count.
    for psf, min_z in (wide, 0), (narrow, CLEAR_Z):
        spots = sample.search(psf)
        if has_real_spots(spots) and sum(spots[:, SIGNIFICANCE] > min_z) > _MIN_COUNT_RATIO * count:
            return spots
    return sample.search(usual)


def _learn_smear(sample: FrameSample, spot_model: SpotModel) -> SpotModel:
    """Update the smear priors if the close pairs in the movie behave as motion smears."""
    frames, found = len(sample.frames), len(sample.spots)
    if frames < 2 or not found:
        return spot_model
    most = min(max(frames // _SMEAR_STRIDE, _MAX_FRAMES), _SAMPLE_PIXELS[1] // sample.area)
    indices = _sample_indices(frames, min(len(sample.indices) * _SPOTS_FOR_SMEAR // found, most))
    now = concatenate_frames(sample.search_other_frames(indices, spot_model))
    if (radius := excess_pair_radius(now, spot_model)) is None:
        return spot_model
    following = [index + 1 if index + 1 < frames else index - 1 for index in indices]
    return with_smear_priors(
        spot_model,
        now,
        concatenate_frames(sample.search_other_frames(following, spot_model)),
        radius,
    )


def _given_psf(settings: DetectionSettings, corrected: CorrectedMovie) -> Psf | None:
    if settings.psf_width is None:
        return None
    sigma, (low, high) = settings.psf_width / corrected.calibration.pixel_size, _GIVEN_SIGMA_BOUNDS
    if not low <= sigma <= high:
        raise InputError(
            f"psf_width={settings.psf_width:g} µm is {sigma:.3g} pixels of "
            f"{corrected.calibration.pixel_size:g} µm, outside {low:g} to {high:g}. Check "
            "both, or leave psf_width unset to measure it."
        )
    return Psf(sigma, sigma)
