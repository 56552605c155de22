"""Simulating a movie with its ground truth, and a bead stack to calibrate astigmatism.

docs/methods/simulation.md describes the model.
"""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..base import MAX_FRAMES, MAX_SPOTS, FloatArray, InputError, IntArray, PixelArray, Progress
from ..settings import SimulationSettings
from ._simulated_beads import bead_light, bead_planes
from ._simulated_microscope import STAGE, SimulatedCamera
from ._simulated_motion import make_space
from ._simulated_sample import SimulatedSample
from ._simulation_plan import SimulationPlan, make_plan

_STRIP_PIXELS = 1 << 19  # read out between two checks for cancellation

# Peak memory, beside the movie itself.
_BYTES_PER_SENSOR_PIXEL = 64
_BYTES_PER_TRUTH_ROW = 400
_BYTES_PER_FRAME = 4000
_BYTES_PER_UNEQUAL_FLUOROPHORE = 100


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated movie and what is in it.

    Attributes
    ----------
    movie : numpy.ndarray
        Counts as uint16, (frames, y, x).
    truth : pandas.DataFrame
        The true trajectories, a row for each focus and frame in which it shines.
    mask : numpy.ndarray or None
        The labels of the cells, where there are any, as in the first lit frame.
    pixel_size, frame_time : float
        In µm and seconds.
    seed : int
        With the same settings, this gives the same movie again.
    beads : numpy.ndarray or None
        With astigmatism, a stack of beads to calibrate on, (planes, y, x). z rises by `z_step`
        with each plane, and is 0 in the middle one.
    """

    movie: PixelArray = field(repr=False)
    truth: pd.DataFrame = field(repr=False)
    mask: IntArray | None = field(repr=False)
    pixel_size: float
    frame_time: float
    seed: int
    beads: PixelArray | None = field(default=None, repr=False)


def simulate(settings: SimulationSettings, progress: Progress) -> Simulation:
    """Simulate a movie. Raises `InputError` if keys conflict or it would not fit in memory."""
    plan = make_plan(settings)
    seed = secrets.randbelow(2**31) if settings.seed is None else settings.seed
    # With a stream each, another camera or dye leaves the paths as they were.
    layout_rng, motion_rng, light_rng, camera_rng = np.random.default_rng(seed).spawn(4)
    space = make_space(plan, layout_rng)
    _refuse_too_large(plan, settings.num_spots * space.count * plan.colours)
    sample = SimulatedSample(plan, space, motion_rng, light_rng)
    camera = SimulatedCamera(plan, camera_rng)

    def light(frame: int) -> FloatArray:
        dark = frame < settings.num_dark_frames
        return np.zeros(plan.shape) if dark else sample.light(frame, progress)

    def record(stage: str, frames: int, lights: Iterable[FloatArray]) -> PixelArray:
        counts = np.empty((frames, *plan.shape), np.uint16)
        strip = max(_STRIP_PIXELS // plan.shape[1], 1)
        for frame, image in enumerate(lights):
            for top in range(0, plan.shape[0], strip):
                progress.update(stage, frame, frames)
                rows = slice(top, top + strip)
                counts[frame, rows] = camera.read(image[rows], rows)
        return counts

    movie, beads = record(STAGE, plan.frames, map(light, range(plan.frames))), None
    if planes := bead_planes(plan):
        beads = record("Simulating beads", planes, bead_light(plan, layout_rng))
    truth = sample.truth()
    progress.update(STAGE, plan.frames, plan.frames)
    units = settings.pixel_size, settings.frame_time
    return Simulation(movie, truth, sample.mask, *units, seed, beads)


def _refuse_too_large(plan: SimulationPlan, foci: int) -> None:
    import psutil  # here, to keep it out of every start-up

    height, width = plan.shape
    request = f"{plan.frames:,} frames of {width} × {height} pixels with {foci:,} foci"
    advice = "Lower num_frames, frame_size or num_spots."
    if plan.frames > MAX_FRAMES or plan.frames * foci > MAX_SPOTS:
        raise InputError(
            f"{request} pass the limit of {MAX_FRAMES:,} frames or {MAX_SPOTS:,} spots. {advice}"
        )
    per_frame = 2 * height * width + _BYTES_PER_TRUTH_ROW * foci + _BYTES_PER_FRAME
    needed = plan.frames * per_frame
    needed += (_BYTES_PER_SENSOR_PIXEL + 2 * bead_planes(plan)) * height * width
    needed += (
        plan.has_unequal_brightness * _BYTES_PER_UNEQUAL_FLUOROPHORE * foci * plan.molecules[1]
    )
    free = psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"{request} need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {advice}"
        )
