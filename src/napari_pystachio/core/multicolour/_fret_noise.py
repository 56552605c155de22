"""The likelihood of a frame's two intensities, given the FRET efficiency E.

The molecule's brightness may differ from frame to frame, so it is integrated out. With F the
transferred signal and T the total emission, what remains is the density of r = F − E T. Unlike the
ratio F / T it has a mean of 0 however few the photons, and its variance is

    V = b_A (1 − E)² + b_D E² + g T E (1 − E) + (w T)²

b_A and b_D are the variances of the two channels' camera noise and background, g is the signal of
one photon, and w is the fluctuation of E within a state.

Few photons have a skewed distribution, which a Gaussian would take for brief changes of state. The
density is therefore the saddlepoint approximation to the binomial: the exponent has the photon term
at a third of the way from E to the observed ratio, and the normalization has it at that ratio.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import numpy.typing as npt
import scipy

from ..base import FloatArray, IntArray
from ..native import inner_kernel, kernel
from ._fret_observations import TINY, FretObservations

_INITIAL_OUTLIER_SHARE = 0.005  # of the frames
_OUTLIER_SHARE_LIMITS = (1e-5, 0.05)  # more would hide a state
_MIN_VARIANCE = 1e-6  # relative to the mean total emission squared, for traces with no noise
_MIN_INITIAL_NOISE = 0.05  # in efficiency, so that levels are found from a rough start
_PRIOR_FRAMES = 20  # the weight of the common noise in each molecule's own
_MAX_NOISE_FACTOR = 9.0  # by which a molecule's variance may differ from the common one
_MAX_PHOTONS = 1e6  # in a simulated frame; the noise of more is Gaussian
_MIN_WEIGHT = 1e-4  # the probability of a level in a frame; less adds nothing to its moments

# The normal distribution and density at z-scores, from which a Taylor series gives both to 1e-9.
_MAX_Z_SCORE, _NODES_PER_SD = 8.5, 128  # beyond that score they are within rounding of their limits


@dataclass(frozen=True, eq=False)
class LevelSums:
    """Sums over each molecule's frames, weighted by the probability of each level.

    Attributes
    ----------
    transferred, total_emission : (n_molecules, n_levels) float
    information : (n_molecules, n_levels) float
        Σ T² / V, one over the variance of their ratio.
    """

    transferred: FloatArray
    total_emission: FloatArray
    information: FloatArray


@dataclass(frozen=True, eq=False)
class FretNoise:
    """The parameters of the noise.

    Attributes
    ----------
    coefficients : (4,) float
        b_A, b_D, g and w², in the units of `FretObservations`.
    skew : float
        From 0 to 1, the skewness of r over that which photons of the size g would give.
    factors : (n_molecules,) float
        Of each molecule's variance over V.
    outlier_share : float
        The fraction of the frames that fit no state. It is fitted, because a fixed one would
        absorb real visits of a single frame.
    """

    coefficients: FloatArray
    skew: float
    factors: FloatArray
    outlier_share: float = _INITIAL_OUTLIER_SHARE

    @classmethod
    def initial(cls, observations: FretObservations) -> Self:
        """A first guess, with the same noise in every frame."""
        variance = 2 * max(observations.noise, _MIN_INITIAL_NOISE) ** 2
        return cls(np.array([variance, variance, 0, 0]), 0.0, np.ones(observations.n_series))

    def densities(
        self, observations: FretObservations, means: FloatArray
    ) -> npt.NDArray[np.float32]:
        """The likelihood of each frame, for molecules with (n_molecules, n_levels) efficiencies.

        Returns
        -------
        (n_frames, n_levels * (n_levels + 1) / 2) float32
            First for each level. Then for each pair of levels, in the order of `np.triu_indices`,
            with E uniform between the two, as in a frame that holds a transition.
        """
        n_levels = means.shape[1]
        found = np.empty((observations.offsets[-1], n_levels * (n_levels + 1) // 2), np.float32)
        shared, scratch = self._arguments(observations, means), np.empty((3, n_levels))
        heights = (1 - self.outlier_share) * observations.brightness
        floor = self.outlier_share * observations.outlier_density
        _densities(*shared, self.skew, heights, floor, _normal_table(), scratch, found)
        return found

    def refitted(
        self,
        observations: FretObservations,
        means: FloatArray,
        densities: npt.NDArray[np.float32],
        posterior: npt.NDArray[np.float32],
    ) -> tuple[Self, LevelSums]:
        """Estimate the noise from the frames that stay at one level and are not outliers.

        The coefficients come from a weighted, non-negative regression of r² on the terms of V.
        `densities` are this noise's, and `posterior` is the probability of each of their columns.
        """
        sums, by_molecule = np.zeros((3, *means.shape)), np.zeros((2, len(means)))
        products, skewness = np.zeros((4, 5)), np.zeros(2)
        outputs = sums, by_molecule, products, skewness
        floor = self.outlier_share * observations.outlier_density
        shared = self._arguments(observations, means)
        outlier_share = _moments(*shared, floor, densities, posterior, *outputs) / len(posterior)
        scale = np.sqrt(np.diag(products)) + TINY
        root = np.linalg.cholesky(products[:, :4] / np.outer(scale, scale) + TINY * np.eye(4))
        target = np.linalg.solve(root, products[:, 4] / scale)
        coefficients = scipy.optimize.nnls(root.T, target)[0] / scale
        observed, expected = by_molecule
        common = (observed.sum() + TINY) / (expected.sum() + TINY)
        factors = (observed / common + _PRIOR_FRAMES) / (expected + _PRIOR_FRAMES)
        noise = replace(
            self,
            coefficients=coefficients,
            skew=float(np.clip(skewness[0] / (skewness[1] + TINY), 0, 1)),
            factors=factors.clip(1 / _MAX_NOISE_FACTOR, _MAX_NOISE_FACTOR),
            outlier_share=float(np.clip(outlier_share, *_OUTLIER_SHARE_LIMITS)),
        )
        return noise, LevelSums(*sums)

    def variance(self, observations: FretObservations, efficiency: FloatArray) -> FloatArray:
        """(n_frames,) the variance of r at the (n_frames,) `efficiency`."""
        total, share = observations.total_emission.clip(0), efficiency.clip(0, 1)
        acceptor, donor, photon, width = self.coefficients
        variance = acceptor * (1 - share) ** 2 + donor * share**2 + width * total**2
        variance += photon * total * share * (1 - share)
        return observations.repeat(self.factors) * variance + _MIN_VARIANCE

    def draw(
        self, observations: FretObservations, efficiency: FloatArray, rng: np.random.Generator
    ) -> FretObservations:
        """The same frames, with their total emission divided at random at this `efficiency`."""
        total, share = observations.total_emission, efficiency.clip(0, 1)
        photon = self.skew * self.coefficients[2] * observations.repeat(self.factors)
        n_photons = np.rint(total / (photon + TINY)).clip(1, _MAX_PHOTONS).astype(np.int64)
        shot = total.clip(0) * (rng.binomial(n_photons, share) / n_photons - share)
        rest = self.variance(observations, efficiency)
        rest -= total.clip(0) ** 2 * share * (1 - share) / n_photons
        transferred = rng.normal(efficiency * total + shot, np.sqrt(rest.clip(0)))
        return replace(observations, transferred=transferred)

    def _arguments(
        self, observations: FretObservations, means: FloatArray
    ) -> tuple["_Frames", FloatArray, FloatArray, FloatArray]:
        """Those that the kernels share, always of one layout so that each compiles once."""
        signals = observations.transferred, observations.total_emission
        frames = _Frames(observations.offsets, *signals, observations.continuity)
        return frames, np.ascontiguousarray(means), self.coefficients, self.factors


class _Frames(NamedTuple):
    """`FretObservations`, as kernels take them."""

    offsets: IntArray
    transferred: FloatArray
    total_emission: FloatArray
    continuity: float


@cache
def _normal_table() -> FloatArray:
    """(n_nodes, 2) the standard normal distribution and density, from −`_MAX_Z_SCORE` up."""
    z_score = np.arange(2 * _MAX_Z_SCORE * _NODES_PER_SD + 1) / _NODES_PER_SD - _MAX_Z_SCORE
    density = np.exp(-(z_score**2) / 2) / np.sqrt(2 * np.pi)
    return np.column_stack([scipy.special.ndtr(z_score), density])


@inner_kernel
def _normal(z_score: float, table: FloatArray) -> tuple[float, float]:
    """The standard normal distribution and density, several times as fast as `erfc` and `exp`."""
    z_score = min(z_score, _MAX_Z_SCORE) if z_score > -_MAX_Z_SCORE else -_MAX_Z_SCORE
    index = np.uint32((z_score + _MAX_Z_SCORE) * _NODES_PER_SD + 0.5)
    node = index / _NODES_PER_SD - _MAX_Z_SCORE
    step, density = z_score - node, table[index, 1]
    area = step * (1 + step * (step * (node * node - 1) * (1 / 6) - node / 2))
    exponent = -step * (node + step / 2)
    ratio = 1 + exponent * (1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent * (1 / 24))))
    return table[index, 0] + density * area, density * ratio


@inner_kernel
def _steady_variance(coefficients: FloatArray, share: float, total: float) -> float:
    """The terms of V other than that of the photons."""
    camera = coefficients[0] * (1 - share) ** 2 + coefficients[1] * share**2
    return camera + coefficients[3] * total**2


@kernel
def _densities(
    frames: _Frames,
    means: FloatArray,
    coefficients: FloatArray,
    factors: FloatArray,
    skew: float,
    heights: FloatArray,
    floor: float,
    table: FloatArray,
    scratch: FloatArray,
    found: npt.NDArray[np.float32],
) -> None:
    """See `FretNoise.densities`. Each molecule's are scaled by `heights`, and raised by `floor`."""
    offsets, transferred, total_emission, continuity = frames
    n_levels = means.shape[1]
    z_score, below, height = scratch[0], scratch[1], scratch[2]
    for m in range(len(means)):
        photon = factors[m] * coefficients[2]
        for t in range(np.uint64(offsets[m]), np.uint64(offsets[m + 1])):
            total = max(total_emission[t], 0.0)
            ratio = min(max(transferred[t] / (total + TINY), 0.0), 1.0)
            for k in range(n_levels):
                share = min(max(means[m, k], 0.0), 1.0)
                steady = factors[m] * _steady_variance(coefficients, share, total) + _MIN_VARIANCE
                shift = skew * (ratio - share)
                near, far = share + shift * (1 / 3), share + shift
                residual = transferred[t] - means[m, k] * total_emission[t]
                # The floor is half of Stirling's term, so that an empty frame favours no level.
                variance = max(steady + photon * total * near * (1 - near), continuity / 2)
                z_score[k] = residual / math.sqrt(variance)
                spread = steady + photon * total * far * (1 - far) + continuity
                height[k] = heights[m] / math.sqrt(spread)
                below[k], normal = _normal(z_score[k], table)
                found[t, k] = height[k] * normal + floor
            column = n_levels
            for i in range(n_levels):
                for j in range(i + 1, n_levels):
                    if abs(z_score[i] - z_score[j]) < 1e-6:
                        found[t, column] = found[t, i]
                    else:
                        normal = abs((below[i] - below[j]) / (z_score[i] - z_score[j]))
                        found[t, column] = math.sqrt(height[i] * height[j]) * normal + floor
                    column += 1


