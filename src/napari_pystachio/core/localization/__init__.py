"""Detecting and fitting spots, by maximum likelihood or by the paper's method."""

from ._detection import Spots, detect_step, find_spots
from ._microscope import ImagingModel, Microscope, estimate_imaging, learn_microscope
from ._recovery import Recovery, recover_molecules
from ._spot_model import SpotModel

__all__ = [
    "ImagingModel",
    "Microscope",
    "Recovery",
    "SpotModel",
    "Spots",
    "detect_step",
    "estimate_imaging",
    "find_spots",
    "learn_microscope",
    "recover_molecules",
]
