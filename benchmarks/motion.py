"""Linking of cargo, speeds and run lengths, and binding kinetics, against known answers.

    python benchmarks/motion.py [links] [runs] [movies] [coverage] [waits] [lapse] [--seed N]

`links` and `movies` need ../shared. The others make their own tables.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from _outside import yardstick

from napari_pystachio import core
from napari_pystachio.core.dynamics import fit_time_lapse
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._running import run_steps
from napari_pystachio.core.workflow._table_inputs import from_table

UNITS = {"pixel_size": 0.1, "frame_time": 0.1}
CARGO = {
    "as it is": {},
    "2 px a frame": {"speed": 2},
    "12 px a frame": {"speed": 12},
    "20 px a frame": {"speed": 20},
    "4 times as dense": {"count": 1600},
    "with as many diffusing": {"diffusing": 400},
    "a fifth of it, among diffusing": {"count": 80, "diffusing": 400},
}
BINDING = [
    {"dwell_s": 0.5},
    {"dwell_s": 2.0},
    {"dwell_s": 6.0},
    {"dwell_s": 2.0, "photons": 130},
    {"dwell_s": 15.0, "bleaching_s": 40.0},
]
REPEATS = 40


def measure(table, steps, **keys):
    """The results of `steps` alone, from a table."""
    return analyse(table, steps, **keys).results


def analyse(table, steps, **keys):
    settings = core.Settings(**UNITS | keys, num_procs=1)
    start = from_table(core.Analysis(settings), "", table)
    return run_steps(steps, Inputs(), settings, core.Progress(), start)


def cargo(seed, diffusing=0, **options):
    """The yardstick's cargo, and molecules that last as long and step 1.5 px along each axis."""
    rng, parts = np.random.default_rng(seed), [yardstick("lab").transport(seed, **options)]
    for number in range(1, 5 * diffusing + 1):
        frame = rng.integers(-20, 100) + np.arange(3 + rng.geometric(1 / 18))
        x, y = (rng.uniform(0, 511, 2) + rng.normal(0, 1.5, (len(frame), 2)).cumsum(axis=0)).T
        parts.append(pd.DataFrame({"trajectory": -number, "frame": frame, "x": x, "y": y}))
    return (
        pd.concat(parts)
        .query("0 <= frame < 100 and 0 <= x <= 511 and 0 <= y <= 511")
        .reset_index(drop=True)
    )


def links(seed):
    print("| transport | auto | diffusive | CPU, s | speed / true | run time / true |")
    for name, options in CARGO.items():
        truth = cargo(seed, **options)
        spots, start = truth.drop(columns="trajectory"), time.process_time()
        tracks = core.link(spots)
        taken = time.process_time() - start
        auto, plain = (
            yardstick("score").score(found, truth)["link_jaccard"]
            for found in (tracks, core.link(spots, core.Settings(motion="diffusive")))
        )
        found = measure(tracks, ["transport"])
        speed, lasting = found["speed_um_s"] / options.get("speed", 5), found["run_time_s"] / 1.75
        print(f"| {name} | {auto:.3f} | {plain:.3f} | {taken:.2f} | {speed:.3f} | {lasting:.2f} |")


def motors(rng, speed, steps=30, count=150, frames=200):
    """Cargo that runs and pauses for `steps` on average, each run a new way; errors of 0.2 px."""
    leg = (rng.random((count, frames)) < -np.expm1(-1 / steps)).cumsum(axis=1)
    heading = np.take_along_axis(rng.uniform(0, 2 * np.pi, (count, frames)), leg, axis=1)
    moves = speed * rng.uniform(0.7, 1.3, (count, 1)) * (leg % 2) * np.exp(1j * heading)
    path = (moves.cumsum(axis=1) + rng.uniform(0, 1e5, (count, 2)) @ [[1], [1j]]).ravel()
    trajectory, frame = np.indices(leg.shape).reshape(2, -1)
    x, y = rng.normal([path.real, path.imag], 0.2)
    return pd.DataFrame({"trajectory": trajectory, "frame": frame, "x": x, "y": y})


def summary(results, name, truth):
    """The mean estimate over the truth, and the share of the intervals that hold it."""
    given = [each for each in results if each[name] is not None]
    held = [low <= truth <= high for low, high in (each[f"{name}_interval"] for each in given)]
    return f"{np.mean([each[name] for each in given]) / truth:.3f} | {sum(held)} of {len(given)}"


