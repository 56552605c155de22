"""What the kernels share: the model of the microscope, a spot's fields and a spot's image.

Kernels see frames in noise units: counts less the typical background, over the noise there.
That is why rescaling or offsetting the counts changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled import inner_kernel
from .._result import Array

# The columns of an array of spots.
X, Y, FLUX, SIGMA_X, SIGMA_Y = range(5)  # the model
FREE_WIDTH, STATE = 5, 6
WIDTH_X, WIDTH_Y, ERROR_X, ERROR_Y, CONVERGED, SATURATED = range(7, 13)
SIGNIFICANCE = 13  # in standard deviations of Gaussian noise
STRENGTH = 14  # the χ² that the spot explains
MISFIT = 15  # the χ² that a change of shape would explain
STRETCH_XX, STRETCH_YY, STRETCH_XY = range(16, 19)  # that change, as second moments in px²
FIELDS = 19

GONE, SETTLED, PENDING, NEW = 0.0, 1.0, 2.0, 3.0  # values of STATE

DRAWN_SIGMAS = 4.5

_STEPS = 128  # of the table, per standard deviation
_LAST = 6 * _STEPS
_GRID = np.arange(-_LAST, _LAST + 2) / _STEPS
_CUMULATIVE = np.array([math.erf(value / math.sqrt(2)) / 2 for value in _GRID])
_DENSITY = np.exp(-(_GRID**2) / 2) / math.sqrt(2 * math.pi)


class Optics(NamedTuple):
    """The PSF in px, and the camera in noise units."""

    sigma_x: float
    sigma_y: float
    gain: float = 0.0  # variance added by a unit of light
    least_variance: float = 1.0
    skew: float = 0.0  # a pixel's third cumulant over its variance
    excess: float = 1.0  # variance at a spot's scale, over that of independent pixels
    misfit: float = 0.0  # MISFIT over STRENGTH, of a typical spot
    background: float = math.nan  # NaN where it is to be fitted
    saturation: float = math.inf
    window: float = 4.5  # how far a fit looks, in PSF widths
    steepest: float = 1e3  # the spread of the background's slope, per px
    dim_flux: float = 0.0  # of the dimmer molecules in the movie
    slant: float = 0.0  # px²: by how much the PSF's second moments along the diagonals differ
    smear_length: float = 0.0  # how far apart a moving molecule's parts may seem, in px
    smear_flux: float = 0.0  # of the brighter molecules that smear


@inner_kernel
def variance_at(level: float, optics: Optics) -> float:
    return max(1.0 + optics.gain * level, optics.least_variance)


@inner_kernel
def widest(optics: Optics) -> float:
    """Anything broader than this standard deviation is background."""
    return max(4.5, 1.1 * (optics.sigma_x + optics.sigma_y))


@inner_kernel
def fill_profile(
    profiles: Array, row: int, first: int, count: int, centre: float, sigma: float
) -> None:
    """A unit Gaussian integrated over `count` pixels from `first`, into `profiles[row, 0]`.

    `profiles[row, 1]` and `[row, 2]` get its derivatives by the centre and by sigma.
    """
    area = height = moment = 0.0
    scale = 1.0 / sigma
    for edge in range(count + 1):
        distance = min(max((first + edge - 0.5 - centre) * scale, -6.0), 6.0)
        place = distance * _STEPS + _LAST
        below = np.uint32(place)
        above, part = below + np.uint32(1), place - below
        next_area = _CUMULATIVE[below] + part * (_CUMULATIVE[above] - _CUMULATIVE[below])
        next_height = (_DENSITY[below] + part * (_DENSITY[above] - _DENSITY[below])) * scale
        if edge > 0:
            profiles[row, 0, edge - 1] = next_area - area
            profiles[row, 1, edge - 1] = height - next_height
            profiles[row, 2, edge - 1] = moment - next_height * distance
        area, height, moment = next_area, next_height, next_height * distance


@inner_kernel
def draw(light: Array, spot: Array, sign: float, profiles: Array) -> None:
    """Add a spot's image to `light`, or with a sign of -1 take it away."""
    reach_x, reach_y = DRAWN_SIGMAS * spot[SIGMA_X], DRAWN_SIGMAS * spot[SIGMA_Y]
    left, top = max(int(spot[X] - reach_x + 0.5), 0), max(int(spot[Y] - reach_y + 0.5), 0)
    width = min(int(spot[X] + reach_x + 1.5), light.shape[1]) - left
    height = min(int(spot[Y] + reach_y + 1.5), light.shape[0]) - top
    across, down = np.int64(0), np.int64(1)
    fill_profile(profiles, across, left, width, spot[X], spot[SIGMA_X])
    fill_profile(profiles, down, top, height, spot[Y], spot[SIGMA_Y])
    for i in range(height):
        row, amount = np.uint32(top + i), np.float32(sign * spot[FLUX] * profiles[down, 0, i])
        for j in range(width):
            light[row, np.uint32(left + j)] += amount * profiles[across, 0, j]


@inner_kernel
def as_gaussian(score: float, optics: Optics, variance: float, sigma: float) -> float:
    """The Gaussian score that noise reaches as rarely as the skewed filter reaches `score`.

    This is the signed root of the deviance of a Poisson variable with the filter's skewness.
    """
    lean = score * filter_skewness(optics, variance, sigma)
    if lean < 1e-3:
        return score
    return score * math.sqrt(2 * ((1 + lean) * math.log1p(lean) - lean)) / lean


@inner_kernel
def filter_skewness(optics: Optics, variance: float, sigma: float) -> float:
    """The skewness of noise after a Gaussian filter, for which Σg³ / (Σg²)^1.5 = 2 / (3 √π σ)."""
    return optics.skew / math.sqrt(variance) * 2 / (3 * math.sqrt(math.pi) * sigma)
