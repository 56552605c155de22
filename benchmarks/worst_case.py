"""The time of the whole analysis on many seeds and on each real file: the worst beside the median.

    python benchmarks/worst_case.py [SCENE ...] [files] [--seed 8000] [--seeds 20]

Every step runs, with its checks, unless a file's settings name an experiment. Needs ../shared.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from _outside import SHARED, yardstick

from napari_pystachio import core

SCENES = {
    "snr4": {},
    "tirf": {},
    "spt": {"exposure_time": 0.01, "focal_depth": 1.3},
    "bacteria": {"copy_number": True},
    "binding": {"bleaching_time": 8},
    "fret": {"ALEX": True, "fret": True, "fret_correct": True},
    "transport": {"frame_time": 0.1},
}
SPLIT = {"channel_split": "Vertical"}
MOVIES = {
    "mig1/mig1.tif": SPLIT | {"use_channel": "Left", "pixel_size": 0.08},
    "tubulin/tubulin.tif": {},
    "beads/*.tif": SPLIT | {"colocalize": True},
    "sequence": SPLIT,
    "formats/181003*": {"position": 0},
    "formats/cluster.nd2": {"channel": 0, "plane": 5},
    "formats/[bit]*": {},
    "smfret/*.tif": SPLIT | {"fret": True, "fret_donor": "R", "frame_time": 0.1856},
    "vin3/vin3.ome.tif": {"pixel_size": 0.053, "frame_time": 0.0126},
    "pmhc/pmhc.tif": {},
    "smlm/frames.tif": {
        "z_calibration": SHARED / "data/smlm/beads_astigmatic.tif",
        "z_step": 0.01,
        "pixel_size": 0.1,
    },
    "egfp/egfp.tif": {"frame_time": 0.03},
    "nucleus/*.tif": {"pixel_size": 0.16, "frame_time": 0.01175, "exposure_time": 0.01},
    "water/beads.tif": {"pixel_size": 0.3509, "frame_time": 1 / 24},
    "paint/paint.tif": {"pixel_size": 0.16, "frame_time": 0.3, "experiment": "binding"},
}
TRACKS = {
    "tables/halotag_nls.csv": {"pixel_size": 0.16, "frame_time": 0.00748},
    "tables/[smt]*": {},
    "tables/extrack_membrane.xml": {},
    "ctcf/*/*.mat": {"focal_depth": 0.7},
    "challenge-score/*.xml": {},
    "pystachio-output/*.tsv": {},
    "kinetics/two_states.csv": {"pixel_size": 1, "frame_time": 0.02},
}
TRACES = {
    "traces/*": {},
    "fret-files/*": {"fret": True},
    "kinetics/[km]*.csv": {"fret": True},
    "kinetics/actr*.csv": {"fret": True},
    "kinetics/simreps_150.csv": {"experiment": "binding"},
}


def seconds(call):
    """The better of two runs, since the first may load kernels and either may be disturbed."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def scene_call(name, seed):
    keys = {"pixel_size": 0.1} | SCENES[name]
    if name == "snr4":
        scenes = yardstick("scenes")
        movie = scenes.make(scenes.SCENES[name], seed)[0]
        return lambda: core.analyse(movie, core.Settings(**keys))
    made = getattr(yardstick("lab"), name)(seed)
    if isinstance(made, pd.DataFrame):
        spots = made.drop(columns="trajectory")
        return lambda: core.analyse(tracks=spots, settings=core.Settings(**keys))
    settings = core.Settings(frame_time=made.frame_time, **keys)
    return lambda: core.analyse(made.movie, settings, mask=made.companions.get("mask"))


def time_scene(name, seeds):
    times = np.array([seconds(scene_call(name, seed)) for seed in seeds])
    median, worst = np.median(times), times.max()
    cells = name, f"{median:.2f}", f"{worst:.2f}", f"{worst / median:.1f}", seeds[times.argmax()]
    print(*cells, sep=" | ", flush=True)


def time_files():
    calls = (
        (MOVIES, lambda path, s: core.analyse(core.open_movie(path, s), s)),
        (TRACKS, lambda path, s: core.analyse(tracks=core.read_tracks(path, s), settings=s)),
        (TRACES, lambda path, settings: core.analyse(traces=path, settings=settings)),
    )
    times = {}
    for files, call in calls:
        for pattern, keys in files.items():
            for path in sorted((SHARED / "data").glob(pattern)):
                name, settings = path.relative_to(SHARED / "data"), core.Settings(**keys)
                times[name] = seconds(partial(call, path, settings))
                print(name, f"{times[name]:.2f}", sep=" | ", flush=True)
    worst, median = max(times, key=times.get), np.median(list(times.values()))
    print(f"{len(times)} files: median {median:.2f} s, worst {times[worst]:.2f} s ({worst})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=[*SCENES, "files"])
    parser.add_argument("--seed", type=int, default=8000)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("scene | median, s | worst, s | worst / median | worst seed")
    for part in arguments.parts:
        if part == "files":
            time_files()
        else:
            time_scene(part, range(arguments.seed, arguments.seed + arguments.seeds))