@kernel
def _moments(
    frames: _Frames,
    means: FloatArray,
    coefficients: FloatArray,
    factors: FloatArray,
    floor: float,
    densities: npt.NDArray[np.float32],
    posterior: npt.NDArray[np.float32],
    sums: FloatArray,
    by_molecule: FloatArray,
    products: FloatArray,
    skewness: FloatArray,
) -> float:
    """Add up `LevelSums`, each molecule's squared residuals, and the two regressions' products.

    Returns the expected number of outliers, whose density is `floor`.
    """
    offsets, transferred, total_emission, continuity = frames
    n_outliers = 0.0
    for m in range(len(means)):
        rows, factor = range(np.uint64(offsets[m]), np.uint64(offsets[m + 1])), factors[m]
        for t in rows:
            for c in range(posterior.shape[1]):
                n_outliers += floor * (posterior[t, c] / densities[t, c])
        for k in range(means.shape[1]):
            share = min(max(means[m, k], 0.0), 1.0)
            # The terms of V are these times 1, 1, T and T², so five moments of T give all products.
            terms = (1 - share) ** 2, share**2, share * (1 - share), 1.0
            t0 = t1 = t2 = t3 = t4 = r0 = r1 = r2 = 0.0
            top = bottom = information = observed = expected = cubes = thirds = 0.0
            for t in rows:
                if posterior[t, k] < _MIN_WEIGHT:
                    continue
                weight = posterior[t, k] * max(1 - floor / densities[t, k], 0.0)
                total = max(total_emission[t], 0.0)
                residual = transferred[t] - means[m, k] * total_emission[t]
                steady = _steady_variance(coefficients, share, total)
                variance = factor * (steady + coefficients[2] * total * terms[2])
                precision = 1 / (variance + continuity + _MIN_VARIANCE)
                top, bottom = top + weight * transferred[t], bottom + weight * total_emission[t]
                weight *= precision
                information += weight * total**2
                observed, expected = observed + weight * residual**2, expected + weight * variance
                weight *= precision
                by_total, by_square = weight * total, weight * total**2
                t0, t1, t2 = t0 + weight, t1 + by_total, t2 + by_square
                t3, t4 = t3 + by_square * total, t4 + by_square * total**2
                r0, r1 = r0 + weight * residual**2, r1 + by_total * residual**2
                r2 += by_square * residual**2
                weight *= precision * variance
                cubes, thirds = cubes + weight * residual**3, thirds + weight * variance
            sums[0, m, k], sums[1, m, k], sums[2, m, k] = top, bottom, information
            by_molecule[0, m] += factor * observed
            by_molecule[1, m] += expected
            of_total, of_residual, powers = (t0, t1, t2, t3, t4), (r0, r1, r2), (0, 0, 1, 2)
            for i in range(4):
                for j in range(4):
                    products[i, j] += (
                        factor**2 * terms[i] * terms[j] * of_total[powers[i] + powers[j]]
                    )
                products[i, 4] += factor * terms[i] * of_residual[powers[i]]
            third = factor * coefficients[2] * (1 - 2 * share)  # the binomial's moment, over V
            skewness[0] += third * cubes
            skewness[1] += third**2 * thirds
    return n_outliers
