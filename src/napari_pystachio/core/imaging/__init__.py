"""The microscope: channels, lit frames, the camera and its noise, and the PSF.

| to | see |
|---|---|
| split a file into colour channels | `_channels` |
| find the frames that hold data | `_frame_status` |
| correct borders and bad pixels | `_camera` |
| model the camera's noise | `_noise` |
| render the PSF | `_psf`, `_psf_rendering` |
| fit the PSF to spots or beads | `_psf_fit`, `_z_calibration` |
| measure a spot in an aperture | `_aperture_photometry` |
"""

from ._added_molecules import with_added_molecules
from ._aperture_photometry import (
    BACKGROUND,
    INTENSITY,
    NOISE,
    SNR,
    measure_aperture,
    measure_apertures,
)
from ._camera import Camera, CameraDefects, learn_camera, list_defects
from ._channels import Channel, split_channels
from ._corrected_movie import CorrectedMovie
from ._filters import box_mean, gaussian_blur, zero_padded_blur
from ._frame_status import BLANK, DARK, LIT, PARTLY_LIT, REPEATED, FrameStatus, classify_frames
from ._noise import (
    MIN_NOISE_SD,
    NoiseModel,
    fit_noise_model,
    pixel_noise,
    saturation_levels,
    tile_moments,
)
from ._preparation import prepare_channel
from ._psf import Psf, PsfTable, jacobian_from_table, pad_knots, render_from_table
from ._psf_fit import MIN_SIGMA, fit_psf, psf_radius
from ._psf_rendering import (
    FLUX,
    FREE_WIDTH,
    KNOT_PADDING,
    SIGMA_X,
    SIGMA_Y,
    PixelBox,
    X,
    Y,
    Z,
    make_scratch,
    max_z,
    psf_jacobian,
    render_psf,
    widths_at,
)
from ._source import Source
from ._z_calibration import Depth, ZCalibration, calibrate_z

__all__ = [
    "BACKGROUND",
    "BLANK",
    "DARK",
    "FLUX",
    "FREE_WIDTH",
    "INTENSITY",
    "KNOT_PADDING",
    "LIT",
    "MIN_NOISE_SD",
    "MIN_SIGMA",
    "NOISE",
    "PARTLY_LIT",
    "REPEATED",
    "SIGMA_X",
    "SIGMA_Y",
    "SNR",
    "Camera",
    "CameraDefects",
    "Channel",
    "CorrectedMovie",
    "Depth",
    "FrameStatus",
    "NoiseModel",
    "PixelBox",
    "Psf",
    "PsfTable",
    "Source",
    "X",
    "Y",
    "Z",
    "ZCalibration",
    "box_mean",
    "calibrate_z",
    "classify_frames",
    "fit_noise_model",
    "fit_psf",
    "gaussian_blur",
    "jacobian_from_table",
    "learn_camera",
    "list_defects",
    "make_scratch",
    "max_z",
    "measure_aperture",
    "measure_apertures",
    "pad_knots",
    "pixel_noise",
    "prepare_channel",
    "psf_jacobian",
    "psf_radius",
    "render_from_table",
    "render_psf",
    "saturation_levels",
    "split_channels",
    "tile_moments",
    "widths_at",
    "with_added_molecules",
    "zero_padded_blur",
]
