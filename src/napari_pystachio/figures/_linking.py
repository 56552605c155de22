"""The lengths of the steps against the linking radius, and the drift."""

import numpy as np
from matplotlib.figure import Figure

from ..core._result import Result
from ._plot import Plot


def _draw_steps(figure: Figure, result: Result) -> None:
    moves = result.tables["trajectories"][["trajectory", "frame", "x", "y"]].diff()
    moves = moves[(moves["trajectory"] == 0) & (moves["frame"] == 1)]
    radius = result.values["max_displacement_px"]
    axes = figure.add_subplot(xlabel="Step between frames (px)", ylabel="Steps")
    counts, edges = np.histogram(np.hypot(moves["x"], moves["y"]), 40, (0, radius))
    axes.stairs(counts, edges, fill=True, alpha=0.7)
    axes.axvline(radius, color="C1", linestyle="--", label="linking radius")
    axes.legend(loc="upper center")


def _draw_drift(figure: Figure, result: Result) -> None:
    drift = result.tables["drift"]
    axes = figure.add_subplot(xlabel="Frame", ylabel="Drift (px)")
    for axis in "x", "y":
        axes.plot(drift["frame"], drift[axis], label=axis)
    axes.legend()


PLOTS = (
    Plot(
        "step_lengths",
        "Step lengths",
        lambda result: bool(
            result.values.get("max_displacement_px") and result.values["n_trajectories"]
        ),
        _draw_steps,
    ),
    Plot("drift", "Drift", lambda result: len(result.tables.get("drift", ())) > 0, _draw_drift),
)
