"""The time that detection and linking take, and that of the whole analysis.

    pip install picassosr trackpy
    python benchmarks/speed.py [picasso] [others] [scale] [compiling]

Picasso's threshold is set to give as many spots as we find. Needs ../shared.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import scipy
import tifffile
from _outside import SHARED, as_memmap, peer, run_picasso, yardstick

from napari_pystachio import core
from napari_pystachio.core.base._movie import as_movie
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._previews import Preview

SEED = 9850
REPEATS = 5
FIRST_RUN = """
from napari_pystachio import core
core.analyse(core.open_movie({!r}), core.Settings(**{!r}))
"""
MOVIES = ("snr4", "tirf", "spt", "nucleosomes", "bacteria")
EXPERIMENTS = {"tirf": "subunits", "spt": "tracking", "bacteria": "cells"}
KEYS = {
    "tirf": {"frame_time": 0.1},
    "spt": {"frame_time": 0.01, "exposure_time": 0.01, "focal_depth": 1.3},
    "bacteria": {"frame_time": 0.005, "copy_number": True},
}


def analyse(name, movie, mask, **keys):
    return core.analyse(movie, core.Settings(pixel_size=0.1, **KEYS[name], **keys), mask=mask)


def track(movie, mask=None, **keys):
    settings = core.Settings(**keys)
    return core.link(core.detect(movie, settings, mask=mask), settings)


def movie_and_mask(name):
    if name == "nucleosomes":
        return tifffile.imread(SHARED / "data/smfret/nucleosomes.tif"), None
    if name == "snr4":
        scenes = yardstick("scenes")
        return scenes.make(scenes.SCENES[name], SEED)[0], None
    recording = yardstick("lab").SCENES[name](SEED)
    return recording.movie, recording.companions.get("mask")


def threshold_for(count, movie, box):
    """The net gradient that leaves Picasso `count` spots."""
    from picasso import localize

    threshold = 64.0 * movie.std()
    while len(found := localize.identify(movie, threshold, box)[0]) < count:
        threshold /= 2
    return float(np.sort(found["net_gradient"])[-count])


def race(*calls):
    """The median seconds of each. They take turns, so a busy machine slows all alike."""
    times = np.zeros((REPEATS + 1, len(calls)))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[which]()
        times[turn, which] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def compare(name, folder):
    movie, mask = movie_and_mask(name)
    mapped, box = as_memmap(movie, folder), 5 if name == "snr4" else 7
    count = len(core.detect(movie, mask=mask))
    threshold = threshold_for(count, mapped, box)
    calls = [lambda: track(movie, mask), lambda: run_picasso(mapped, threshold, box)]
    if name in EXPERIMENTS:
        calls.append(lambda: analyse(name, movie, mask, experiment=EXPERIMENTS[name]))
        calls.append(lambda: analyse(name, movie, mask))
    ours, theirs, *whole = race(*calls)
    size = " × ".join(map(str, movie.shape[::-1]))
    cells = name, size, f"{count:,}", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"
    print(*cells, *(f"{each:.2f} ({each / theirs:.1f})" for each in whole), sep=" | ", flush=True)


def picasso(folder):
    print("movie | size | spots | ours, s | Picasso, s | times | experiment, s | every step, s")
    for name in MOVIES:
        compare(name, folder)


def others(_):
    movie, trackpy = movie_and_mask("snr4")[0], peer("trackpy")
    trackpy.quiet()
    settings, progress = core.Settings(), core.Progress()
    preview = Preview.of(Inputs(as_movie(movie)), settings, progress, "")
    tuned = {"separation": 3, "minmass": 21.4, "processes": 2}
    calls = {
        "auto": lambda: track(movie),
        "classic": lambda: track(movie, method="classic"),
        "trackpy": lambda: trackpy.link(trackpy.batch(movie, 5, **tuned), 5),
        "a preview of one frame": lambda: preview.spots(50, settings, progress),
    }
    for name, seconds in zip(calls, race(*calls.values()), strict=True):
        print(f"snr4, {name}: {seconds:.3f} s")


def cost(movie, mask):
    """Seconds of CPU, and the peak MB of the arrays made."""
    start = time.process_time()
    track(movie, mask, num_procs=1)
    seconds = time.process_time() - start
    tracemalloc.start()
    track(movie, mask, num_procs=1)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return np.array([seconds, peak])


def scale(_):
    """Time and memory, over those of the movie itself."""
    for name in "tirf", "spt", "bacteria":
        movie, mask = movie_and_mask(name)
        usual, lit = min(cost(movie, mask), cost(movie, mask), key=min), movie[5:]
        noise = np.random.default_rng(0).integers(0, 2, (10 * len(lit), *lit.shape[1:]), np.uint8)
        labels = None if mask is None else scipy.ndimage.label(np.tile(mask, (2, 5)))[0]
        longer = cost(np.tile(lit, (10, 1, 1)) + noise, mask) / usual  # copies are left out
        wider = cost(np.tile(movie, (1, 2, 5)), labels) / usual
        print(name, usual.round(1), "× 10 frames:", longer.round(1), "× 10 area:", wider.round(1))


def compiling(folder):
    """A whole analysis in a new process, with an empty cache of kernels and then again."""
    for name in "tirf", "spt":
        tifffile.imwrite(movie := f"{folder}/{name}.tif", movie_and_mask(name)[0])
        keys = KEYS[name] | {"pixel_size": 0.1, "experiment": EXPERIMENTS[name]}
        command = sys.executable, "-Wignore", "-c", FIRST_RUN.format(movie, keys)
        environment, times = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{name}_kernels"}, []
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(command, env=environment, check=True)
            times.append(time.perf_counter() - start)
        print(f"The first analysis of {name} takes {times[0] - times[1]:.0f} s more")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (picasso, others, scale, compiling)}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for part in sys.argv[1:] or parts:
            parts[part](scratch)
