"""A mixture of kinds of motion, fitted to short runs of jumps.

A run's jumps along one axis are Gaussian with one variance and one covariance between neighbours.
The sine transform turns them into independent modes of variance `square + 2 product cos θ`, so
each kind has its own localization error and blur without either being known.
"""

from dataclasses import dataclass

import numpy as np

from .._progress import Progress
from .._result import Array
from ._paths import Paths

_RUN = 5  # jumps: enough to tell states apart, few enough that a molecule seldom switches
_MOST_RUNS = 20_000
_ROUNDS = 150
_MODES = [(length, mode) for length in range(1, _RUN + 1) for mode in range(1, length + 1)]
_LENGTHS = np.array([length for length, _ in _MODES])
_BASIS = np.array([[1, 2 * np.cos(np.pi * mode / (length + 1))] for length, mode in _MODES])


@dataclass(frozen=True, eq=False)
class Runs:
    power: Array  # (run, mode), summed over both axes
    present: Array  # 1 for the modes that a run of its length has
    first_row: Array

    @classmethod
    def of(cls, paths: Paths) -> "Runs":
        """Runs of jumps between neighbouring frames; a random sample of very many."""
        rows = np.flatnonzero((np.diff(paths.track) == 0) & (np.diff(paths.frame) == 1))
        order = np.arange(len(rows))
        stretch_start = np.maximum.accumulate(np.where(np.diff(rows, prepend=-2) > 1, order, 0))
        starts = np.flatnonzero((order - stretch_start) % _RUN == 0)
        lengths, first_row = np.diff(starts, append=len(rows)), rows[starts]
        if len(starts) > _MOST_RUNS:
            sample = np.sort(
                np.random.default_rng(0).choice(len(starts), _MOST_RUNS, replace=False)
            )
            lengths, first_row = lengths[sample], first_row[sample]
        power = np.zeros((len(lengths), len(_MODES)))
        for length in range(1, _RUN + 1):
            points = paths.xy[first_row[lengths == length, None] + np.arange(length + 1)]
            counts = np.arange(1, length + 1)
            sines = np.sqrt(2 / (length + 1)) * np.sin(
                np.pi * np.outer(counts, counts) / (length + 1)
            )
            modes = sines @ np.diff(points, axis=1)
            power[np.ix_(lengths == length, np.equal(_LENGTHS, length))] = (modes**2).sum(axis=-1)
        return cls(power, (lengths[:, None] == _LENGTHS).astype(float), first_row)

    @property
    def jumps(self) -> Array:
        return self.present.sum(axis=1)


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Array  # of the jumps
    square: Array  # a jump's variance along one axis, µm²
    product: Array  # the covariance of neighbouring jumps
    criterion: float  # Bayesian information criterion: lower is better

    @property
    def speed(self) -> Array:
        """D in µm² per frame."""
        return self.square / 2 + self.product


def fit_mixture(runs: Runs, kinds: int, progress: Progress) -> Mixture:
    """Maximum likelihood by EM, from variances spread over those of the runs."""
    jumps = runs.jumps
    scale = max(runs.power.sum() / (2 * jumps.sum()), 1e-30)
    own = np.maximum(runs.power.sum(axis=1) / (2 * jumps), 1e-4 * scale)
    moments = np.zeros((kinds, 2))
    moments[:, 0] = np.geomspace(np.quantile(own, 0.05), np.quantile(own, 0.98), kinds)
    weights, previous = np.full(kinds, 1 / kinds), -np.inf
    for _ in range(_ROUNDS):
        progress.update("Fitting diffusion states")
        variances = _BASIS @ moments.T
        logs = (
            np.log(weights)[:, None]
            - (0.5 / variances.T) @ runs.power.T
            - np.log(variances.T) @ runs.present.T
        )
        top = logs.max(axis=0)
        belonging = np.exp(logs - top)
        total = belonging.sum(axis=0)
        belonging /= total
        likelihood = float((top + np.log(total)).sum())
        if abs(likelihood - previous) < 1e-6 * len(jumps):
            break
        previous, weights = likelihood, belonging.mean(axis=1) + 1e-12
        for kind, (seen, power) in enumerate(
            zip(belonging @ runs.present, belonging @ runs.power, strict=True)
        ):
            moments[kind] = _score_step(seen, power, variances[:, kind], 1e-5 * scale)
    criterion = (3 * kinds - 1) * np.log(len(jumps)) - 2 * likelihood
    return Mixture(belonging @ jumps / jumps.sum(), moments[:, 0], moments[:, 1], criterion)


def _score_step(seen: Array, power: Array, variances: Array, least: float) -> tuple[float, float]:
    """One round of Fisher scoring, kept to variances that are all positive."""
    weighted = _BASIS.T / variances**2
    square, product = np.linalg.lstsq((weighted * seen) @ _BASIS, weighted @ power / 2)[0]
    square = max(square, least)
    return square, float(np.clip(product, -0.56 * square, 0.5 * square))
