"""The light of a cell that no uniformly filled shape explains, as a sum of Gaussians on a grid."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base import Float32Array, FloatArray, IntArray
from ._cell_shape import Body

_BASIS_SIGMA = 0.7  # a knot's Gaussian, in knot spacings; narrower ones leave ripples
_BASIS_RADIUS = 4.0  # of that Gaussian, in its standard deviations
_PRIOR_AMPLITUDES = np.geomspace(0.005, 1, 16)  # those tried, relative to the body's peak


class SmoothBasis(NamedTuple):
    """A grid of Gaussian basis functions, and the thresholds for using it."""

    spacing: float  # PSF widths between knots
    max_knots: int
    min_amplitude: float  # relative to the body's peak
    min_log_evidence: float  # the log Bayes factor against no component


COARSE_BASIS = SmoothBasis(3.0, 100, 0.05, 10.0)  # too coarse to represent a focus
TEXTURE_BASIS = SmoothBasis(1.5, 200, 0.01, 1.0)  # as fine as the optics allow


def fit_smooth_component(
    body: Body, pooled: Float32Array, sigma: float, basis: SmoothBasis
) -> FloatArray | None:
    """Fit a sum of Gaussians on a grid to a cell's residual, by Bayesian ridge regression.

    The prior amplitude is that which maximises the marginal likelihood.

    Parameters
    ----------
    body : Body
    pooled : (2, *body.padded_shape) float32
        The residual times its precision, and that precision, on the scale of `body.image`.
    sigma : float
        The PSF's width, in px.
    basis : SmoothBasis

    Returns
    -------
    (y, x) float or None
        The posterior mean; None if it is too small or has too little evidence.
    """
    height, width = body.outline.shape
    spacing = max(basis.spacing * sigma, (body.area / basis.max_knots) ** 0.5)
    (rows, down), (columns, right) = (_knots(length, spacing) for length in (height, width))
    i, j = np.nonzero(body.outside[rows[:, None], columns] <= spacing / 2)
    if not len(i):
        return None
    down, right = down[i[0] : i[-1] + 1], right[j.min() : j.max() + 1]
    i, j = i - i[0], j - j.min()
    # The basis is separable, so the normal equations are sums over the rows and then the columns.
    weighted, weights = pooled[:, :height, :width] * body.window
    by_rows, by_columns = (
        (each[:, None] * each).reshape(-1, each.shape[1]) for each in (down, right)
    )
    sums = by_rows @ (weights * body.window) @ by_columns.T
    pairs = (i[:, None] * len(down) + i) * sums.shape[1] + j[:, None] * len(right) + j
    eigenvalues, eigenvectors = np.linalg.eigh(sums.take(pairs))
    projection = (down @ weighted @ right.T)[i, j] @ eigenvectors
    gains = 1 + _PRIOR_AMPLITUDES[:, None] ** 2 * eigenvalues.clip(0)
    evidence = np.sum((_PRIOR_AMPLITUDES[:, None] * projection) ** 2 / gains - np.log(gains), 1) / 2
    best = evidence.argmax()
    if _PRIOR_AMPLITUDES[best] < basis.min_amplitude or evidence[best] < basis.min_log_evidence:
        return None
    heights = np.zeros((len(down), len(right)), np.float32)
    heights[i, j] = eigenvectors @ (_PRIOR_AMPLITUDES[best] ** 2 * projection / gains[best])
    return down.T @ heights @ right * body.window


@lru_cache(128)
def _knots(length: int, spacing: float) -> tuple[IntArray, Float32Array]:
    """The nearest pixel to each knot along one axis, and the (knot, pixel) basis functions."""
    positions = np.linspace(0, length - 1, int(length / spacing) + 1)
    distances = (np.arange(length) - positions[:, None]) / (_BASIS_SIGMA * spacing)
    profiles = np.exp(-(distances**2) / 2) * (np.abs(distances) < _BASIS_RADIUS)
    return positions.round().astype(int), profiles.astype(np.float32)
