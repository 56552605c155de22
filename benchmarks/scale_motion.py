"""CPU time and memory of the steps that follow linking, at the usual size and at ten times it.

    python benchmarks/scale_motion.py [CASE ...]

Memory is the peak beyond the table. `largest`, of 10 million rows, runs only when it is named.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import scipy
from motion import UNITS, landings, motors, sites

from napari_pystachio import core
from napari_pystachio.core.imaging._source import Source
from napari_pystachio.core.multicolour._colocalization import colocalize
from napari_pystachio.core.multicolour._pairing import ChannelTracks
from napari_pystachio.core.multicolour._registration import register_spots
from napari_pystachio.core.workflow._inputs import Inputs
from napari_pystachio.core.workflow._running import run_steps
from napari_pystachio.core.workflow._table_inputs import from_table

MOTION = ["diffusion", "transport", "residence"]
SETTINGS = core.Settings(**UNITS)


def switches(rng, count, frames):
    return (rng.random((count, frames)) < 0.03).cumsum(axis=1) % 2


def walkers(rng, count, frames, steps):
    """At one density, in two states with these steps in px, and with errors of 0.2 px."""
    trajectory, frame = np.indices((count, frames)).reshape(2, -1)
    table = pd.DataFrame({"trajectory": trajectory, "frame": frame})
    step = np.take(steps, switches(rng, count, frames))
    for axis in "xy":
        path = rng.uniform(0, 29 * count**0.5, (count, 1)) + rng.normal(0, step).cumsum(axis=1)
        table[axis] = rng.normal(path, 0.2).ravel()
    return table.assign(widthx=1.3, widthy=1.3, precision_x=20.0, precision_y=20.0)


def steps_on(table, names, **keys):
    settings = SETTINGS.replace(**keys)
    start = from_table(core.Analysis(settings), "", table)
    return len(table), lambda: run_steps(names, Inputs(), settings, core.Progress(), start)


def still(rng, more, longer):
    return steps_on(walkers(rng, 250 * more, 200 * longer, (0, 0)), MOTION)


def one_state(rng, more, longer):
    return steps_on(walkers(rng, 300 * more, 50 * longer, (1, 1)), MOTION)


def two_states(rng, more, longer):
    return steps_on(walkers(rng, 300 * more, 50 * longer, (0.1, 2)), MOTION)


def confined(rng, more, longer):
    """Each is drawn back to its own place, and relaxes in three frames."""
    table = walkers(rng, 300 * more, 50 * longer, (0, 0))
    for axis in "xy":
        kicks = rng.normal(0, 1.5, (300 * more, 50 * longer))
        table[axis] += scipy.signal.lfilter([1], [1, -np.exp(-1 / 3)], kicks).ravel()
    return steps_on(table, MOTION)


def segments(rng, more, longer):
    table = walkers(rng, 50 * more, 200 * longer, (0.1, 2))
    return steps_on(table, ["diffusion"], segment=True, diffusion_states=1)


def residence(rng, more, longer):
    spots = landings(rng, [20], 1000 * more * longer, 400 * longer, 192 * more**0.5)
    return steps_on(core.link(spots, SETTINGS), ["residence"])


def waiting(rng, more, longer):
    spots = sites(rng, 40, count=64 * more, frames=800 * longer)
    return steps_on(core.link(spots, SETTINGS), ["residence"])


def transport(rng, more, longer):
    return steps_on(motors(rng, 2, count=150 * more, frames=200 * longer), ["transport"])


def fret(rng, more, longer):
    shape = 100 * more, 400 * longer
    efficiency = 0.3 + 0.4 * switches(rng, *shape).ravel()
    columns = dict(zip(("trajectory", "frame"), np.indices(shape).reshape(2, -1), strict=True))
    for name, light in ("Idd", 1 - efficiency), ("Ida", efficiency), ("Iaa", 1):
        columns[name] = rng.normal(1000 * light, 80, len(efficiency))
    inputs = Inputs(traces=pd.DataFrame(columns))
    return len(efficiency), lambda: run_steps([], inputs, SETTINGS, core.Progress())


def two_colours(rng, more, longer):
    left = walkers(rng, 60 * more, 100 * longer, (0.3, 0.3))
    return left, left.assign(**(left[["x", "y"]] + rng.normal([3, -2], 0.2, (len(left), 2))))


def colocalization(rng, more, longer):
    sides = [ChannelTracks(Source(), table) for table in two_colours(rng, more, longer)]
    return len(sides[0].tracks), lambda: colocalize(*sides, SETTINGS.colocalization)


def registration(rng, more, longer):
    tables = two_colours(rng, more, longer)
    return len(tables[0]), lambda: register_spots(*tables, SETTINGS.colocalization)


def cost(case, more, longer):
    rows, run = case(np.random.default_rng(0), more, longer)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    run()
    return f"{rows:,} rows: {time.process_time() - start:.2f} s, {peak / 1e6:.0f} MB"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| | usual | 10 × the molecules | 10 × as long |")
    cases = still, one_state, two_states, confined, segments, residence, waiting, transport, fret
    for case in *cases, colocalization, registration:
        if case.__name__ in sys.argv or not sys.argv[1:]:
            case(np.random.default_rng(0), 1, 1)[1]()  # loads the kernels
            costs = (cost(case, *size) for size in ((1, 1), (10, 1), (1, 10)))
            print(f"| {case.__name__} | {' | '.join(costs)} |", flush=True)
    if "largest" in sys.argv:
        print(f"| 5,000 still molecules in 2,000 frames | {cost(still, 20, 10)} |")
