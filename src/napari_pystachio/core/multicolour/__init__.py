"""Two colours together: registration, colocalization and FRET."""

from ._alignment import GivenRegistration, align, sight_molecules
from ._colocalization import Pairs, pair_channels
from ._fret import analyse_fret_traces, measure_fret
from ._fret_checks import dwells_of_frames
from ._fret_corrections import BOTH
from ._fret_kinetics import Fret, FretOfTraces, correction_margins
from ._fret_molecules import FretMolecules, measure_molecules, with_transferred_light
from ._marked_sites import ResidenceAtSites, measure_binding_at_sites
from ._registration import register_spots
from ._transform import Transform

__all__ = [
    "BOTH",
    "Fret",
    "FretMolecules",
    "FretOfTraces",
    "GivenRegistration",
    "Pairs",
    "ResidenceAtSites",
    "Transform",
    "align",
    "analyse_fret_traces",
    "correction_margins",
    "dwells_of_frames",
    "measure_binding_at_sites",
    "measure_fret",
    "measure_molecules",
    "pair_channels",
    "register_spots",
    "sight_molecules",
    "with_transferred_light",
]
