"""Which of a folder's tables are data, as opposed to our own results and other files."""

import contextlib
from collections.abc import Collection, Sequence
from pathlib import Path

from .. import io
from ..base import InputError
from ..settings import Settings

POOLED_ROOT = "pystachio_batch"
# These hold positions too, and no summary need list them.
_NEVER_DATA = ("_simulated.tsv", "_decisions.tsv")


def find_tables(
    files: Sequence[Path], settings: Settings, known: Collection[Path] = ()
) -> tuple[list[Path], list[Path]]:
    """The tables of spots among `files` or, with none, those of traces; and the tables left out.

    Those whose resolved paths are `known` already are neither examined nor returned.
    """
    summaries = [file for file in files if file.name.endswith("_summary.json")]
    written = {summary: _written_with(summary) for summary in summaries}
    ours = set().union(*written.values())
    candidates = [
        file
        for file in files
        if io.is_table_name(file) and file not in ours and file.name != io.SHEET_NAME
        if not (file.name.startswith(POOLED_ROOT) or file.name.endswith(_NEVER_DATA))
    ]
    # Saved trajectories are the data where what they were made from is not to be had.
    sources, listed = {io.root_of(file).name for file in candidates}, set(files)
    for summary, own in written.items():
        root = io.root_of(summary)
        saved = io.beside(root, "trajectories.tsv")
        if saved in own and saved in listed and root.name not in sources and not _has_table(root):
            candidates.append(saved)
    candidates = [file for file in candidates if file.resolve() not in known]
    if settings.reading.trace_columns:
        return candidates, []
    tables = list(filter(io.table_kind, candidates)) or list(filter(io.holds_traces, candidates))
    return tables, sorted(set(candidates).difference(tables))


def _written_with(summary: Path) -> set[Path]:
    """The files that a summary lists."""
    root = io.root_of(summary)
    with contextlib.suppress(InputError, KeyError, TypeError):
        return {io.beside(root, ending) for ending in io.read_summary(root)["files"]}
    return set()


def _has_table(root: Path) -> bool:
    table = io.sources_of(root).table
    return table is not None and table.exists()
