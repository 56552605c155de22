"""Counting molecules: foci, bleaching steps, Isingle, subunits and copy numbers.

`_counting.count_molecules` runs these stages in order:

1. `foci` measures one intensity trace for each focus.
2. `_trace_noise` estimates the noise of a `_trace_series`, and `_plateaus` segments it. `_baseline`
   fits the background of imported traces, and `_trace_binning` shortens traces.
3. `_bleaching_likelihood` gives each trace's likelihood for every number of fluorophores.
4. `_photophysics`, `_population` and `_beam_profile` fit what the foci share. `_bleaching_fit`
   joins stages 2 to 4.
5. `_isingle_evidence` decides, by the comparisons of `_isingle_support`, whether the fitted
   brightness is that of one fluorophore; `_isingle` chooses Isingle.
6. `_count_estimates` and `_stoichiometry` give each focus its count, and `_isingle_checks` checks
   it and Isingle.

`_subunits` and `_copy_numbers` build on the result. "Counts" as a unit of intensity means camera
counts. `i_single` is the model's brightness of one fluorophore, and `isingle` the value that is
given or reported.
"""

from ._classic import kernel_density
from ._copy_numbers import NO_CELLS, Copies, Molecule, copy_numbers
from ._counting import count_step, trace_at
from ._counts import Counts, IsingleMovie
from ._find_steps import find_steps
from ._illumination import FlatField
from ._isingle import MeasuredIsingle
from ._isingle_pooling import pool_isingle
from ._subunits import Subunits, find_subunits, fit_subunits
from .foci._foci import CountedFoci, Foci, find_foci
from .foci._frame_reader import ValidFrameReader
from .foci._photometer import Photometer, photometer_for
from .foci._psf_photometry import measure
from .foci._sample_kind import why_no_subunits
from .foci._traces import Traces

__all__ = [
    "NO_CELLS",
    "Copies",
    "CountedFoci",
    "Counts",
    "FlatField",
    "Foci",
    "IsingleMovie",
    "MeasuredIsingle",
    "Molecule",
    "Photometer",
    "Subunits",
    "Traces",
    "ValidFrameReader",
    "copy_numbers",
    "count_step",
    "find_foci",
    "find_steps",
    "find_subunits",
    "fit_subunits",
    "kernel_density",
    "measure",
    "photometer_for",
    "pool_isingle",
    "trace_at",
    "why_no_subunits",
]
