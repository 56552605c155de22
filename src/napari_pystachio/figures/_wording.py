"""Numbers, tables and columns in the words of a reader. Files keep the stored names."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..core.base import Estimate, Note

UNKNOWN = "not measurable"

_LOOK_UP = "The manual's page of warnings (docs/warnings.md) explains each code in brackets."

_TINY = 1e-4  # below it, a number is written with an exponent
_ROUNDS_TO_100 = 99.95


def number(value: float | None) -> str:
    """Three significant figures, or the whole number where it is larger."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= _ROUNDS_TO_100 else f"{value:.3g}"


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{100 * share:.3g} %"


def where_to_look(notes: Iterable[Note]) -> list[str]:
    """A closing line, if any note shows a code."""
    return [_LOOK_UP] if any(note.with_code != note.text for note in notes) else []


def measured(estimate: Estimate | None, unit: str) -> str:
    """A result with its unit and, where it has one, its 95 % interval."""
    if estimate is None:
        return UNKNOWN
    low, high = estimate.interval or (0, 0)
    if high <= low:
        return f"{number(estimate.value)} {unit}".rstrip()
    decimals = max(1 - math.floor(math.log10(high - low)), 0)  # two figures of the interval's width
    # Such as the D of molecules at rest, whose row of zeros nobody could count.
    form = "z.2g" if max(abs(low), abs(high)) < _TINY else f"z,.{decimals}f"
    value, least, most = (format(each, form) for each in (estimate.value, low, high))
    return f"{value} {unit}".rstrip() + f" (95 %: {least} to {most})"


def scaled(estimate: Estimate, factor: float) -> Estimate | None:
    """An estimate in another unit."""
    interval = estimate.interval and [factor * end for end in estimate.interval]
    return Estimate.of(factor * estimate.value, interval)


def whole_number(estimate: Estimate) -> str:
    """A count, with its 95 % interval if that allows another."""
    low, high = estimate.interval or (0, 0)
    return f"{estimate.value:g}" + f" (95 %: {low:g} to {high:g})" * (high > low)


def nth(values: Sequence[Any], intervals: Sequence[Any] | None, index: int) -> Estimate | None:
    """One of a list of numbers, with its interval from a list beside it."""
    return Estimate.of(values[index], intervals[index] if intervals else None)


def rate_rows(
    label: str, name: str, rates: Sequence[Sequence[float]] | None, intervals: Sequence[Any] | None
) -> Iterator[tuple[str, str, str]]:
    """Of a matrix per second, from the row's state to the column's."""
    for i, j in itertools.permutations(range(len(rates or ())), 2):
        if rates and (rate := nth(rates[i], intervals and intervals[i], j)):
            yield f"{label} {i + 1} → {j + 1}", measured(rate, "/s"), name


def sentence_case(text: str) -> str:
    """Unlike `str.capitalize`, it leaves FRET and a lone γ as they are."""
    return text if len(text) < 2 else text[0].upper() + text[1:]


_TABLES = {
    "spots": "Spots",
    "stoichiometry_data": "Molecules in each focus",
    "stoichiometry_left_out": "Foci left out of the count",
    "traces": "Intensity traces",
    "intensity_levels": "Levels between bleaching steps",
    "isingle_kde": "Density of spot intensities",
    "copy_numbers": "Molecules in each cell",
    "cell_pixels": "Pixels of the cells",
    "fitted_cell_pixels": "Pixels of the fitted cells",
    "diff_coeff_data": "Diffusion of each trajectory",
    "msd": "MSD of each trajectory",
    "ensemble_msd": "MSD of all trajectories",
    "cell_diffusion": "Diffusion in each cell",
    "state_path": "State of each spot",
    "colocalized_trajectories": "Colocalized pairs",
    "fret": "FRET of each molecule",
    "counts_overruled": "Counts before review",
    "matches": "Hits, misses and false spots",
}
_COLUMNS = {
    "x": "x (px)",
    "y": "y (px)",
    "widthx": "Width in x (px)",
    "widthy": "Width in y (px)",
    "precision_x": "Precision in x (nm)",
    "precision_y": "Precision in y (nm)",
    "precision_z": "Precision in z (nm)",
    "x_corrected": "x, drift corrected (px)",
    "y_corrected": "y, drift corrected (px)",
    "bg_intensity": "Background (counts per pixel)",
    "background": "Background (counts per pixel)",
    "SNR": "Signal to noise",
    "converged": "Fit converged",
    "significance": "Significance (σ)",
    "stoichiometry": "Molecules",
    "stoichiometry_error": "Molecules, standard error",
    "late_stoichiometry": "Molecules, corrected for bleaching",
    "late_stoichiometry_error": "Corrected molecules, standard error",
    "stoichiometry_left": "Molecules, left",
    "stoichiometry_right": "Molecules, right",
    "illumination": "Illumination (relative)",
    "brightness": "Brightness (fluorophores)",
    "doubt": "Doubt (0 to 1)",
    "filtered": "Filtered (counts)",
    "steps": "Fitted steps (counts)",
    "Copy number": "Copy number (molecules)",
    "copy_number_error": "Copy number, standard error",
    "diffusion coefficient": "D (µm²/s)",
    "D_covariance": "D by covariance (µm²/s)",
    "D_covariance_error": "D by covariance, standard error (µm²/s)",
    "D_msd": "D by MSD (µm²/s)",
    "length": "Length (spots)",
    "lag": "Lag (frames)",
    "Left_traj": "Left trajectory",
    "Right_traj": "Right trajectory",
    "donor_traj": "Donor trajectory",
    "acceptor_traj": "Acceptor trajectory",
    "acceptor_direct": "Acceptor under its own laser (counts)",
    "efficiency": "FRET efficiency",
}
_IN_COUNTS = ("intensity", "noise", "donor", "acceptor", "offset")
_UNITS = {"um_s": "µm/s", "um2": "µm²", "um": "µm", "nm": "nm", "px": "px", "s": "s"}
_CAPITALS = {"fret": "FRET", "msd": "MSD", "alex": "ALEX", "rmse": "RMSE", "psf": "PSF"}


def table_title(name: str) -> str:
    return _TABLES.get(name) or _in_words(name)


def column_title(name: str) -> str:
    if name in _COLUMNS:
        return _COLUMNS[name]
    for ending, unit in _UNITS.items():
        if name.endswith(f"_{ending}"):
            return f"{_in_words(name.removesuffix(f'_{ending}'))} ({unit})"
    return _in_words(name) + (" (counts)" if name.endswith(_IN_COUNTS) else "")


def _in_words(name: str) -> str:
    words = [_CAPITALS.get(word, word) for word in name.removeprefix("n_").split("_")]
    return sentence_case(" ".join(words))
