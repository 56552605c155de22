"""The brightness of a focus as its first frame began, before anything bleached.

A hidden Markov model. The state is the brightness, in fluorophores, at the instant between two
frames. It holds, or changes by about a whole number, and a frame records its mean. No whole number
is imposed on the answer, so a wrong Isingle still shows as a histogram off the integers.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._compiled import kernel
from .._result import Array

FRAMES = 24  # later ones say next to nothing about the first

_STATES = 64
_ODD_JUMP = 0.002  # the chance per frame of a change that is neither bleaching nor a blink
_ODD_FRAME = 0.005  # the chance that a frame is spoilt, as by a passing focus


@dataclass(frozen=True)
class Photophysics:
    """Chances per fluorophore and frame, and the relative spread of their brightness."""

    bleach: float
    blink: float
    spread: float


def first_light(seen: Array, variance: Array, dye: Photophysics) -> tuple[float, float]:
    """The posterior mean and variance, from consecutive frames in fluorophores; NaN is a gap."""
    known = np.flatnonzero(np.isfinite(seen))
    time = np.arange(len(seen))
    filled = np.interp(time, known, seen[known])
    variance = np.interp(time, known, variance[known])
    # The states at each instant are a window, on one common grid, about the frames either side.
    centre = np.interp(np.arange(len(seen) + 1) - 0.5, time, filled)
    losses = dye.bleach * max(filled[0], 0)
    centre[0] += losses / 2
    reach = 4 * math.sqrt(variance.max()) + 1.2 + 1.5 * math.sqrt(losses)
    spacing = 2 * reach / _STATES
    lowest = np.rint(centre / spacing).astype(np.int64) - _STATES // 2
    likelihood = _look_back(seen, variance, lowest, spacing, dye.bleach, dye.blink, dye.spread)
    brightness = (lowest[0] + np.arange(_STATES)) * spacing
    mean = float(likelihood @ brightness)
    return mean, float(likelihood @ (brightness - mean) ** 2 + spacing**2 / 12)


@kernel
def _look_back(
    seen: Array,
    variance: Array,
    lowest: Array,
    spacing: float,
    bleach: float,
    blink: float,
    spread: float,
) -> Array:
    """The backward recursion: the likelihood of each first state, scaled to a sum of 1."""
    later = np.ones(_STATES)
    chances = np.empty(2 * _STATES - 1)
    width = _STATES * spacing
    for frame in range(len(seen) - 1, -1, -1):
        shining = max((lowest[frame] + _STATES // 2) * spacing, 1.0)
        least = lowest[frame] - lowest[frame + 1] - (_STATES - 1)
        _drops(chances, least, spacing, bleach * shining, blink * shining, spread)
        now = np.zeros(_STATES)
        for index in range(len(chances)):
            drop = (least + index) * spacing
            # Each fluorophore goes out at a uniformly random time within the frame.
            blur = variance[frame] + abs(drop) / 12 + spacing**2 / 12
            height = 1 / math.sqrt(2 * math.pi * blur)
            shift = _STATES - 1 - index
            for state in range(max(-shift, 0), min(_STATES - shift, _STATES)):
                miss = seen[frame] - (lowest[frame] + state) * spacing + drop / 2
                fit = _ODD_FRAME / width
                if miss * miss < 30 * blur:  # never, in a gap
                    fit += height * math.exp(-0.5 * miss * miss / blur)
                now[state] += chances[index] * fit * later[state + shift]
        total = 0.0
        for state in range(_STATES):
            total += now[state]
        for state in range(_STATES):
            later[state] = now[state] / total
    return later


@kernel
def _drops(
    chances: Array, least: int, spacing: float, lost: float, blinks: float, spread: float
) -> None:
    """Fill in the chance of a drop by each number of grid spacings from `least` up."""
    for index in range(len(chances)):
        chances[index] = _ODD_JUMP / _STATES
    down, up = lost + blinks + 1e-9, min(blinks, 0.5)
    reach = 5 * math.sqrt(down) + 2
    for count in range(max(int(down - reach), 0), int(down + reach) + 1):
        poisson = math.exp(count * math.log(down) - down - math.lgamma(count + 1))
        for back in range(2):
            share = poisson * (up if back else 1 - up)
            if count + back == 0:
                if 0 <= -least < len(chances):
                    chances[-least] += share
                continue
            centre = (count - back) / spacing - least
            blur = (count + back) * (spread / spacing) ** 2 + 0.3
            height = share / math.sqrt(2 * math.pi * blur)
            span = 4 * math.sqrt(blur) + 1
            for index in range(max(int(centre - span), 0), min(int(centre + span), len(chances))):
                chances[index] += height * math.exp(-0.5 * (index - centre) ** 2 / blur)
