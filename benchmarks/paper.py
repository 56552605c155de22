"""Redo the simulated experiments of Shepherd et al. 2021: python benchmarks/paper.py

Prints a Markdown table of our results, by both methods, beside those that the paper states.
"""

import warnings
from functools import cache
from time import process_time

import numpy as np
import pandas as pd

from napari_pystachio import core

METHODS = ("classic", "auto")
UNITS = {"pixel_size": 0.12, "frame_time": 0.005}
CLUSTERS = {
    "frame_size": 256,
    "num_frames": 150,
    "num_spots": 100,
    "spot_spacing": 20,
    "diffusion_coeff": 0,
    "I_single": 14_000,
    "max_spot_molecules": 25,
    "p_bleach_per_frame": 0.03,
}


def simulated(seed=0, **keys):
    return core.simulate(core.Settings(seed=seed, **keys))


def analysed(made, method, **keys):
    return core.analyse(made.movie, core.Settings(method=method, **UNITS, **keys), mask=made.mask)


def with_truth(rows, truth):
    """Each row beside the nearest true spot of its frame, if one is within 2 px."""
    both = rows.reset_index().merge(truth, on="frame", suffixes=("", "_true"))
    both["error"] = np.hypot(both["x"] - both["x_true"], both["y"] - both["y_true"])
    return both[both["error"] < 2].sort_values("error").drop_duplicates("index")


def position_error(method):
    errors, true = [], 0
    for made in (simulated(seed, I_single=14_000) for seed in range(3)):
        spots = core.detect(made.movie, core.Settings(method=method, **UNITS))
        errors.extend(with_truth(spots, made.truth)["error"])
        true += len(made.truth)
    counts, edges = np.histogram(errors, np.arange(0, 2, 0.04))
    return f"{edges[counts.argmax()] + 0.02:.2f} px; {len(errors) / true:.0%} found"


@cache
def clusters(method):
    made = simulated(**CLUSTERS)
    return made.truth, analysed(made, method)


def isingle(method):
    value = clusters(method)[1].results["isingle"]
    return "not measurable" if value is None else f"{value:,.0f}"


def bleaching_steps(method):
    truth, analysis = clusters(method)
    foci = with_truth(analysis.tables["stoichiometry_data"], truth)
    traces = analysis.tables["traces"].merge(foci[["trajectory", "trajectory_true"]])
    light = truth[["trajectory", "frame", "spot_intensity"]]
    both = traces.merge(light.set_axis(["trajectory_true", "frame", "true"], axis=1))
    raw, filtered = (
        (both[name] - both["true"]).abs().median() for name in ("intensity", "filtered")
    )
    return f"{raw / 14_000:.3f} raw, {filtered / 14_000:.3f} filtered"


def stoichiometry(method):
    truth, analysis = clusters(method)
    foci = with_truth(analysis.tables["stoichiometry_data"].dropna(subset="stoichiometry"), truth)
    off = (foci["stoichiometry"].round() - foci["molecules"]).abs()
    return f"{(off == 0).sum()} exact, {(off <= 1).sum()} within 1"


@cache
def diffusing(method, coefficient):
    return [analysed(simulated(seed, diffusion_coeff=coefficient), method) for seed in range(10)]


def msd_slope(method):
    curves = pd.concat(run.tables["ensemble_msd"].head(4) for run in diffusing(method, 1))
    mean = curves["msd_um2"].groupby(level=0).mean()
    return f"{np.polyfit(UNITS['frame_time'] * np.arange(1, 5), mean, 1)[0] / 4:.2f}"


def coefficients(method, true):
    tables = (run.tables["diff_coeff_data"] for run in diffusing(method, true))
    return pd.concat(tables)["diffusion coefficient"].dropna()


def quartiles(method, true):
    return "{:.2f} to {:.2f}".format(*coefficients(method, true).quantile([0.25, 0.75]))


def scaling(method, key, sizes):
    """The CPU time to track the smallest and the largest movie, as the best of three runs."""
    settings, seconds = core.Settings(method=method, num_procs=1, **UNITS), []
    for size in sizes:
        movie, runs = simulated(**{"frame_size": 256} | {key: size}).movie, []
        for _ in range(3):
            start = process_time()
            core.link(core.detect(movie, settings), settings)
            runs.append(process_time() - start)
        seconds.append(min(runs))
    return ", ".join(f"{value:.2f}" for value in seconds) + " s"


def copy_number(method):
    rod = {"cell_shape": "rod", "num_cells": 1, "num_spots": 100, "frame_size": 64, "num_frames": 3}
    runs = (
        analysed(simulated(seed, **rod), method, copy_number=True, I_single=10_000)
        for seed in range(10)
    )
    copies = pd.concat(run.tables["copy_numbers"] for run in runs)["Copy number"]
    return f"{copies.mean():.1f} ± {copies.sem():.1f}"


def colocalization(method):
    right = claimed = found = 0
    for seed in range(5):
        keys = {"frame_size": (256, 128), "num_frames": 40, "diffusion_coeff": 0.05}
        made = simulated(seed, ALEX=True, spot_spacing=16, I_single=14_000, **keys)
        tables = analysed(made, method, ALEX=True, colocalize=True).tables
        pairs, true_ids = tables["colocalized_trajectories"], []
        for side, column in (("L", "Left_traj"), ("R", "Right_traj")):
            truth = made.truth[made.truth["channel"] == side]
            spots = with_truth(tables[f"{side}channel_trajectories"], truth)
            true_ids.append(
                pairs[column].map(spots.groupby("trajectory")["trajectory_true"].first())
            )
        correct = true_ids[0][true_ids[0] == true_ids[1]]
        right, claimed, found = (
            right + len(correct),
            claimed + len(pairs),
            found + correct.nunique(),
        )
    return f"{found} found, {claimed - right} false"


def experiments():
    """(figure, what is measured, what the paper states, how to measure it)."""
    yield "1c", "Commonest position error", "about 0.2 px", position_error
    yield "2a", "Isingle, true 14,000", "accurate", isingle
    yield "2b", "Median error of traces, in molecules", "clear steps", bleaching_steps
    yield "2c", "100 foci of 1 to 25 molecules", "right within error", stoichiometry
    yield "3b", "MSD slope / 4, true 1 µm²/s", "a line of slope 4D", msd_slope
    yield (
        "3c",
        "Mean D, true 1",
        "centred on the truth",
        lambda m: f"{coefficients(m, 1).mean():.2f}",
    )
    for true in (0.1, 1, 5):
        measure = f"Quartiles of D, true {true}"
        yield "3d", measure, "hold the truth", lambda m, true=true: quartiles(m, true)
    for figure, name, stated, key, sizes in [
        ("4a", "px a side", "quadratic", "frame_size", (128, 256, 512)),
        ("4b", "frames", "linear", "num_frames", (50, 100, 200)),
        ("4c", "foci", "linear", "num_spots", (10, 20, 40)),
    ]:
        measure = f"Time for {', '.join(map(str, sizes))} {name}"
        yield figure, measure, stated, lambda m, key=key, sizes=sizes: scaling(m, key, sizes)
    yield "5a", "Copies in a rod, true 100, ± SEM", "99 ± 0.2", copy_number
    yield "5b", "25 colocalized pairs", "all located foci linked", colocalization


def main():
    warnings.simplefilter("ignore", UserWarning)  # such as that three frames give no diffusion
    print(f"| figure | measure | paper | {' | '.join(METHODS)} |\n|---|---|---|---|---|")
    for *words, measure in experiments():
        print(f"| {' | '.join([*words, *map(measure, METHODS)])} |", flush=True)


if __name__ == "__main__":
    main()
