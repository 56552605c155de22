"""The image model shared by the detection kernels, and the columns of an array of spots.

Kernels see frames in noise units, (counts - typical background) / (noise SD at that background),
so the camera's gain and offset have no effect. A pixel has the mean and variance

    μ = background + Σ flux × PSF(x - x₀, y - y₀, z₀),
    σ² = max(1 + gain × μ, min_variance) + extra_variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray
from ..imaging import (
    FREE_WIDTH,
    PixelBox,
    Psf,
    PsfTable,
    jacobian_from_table,
    psf_jacobian,
    render_from_table,
    render_psf,
)
from ..native import inner_kernel

# The columns of an array of spots, after imaging's X, Y, FLUX, Z and widths.
STATE, CONVERGED, SATURATED, WIDTH_X, WIDTH_Y = range(FREE_WIDTH + 1, FREE_WIDTH + 6)
ERROR_X, ERROR_Y, ERROR_Z = range(12, 15)
SIGNIFICANCE = 15  # in standard deviations of Gaussian noise
SIGNAL_CHI2 = 16  # the χ² that the spot explains
SHAPE_CHI2 = 17  # the χ² that a change of shape would explain
STRETCH_XX, STRETCH_YY, STRETCH_XY = range(18, 21)  # that change, as second moments in px²
N_FIELDS = 21

REJECTED, SETTLED, PENDING, NEW = range(4)  # values of STATE

# Six directions, 30° apart: a line between two of them passes within 0.8 widths at 3 widths out.
DIRECTIONS = np.array([(math.cos(k * math.pi / 6), math.sin(k * math.pi / 6)) for k in range(6)])
TINY = 1e-12  # keeps a division finite

_MAX_SIGMA = 4.5  # px: about 0.5 µm; anything broader is cell background
_MAX_SIGMA_RATIO = 2.2  # the same in PSF widths, for highly magnified movies
_MAX_DEFOCUS_RATIO = 1.75  # times the widest calibrated plane: allows 0.4 µm more defocus
_DEFAULT_WINDOW = 4.5  # PSF widths: a free background then costs a faint spot 8 % of its score
_MIN_SKEW = 1e-3  # a skewness below which the correction is lost in rounding


class ScaledNoise(NamedTuple):
    """`imaging.NoiseModel` converted to noise units, as a tuple that kernels can take."""

    gain: float = 0.0  # variance added by a unit of light
    min_variance: float = 1.0
    skew: float = 0.0  # a pixel's third cumulant over its variance
    excess: float = 1.0  # variance at a spot's scale, over that of independent pixels
    saturation: float = math.inf


class SpotPriors(NamedTuple):
    """Priors and limits of the fit, in px and noise units."""

    background: float = math.nan  # NaN where it is to be fitted
    slope_sd: float = math.inf  # prior SD of the background's slope, noise units per px
    window: float = _DEFAULT_WINDOW  # half-width of the fit window, in PSF widths
    max_sigma: float = _MAX_SIGMA  # px: anything broader is background
    smear_length: float = 0.0  # px: the longest motion smear of one molecule
    smear_flux: float = 0.0  # the greatest total flux of such a smear


class SpotModel(NamedTuple):
    """The PSF with its lookup table, the noise and the priors: all that a fit assumes."""

    psf: Psf
    noise: ScaledNoise = ScaledNoise()
    priors: SpotPriors = SpotPriors()
    table: PsfTable = PsfTable()

    def with_priors(self, **priors: float) -> "SpotModel":
        """Return a copy with these fields of `priors` replaced."""
        return self._replace(priors=self.priors._replace(**priors))

    def with_psf(self, psf: Psf) -> "SpotModel":
        """Return a copy for this `psf`, with the table and `max_sigma` to match."""
        if psf is self.psf and len(self.table.rows):
            return self
        defocused = _MAX_DEFOCUS_RATIO * float(psf.widths_along_z().max())
        max_sigma = max(_MAX_SIGMA, _MAX_SIGMA_RATIO * psf.width, defocused)
        return self._replace(psf=psf, table=PsfTable.of(psf)).with_priors(max_sigma=max_sigma)


class FrameImages(NamedTuple):
    """The images of one frame, in noise units. Each comes from `padded_zeros`.

    Attributes
    ----------
    frame, rendered : (height, width) float32
        The data, and the sum of the fitted spots.
    extra_variance : (height, width) float32
        Each pixel's variance beyond the noise model. Empty if no pixel has any.
    """

    frame: Float32Array
    rendered: Float32Array
    extra_variance: Float32Array


@inner_kernel
def variance_at(level: float, noise: ScaledNoise) -> float:
    """Return the variance of a pixel whose mean is `level`, both in noise units."""
    return max(1 + noise.gain * level, noise.min_variance)


@inner_kernel
def gaussian_equivalent_z(score: float, noise: ScaledNoise, variance: float, sigma: float) -> float:
    """Correct the matched filter's `score` for skewed noise, keeping its tail probability.

    This is the signed root of the deviance of a Poisson variable with the filter's skewness. For a
    Gaussian filter g of width `sigma` px, that is the pixels' times Σg³ / (Σg²)^1.5 = 2 / (3 √π σ).
    """
    skew_term = score * noise.skew / math.sqrt(variance) * 2 / (3 * math.sqrt(math.pi) * sigma)
    if skew_term < _MIN_SKEW:
        return score
    return score * math.sqrt(2 * ((1 + skew_term) * math.log1p(skew_term) - skew_term)) / skew_term


@inner_kernel
def render_spot(
    rendered: Float32Array,
    spot_model: SpotModel,
    spot: FloatArray,
    sign: float,
    scratch: Float32Array,
) -> None:
    """Add a spot's image to `rendered` (`sign` 1), or subtract it (-1)."""
    if len(spot_model.table.rows) and not spot[FREE_WIDTH]:
        render_from_table(spot_model.table, rendered, spot, sign)
    else:
        render_psf(rendered, spot_model.psf, spot, sign, scratch)


@inner_kernel
def add_spot_jacobian(
    jacobian: Float32Array,
    first_row: int,
    shape_row: int,
    spot_model: SpotModel,
    spot: FloatArray,
    box: PixelBox,
    scratch: Float32Array,
) -> None:
    """Write the derivatives of a spot's image over the flattened `box` into `jacobian`.

    Position, flux and z start at `first_row`, and the shape at `shape_row` unless that is 0.
    """
    if len(spot_model.table.rows) and not spot[FREE_WIDTH]:
        jacobian_from_table(spot_model.table, jacobian, first_row, shape_row, spot, box)
    else:
        psf_jacobian(jacobian, first_row, shape_row, spot_model.psf, spot, box, scratch)


@inner_kernel
def copy_spot(source: FloatArray, target: FloatArray) -> None:
    """Copy one row of an array of spots to another."""
    for field in range(N_FIELDS):
        target[field] = source[field]
