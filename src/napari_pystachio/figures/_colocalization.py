"""Figures and summary of channel registration and colocalized pairs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core.multicolour import Pairs
from ..core.settings import Settings
from ._plot import Plot, Row, Section, draw_histogram, edges_from_zero
from ._residence import draw_survival
from ._wording import UNKNOWN, measured, number, percent, scaled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARROW_LENGTH = 0.03  # of the field, for the median offset
_DOT_AREAS = 12, 400  # points², of one pair and at most
_BINS = 20


def _shares(result: Pairs) -> pd.DataFrame:
    both = result.colocalized_share_left, result.colocalized_share_right
    found = [share.value if share else None for share in both]
    chance = result.chance_share_left, result.chance_share_right
    shares = pd.DataFrame({"found": found, "by chance": chance}, dtype=float)
    return shares.assign(channel=["left", "right"])


def _draw_shares(figure: "Figure", result: Pairs) -> None:
    axes = figure.add_subplot(ylabel="Colocalized trajectories (%)")
    table = _shares(result)
    for shift, label, colour in (-0.2, "found", "C0"), (0.2, "by chance", "C5"):
        shares = 100 * table[label].fillna(0)
        axes.bar_label(
            axes.bar([shift, 1 + shift], shares, 0.38, label=label.capitalize(), color=colour),
            fmt="%.1f",
        )
    for place, share in enumerate((result.colocalized_share_left, result.colocalized_share_right)):
        if share and share.interval:
            low, high = 100 * np.array(share.interval)
            axes.vlines(place - 0.35, low, high, color="C1", label="" if place else "95 %")
    axes.set_xticks([0, 1], ["Left channel", "Right channel"])
    axes.margins(y=0.3)
    axes.legend(ncols=3, columnspacing=1, handlelength=1, loc="upper center")


def _draw_residuals(figure: "Figure", result: Pairs) -> None:
    places: pd.DataFrame = result.registration_residuals
    axes = figure.add_subplot(xlabel="x (px)", ylabel="y (px)", aspect="equal")
    x, y, *offsets = places[["x", "y", "offset_x", "offset_y"]].to_numpy(float).T
    median, field = np.median(np.hypot(*offsets)), max(np.ptp(x), np.ptp(y))
    zoom = max(float(f"{_ARROW_LENGTH * field / (median or np.inf):.1g}"), 1)
    axes.quiver(
        x,
        y,
        *offsets,
        color="C0",
        angles="xy",
        scale_units="xy",
        scale=1 / zoom,
        units="dots",
        width=1.5,
    )
    axes.invert_yaxis()
    axes.set_title(f"Median {median:.2f} px; arrows × {zoom:g}")


def _draw_dwell(figure: "Figure", result: Pairs) -> None:
    dwell = result.colocalized_trajectories["dwell_s"]
    axes = figure.add_subplot(xlabel="Time together (s)", ylabel="Pairs")
    draw_histogram(axes, dwell, edges_from_zero(dwell, _BINS))


def _draw_survival(figure: "Figure", result: Pairs) -> None:
    draw_survival(figure, result.pair_survival, "Time since meeting (s)")


def _draw_stoichiometries(figure: "Figure", result: Pairs) -> None:
    pairs = result.colocalized_trajectories
    axes = figure.add_subplot(
        xlabel="Left stoichiometry (molecules)", ylabel="Right stoichiometry (molecules)"
    )
    # Counts are often whole, and a hundred pairs in one place would look like one.
    alike = pairs[["stoichiometry_left", "stoichiometry_right"]].round(1).value_counts()
    (left, right), (one, most) = alike.index.to_frame().to_numpy(float).T, _DOT_AREAS
    axes.scatter(left, right, alike * min(one, most / max(alike, default=1)), alpha=0.6)
    axes.set_title(f"{alike.sum():,} pairs; larger dots hold more")
    axes.update_datalim([(0, 0)])
    axes.locator_params(integer=True)


def _rows(pairs: Pairs) -> Iterator[Row]:
    found = pairs.transform
    yield (
        "Registration",
        f"{found.model}; residual {number(found.residual)} px" if found else "none",
    )
    yield "Pairs", f"{pairs.n_pairs:,}; {pairs.n_pairs_by_chance:.1f} by chance"
    for side, share, chance in (
        ("left", pairs.colocalized_share_left, pairs.chance_share_left),
        ("right", pairs.colocalized_share_right, pairs.chance_share_right),
    ):
        yield (
            f"Colocalized, {side}",
            f"{measured(scaled(share, 100), '%')}; {percent(chance)} by chance"
            if share
            else UNKNOWN,
            f"colocalized_share_{side}",
        )
    if pairs.pair_survival is not None:
        bound = "at least " if pairs.pair_dwell_is_lower_bound else ""
        yield "Dwell time of pairs", f"{bound}{measured(pairs.pair_dwell_time_s, 's')}"


def _methods(pairs: Pairs, settings: Settings) -> Iterator[str]:
    found, own = pairs.transform, settings.colocalization
    how = f"registered ({found.model} transform)" if found else "not registered"
    yield f"The channels were {how}."
    yield (
        f"Trajectories were colocalized where their overlap integral exceeded "
        f"{own.colocalize_overlap:g} for at least {own.colocalize_n_frames} frames."
    )


def _pairs(result: Pairs) -> pd.DataFrame:
    return result.colocalized_trajectories


PLOTS = (
    Plot("colocalization", "Colocalized shares", _draw_shares, _shares),
    Plot(
        "registration",
        "Registration residuals",
        _draw_residuals,
        lambda r: r.registration_residuals,
    ),
    Plot("dwell_times", "Dwell times", _draw_dwell, _pairs, x="dwell_s"),
    Plot("pair_survival", "Survival of pairs", _draw_survival, lambda r: r.pair_survival),
    Plot(
        "pair_stoichiometries",
        "Stoichiometries of pairs",
        _draw_stoichiometries,
        _pairs,
        "stoichiometry_left",
        x="stoichiometry_left",
        y="stoichiometry_right",
    ),
)
SECTIONS = (Section(Pairs, _rows, _methods, PLOTS),)
