"""Check the photometry with molecules of known brightness, added to the movie's own first frames.

This is the artificial-star test of crowded-field photometry. The added molecules are fitted with
the real foci, with free positions, so they can merge with a neighbour, be drawn to a molecule that
was not found, or be lost. They have the fitted PSF, which is therefore not tested.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...base import COUNTS, Check, CheckSpec, FloatArray, IntArray, cells_at
from ...stats import check_recovery
from ._mean_images import MeanImage
from ._neighbours import SAME_SPOT_DISTANCE
from ._photometer import Photometer
from ._spot_refinement import non_maximum_suppression
from ._still_foci import refit_spots

# At 15 %, a tetramer is miscounted.
SINGLE = CheckSpec(
    code="isingle_not_recovered",
    bears_on=COUNTS,
    tolerance=0.15,
    advice="Single fluorophores that were added to the movie are measured wrongly, because they "
    "hardly stand out from its background: dilute the sample, or use more light.",
    title="Single fluorophores added to the movie",
    x_label="Added (counts)",
    y_label="Measured (counts)",
)
TYPICAL = CheckSpec(
    code="stoichiometry_not_recovered",
    bears_on=("mean_stoichiometry",),
    tolerance=0.15,
    advice="Foci that were added to the movie are measured wrongly, as when they merge with their "
    "neighbours: dilute the sample.",
    title="Foci added to the movie",
    x_label="Added (counts)",
    y_label="Measured (counts)",
)

_N_ADDED = 200  # of each kind, at most: gives the bias to about 3 % in a crowded field
_MAX_TRIALS = 4  # copies of the image, in each of which the added molecules stay apart
_SPACING = 6.0  # PSF widths between added molecules, so that they add no crowding of their own
_REACH = 12.0  # PSF widths: they lie this near to a real focus, and so in the sample
_ISOLATION = 2.0  # PSF widths from any real focus, for a single fluorophore to be read alone


@dataclass(frozen=True, eq=False)
class RestingField:
    """The mean of the first frames, its (n, 3) resting foci, and the photometer that fits them."""

    mean: MeanImage
    spots: FloatArray
    photometer: Photometer


def check_photometry(
    field: RestingField, isingle: float, counts: FloatArray, mask: IntArray | None
) -> tuple[Check | None, Check | None]:
    """The recovery checks of Isingle and of the mean stoichiometry.

    Parameters
    ----------
    field : RestingField
    isingle : float
        In counts.
    counts : (n_foci,) float
        The fluorophores in each real focus. The added foci have the middle half of these.
    mask : (y, x) int or None
        Cell labels. Molecules are added only inside the cells.
    """
    rng = np.random.default_rng(0)
    sizes = np.sort(counts)[len(counts) // 4 : len(counts) - len(counts) // 4]
    checks = []
    for spec, choices, isolation in (SINGLE, np.ones(1), _ISOLATION), (TYPICAL, sizes, 0):
        true, measured = np.zeros((2, 0))
        for _ in range(_MAX_TRIALS):
            if len(true) < _N_ADDED:
                places = _places(field, mask, isolation, rng)[: _N_ADDED - len(true)]
                added = isingle * rng.choice(choices, len(places))
                true = np.append(true, added)
                measured = np.append(measured, _measure_added(field, places, added, rng))
        check = check_recovery(spec, true, measured)
        if check and spec is TYPICAL:
            # A blend is one focus, of which each member makes only its own share.
            check = replace(check, statistic=float(1 / np.nanmean(true / measured) - 1))
        checks.append(check)
    return checks[0], checks[1]


def _places(
    field: RestingField, mask: IntArray | None, isolation: float, rng: np.random.Generator
) -> FloatArray:
    """(n, 2) random places in the sample, at least `isolation` PSF widths from any real focus."""
    sigma, (height, width) = field.photometer.sigma, field.mean.image.shape
    count = min(_N_ADDED, int(height * width / (_SPACING * sigma) ** 2))
    xy = rng.choice(field.spots[:, :2], count) + sigma * rng.uniform(-_REACH, _REACH, (count, 2))
    xy = xy[((xy >= 0) & (xy <= [width - 1, height - 1])).all(axis=1)]
    xy = xy if mask is None else xy[cells_at(mask, xy[:, 0], xy[:, 1]) > 0]
    xy = xy[scipy.spatial.KDTree(field.spots[:, :2]).query(xy)[0] >= isolation * sigma]
    return np.asarray(xy[non_maximum_suppression(xy, rng.random(len(xy)), _SPACING * sigma)])


def _measure_added(
    field: RestingField, places: FloatArray, intensities: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """(n,) the intensities (counts) measured for molecules added at `places`; NaN if not found."""
    photometer, mean = field.photometer, field.mean
    added = np.insert(places, 2, np.median(field.spots[:, 2]), axis=1)
    fluxes = intensities / photometer.aperture_fraction(added[:, 2])
    signal = photometer.psf.render(mean.image.shape, added, fluxes)
    lit = signal > 0
    shot_noise = np.sqrt(photometer.noise.gain * signal[lit] / mean.n_frames)
    signal[lit] = rng.normal(signal[lit], shot_noise)
    image = MeanImage(mean.image + signal, mean.n_frames, mean.removed, mean.offset)
    distance = scipy.spatial.KDTree(places).query(field.spots[:, :2])[0]
    near = field.spots[distance < 2 * photometer.aperture[1]]
    spots, fitted = refit_spots(image, photometer, np.vstack([near, added]))
    measured = np.append(fitted * photometer.aperture_fraction(spots[:, 2]), np.nan)
    _, nearest = scipy.spatial.KDTree(spots[:, :2]).query(
        places, distance_upper_bound=SAME_SPOT_DISTANCE * photometer.sigma
    )
    return np.asarray(measured[nearest])
