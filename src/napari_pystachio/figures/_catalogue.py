"""Which figures there are, and which step each belongs to."""

from collections.abc import Collection

from ..core._result import Result
from . import _cells, _colocalization, _conditions, _diffusion, _linking, _scoring, _stoichiometry
from ._plot import Plot

_PLOTS = {
    "stoichiometry": _stoichiometry.PLOTS,
    "cells": _cells.PLOTS,
    "diffusion": _diffusion.PLOTS,
    "linking": _linking.PLOTS,
    "scoring": _scoring.PLOTS,
    "colocalization": _colocalization.PLOTS,
    "pooling": (*_conditions.PLOTS, *_stoichiometry.PLOTS),
}


def plots_for(result: Result, steps: Collection[str]) -> list[Plot]:
    """The figures of `steps` that `result` has the data for."""
    return [
        plot
        for step, plots in _PLOTS.items()
        if step in steps
        for plot in plots
        if plot.available(result)
    ]
