"""Calibration of astigmatic 3D localization from a z stack of beads.

Isolated beads are found in the sharpest plane, and `fit_psf_3d` fits a cubic spline to them
(Babcock and Zhuang 2017). The usable range is that in which the PSF's shape determines z
uniquely. See docs/methods/depth.md.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from ..base import FloatArray, InputError, IntArray, Movie, Progress, read_counts
from ._filters import local_maxima
from ._noise import MIN_SATURATED_PIXELS
from ._psf import Psf
from ._psf_fit import MAX_PSF_RADIUS, fit_gaussians, fit_psf_3d, psf_radius
from ._psf_rendering import FLUX, SIGMA_X, SIGMA_Y, max_z

_STAGE = "Calibrating depth"
_KNOT_SPACING_UM = 0.1  # a fifth of the finest detail that any objective's PSF has along z
_SAMPLES_PER_KNOT = 5
_MAX_DEFOCUS_UM = 1.0  # further out, an astigmatic molecule is too faint to find
_MIN_RANGE_UM = 0.3  # with no lens, only the planes near the focus are unambiguous
_MIN_PLANES = 5
_MIN_PLANE_SPACING_UM = 0.025  # closer planes are binned, as the PSF hardly changes

# Finding beads
_MAX_BEADS = 20  # more would take memory, and add little precision
_FINE_SIGMA = 1.5  # px: the narrow blur of the difference of Gaussians
_COARSE_SIGMA = 4.5  # px: the wide one
_MIN_BEAD_SNR = 20  # after that filter; a fainter bead would only add noise
_MIN_RELATIVE_HEIGHT = 0.05  # of the brightest bead, or of a neighbour: above any ring
_MIN_SEPARATION = 1.5  # patch radii, which keeps a neighbour's core outside the patch
_INITIAL_RADIUS = 10  # px: enough to measure a width of up to 5 px

# The usable range
# Of two planes, as 1 - correlation². A molecule with a z score of 20 then prefers its own plane by
# a χ² of 4.
_MIN_DISSIMILARITY = 0.01
_AMBIGUITY_DISTANCE_UM = 0.25  # half a depth of focus; planes this far apart must differ
_END_MARGIN = 0.5  # knots: the fit stops at the stack's ends, and what lies beyond piles up there
_MAX_Z_ERROR = 0.25  # of the usable range: a guess at its middle would be about as good


@dataclass(frozen=True, eq=False)
class ZCalibration:
    """A 3D PSF with its scale along z.

    Attributes
    ----------
    psf : Psf
    spacing : float
        The distance between the PSF's knots along z, in µm.
    usable : (float, float)
        The range in which z can be measured, in µm from the focus.
    beads : int
        The number of beads averaged.
    pixel_size : float or None
        In µm, where the stack's file states it.
    side : str
        The channel in which it was measured: "L", "R" or "".
    """

    psf: Psf
    spacing: float
    usable: tuple[float, float]
    beads: int
    pixel_size: float | None = None
    side: str = ""

    def z_of(self, knots: FloatArray, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Convert fitted z to physical units.

        Parameters
        ----------
        knots, errors : (n,) float
            The fitted z and its standard error, in knot spacings.

        Returns
        -------
        z, precision : (n,) float
            In µm from the focus, and in nm. NaN outside the usable range, or if too imprecise.
        """
        z, error = (knots - self.psf.focus) * self.spacing, errors * self.spacing
        low, high = self.usable
        known = (z >= low) & (z <= high) & (error < _MAX_Z_ERROR * (high - low))
        return np.where(known, z, np.nan), np.where(known, 1000 * error, np.nan)

    def curves(self) -> pd.DataFrame:
        """Tabulate the PSF's widths (px) against z (µm), with 1 where z is usable."""
        spots = _sample_psf(self.psf)[0]
        z = (_z_samples(self.psf) - self.psf.focus) * self.spacing
        usable = np.isfinite(self.z_of(_z_samples(self.psf), 0 * z)[0]).astype(np.int64)
        return pd.DataFrame(
            {"z_um": z, "widthx": spots[:, SIGMA_X], "widthy": spots[:, SIGMA_Y], "usable": usable}
        )


@dataclass(frozen=True)
class Depth:
    """A channel's z calibration as steps receive it: None unless `z_calibration` is set."""

    calibration: ZCalibration | None = None


