"""Movies, tables, settings and results on disk."""

from ._atomic import Content, check_writable, write_files
from ._companions import companions
from ._export import write_table
from ._kinds import is_openable
from ._movies import (
    MOVIE_SUFFIXES,
    find_movie,
    is_frame_folder,
    open_channels,
    open_movie,
    read_image,
    simulation_keys,
    write_simulated_mask,
    write_simulated_movie,
)
from ._paths import TABLE_SUFFIXES, beside, for_root, root_of
from ._registration import read_registration, registration_bytes
from ._results import load_analysis, read_summary, save_analysis, summary_path
from ._settings import portable, read_settings, settings_bytes
from ._tables import (
    TABLE_KINDS,
    ImportedTable,
    read_plain_table,
    read_table,
    table_kind,
    table_writer,
)

__all__ = [
    "MOVIE_SUFFIXES",
    "TABLE_KINDS",
    "TABLE_SUFFIXES",
    "Content",
    "ImportedTable",
    "beside",
    "check_writable",
    "companions",
    "find_movie",
    "for_root",
    "is_frame_folder",
    "is_openable",
    "load_analysis",
    "open_channels",
    "open_movie",
    "portable",
    "read_image",
    "read_plain_table",
    "read_registration",
    "read_settings",
    "read_summary",
    "read_table",
    "registration_bytes",
    "root_of",
    "save_analysis",
    "settings_bytes",
    "simulation_keys",
    "summary_path",
    "table_kind",
    "table_writer",
    "write_files",
    "write_simulated_mask",
    "write_simulated_movie",
    "write_table",
]
