"""The two places of a movie's results, and which of them is current.

Results lie beside their movie (``day/a_summary.json``) or in its results folder
(``day/a_results/a_summary.json``). Saving in one place leaves the other as it is, and records a
checksum of it under ``supersedes``. So which is the newer is known even in a copy of the folder,
whose files have lost their dates.
"""

import zlib
from contextlib import suppress
from pathlib import Path

from ..base import InputError, Note
from ._paths import FOLDER_ENDING, channel_files, names_results, places_of, root_of
from ._stored_tables import file_checksum
from ._summary import read_summary, summary_path


def has_results(root: Path) -> bool:
    """Whether a summary or trajectories are saved under `root`."""
    return bool(_leading_files(root))


def current_root(root: Path) -> Path:
    """The place, of the two that `root` has, with the newer results; `root` if neither has any."""
    filled = list(filter(has_results, places_of(root)))
    return max(filled, key=_recency) if len(filled) == 2 else next(iter(filled), root)


def find_results(path: Path) -> Path:
    """The ROOT of the results that `path` names or, for a movie or table, of its current ones."""
    return root_of(path) if names_results(path) else current_root(root_of(path))


def other_place(root: Path) -> Path:
    """The ROOT in the results folder for that beside the movie, and the reverse."""
    beside_movie, in_folder = places_of(root)
    return in_folder if root == beside_movie else beside_movie


def describe_place(root: Path) -> str:
    """Where `root` is, for a message: "in a_results" or "beside the movie"."""
    return f"in {root.name}{FOLDER_ENDING}" if root == places_of(root)[1] else "beside the movie"


def superseded_notes(root: Path) -> tuple[Note, ...]:
    """The warning that the other place has newer results than `root`, if it has."""
    if (current := current_root(root)) == root:
        return ()
    text = f"These are not the latest results of this movie. Open {summary_path(current)} for them."
    return (Note("results_superseded", text, warning=True, bears_on=()),)


def results_checksum(root: Path) -> int | None:
    """A checksum of the summary and the trajectories under `root`; None if there are none."""
    checksums = [file_checksum(file) for file in _leading_files(root)]
    return zlib.crc32(str(checksums).encode()) if checksums else None


def has_same_trajectories(root: Path, other: Path) -> bool:
    """Whether the files of trajectories under the two ROOTs are alike."""
    own, others = (
        [file.is_file() and file_checksum(file) for file in channel_files(each, "trajectories.tsv")]
        for each in (root, other)
    )
    return own == others


def _leading_files(root: Path) -> list[Path]:
    """The files from which all the others follow, and which any new run or edit changes."""
    files = summary_path(root), *channel_files(root, "trajectories.tsv")
    return [file for file in files if file.is_file()]


def _recency(root: Path) -> tuple[bool, int]:
    """Dates decide only if neither place knows the other as it is, as after an edit by hand."""
    supersedes = False
    with suppress(InputError):
        supersedes = read_summary(root).get("supersedes") == results_checksum(other_place(root))
    return supersedes, max(file.stat().st_mtime_ns for file in _leading_files(root))
