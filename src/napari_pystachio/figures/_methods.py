"""A paragraph for a paper's methods, which says only what this analysis did."""

from collections.abc import Iterator, Mapping
from typing import Any

from .. import __version__
from ..core._analysis import Analysis
from ..core._result import merge
from ..core.settings import Settings
from ._wording import number

_ISINGLE = {
    "evidence": "measured from photobleaching steps and intensity levels",
    "assumed single": "taken as the common intensity of the spots, assumed to be single molecules",
    "KDE": "taken as the peak of a kernel density estimate of the spots' intensities",
    "calibration movie": "measured in a separate calibration movie",
    "given": "supplied by the user",
    "default": "left at its default",
}
_STOICHIOMETRY = {
    "Auto": "each focus's early intensity, corrected for bleaching since the laser came on",
    "Linear": "a line through each focus's first intensities, taken back to laser-on",
    "Mean": "the mean of each focus's first intensities",
    "Initial": "each focus's first intensity",
    "Steps": "the photobleaching steps of each focus",
}


def methods_paragraph(analysis: Analysis) -> str:
    units, settings = analysis.calibration, analysis.settings
    opening = (
        f"Movies were analysed with napari-pystachio {__version__} "
        f"(method={settings.general.method}), an "
        "independent implementation of PySTACHIO (Shepherd et al. 2021)"
    )
    if "n_movies" in analysis.results:
        return (
            f"{opening}, each with the same settings, and their trajectories were pooled. Each "
            "movie's report gives the details."
        )
    sentences = [
        f"{opening}, with {units.pixel_size:.4g} µm pixels and {units.frame_time:.4g} s frames."
    ]
    for channel in analysis.channels:
        values = analysis.channel(channel).values
        made = {step for name, step in analysis.made_with if name == channel}
        methods = {step: analysis.made_with[channel, step].get("method") for step in made}
        told = [
            *_tracking(values, settings, methods),
            *_counting(values),
            *_motion(values, settings),
        ]
        sentences += [f"Channel {channel}:", *told] if channel else told
    sentences += _two_colours(merge(analysis.steps.values()).values, settings)
    return " ".join(sentences)


def _tracking(
    values: Mapping[str, Any], settings: Settings, methods: Mapping[str, Any]
) -> Iterator[str]:
    detection, linking = settings.detection, settings.linking
    if "detection" in methods:
        yield (
            "Spots were found with a matched filter, allowing "
            f"{detection.false_spots:g} false spots a frame, and located by fitting "
            "pixel-integrated Gaussians."
            if "psf_width_px" in values
            else (
                "Spots were found by thresholding a top-hat transform, and located by "
                "iterative Gaussian masking."
            )
        )
        yield (
            f"Intensities are sums within {detection.inner_mask_radius} px, less the "
            "local background."
        )
        if values.get("cell_glow_removed"):
            yield "Each cell's diffuse fluorescence was first subtracted as an even fill."
    if "linking" in methods:
        rule = (
            "where the link was unambiguous"
            if methods["linking"] == "classic"
            else "by optimal assignment"
        )
        gaps = f"gaps of up to {linking.max_gap} frames" if linking.max_gap else "no gaps"
        yield (
            f"Spots were linked {rule} within {number(values['max_displacement_px'])} px, with "
            f"{gaps}, and trajectories of at least {linking.min_traj_len} spots were kept."
        )
    if values.get("drift_px") is not None:
        yield f"Drift was measured from the {linking.drift} and subtracted."


def _counting(values: Mapping[str, Any]) -> Iterator[str]:
    if values.get("isingle") is None:
        return
    yield (
        f"The intensity of one fluorophore, {number(values['isingle'])} counts, was "
        f"{_ISINGLE[values['isingle_origin']]}. Stoichiometries are from "
        f"{_STOICHIOMETRY[values['stoichiometry_method']]}."
    )
    if values.get("copy_number_mean") is not None:
        yield (
            "Copy numbers are each cell's background-corrected light in the first lit frame, "
            "over that intensity."
        )


def _motion(values: Mapping[str, Any], settings: Settings) -> Iterator[str]:
    if values.get("diffusion_coefficient") is None:
        return
    if "radius_correction" in values:
        corrected = ""
        if values.get("max_displacement_px"):
            corrected = ", corrected for the linking radius and for swapped links"
        estimator = f"the covariance-based estimator (Vestergaard et al. 2014){corrected}"
    else:
        estimator = (
            f"a weighted line through the first {settings.diffusion.msd_num_points} "
            "points of the MSD"
        )
    yield f"Diffusion coefficients are from {estimator}, with 95 % intervals by bootstrap."
    if (values.get("n_states") or 0) > 1:
        yield (
            f"{values['n_states']} diffusion states were fitted to the jumps by maximum likelihood."
        )


def _two_colours(values: Mapping[str, Any], settings: Settings) -> Iterator[str]:
    if "registration" not in values:
        return
    pairs = settings.colocalization
    registration = values["registration"]
    yield (
        f"The channels were registered ({registration['model']} transform)."
        if registration
        else "The channels were not registered."
    )
    yield (
        f"Trajectories were colocalized where their overlap integral exceeded "
        f"{pairs.colocalize_overlap:g} for at least {pairs.colocalize_n_frames} frames."
    )
