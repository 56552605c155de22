"""The survival curves and summary of residence and waiting times."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from ..core.dynamics import Residence, ResidenceOfTraces
from ..core.settings import Settings
from ._plot import Plot, Row, Section, label_decades
from ._wording import measured, number, percent, scaled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOLAR_PER_MICROMOLAR = 1e-6
_MAX_RASTER_ROWS = 300
_RASTER_HEIGHT_PT = 200.0
_MAX_BAR_PT = 5.0
_MODELS = {
    "exponential": "one exponential",
    "gamma": "a gamma distribution",
    "gamma and exponential": "a gamma distribution and an exponential",
}


def draw_survival(
    figure: "Figure", survival: pd.DataFrame, label: str, fit_label: str = "Fit, with bleaching"
) -> None:
    """Draw a survival curve and its fit on a log axis, where one exponential is a straight line."""
    axes = figure.add_subplot(xlabel=label, ylabel="Share lasting at least this long", yscale="log")
    label_decades(axes.yaxis)
    seen = survival[survival["survival"] > 0]
    axes.step(seen["time_s"], seen["survival"], where="mid", label="Seen")
    axes.plot(seen["time_s"], seen["fit"], "--", label=fit_label)
    axes.set_xlim(left=0)
    axes.set_ylim(seen["survival"].min() / 2, 1.2)
    axes.legend(loc="upper right")


def model_in_words(model: str | None) -> str:
    """The name of a distribution of dwell times, to follow "fitted with"."""
    return _MODELS.get(model or "exponential", model or "")


def coverage_in_words(limits: list[float], recorded: float | None, beyond: float | None) -> str:
    """The times that a recording resolves, and how much of a mean lies outside them."""
    return (
        f"{number(limits[0])} to {number(limits[1])} s; by the fit, {1 - (recorded or 0):.0%} of "
        f"the events are briefer, and {beyond or 0:.0%} of the mean lies beyond"
    )


def _draw(figure: "Figure", result: Residence) -> None:
    draw_survival(figure, result.survival, "Time since arrival (s)")


def _draw_waits(figure: "Figure", result: Residence) -> None:
    draw_survival(figure, result.waiting_survival, "Time since the last visit (s)", "Fit")


def _draw_rastergram(figure: "Figure", result: Residence) -> None:
    """A row for each site, in the order of first binding, with a bar for each visit."""
    assert result.visits is not None and result.sites is not None
    order = result.sites.sort_values("first_binding_s", na_position="first")
    order = pd.concat([order[order["n_visits"] > 0], order[order["n_visits"] == 0]])["site"]
    order = order.iloc[:: len(order) // _MAX_RASTER_ROWS + 1]
    rows = pd.Index(order).get_indexer(result.visits["site"])
    shown = result.visits[rows >= 0]
    axes = figure.add_subplot(
        xlabel="Frame", ylabel="Sites, by first binding", ylim=(len(order), -1)
    )
    width = min(_RASTER_HEIGHT_PT / len(order), _MAX_BAR_PT)
    axes.hlines(rows[rows >= 0], shown["first_frame"], shown["last_frame"] + 1, linewidth=width)


def _rows(result: Residence) -> Iterator[Row]:
    if result.n_visits is None:
        return
    bound = "at least " if result.residence_is_lower_bound else ""
    yield "Residence time", f"{bound}{measured(result.residence_time_s, 's')}", "residence_time_s"
    parts = list(zip(result.residence_times_s or (), result.residence_shares or (), strict=True))
    if len(parts) > 1:
        times = [(f"{number(t)} s" if t else "hidden by bleaching", share) for t, share in parts]
        yield "Components", "; ".join(f"{time} ({percent(share)})" for time, share in times)
    if (shape := max(result.residence_shapes or [1])) > 1:
        yield "Distribution", f"peaked, like {number(shape)} steps in sequence"
    yield "Visits", f"{result.n_visits:,}"
    if result.residence_range_s:
        yield "Observed mean", f"{number(result.observed_residence_time_s)} s, with no correction"
        shares = result.residence_recorded_share, result.residence_extrapolated_share
        yield "Times resolved", coverage_in_words(result.residence_range_s, *shares)
    yield from _binding_rows(result)


def _binding_rows(result: Residence) -> Iterator[Row]:
    if result.n_sites is None:
        return
    yield "Sites", f"{result.n_sites:,}"
    for label, name, unit in (
        ("Waiting time", "waiting_time_s", "s"),
        ("On-rate", "on_rate_per_molar_s", "/µM/s"),
        ("Time to first binding", "first_binding_time_s", "s"),
        ("Share of sites that bind", "active_site_share", ""),
        ("Arrivals at a control place", "nonspecific_rate_per_s", "/s"),
    ):
        if estimate := getattr(result, name):
            scale = _MOLAR_PER_MICROMOLAR if name == "on_rate_per_molar_s" else 1
            yield label, measured(scaled(estimate, scale), unit), name


def _methods(result: Residence, settings: Settings) -> Iterator[str]:
    if result.n_visits is None:
        return
    bleaching = settings.residence.bleaching_time
    model = result.residence_model or (
        "2 exponentials" if len(result.residence_shares or ()) > 1 else None
    )
    events = "Spots in one place"
    if isinstance(result, ResidenceOfTraces):
        events = "The frames in which a two-state hidden Markov model found a trace to be on"
    yield (
        f"{events} were joined into visits across up to {result.longest_blink_frames} dark frames, "
        f"and their durations were fitted with {model_in_words(model)} by maximum likelihood, "
        "allowing for visits too short to see and those cut off by the end of the recording."
    )
    yield (
        f"Bleaching at a rate of 1 / {bleaching:g} s was allowed for."
        if bleaching
        else "Bleaching was not corrected for, so the residence time is a lower bound."
    )
    if result.waiting_time_s:
        control = ", less the rate at control places" if result.nonspecific_rate_per_s else ""
        yield (
            f"The waiting time is the inverse of the rate of arrival at {result.n_sites} sites "
            f"while they were free and able to bind{control}."
        )


PLOTS = (
    Plot("survival", "Residence times", _draw, lambda r: r.survival),
    Plot("waiting_times", "Waiting times", _draw_waits, lambda r: r.waiting_survival),
    Plot("rastergram", "Visits to each site", _draw_rastergram, lambda r: r.sites),
)
SECTIONS = (Section(Residence, _rows, _methods, PLOTS),)
