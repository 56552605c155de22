"""Movies, tables, settings and results on disk."""

from ._atomic import Content, check_writable, claim, results_folder, roll_back, write_files
from ._calibration_files import read_registration, read_z_calibration, registration_bytes
from ._companions import companions
from ._decision_files import (
    Recording,
    add_decisions,
    read_decisions,
    unapplied_decisions,
)
from ._export import is_openable, write_table
from ._paths import (
    beside,
    channel_files,
    existing,
    for_root,
    is_results_folder,
    is_table_name,
    places_of,
    relative,
    root_of,
)
from ._places import (
    current_root,
    describe_place,
    find_results,
    has_results,
    has_same_trajectories,
    other_place,
    superseded_notes,
)
from ._results import OnDisk, load_analysis, load_note, save_analysis
from ._sample_sheet import SHEET_NAME, SheetRow, read_sample_sheet
from ._settings_files import portable, read_settings, settings_bytes
from ._stored_tables import TABLE_CHANGED, file_checksum, trajectories_changed
from ._summary import (
    Sources,
    read_summary,
    sources_of,
    summary_path,
)
from .movies._array_formats import is_zarr
from .movies._finding import find_movie, has_preferred_twin
from .movies._formats import is_movie_file, is_movie_folder, is_unread_movie
from .movies._opening import ChoiceNeeded, open_channels, open_movie, read_image, recording_files
from .movies._simulated import simulation_keys, write_simulated_mask, write_simulated_movie
from .movies._suffixes import MOVIE_SUFFIXES
from .tables._importing import read_table, table_kind
from .tables._pooled import POOLED
from .tables._trace_writing import TRACE_EXPORTS
from .tables._traces import holds_traces, read_traces
from .tables._writing import table_writer

__all__ = [
    "MOVIE_SUFFIXES",
    "POOLED",
    "SHEET_NAME",
    "TABLE_CHANGED",
    "TRACE_EXPORTS",
    "ChoiceNeeded",
    "Content",
    "OnDisk",
    "Recording",
    "SheetRow",
    "Sources",
    "add_decisions",
    "beside",
    "channel_files",
    "check_writable",
    "claim",
    "companions",
    "current_root",
    "describe_place",
    "existing",
    "file_checksum",
    "find_movie",
    "find_results",
    "for_root",
    "has_preferred_twin",
    "has_results",
    "has_same_trajectories",
    "holds_traces",
    "is_movie_file",
    "is_movie_folder",
    "is_openable",
    "is_results_folder",
    "is_table_name",
    "is_unread_movie",
    "is_zarr",
    "load_analysis",
    "load_note",
    "open_channels",
    "open_movie",
    "other_place",
    "places_of",
    "portable",
    "read_decisions",
    "read_image",
    "read_registration",
    "read_sample_sheet",
    "read_settings",
    "read_summary",
    "read_table",
    "read_traces",
    "read_z_calibration",
    "recording_files",
    "registration_bytes",
    "relative",
    "results_folder",
    "roll_back",
    "root_of",
    "save_analysis",
    "settings_bytes",
    "simulation_keys",
    "sources_of",
    "summary_path",
    "superseded_notes",
    "table_kind",
    "table_writer",
    "trajectories_changed",
    "unapplied_decisions",
    "write_files",
    "write_simulated_mask",
    "write_simulated_movie",
    "write_table",
]
