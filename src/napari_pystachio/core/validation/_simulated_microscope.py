"""Simulated image formation: illumination, the PSF and the camera.

A spot is a Gaussian integrated over each pixel, of width σ(z) = σ₀ √(1 + (z / defocus_depth)²).
A signal of S counts has variance r² + gS, or r² + 2gS on an EMCCD, for read noise r and gain g.
This code is independent of the analysis's PSF and noise models, so that it can test them.

Positions and pairs of widths are complex numbers x + iy, in px.
"""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy

from ..base import FloatArray, IntArray, Progress
from ._simulated_motion import SimulatedCells
from ._simulation_plan import ComplexArray, SimulationPlan

STAGE = "Simulating"

_RENDER_RADIUS = 4.5  # standard deviations; the light beyond is 1e-5 of the whole
_MAX_BATCH_PIXELS = 1 << 20  # rendered at once, which bounds the memory
_MAX_PHOTONS = 1e12  # per pixel: far past saturation, and within what a Poisson draw accepts

# Standard deviations between the pixels of an sCMOS sensor.
_OFFSET_SD = 0.25  # as a fraction of the read noise
_GAIN_SD = 0.01  # relative
_LOG_READ_NOISE_SD = 0.3  # log-normal, which gives the long tail of noisy pixels


def to_channel(
    plan: SimulationPlan, xy: ComplexArray, colour: int, *, inverse: bool = False
) -> ComplexArray:
    """Map positions x + iy (px) from the sample to the image of `colour`, or back if `inverse`."""
    if colour == 0:
        return xy
    settings, centre = plan.settings, plan.centre
    rotation_and_zoom = settings.channel_zoom * np.exp(1j * np.radians(settings.channel_rotation))
    shift = complex(*settings.channel_shift)
    if inverse:
        return (xy - shift - centre) / rotation_and_zoom + centre
    return (xy - centre) * rotation_and_zoom + centre + shift


def width_at(plan: SimulationPlan, z: FloatArray) -> FloatArray:
    """The PSF's standard deviation in px, at `z` px from the focal plane."""
    return plan.width * np.hypot(1, z * plan.settings.pixel_size / plan.settings.defocus_depth)


def widths_at(plan: SimulationPlan, z: FloatArray) -> ComplexArray:
    """The astigmatic PSF's standard deviations σx + iσy in px, at `z` px from the focal plane."""
    offset = plan.settings.astigmatic_offset / plan.settings.pixel_size
    return width_at(plan, z - offset) + 1j * width_at(plan, z + offset)


def beam_at(plan: SimulationPlan, xy: ComplexArray) -> FloatArray:
    """The Gaussian excitation at positions x + iy (px) of the sample, relative to its centre."""
    width = (plan.settings.beam_width or np.inf) / plan.settings.pixel_size
    return np.exp(-((np.abs(xy - plan.centre) / width) ** 2) / 2)


def background(plan: SimulationPlan) -> FloatArray:
    """The (height, width) background light on the whole sensor, in counts."""
    light = np.empty(plan.shape)
    pixels = np.arange(plan.channel_size[0]) + 1j * np.arange(plan.channel_size[1])[:, None]
    for colour, half in enumerate(plan.channel_slices):
        light[half] = beam_at(plan, to_channel(plan, pixels, colour, inverse=True))
    return plan.settings.bg_light * light


def add_spots(
    image: FloatArray, xy: ComplexArray, widths: ComplexArray, counts: FloatArray
) -> None:
    """Add pixel-integrated Gaussians to an image in place.

    Parameters
    ----------
    image : (height, width) float
    xy, widths : (n_spots,) complex
        The centres and standard deviations as x + iy, in px.
    counts : (n_spots,) float
        The integral of each spot.
    """
    rows, down = _pixel_fractions(xy.imag, widths.imag, image.shape[0])
    columns, across = _pixel_fractions(xy.real, widths.real, image.shape[1])
    patches = (down * counts[:, None])[:, :, None] * across[:, None, :]
    pixels = rows[:, :, None] * image.shape[1] + columns[:, None, :]
    np.add.at(image.reshape(-1), pixels.ravel(), patches.ravel())


