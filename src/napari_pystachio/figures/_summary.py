"""An analysis in a few lines, for the terminal, the dock and the report."""

from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import Any

from ..core._analysis import WHOLE, Analysis
from ._wording import measured, number, percent

Row = tuple[str, str]

_ORIGINS = {"given": "given", "metadata": "from the file", "default": "default"}
_ISINGLE_ORIGINS = {"given": ", given", "default": ", default", "assumed single": ", if monomers"}


def summarise(analysis: Analysis) -> list[Row]:
    """(label, text) for the calibration and the headline numbers that the analysis has."""
    units = analysis.calibration
    rows = [
        ("Pixel size", f"{units.pixel_size:.4g} µm ({_ORIGINS[units.pixel_size_origin]})"),
        ("Frame time", f"{units.frame_time:.4g} s ({_ORIGINS[units.frame_time_origin]})"),
    ]
    for channel in dict.fromkeys([*analysis.channels, WHOLE]):
        values = analysis.channel(channel).values
        for part in _tracking, _counting, _motion, _two_colours, _scores:
            rows += [
                (f"{channel}: {label}" if channel else label, text) for label, text in part(values)
            ]
    return rows


def summary_html(analysis: Analysis, reword: Callable[[str], str] = str) -> str:
    """The warnings, the numbers and the other notes, in the HTML that Qt can show too."""
    warnings = [
        f'<p class="warning"><b>⚠</b> {escape(reword(text))}</p>' for text in analysis.warnings
    ]
    rows = [
        f"<tr><td>{escape(label)}&nbsp;&nbsp;</td><td>{escape(text)}</td></tr>"
        for label, text in summarise(analysis)
    ]
    notes = [f"<p>{escape(reword(note.text))}</p>" for note in analysis.notes if not note.warning]
    return "".join([*warnings, "<table>", *rows, "</table>", *notes])


def _tracking(values: Mapping[str, Any]) -> Iterator[Row]:
    if "n_movies" in values:
        yield "Movies", f"{values['n_movies']:,}, of which {values['n_failed']:,} failed"
    if values.get("laser_on_frame") is not None:
        yield "First lit frame", str(values["laser_on_frame"])
    if "n_spots" in values:
        yield "Spots", f"{values['n_spots']:,}"
    if values.get("psf_width_px"):
        yield "PSF width", f"{number(values['psf_width_px'])} px"
    if values.get("noise") is not None:
        yield (
            "Background",
            f"{number(values['background'])} counts, noise {number(values['noise'])}",
        )
    if "n_trajectories" in values:
        radius = values.get("max_displacement_px")
        steps = f", linked within {number(radius)} px" if radius else ""
        yield "Trajectories", f"{values['n_trajectories']:,}{steps}"


def _counting(values: Mapping[str, Any]) -> Iterator[Row]:
    if "isingle" in values:
        origin = _ISINGLE_ORIGINS.get(values.get("isingle_origin", ""), "")
        yield "Isingle", measured(values, "isingle", "counts") + origin
    if values.get("n_foci_counted"):
        mean, median = number(values["mean_stoichiometry"]), number(values["median_stoichiometry"])
        yield "Stoichiometry", f"mean {mean}, median {median}, n = {values['n_foci_counted']:,}"
    if values.get("bleaching_time_s"):
        yield "Bleaching time", measured(values, "bleaching_time_s", "s")
    if "n_cells" in values:
        yield "Cells", f"{values['n_cells']:,}"
    if "copy_number_mean" in values:
        yield "Copies per cell", measured(values, "copy_number_mean", "")


def _motion(values: Mapping[str, Any]) -> Iterator[Row]:
    if "diffusion_coefficient" in values:
        yield "Diffusion", measured(values, "diffusion_coefficient", "µm²/s")
    if (values.get("n_states") or 0) > 1:
        states = zip(values["state_shares"], values["state_diffusion_coefficients"], strict=True)
        yield "States", ", ".join(f"{percent(share)} at {number(speed)}" for share, speed in states)
    if values.get("confined"):
        radius = values["confinement_radius_um"]
        yield "Confined", f"within {number(radius)} µm" if radius else "yes"
    if values.get("diffusion_coefficient") is not None:
        yield "Localization error", measured(values, "localization_error_nm", "nm")


def _two_colours(values: Mapping[str, Any]) -> Iterator[Row]:
    if "registration" in values:
        found = values["registration"]
        yield (
            "Registration",
            f"{found['model']}, to {number(found['residual_px'])} px" if found else "none",
        )
    if "n_pairs" in values:
        yield "Pairs", f"{values['n_pairs']:,}; {values['n_pairs_by_chance']:.1f} by chance"
        for side in "left", "right":
            found, chance = values[f"colocalized_share_{side}"], values[f"chance_share_{side}"]
            yield f"Colocalized, {side}", f"{percent(found)}; {percent(chance)} by chance"
    if values.get("n_fret_molecules"):
        median = number(values["median_fret_efficiency"])
        yield "FRET efficiency", f"median {median}, in {values['n_fret_molecules']:,} molecules"


def _scores(values: Mapping[str, Any]) -> Iterator[Row]:
    if "jaccard" in values:
        yield "Recall, precision", f"{percent(values['recall'])}, {percent(values['precision'])}"
        yield "Jaccard, RMSE", f"{number(values['jaccard'])}, {number(values['rmse_px'])} px"
    if values.get("alpha") is not None:
        measures = ("alpha", "beta", "jsc", "jsc_theta")
        yield "α, β, JSC, JSCθ", ", ".join(number(values[name]) for name in measures)
