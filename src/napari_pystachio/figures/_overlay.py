"""The first lit frame, with its spots, the cells and the trajectories."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core._mask_table import mask_of
from ..core._result import Result
from ..core._source import Source
from ._plot import Plot

_MOST_POINTS = 50_000
_MOST_PIXELS_A_SIDE = 1024


def overlay_plot(source: Source) -> Plot:
    """The one figure that needs the movie; with none, it shows the trajectories alone."""
    return Plot(
        "overlay",
        "Spots and trajectories",
        lambda result: "trajectories" in result.tables or "spots" in result.tables,
        partial(_draw, source),
    )


def _draw(source: Source, figure: Figure, result: Result) -> None:
    axes = figure.add_subplot(xlabel="x (px)", ylabel="y (px)", aspect="equal")
    _draw_trajectories(axes, result)
    if source.movie is None:
        axes.invert_yaxis()
        return
    frame = max(result.values.get("laser_on_frame") or 0, source.frames.start)
    height, width = source.movie.shape[1:]
    stride = -(-max(height, width) // _MOST_PIXELS_A_SIDE)
    image = source.movie[frame][::stride, ::stride].astype(float)
    low, high = np.percentile(image, [1, 99.9])
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    axes.imshow(image, cmap="gray", vmin=low, vmax=high, extent=extent)
    if (mask := mask_of(result)) is not None:
        edges = (np.diff(mask, axis=0, prepend=0) != 0) | (np.diff(mask, axis=1, prepend=0) != 0)
        outline = np.zeros((*mask.shape, 4), np.uint8)
        outline[edges] = (80, 200, 255, 130)
        axes.imshow(outline[::stride, ::stride], extent=extent)
    spots = result.tables.get("spots", result.tables.get("trajectories"))
    assert spots is not None
    spots = spots[spots["frame"] == frame].head(_MOST_POINTS)
    ring = np.clip(8 * 200 / max(height, width), 3, 12)
    axes.plot(spots["x"], spots["y"], "o", mfc="none", mec="#ffd23f", mew=0.5, ms=ring)
    axes.set(xlim=extent[:2], ylim=extent[2:], title=f"Frame {frame}; rings mark its spots")


def _draw_trajectories(axes: Axes, result: Result) -> None:
    if "trajectories" not in result.tables:
        axes.plot(*result.tables["spots"].head(_MOST_POINTS)[["x", "y"]].to_numpy().T, ",")
        return
    tracks = result.tables["trajectories"].head(_MOST_POINTS)
    for colour in range(5):
        part = tracks[tracks["trajectory"] % 5 == colour]
        breaks = np.flatnonzero(np.diff(part["trajectory"])) + 1
        path = np.insert(part[["x", "y"]].to_numpy(float), breaks, np.nan, axis=0)
        axes.plot(*path.T, color=f"C{colour}", linewidth=0.6)