def _refocus(psf: Psf) -> Psf:
    """`psf` with its focus moved to the nearest plane in which it is as wide as it is tall."""
    depths, spots = _z_samples(psf), _sample_psf(psf)[0]
    width_difference = spots[:, SIGMA_X] - spots[:, SIGMA_Y]
    before = np.flatnonzero(width_difference[:-1] * width_difference[1:] < 0)
    crossings = (
        depths[before]
        + width_difference[before] / -np.diff(width_difference)[before] / _SAMPLES_PER_KNOT
    )
    near = crossings[abs(crossings - psf.focus) < 2]  # a lens at 45° gives only chance crossings
    focus = float(min(near, key=lambda depth: abs(depth - psf.focus), default=psf.focus))
    sigma_x, sigma_y = (float(np.interp(focus, depths, spots[:, k])) for k in (SIGMA_X, SIGMA_Y))
    return psf._replace(sigma_x=sigma_x, sigma_y=sigma_y, focus=focus)


def _usable_range(psf: Psf, spacing: float) -> tuple[float, float]:
    """The longest run of planes that resemble no distant plane, in µm from the focus."""
    depths, images = _z_samples(psf), _sample_psf(psf)[1]
    z = (depths - psf.focus) * spacing
    images -= images.mean(axis=1, keepdims=True)
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    alike = 1 - np.square(images @ images.T) < _MIN_DISSIMILARITY
    usable = ~(alike & (abs(z - z[:, None]) >= _AMBIGUITY_DISTANCE_UM)).any(axis=1)
    usable &= (depths >= _END_MARGIN) & (depths <= max_z(psf) - _END_MARGIN)
    runs = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    start, stop = max(runs, key=np.ptp, default=(0, 1))
    return float(z[start]), float(z[stop - 1])


def _z_samples(psf: Psf) -> FloatArray:
    return np.arange(max_z(psf) * _SAMPLES_PER_KNOT + 1) / _SAMPLES_PER_KNOT


def _sample_psf(psf: Psf) -> tuple[FloatArray, FloatArray]:
    """Spot parameters (n_z, 7) and flattened images (n_z, n_pixels) at each of `_z_samples`."""
    spots = psf.spots(0, 0, 1, _z_samples(psf))
    return spots, psf.derivatives(spots, psf.radius)[:, FLUX].reshape(len(spots), -1)


def calibrate_z(stack: Movie, z_step: float, progress: Progress) -> ZCalibration:
    """Fit a 3D PSF to the isolated beads of a z stack.

    Parameters
    ----------
    stack : Movie
        (n_planes, y, x), with z rising from plane to plane.
    z_step : float
        The distance between planes, in µm.
    progress : Progress

    Returns
    -------
    ZCalibration
        An `InputError` is raised instead if the stack is too short, has no isolated and
        unsaturated bead, or shows too little change with z.
    """
    if len(stack) < _MIN_PLANES or (len(stack) - 1) * z_step < _MIN_RANGE_UM:
        raise InputError(
            f"z_calibration: {stack.name} spans {(len(stack) - 1) * z_step:.3g} µm in "
            f"{len(stack)} plane(s) of z_step={z_step:g}. Give a stack of beads through about "
            "±0.7 µm, and z_step in µm."
        )

    def read(plane: int) -> FloatArray:
        progress.update(_STAGE)
        return np.asarray(read_counts(stack, range(plane, plane + 1))[0])

    per_knot = max(round(_KNOT_SPACING_UM / z_step), 1)
    sampled = np.arange(0, len(stack), per_knot)
    sharpness = np.array(
        [np.square(_band_pass(read(int(plane)))).sum(dtype=float) for plane in sampled]
    )
    sharp = (sharpness - (sharpness.max() + sharpness.min()) / 2).clip(0)
    focus = round(np.average(sampled, weights=sharp if sharp.any() else None))
    near = range(max(focus - per_knot, 0), min(focus + per_knot + 1, len(stack)))
    positions, radius = _find_isolated_beads(
        sum(map(read, near), np.zeros(stack.shape[1:])), stack.name
    )

    half, n_binned = round(_MAX_DEFOCUS_UM / z_step), max(int(_MIN_PLANE_SPACING_UM / z_step), 1)
    starts = range(max(focus - half, 0), min(focus + half + 1, len(stack)) - n_binned + 1, n_binned)
    patches = np.stack(
        [
            sum(_cut_patches(read(start + k), positions, radius) for k in range(n_binned))
            for start in starts
        ],
        axis=1,
    )
    n_at_maximum = (patches == patches.max(axis=(1, 2, 3), keepdims=True)).sum(axis=(1, 2, 3))
    patches = patches[n_at_maximum < MIN_SATURATED_PIXELS][:_MAX_BEADS]
    if not len(patches):
        raise InputError(
            f"z_calibration: the beads in {stack.name} saturate the camera. Record them with less "
            "light or gain."
        )

    planes = np.add(starts, (n_binned - 1) / 2)
    span = float(np.ptp(planes)) * z_step
    knots = max(min(round(span / _KNOT_SPACING_UM), len(planes) - 3), 1)
    depths = np.linspace(0, knots, len(planes))
    progress.update(_STAGE)
    psf = _refocus(fit_psf_3d(patches, depths, float(np.interp(focus, planes, depths))))
    low, high = _usable_range(psf, span / knots)
    if high - low < _MIN_RANGE_UM:
        raise InputError(
            f"z_calibration: the beads in {stack.name} look much the same at different depths, so "
            "their shape does not give z. Record them through the cylindrical lens, from about "
            f"0.7 µm below the focus to as far above, and check z_step={z_step:g} µm."
        )
    return ZCalibration(psf, span / knots, (low, high), len(patches), stack.pixel_size)