def render(
    plan: SimulationPlan,
    xy: ComplexArray,
    widths: ComplexArray,
    counts: FloatArray,
    progress: Progress,
    frame: int,
) -> FloatArray:
    """The noise-free image of one channel in counts: `add_spots` in batches of bounded size."""
    image = np.zeros(plan.channel_size[::-1])
    emitting = np.flatnonzero(counts > 0)
    sizes = np.maximum(widths.real, widths.imag)
    emitting = emitting[np.argsort(-sizes[emitting], kind="stable")]  # batch similar widths
    while len(emitting):
        size = max(int(_MAX_BATCH_PIXELS / (2 * _RENDER_RADIUS * sizes[emitting[0]] + 3) ** 2), 1)
        batch, emitting = emitting[:size], emitting[size:]
        add_spots(image, xy[batch], widths[batch], counts[batch])
        progress.update(STAGE, frame, plan.frames)
    return image


def cell_depths(
    plan: SimulationPlan, cells: SimulatedCells, colour: int
) -> tuple[IntArray, FloatArray]:
    """Project the cells into the image of `colour`.

    Returns
    -------
    labels : (height, width) int
        Cells from 1, and 0 outside.
    depths : (height, width) float
        Half the cell's thickness at each pixel, in px.
    """
    labels, depths = np.zeros(plan.channel_size[::-1], np.uint16), np.zeros(plan.channel_size[::-1])
    if cells.count > np.iinfo(labels.dtype).max:
        labels = labels.astype(np.int32)
    radius = cells.half_extent[0] * max(plan.settings.channel_zoom, 1) + 1
    for cell, centre in enumerate(to_channel(plan, cells.centres, colour)):
        rows, columns = (
            np.arange(max(int(middle - radius), 0), min(int(middle + radius) + 1, size))
            for middle, size in zip((centre.imag, centre.real), labels.shape, strict=True)
        )
        places = to_channel(plan, columns + 1j * rows[:, None], colour, inverse=True)
        depth = cells.half_depth(places, cell)
        down, across = np.nonzero(depth > 0)
        labels[rows[down], columns[across]] = cell + 1
        depths[rows[down], columns[across]] = depth[down, across]
    return labels, depths


def _pixel_fractions(
    centres: FloatArray, widths: FloatArray, size: int
) -> tuple[IntArray, FloatArray]:
    """Along one axis, the (n_spots, window) pixel indices and the fraction of light in each."""
    length = min(2 * int(np.ceil(_RENDER_RADIUS * widths.max())) + 1, size)
    first = np.clip(np.rint(centres) - length // 2, 0, size - length).astype(np.int64)
    edges = first[:, None] + np.arange(length + 1)
    below = scipy.special.ndtr((edges - 0.5 - centres[:, None]) / widths[:, None])
    return edges[:, :-1], np.maximum(np.diff(below, axis=1), 0)


class SimulatedCamera:
    """An ideal, EMCCD or sCMOS camera, with shot noise, read noise and saturation."""

    def __init__(self, plan: SimulationPlan, rng: np.random.Generator) -> None:
        settings = plan.settings
        self._rng = rng
        self._has_em_gain = settings.camera == "EMCCD"
        self._max_count = 2**settings.bit_depth - 1
        self._per_photon = plan.counts_per_photon
        maps: list[npt.NDArray[Any]] = [
            np.array(value, np.float32)
            for value in (settings.bg_mean, self._per_photon, settings.bg_std)
        ]
        if settings.camera == "sCMOS":
            offset, gain, noise = rng.standard_normal((3, *plan.shape), np.float32)
            maps = [
                maps[0] + _OFFSET_SD * settings.bg_std * offset,
                maps[1] * (1 + _GAIN_SD * gain),
                # The second term keeps the root mean square.
                maps[2] * np.exp(_LOG_READ_NOISE_SD * noise - _LOG_READ_NOISE_SD**2),
            ]
        self._offset, self._gain, self._noise = (np.broadcast_to(item, plan.shape) for item in maps)

    def read(self, light: FloatArray, rows: slice) -> FloatArray:
        """Draw whole counts for some `rows` of the sensor, from their mean `light` in counts."""
        counts = self._rng.standard_normal(light.shape, np.float32)
        counts *= self._noise[rows]
        counts += self._offset[rows]
        lit = light > 0
        electrons: npt.NDArray[Any] = self._rng.poisson(
            np.minimum(light[lit] / self._per_photon, _MAX_PHOTONS)
        )
        if self._has_em_gain:
            electrons = self._rng.standard_gamma(electrons)
        counts[lit] += electrons * self._gain[rows][lit]
        return np.clip(np.rint(counts, out=counts), 0, self._max_count, out=counts)