def runs(seed):
    print("| px a frame | speed / true | held | run length / true | held |")
    rng = np.random.default_rng(seed)
    for speed in 0.5, 1, 2, 5:
        results = [measure(motors(rng, speed), ["transport"]) for _ in range(REPEATS)]
        speeds, lengths = (
            summary(results, "speed_um_s", speed),
            summary(results, "run_length_um", 3 * speed),
        )
        print(f"| {speed} | {speeds} | {lengths} |", flush=True)


def movies(seed):
    print("| binding | residence time, s | interval | components |")
    for index, options in enumerate(BINDING):
        movie = yardstick("lab").binding(seed + index, **options).movie
        keys = {"experiment": "binding", "bleaching_time": options.get("bleaching_s", 8)}
        found = core.analyse(movie, core.Settings(**UNITS, **keys, num_procs=1)).results
        low, high = found["residence_time_s_interval"]
        print(
            f"| {options} | {found['residence_time_s']:.3g} | {low:.3g} to {high:.3g} | "
            f"{len(found['residence_shares'])} |",
            flush=True,
        )


def landings(rng, dwells, count=1000, frames=400, side=192, shape=1):
    """Sightings of molecules that blink as the yardstick's do, and bleach in 80 frames."""
    start = rng.uniform(-frames / 2, frames, count)
    end = start + np.minimum(
        rng.gamma(shape, np.resize(dwells, count) / shape), rng.exponential(80, count)
    )
    lit = np.ones((frames, count), bool)
    for frame in range(1, frames):
        lit[frame] = rng.random(count) < np.where(lit[frame - 1], 0.98, 0.5)
    times = np.arange(frames)[:, None]
    frame, molecule = np.nonzero(lit & (start <= times) & (times < end))
    x, y = rng.normal(rng.uniform(0, side, (count, 2))[molecule], 0.2).T
    return pd.DataFrame({"frame": frame, "x": x, "y": y})


def coverage(seed):
    print("| dwell, frames | shape | found / true | held | distributions chosen |")
    rng = np.random.default_rng(seed)
    for dwells, shape in ([5], 1), ([20], 1), ([60], 1), ([4, 4, 40], 1), ([20], 3):
        results = [
            measure(landings(rng, dwells, shape=shape), ["linking", "residence"], bleaching_time=8)
            for _ in range(REPEATS)
        ]
        models = pd.Series([each["residence_model"] for each in results]).value_counts().to_dict()
        found = summary(results, "residence_time_s", np.mean(dwells) / 10)
        print(f"| {dwells} | {shape} | {found} | {models} |", flush=True)


def sites(rng, wait, dwell=8, count=64, frames=800):
    """Spots at sites that are visited again and again, in the frames that they half fill."""
    shape = count, 60 * frames // 800, 2
    cycles = rng.exponential([wait, dwell], shape).reshape(count, -1).cumsum(axis=1)
    site, frame = np.nonzero([np.searchsorted(each, np.arange(frames)) % 2 for each in cycles])
    x, y = rng.normal([15 * (site % 8), 15 * (site // 8)], 0.2)
    return pd.DataFrame({"frame": frame, "x": x, "y": y})


def waits(seed):
    print("| wait, frames | found / true | held |")
    rng = np.random.default_rng(seed)
    for wait in 40, 150:
        results = [measure(sites(rng, wait), ["linking", "residence"]) for _ in range(REPEATS)]
        print(f"| {wait} | {summary(results, 'waiting_time_s', wait / 10)} |", flush=True)


def lapse(seed):
    """A residence time of 20 s at three frame intervals; dyes last 80 frames in each."""
    rng, intervals, results = np.random.default_rng(seed), (0.2, 1, 4), []
    for _ in range(REPEATS):
        movies = (
            analyse(landings(rng, 20 / t), ["linking", "residence"], frame_time=t)
            for t in intervals
        )
        results.append(fit_time_lapse([each.tables["visits"] for each in movies], intervals).values)
    errors = np.array([each["residence_time_s"] for each in results], float) / 20 - 1
    print(f"found / true, held: {summary(results, 'residence_time_s', 20)}")
    print(f"within 12 %: {np.sum(abs(errors) <= 0.12)} of {REPEATS}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (links, runs, movies, coverage, waits, lapse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seed", type=int, default=9002)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.seed)
