"""Figures of a comparison with the truth."""

import numpy as np
from matplotlib.figure import Figure

from ..core._result import Result
from ._plot import Plot

_MOST_POINTS = 500


def _draw_scores(figure: Figure, result: Result) -> None:
    axes = figure.subplots()
    scores = result.tables["scores"]
    runs = scores.groupby(np.arange(len(scores)) // (len(scores) // _MOST_POINTS + 1)).mean()
    for name in ("Recall", "Precision", "Jaccard"):
        total = result.values.get(name.lower())
        label = name if total is None else f"{name} {total:.3f}"
        axes.plot(runs["frame"], runs[name.lower()], ".-", markersize=2, lw=0.8, label=label)
    axes.set(xlabel="Frame", ylabel="Score", ylim=(-0.03, 1.03))
    axes.legend(loc="best")


def _draw_errors(figure: Figure, result: Result) -> None:
    axes = figure.subplots()
    errors = result.tables["matches"]["error_px"].dropna().to_numpy(float)
    axes.hist(errors, bins=40, range=(0, max(errors.max(initial=0), 0.01)))
    if (rmse := result.values.get("rmse_px")) is not None:
        axes.axvline(rmse, color="C1", label=f"RMSE {rmse:.3f} px")
        axes.legend()
    axes.set(xlabel="Distance from the true position (px)", ylabel="Hits")


PLOTS: tuple[Plot, ...] = (
    Plot("scores", "Scores by frame", lambda result: "scores" in result.tables, _draw_scores),
    Plot(
        "position_errors",
        "Position errors",
        lambda result: bool(result.values.get("n_hits")),
        _draw_errors,
    ),
)
