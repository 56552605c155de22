"""Analysing small simulated movies, so that the kernels of each stage are compiled and cached.

The stages after detection take the simulation's own spots and PSF. They therefore need none of
detection's kernels, which another process may be compiling meanwhile.
"""

import gc
import os
import sys
import threading
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

from ..base import Progress, as_movie
from ..cells import CellBackground
from ..imaging import CorrectedMovie, NoiseModel, Psf
from ..localization import ImagingModel, Microscope, SpotModel, Spots
from ..settings import EXPERIMENTS, Settings
from ..steps import WHOLE, Analysis
from ..tracking import Tracks
from ..validation import simulate
from ._compiling_ahead import PREFERRED, STAGES, record, records_folder
from ._inputs import Inputs, make_sources
from ._pipeline import PROVIDERS, steps_for
from ._running import run_steps
from ._table_inputs import from_table

_PSF_WIDTH, _NOISE_SD, _OFFSET = 1.3, 20.0, 500.0  # px, counts and counts
_ERROR = 0.15  # px; of the positions
_SMALL = {"frame_size": 96, "num_frames": 40, "num_spots": 20, "seed": 0, "num_procs": 1}
_OPTICS = {"spot_width": _PSF_WIDTH, "bg_std": _NOISE_SD, "bg_mean": _OFFSET}
_SPLIT = {"channel_split": "Vertical", "frame_size": (192, 96)}
_CELLS = {"preset": "glowing bacteria", "num_spots": 2}
# The keys of each stage's movie and its analysis.
_SAMPLES: dict[str, dict[str, Any]] = {
    Spots.STEP: _CELLS,
    Tracks.STEP: {"preset": "bound and free"},
    "subunits": {"preset": "subunit counting", "p_bleach_per_frame": 0.1},
    "cells": _CELLS,
    "tracking": {"preset": "bound and free"},
    "binding": {"preset": "residence times", "p_photoblink": 0.2, "blink_frames": 5},
    "transport": {"diffusion_coeff": 0.01, "directed_speed": 20},
    "colocalization": {"preset": "two colours", **_SPLIT},
    "fret": {"preset": "smFRET", "ALEX": True, "num_frames": 120, **_SPLIT},
}


def rehearse(stage: str) -> None:
    """Run one of `STAGES`, and record that it is cached. No other run may be under way."""
    experiment = stage if stage in EXPERIMENTS else None
    settings = Settings(**_SMALL | _SAMPLES.get(stage, {}), **_OPTICS, experiment=experiment)
    progress = Progress()
    made = simulate(settings.simulation, progress)
    inputs = Inputs(as_movie(made.movie), mask=made.mask)
    if stage == Spots.STEP:
        run_steps([stage], inputs, settings, progress)
    else:
        analysis, truth = Analysis(settings), made.truth
        truth[["x", "y"]] += np.random.default_rng(0).normal(0, _ERROR, (len(truth), 2))
        truth[["precision_x", "precision_y"]] = 1000 * _ERROR * made.pixel_size  # nm
        for channel in make_sources(inputs, settings, progress):
            own = truth if channel == WHOLE else truth[truth["channel"] == channel]
            spots = own.filter(regex="^(frame|x|y|.*_intensity|width.|precision_.)$")
            analysis = from_table(analysis, channel, spots.sort_values("frame", ignore_index=True))
        steps = [Tracks.STEP, *steps_for(["postprocess"] if experiment else [], settings)]
        learn, PROVIDERS[Microscope] = PROVIDERS[Microscope], _simulated_microscope
        try:
            run_steps(steps, inputs, settings, progress, analysis)
        finally:
            PROVIDERS[Microscope] = learn
    record(stage)


def _simulated_microscope(corrected: CorrectedMovie, cells: CellBackground) -> Microscope:
    psf, noise = Psf(_PSF_WIDTH, _PSF_WIDTH), NoiseModel(_OFFSET, _NOISE_SD**2, gain=1.0)
    spot_model = SpotModel(psf).with_psf(psf)
    frames = corrected.valid_frames
    return Microscope(ImagingModel(frames, noise, spot_model, None, False, cells, None))


def serve() -> None:
    """Run the process that compiles ahead. Its arguments are its parent's id and the stages."""
    parent, *stages = sys.argv[1:]
    threading.Thread(target=_leave_with, args=(psutil.Process(int(parent)),), daemon=True).start()
    gc.freeze()
    gc.enable()
    _rehearse_all(stages)
    os._exit(0)  # nothing is left to tidy


def _leave_with(parent: psutil.Process) -> None:
    """A parent that is killed outright cannot end this process."""
    parent.wait()
    os._exit(0)


def _rehearse_all(stages: list[str]) -> None:
    """Detection first, and then always the preferred stage if it is still to do."""
    while stages:
        preferred = ""
        with suppress(OSError):
            if folder := records_folder():
                preferred = (folder / PREFERRED).read_text(encoding="utf-8")
        stages.sort(key=lambda stage: (stage != Spots.STEP, stage != preferred))
        rehearse(stages.pop(0))


if __name__ == "__main__":
    # Continuous integration runs the two halves side by side.
    _rehearse_all({"detection": [*STAGES[:1]], "later": [*STAGES[1:]]}[sys.argv[1]])
