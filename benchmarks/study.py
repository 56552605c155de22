"""The statistics, answers and costs of studies: python benchmarks/study.py [PART ...]"""

import resource
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

from napari_pystachio import core
from napari_pystachio.core import workflow
from napari_pystachio.core.workflow import _batch

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from study_data import compared, null_study, run_study, tracks, visits, write_table  # noqa: E402

SHOWN = ["value", "low", "high", "n_replicates", "n_molecules", "basis", "flags"]
TRACKING = {"experiment": "tracking", "pixel_size": 0.1, "frame_time": 0.01}


def statistics(_):
    """200 studies with no effect for each design: three days of three cells."""
    designs = {
        "paired": ({"paired": True}, 1),
        "unpaired": ({"paired": False}, 1),
        "paired, 20 to 500 molecules a cell": ({"paired": True, "sizes": (20, 500)}, 1),
        "the same, by the jackknife": ({"paired": True, "sizes": (20, 500)}, 10**6),
        "unpaired, days scatter 40 %": ({"paired": False, "day_sd": 0.4}, 1),
        "paired, four conditions": ({"paired": True, "conditions": "abcd"}, 1),
    }
    for seed, (name, (design, min_rows)) in enumerate(designs.items(), 100):
        rng = np.random.default_rng(seed)
        studies = [compared(null_study(rng, **design), min_rows=min_rows) for _ in range(200)]
        false = np.mean([(study.comparisons["p"] < 0.05).any() for study in studies])
        values = pd.concat(study.conditions for study in studies).eval("low < 1 < high")
        differences = pd.concat(study.comparisons for study in studies).eval("low < 0 < high")
        print(
            f"{name}: p < 0.05 in {false:.1%}; intervals hold {values.mean():.1%} of the values "
            f"and {differences.mean():.1%} of the differences"
        )


def from_tracks(folder):
    """Four studies with no effect, from tables of tracks: half of the molecules are bound."""
    for seed in range(100, 104):
        rng, own, rows = np.random.default_rng(seed), folder / str(seed), []
        for condition, day in np.ndindex(2, 3):
            for cell, bound in enumerate(rng.normal(0.5, 0.06) + rng.normal(0, 0.04, 3)):
                file = write_table(
                    own / f"{condition}{day}{cell}.csv", tracks(rng, bound, count=40)
                )
                rows.append((file.name, "ab"[condition], f"{condition}{day}"))
        sheet = pd.DataFrame(rows, columns=["file", "condition", "replicate"])
        found = run_study(write_table(own / "sheet.csv", sheet), **TRACKING, checks=False)
        ends = found[0].loc["bound_fraction", ["low", "high"]].round(2).to_numpy().tolist()
        print(ends, f"p = {found[1].loc['bound_fraction', 'p'].item():.2f}", flush=True)


def subunits(folder):
    """Six movies of 25 complexes for each condition, with 80 % of the subunits labelled."""
    keys = {"preset": "subunit counting", "num_spots": 25, "frame_size": 96, "num_frames": 200}
    for size, field in ((size, field) for size in (2, 4) for field in range(6)):
        sizes = {"min_spot_molecules": size, "max_spot_molecules": size}
        made = core.simulate(core.Settings(**keys, **sizes, seed=10 * size + field))
        (folder / str(size)).mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"{size}/{field}.tif", made.movie)
    conditions, *_ = run_study(folder, experiment="subunits", pixel_size=0.12, frame_time=0.1)
    print(conditions[SHOWN].to_string())


def time_lapse(folder):
    """Tracks at 0.1, 0.5 and 2 s: visits of 4 s, and a tenth of the dyes bleach in each frame."""
    intervals = [0.1, 0.5, 2.0]
    for seed in range(100, 108):
        rng, own = np.random.default_rng(seed), folder / str(seed)
        files = [write_table(own / f"{t}.csv", visits(rng, t, count=1500)).name for t in intervals]
        sheet = pd.DataFrame({"file": files, "replicate": "one", "frame_time": intervals})
        sheet = write_table(own / "sheet.csv", sheet)
        conditions, *_ = run_study(sheet, experiment="binding", pixel_size=0.1)
        print(conditions.loc["residence_time_s", SHOWN].to_string(header=False, index_names=False))


def ctcf(folder):
    """Spot-On gives 0.68, 0.54, 0.51, 0.69 and 0.58 for the cells of rep1."""
    data = ROOT.parent / "shared/data/ctcf"
    keys = {"experiment": "tracking", "focal_depth": 0.7, "output_dir": folder}
    conditions, _, outcome = run_study(data, **keys)
    print(conditions.loc["bound_fraction", SHOWN].to_string())
    print(workflow.movies_of(outcome)["value"].round(2).tolist())


def scale(folder):
    """Pooling 1,000 stored results of 2,000 trajectories each, in two conditions of five days."""
    write_table(folder / "one/a.csv", tracks(np.random.default_rng(0), 0.5, count=2000, length=6))
    run_study(folder / "one", **TRACKING)
    for k in range(1000):
        shutil.copytree(
            folder / "one", folder / str(k), copy_function=lambda a, b: Path(b).hardlink_to(a)
        )
    rows = [(f"{k}/a.csv", "ab"[k % 2], k % 5) for k in range(1000)]
    sheet = write_table(
        folder / "sheet.csv", pd.DataFrame(rows, columns=["file", "condition", "replicate"])
    )
    start = time.process_time()
    plan, progress = _batch.BatchPlan.of(sheet, core.Settings(**TRACKING)), core.Progress()
    stored = plan.stored()  # `run_batch` would analyse the copies anew
    _batch._pool(plan, stored, _batch._gather(plan, stored, progress), progress, lambda *_: {})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time() - start:.0f} s of CPU, and at most {peak:.2f} GB")


def resume(folder):
    """Adding one table to a study of 100."""
    rng, keys = np.random.default_rng(0), TRACKING | {"diffusion_states": 1, "checks": False}
    for new in range(100), [100]:
        for k in new:
            write_table(folder / f"{'ab'[k % 2]}/{k}.csv", tracks(rng, 0, count=5))
        statuses = run_study(folder, **keys)[2].statuses
        print(dict(Counter(status.kind for status in statuses.values())))


PARTS = statistics, from_tracks, subunits, time_lapse, ctcf, resume, scale

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{part.__name__}: {part.__doc__}", flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