def _band_pass(image: FloatArray) -> FloatArray:
    """A difference of Gaussians at the scale of a bead."""
    fine, coarse = (
        scipy.ndimage.gaussian_filter(image, sigma) for sigma in (_FINE_SIGMA, _COARSE_SIGMA)
    )
    return np.asarray(fine - coarse)


def _find_isolated_beads(image: FloatArray, name: str) -> tuple[IntArray, int]:
    """The (row, column) of each isolated bead, and the half-side of their patches in px.

    Beads nearest the median brightness come first, as the brightest are often clumps.
    """
    heights = _band_pass(image)
    noise = scipy.stats.median_abs_deviation(heights, axis=None, scale="normal")
    threshold = max(_MIN_BEAD_SNR * noise, _MIN_RELATIVE_HEIGHT * heights.max())
    positions = np.argwhere(local_maxima(heights, threshold, 3))
    peaks, radius = heights[*positions.T], _INITIAL_RADIUS
    if len(positions):
        padded = np.pad(image, radius, mode="edge")
        fitted = fit_gaussians(
            _cut_patches(padded, positions + radius, radius), Psf(_FINE_SIGMA, _FINE_SIGMA)
        )
        radius = psf_radius(float(np.median(fitted[:, [SIGMA_X, SIGMA_Y]].max(axis=1))))
    clearance = np.minimum(positions, np.subtract(image.shape, 1) - positions).min(
        axis=1, initial=MAX_PSF_RADIUS
    )
    pairs = scipy.spatial.KDTree(positions).query_pairs(2 * MAX_PSF_RADIUS, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    is_bright_neighbour = peaks[other] > 2 * _MIN_RELATIVE_HEIGHT * peaks[own]
    separation = np.hypot(*(positions[own] - positions[other]).T) / _MIN_SEPARATION
    np.minimum.at(clearance, own[is_bright_neighbour], separation[is_bright_neighbour].astype(int))
    if not (clearance >= radius).any():
        raise InputError(
            f"z_calibration: {name} shows no bright bead that lies "
            f"{_MIN_SEPARATION * radius:.0f} px clear of the others and of the edge. "
            "Give a stack of sparse beads."
        )
    # Defocused light spreads far, so the patch is as large as half of the beads have room for.
    radius = int(np.median(clearance[clearance >= radius]))
    isolated = clearance >= radius
    order = np.argsort(abs(peaks[isolated] - np.median(peaks[isolated])), kind="stable")
    return positions[isolated][order][: 2 * _MAX_BEADS], radius


def _cut_patches(image: FloatArray, positions: IntArray, radius: int) -> FloatArray:
    """Cut (n, side, side) patches around (n, 2) positions, given as (row, column)."""
    windows = np.lib.stride_tricks.sliding_window_view(image, (2 * radius + 1, 2 * radius + 1))
    return windows[*(positions - radius).T]
