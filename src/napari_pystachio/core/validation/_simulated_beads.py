"""A simulated z stack of beads, on which to calibrate astigmatism."""

from collections.abc import Iterator

import numpy as np

from ..base import FloatArray, InputError
from ..settings import DEFAULT_Z_STEP
from ._simulated_microscope import add_spots, to_channel, widths_at
from ._simulation_plan import SimulationPlan

_BEAD_SPACING = 14  # standard deviations of the widest spot, so that beads never overlap
_MAX_BEADS_PER_SIDE = 4
_PEAK_PHOTONS = 2000  # in the brightest pixel of a bead in focus
_MAX_PEAK_FRACTION = 0.5  # of the camera's range, to avoid saturation
_MAX_PLANES = 2001


def bead_planes(plan: SimulationPlan) -> int:
    """The number of planes that pass both foci by the depth of focus; 0 with no astigmatism."""
    settings = plan.settings
    if not settings.astigmatic_offset:
        return 0
    z_range = abs(settings.astigmatic_offset) + settings.defocus_depth
    planes = 2 * np.ceil(z_range / _z_step(plan)) + 1
    if planes > _MAX_PLANES:
        raise InputError(
            f"A bead stack over ±{z_range:g} µm would have more than {_MAX_PLANES:,} planes. "
            "Raise z_step, or lower defocus_depth."
        )
    return int(planes)


def bead_light(plan: SimulationPlan, rng: np.random.Generator) -> Iterator[FloatArray]:
    """Yield the noise-free image of each plane in counts, as z rises. Beads emit both colours."""
    settings, planes = plan.settings, bead_planes(plan)
    widths = widths_at(
        plan, (np.arange(planes) - planes // 2) * _z_step(plan) / settings.pixel_size
    )
    across = np.clip(
        np.array(plan.channel_size) // (_BEAD_SPACING * widths.real.max()), 1, _MAX_BEADS_PER_SIDE
    )
    x, y = (
        (np.arange(n) + 0.5) * side / n for n, side in zip(across, plan.channel_size, strict=True)
    )
    places = (x + 1j * y[:, None]).ravel()
    places -= rng.random(len(places)) + 1j * rng.random(len(places))
    dynamic_range = max(2**settings.bit_depth - settings.bg_mean, 0)
    peak = min(_PEAK_PHOTONS * plan.counts_per_photon, _MAX_PEAK_FRACTION * dynamic_range)
    counts = np.full(len(places), 2 * np.pi * plan.width**2 * peak)
    for width in widths:
        light = np.empty(plan.shape)
        for colour, half in enumerate(plan.channel_slices):
            image = np.zeros(plan.channel_size[::-1])
            add_spots(image, to_channel(plan, places, colour), np.full(len(places), width), counts)
            light[half] = image
        yield light


def _z_step(plan: SimulationPlan) -> float:
    return plan.settings.z_step or DEFAULT_Z_STEP
