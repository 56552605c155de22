"""Multi-emitter fitting: from a frame's candidates to its final spots.

Each spot is fitted jointly with its nearest neighbours, with all others subtracted. If its shape
departs from the PSF, likelihood-ratio tests choose between the PSF, one wide focus and several
spots. Insignificant spots are rejected, and the neighbours of any changed spot are refitted.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base import FloatArray, IntArray
from ..imaging import FLUX, FREE_WIDTH, SIGMA_X, SIGMA_Y, X, Y, Z, max_z, widths_at
from ..native import inner_kernel
from ._spot_fit import MAX_GROUP_SIZE, FitWorkspace, fit_group, fit_window
from ._spot_model import (
    ERROR_X,
    ERROR_Z,
    N_FIELDS,
    NEW,
    PENDING,
    REJECTED,
    SETTLED,
    SHAPE_CHI2,
    SIGNAL_CHI2,
    SIGNIFICANCE,
    STATE,
    STRETCH_XX,
    STRETCH_XY,
    STRETCH_YY,
    FrameImages,
    SpotModel,
    copy_spot,
    render_spot,
)
from ._spot_significance import is_part_of, match_spot, overdispersion, significance

_MIN_DELTA_CHI2 = 13  # for free widths or another spot: 1 spot in 700 reaches it by chance
_MAX_ADDED_SPOTS = 3  # by splitting, in one visit to a spot
_REFIT_AREA_RATIO = 1.2  # a wide focus is fitted again if its window grows by this factor
# No PSF is quite the model, and on a bright spot that alone is significant. So a split must gain
# this share of the spot's χ², as two equal spots do at 1.3 widths.
_MIN_MISFIT = 0.006
_MIN_UNCALIBRATED_MISFIT = 0.03  # of a spot's χ²: a sixth wider than any calibrated plane
_SCAN_STEP = 2  # z knots: the fit converges from one knot away
_SPLIT_OFFSETS = (0.5, 1.5)  # widths from the middle, between which the halves start

_SWEEPS, _RESHAPING_SWEEPS = 5, 2  # the last three only let neighbours settle
# Distances in sums of two spots' widths: within the first their fits depend on each other, and
# within the second the light of one reaches the other's window.
_GROUP_DISTANCE, _NEARBY_DISTANCE = 2.2, 4.5
_MAX_NEARBY = 64  # neighbours listed for one spot
_MIN_SHAPE_CHI2 = 9  # score test of the shape; below it a full refit seldom pays
_BIN_SIZE = 32  # px: the side of the squares in which neighbours are looked up


@inner_kernel
def choose_depth(
    images: FrameImages, group: FloatArray, spot_model: SpotModel, workspace: FitWorkspace
) -> float:
    """Start ``group[0]``, which must not be rendered, at the z knot that matches best.

    Returns the posterior SD, in knots, due to distant modes. The fit misses these, as it
    sees only one side of the focus.
    """
    spot, depths = group[0], range(1, max(max_z(spot_model.psf), 2), _SCAN_STEP)
    spot[Z], spot[SIGMA_X] = spot_model.psf.focus, spot_model.priors.max_sigma / 3
    spot[SIGMA_Y] = spot[SIGMA_X]
    box, chi2 = fit_window(images.frame, group[:1], spot_model), workspace.pixels[0]
    workspace.plane[1] = workspace.plane[2] = spot[FLUX] = 0
    workspace.plane[0] = (
        0 if math.isnan(spot_model.priors.background) else spot_model.priors.background
    )
    best, best_flux = 1, 0.0
    for depth in depths:
        _set_depth(spot, depth, spot_model)
        flux, norm, _, _, variance = match_spot(images, box, spot, spot_model, workspace)
        variance *= spot_model.noise.excess
        chi2[depth] = flux * flux * norm / variance if flux > 0 and norm > 0 else 0
        if chi2[depth] > chi2[best] or depth == best:
            best, best_flux = depth, flux
    _set_depth(spot, best, spot_model)
    spot[FLUX] = best_flux if chi2[best] else 1
    total = squares = 0.0
    for depth in depths:
        weight, distance = math.exp((chi2[depth] - chi2[best]) / 2), abs(depth - best)
        total, squares = (
            total + weight,
            squares + weight * distance * distance * (distance > _SCAN_STEP),
        )
    return math.sqrt(squares / total)


@inner_kernel
def _set_depth(spot: FloatArray, depth: int, spot_model: SpotModel) -> None:
    spot[Z] = depth
    spot[SIGMA_X], spot[SIGMA_Y], _, _ = widths_at(spot_model.psf, spot[Z])


@inner_kernel
def widen_or_split(
    images: FrameImages,
    groups: FloatArray,
    count: int,
    may_split: bool,
    spot_model: SpotModel,
    workspace: FitWorkspace,
) -> int:
    """Widen or split the first of the `count` spots in ``groups[0]``, if that fits much better.

    Returns the new count. ``groups[1]`` and ``groups[2]`` are scratch space for the alternatives.
    """
    group, wide, many, excess = groups[0], groups[1], groups[2], spot_model.noise.excess
    _copy(group, wide, count)
    wide[0, FREE_WIDTH] = 1
    box, wide_deviance = fit_window(images.frame, group[:count], spot_model), math.inf
    for attempt in range(3):
        wide_deviance = fit_group(images, box, wide[:count], spot_model, workspace)
        grown = fit_window(images.frame, wide[:count], spot_model)
        if attempt == 2 or grown[2] * grown[3] < _REFIT_AREA_RATIO * box[2] * box[3]:
            break
        box = grown
    plain_deviance = fit_group(images, box, group[:count], spot_model, workspace)
    scale, signal_chi2 = max(excess, overdispersion(wide_deviance, box)), group[0, SIGNAL_CHI2]

    needed = _MIN_DELTA_CHI2 * excess + _MIN_MISFIT * signal_chi2
    if may_split:
        _copy(group, many, count)
        deviance = plain_deviance
        for total in range(count + 1, min(count + _MAX_ADDED_SPOTS, MAX_GROUP_SIZE) + 1):
            _split(many[0], many[total - 1])
            previous, deviance = (
                deviance,
                fit_group(images, box, many[:total], spot_model, workspace),
            )
            if previous - deviance < _MIN_DELTA_CHI2 * max(excess, overdispersion(deviance, box)):
                break
            if (
                deviance < wide_deviance + 1
                and plain_deviance - deviance > needed
                and _distinct(many[:total], spot_model)
            ):
                _copy(many, group, total)
                return total
            if many[total - 1, FLUX] > many[0, FLUX]:  # the brighter is split next
                for field in range(many.shape[1]):
                    many[0, field], many[total - 1, field] = many[total - 1, field], many[0, field]
                deviance = fit_group(images, box, many[:total], spot_model, workspace)
    # A spot with free widths loses its z, so that needs stronger evidence.
    foreign = _MIN_UNCALIBRATED_MISFIT * signal_chi2 if max_z(spot_model.psf) else 0.0
    if plain_deviance - wide_deviance > _MIN_DELTA_CHI2 * scale + foreign:
        _copy(wide, group, count)
    return count


@inner_kernel
def _copy(source: FloatArray, target: FloatArray, count: int) -> None:
    for spot in range(count):
        copy_spot(source[spot], target[spot])


@inner_kernel
def _split(spot: FloatArray, twin: FloatArray) -> None:
    """Share `spot` with `twin` along the axis on which it is longer than the PSF."""
    xx, yy, xy = spot[STRETCH_XX], spot[STRETCH_YY], spot[STRETCH_XY]
    angle = math.atan2(2 * xy, xx - yy) / 2
    offset = math.sqrt(max((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy), 0))
    offset = min(max(offset, _SPLIT_OFFSETS[0] * spot[SIGMA_X]), _SPLIT_OFFSETS[1] * spot[SIGMA_X])
    spot[FLUX] /= 2
    copy_spot(spot, twin)
    for axis, shift in ((X, offset * math.cos(angle)), (Y, offset * math.sin(angle))):
        spot[axis] += shift
        twin[axis] -= shift


@inner_kernel
def _distinct(group: FloatArray, spot_model: SpotModel) -> bool:
    for spot in range(len(group)):
        for other in range(len(group)):
            if spot != other and is_part_of(group[spot], group[other], spot_model):
                return False
    return True


class NeighbourLists(NamedTuple):
    """Reusable buffers for finding a spot's neighbours, by linked lists on a coarse grid."""

    heads: IntArray  # each cell of a coarse grid heads a chain of the spots that began in it
    chain: IntArray
    nearby: IntArray
    members: IntArray
    groups: FloatArray

    @classmethod
    def of(cls, shape: tuple[int, ...], spots: int) -> "NeighbourLists":
        """Allocate the buffers for frames of this `shape` with up to so many `spots`."""
        bins = [side // _BIN_SIZE + 1 for side in shape]
        lists = (np.zeros(size, np.int64) for size in (bins, spots, _MAX_NEARBY, MAX_GROUP_SIZE))
        return cls._make([*lists, np.zeros((3, MAX_GROUP_SIZE, N_FIELDS))])


@inner_kernel
def refine_candidates(
    images: FrameImages,
    spots: FloatArray,
    count: int,
    min_z: float,
    may_split: bool,
    spot_model: SpotModel,
    workspace: FitWorkspace,
    lists: NeighbourLists,
) -> int:
    """Fit, split and test the candidates of one frame, in place.

    Parameters
    ----------
    images : FrameImages
        `rendered` holds all but the NEW spots on entry, and the accepted spots on return.
    spots : (capacity, N_FIELDS) float
        The first `count` rows are in use. The rest are for spots that split off.
    min_z : float
        A spot of lower significance is rejected.
    may_split : bool
        Whether one candidate may become several spots.

    Returns
    -------
    int
        The number of accepted spots, which are moved to the start of `spots`.
    """
    frame, rendered, psf, scratch = images.frame, images.rendered, spot_model.psf, workspace.scratch
    heads, chain, nearby, members, groups = lists
    for row in range(heads.shape[0]):
        for column in range(heads.shape[1]):
            heads[row, column] = -1
    group, max_sigma, excess = groups[0], spot_model.priors.max_sigma, spot_model.noise.excess
    for spot in range(count):
        _insert(spots, spot, heads, chain)
        if spots[spot, STATE] == NEW:
            render_spot(rendered, spot_model, spots[spot], 1.0, scratch)

    for sweep in range(_SWEEPS):
        for spot in range(count):
            if spots[spot, STATE] < PENDING:
                continue
            changed, depth_sd = spots[spot, STATE] == NEW, 0.0
            n_nearby, size = _neighbours(spots, spot, heads, chain, nearby, members, max_sigma)
            primary = group[0]
            for k in range(size):
                copy_spot(spots[members[k]], group[k])
                render_spot(rendered, spot_model, group[k], -1.0, scratch)
                if k == 0 and max_z(psf) and not primary[FREE_WIDTH]:
                    depth_sd = choose_depth(images, group, spot_model, workspace)
            box = fit_window(frame, group[:size], spot_model)
            deviance = fit_group(images, box, group[:size], spot_model, workspace)

            suspect = primary[SHAPE_CHI2] > _MIN_SHAPE_CHI2 * excess and not primary[FREE_WIDTH]
            if suspect and sweep < _RESHAPING_SWEEPS and count + MAX_GROUP_SIZE < len(spots):
                total = widen_or_split(images, groups, size, may_split, spot_model, workspace)
                changed = changed or total > size or primary[FREE_WIDTH] > 0
                for k in range(size, total):
                    members[k], group[k, STATE] = count, NEW
                    copy_spot(group[k], spots[count])
                    _insert(spots, count, heads, chain)
                    count += 1
                size, box = total, fit_window(frame, group[:total], spot_model)
                deviance = fit_group(images, box, group[:size], spot_model, workspace)

            for k in range(size):
                render_spot(rendered, spot_model, group[k], 1.0, scratch)
                copy_spot(group[k], spots[members[k]])
            primary = spots[spot]
            primary[SIGNIFICANCE] = significance(
                images, box, primary, deviance, spot_model, workspace
            )
            for field in range(ERROR_X, ERROR_Z + 1):
                primary[field] *= math.sqrt(max(overdispersion(deviance, box) / excess, 1))
            primary[ERROR_Z], primary[STATE] = max(primary[ERROR_Z], depth_sd), SETTLED

            real = primary[SIGNIFICANCE] >= min_z
            for k in range(n_nearby):
                real = real and not is_part_of(primary, spots[nearby[k]], spot_model)
                # A neighbour that is not yet fitted may lower the score, so try again later.
                if sweep == 0 and spots[nearby[k], STATE] == NEW:
                    primary[STATE] = PENDING
            if not real and not (primary[STATE] == PENDING and primary[SIGNIFICANCE] > min_z / 2):
                render_spot(rendered, spot_model, primary, -1.0, scratch)
                primary[STATE], changed = REJECTED, True
            for k in range(n_nearby):
                other = spots[nearby[k]]
                # Two spots on one molecule can trade its light from each fit to the next.
                merged = real and is_part_of(other, primary, spot_model)
                if merged and sweep == _SWEEPS - 1:
                    render_spot(rendered, spot_model, other, -1.0, scratch)
                    other[STATE] = REJECTED
                elif changed or merged:
                    other[STATE] = max(other[STATE], PENDING)

    left = 0
    for spot in range(count):
        if spots[spot, STATE] != REJECTED:
            copy_spot(spots[spot], spots[left])
            left += 1
    return left


@inner_kernel
def _insert(spots: FloatArray, spot: int, heads: IntArray, chain: IntArray) -> None:
    row = min(max(int(spots[spot, Y]) // _BIN_SIZE, 0), heads.shape[0] - 1)
    column = min(max(int(spots[spot, X]) // _BIN_SIZE, 0), heads.shape[1] - 1)
    chain[spot], heads[row, column] = heads[row, column], spot


@inner_kernel
def _neighbours(
    spots: FloatArray,
    spot: int,
    heads: IntArray,
    chain: IntArray,
    nearby: IntArray,
    members: IntArray,
    max_sigma: float,
) -> tuple[int, int]:
    """List the spots whose light may reach `spot`'s window, and those to fit with it.

    `members` starts with `spot`, and goes on with the nearest. Returns the two lists' lengths.
    """
    x, y = spots[spot, X], spots[spot, Y]
    sigma = max(spots[spot, SIGMA_X], spots[spot, SIGMA_Y])
    radius = _NEARBY_DISTANCE * (sigma + max_sigma)
    members[0], n_nearby, size = spot, 0, 1
    for row in range(
        max(int(y - radius) // _BIN_SIZE, 0), min(int(y + radius) // _BIN_SIZE + 1, len(heads))
    ):
        last = min(int(x + radius) // _BIN_SIZE + 1, heads.shape[1])
        for column in range(max(int(x - radius) // _BIN_SIZE, 0), last):
            other = heads[row, column]
            while other >= 0:
                distance = _distance(spots, spot, other)
                both = sigma + max(spots[other, SIGMA_X], spots[other, SIGMA_Y])
                alive = other != spot and spots[other, STATE] != REJECTED
                if alive and distance < _NEARBY_DISTANCE * both and n_nearby < len(nearby):
                    nearby[n_nearby] = other
                    n_nearby += 1
                if alive and distance < _GROUP_DISTANCE * both:
                    place = size
                    while place > 1 and distance < _distance(spots, spot, members[place - 1]):
                        members[place] = members[place - 1]
                        place -= 1
                    members[place] = other
                    size = min(size + 1, MAX_GROUP_SIZE - 2)  # leaves room for a split
                other = chain[other]
    return n_nearby, size


@inner_kernel
def _distance(spots: FloatArray, one: int, other: int) -> float:
    dx, dy = spots[one, X] - spots[other, X], spots[one, Y] - spots[other, Y]
    return math.sqrt(dx * dx + dy * dy)
