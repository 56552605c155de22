"""The list of steps and providers, and running them on files and batches."""

from ._batch import BatchOutcome, run_batch
from ._batch_members import MovieStatus, is_batch
from ._batch_pooling import BatchOverview, PooledTables
from ._batch_tables import POOLED_ROOT
from ._compiling_ahead import STAGES, is_rehearsed, prefer_stage, start_rehearsal, stop_rehearsal
from ._curation import EDITED, join_tracks, split_track, uncurated_counts, with_curation
from ._inputs import (
    Inputs,
    layout_of,
    make_sources,
    open_inputs,
    with_named_files,
    with_stored_layout,
)
from ._job_inputs import exported_files
from ._jobs import process
from ._output import for_experiment, other_experiments_steps, output_root, saved_root, share_places
from ._pipeline import built_on, given_to, outdated_by, steps_for, two_colour_steps
from ._previews import Preview, align_channels, find_cells, trace_of_point
from ._running import detect_alone, run_steps
from ._simulated_files import simulate_to_files
from ._studies import (
    StudyResults,
    list_movies,
    movies_of,
    open_study,
    simulate_study,
    write_sample_sheet,
)
from ._table_inputs import (
    combine_channels,
    edited_table,
    from_files,
    from_table,
    from_traces,
    with_own_table,
)
from .study import QUANTITIES, Conditions

__all__ = [
    "EDITED",
    "POOLED_ROOT",
    "QUANTITIES",
    "STAGES",
    "BatchOutcome",
    "BatchOverview",
    "Conditions",
    "Inputs",
    "MovieStatus",
    "PooledTables",
    "Preview",
    "StudyResults",
    "align_channels",
    "built_on",
    "combine_channels",
    "detect_alone",
    "edited_table",
    "exported_files",
    "find_cells",
    "for_experiment",
    "from_files",
    "from_table",
    "from_traces",
    "given_to",
    "is_batch",
    "is_rehearsed",
    "join_tracks",
    "layout_of",
    "list_movies",
    "make_sources",
    "movies_of",
    "open_inputs",
    "open_study",
    "other_experiments_steps",
    "outdated_by",
    "output_root",
    "prefer_stage",
    "process",
    "run_batch",
    "run_steps",
    "saved_root",
    "share_places",
    "simulate_study",
    "simulate_to_files",
    "split_track",
    "start_rehearsal",
    "steps_for",
    "stop_rehearsal",
    "trace_of_point",
    "two_colour_steps",
    "uncurated_counts",
    "with_curation",
    "with_named_files",
    "with_own_table",
    "with_stored_layout",
    "write_sample_sheet",
]
