"""The one place that knows the order of the steps."""

from ._feeds import (
    Inputs,
    layout_of,
    make_feeds,
    open_inputs,
    with_named_files,
    with_stored_layout,
)
from ._order import (
    PAIR_STEPS,
    STEPS,
    TRACKING_STEPS,
    given_to,
    keys_of_step,
    outdated_by,
    postprocessing_steps,
)
from ._probes import Preview, align_channels, find_cells, trace_of_point
from ._run import run_steps
from ._tables import edited_table, from_files, from_table, regrouped

__all__ = [
    "PAIR_STEPS",
    "STEPS",
    "TRACKING_STEPS",
    "Inputs",
    "Preview",
    "align_channels",
    "edited_table",
    "find_cells",
    "from_files",
    "from_table",
    "given_to",
    "keys_of_step",
    "layout_of",
    "make_feeds",
    "open_inputs",
    "outdated_by",
    "postprocessing_steps",
    "regrouped",
    "run_steps",
    "trace_of_point",
    "with_named_files",
    "with_stored_layout",
]
