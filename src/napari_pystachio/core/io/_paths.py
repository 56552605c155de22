"""File names derived from a movie's ROOT, and finding stored paths after a folder has moved.

ROOT is the path of a movie without its extension. Its results are named ``ROOT_<ending>``, and
lie beside it or in its results folder, ``ROOT_results``.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..base import InputError
from ..settings import KEYS
from ..steps import WHOLE, file_label
from .movies._finding import find_movie
from .movies._suffixes import MOVIE_SUFFIXES

TABLE_SUFFIXES = (
    *(".tsv", ".csv", ".xml", ".txt", ".xls", ".xlsx", ".tab", ".dat", ".mdf", ".mat"),
    *(".traces", ".json", ".json.gz", ".json.zip", ".smd"),
)
_OWN_ENDINGS = ("_summary.json", "_trajectories.tsv", "_spots.tsv")
FOLDER_ENDING = "_results"
# One of these shows that a folder with that ending is ours, and not one that a user named so.
_FOLDER_MARKS = ("summary.json", "report.html", "decisions.tsv")

ROOT_PLACEHOLDER = "{root}"
_MAX_LEVELS_UP = 2  # as from results/condition to the folder of an experiment


def root_of(path: Path) -> Path:
    """ROOT: a movie's or table's path without its extension, or without our file's ending.

    For a results folder, it is the ROOT of the files in it.
    """
    if path.name in ("", ".."):
        path = path.resolve()
    if is_results_folder(path):
        return _root_within(path)
    for ending in (*_OWN_ENDINGS, *MOVIE_SUFFIXES, *TABLE_SUFFIXES):
        if path.name.lower().endswith(ending) and len(path.name) > len(ending):
            return path.with_name(path.name[: -len(ending)])
    return path


def places_of(root: Path) -> tuple[Path, Path]:
    """The ROOT beside the movie and the ROOT in its results folder, given either of them."""
    folder = root.parent if root.parent.name else root.parent.resolve()
    if folder.name == root.name + FOLDER_ENDING and not _has_source(root):
        return folder.with_name(root.name), root
    return root, root.parent / (root.name + FOLDER_ENDING) / root.name


def is_results_folder(path: Path) -> bool:
    """Whether `path` is the folder that holds the results or decisions of one movie or table."""
    if not path.name.endswith(FOLDER_ENDING) or path.name == FOLDER_ENDING:
        return False
    root = _root_within(path)
    marks = (file for ending in _FOLDER_MARKS for file in channel_files(root, ending))
    return any(map(os.path.isfile, marks)) and not _has_source(root)


def _root_within(folder: Path) -> Path:
    return folder / folder.name.removesuffix(FOLDER_ENDING)


def _has_source(root: Path) -> bool:
    """Whether a movie or table of that name lies at `root`."""
    names = (f"{root}{suffix}" for suffix in ("", *MOVIE_SUFFIXES, *TABLE_SUFFIXES))
    return any(map(os.path.exists, names))


def names_results(path: Path) -> bool:
    """Whether `path` is a results folder, a ROOT in one, or one of our files; not a movie."""
    root = root_of(path)
    return path.name.lower().endswith(_OWN_ENDINGS) or root == places_of(root)[1]


def is_table_name(path: Path) -> bool:
    """Whether `path` is named as a table of spots or traces, and not as a saved analysis."""
    name = path.name.lower()
    return name.endswith(TABLE_SUFFIXES) and not name.endswith("_summary.json")


def beside(root: Path, ending: str) -> Path:
    """The file `ROOT_<ending>`."""
    return root.with_name(f"{root.name}_{ending}")


def channel_files(root: Path, ending: str) -> list[Path]:
    """The paths that ``ROOT_<ending>`` has for a single colour and for channels L and R."""
    return [beside(root, file_label(channel, ending)) for channel in (WHOLE, "L", "R")]


def for_root(template: Path, root: Path | None) -> Path:
    """`template` with {root} filled in, so that one setting names a file for each movie."""
    if ROOT_PLACEHOLDER not in str(template):
        return template
    if root is None:
        raise InputError(f"{template}: {{root}} needs a movie from a file. Give the whole path.")
    before, _, after = str(template).partition(ROOT_PLACEHOLDER)
    return Path(before + (root.name if before else str(root)) + after)


def relative(path: Path, folder: Path) -> str:
    """`path` relative to `folder` where possible, so that movies and results can move together."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return str(path.resolve())


def relative_paths(given: Mapping[str, Any], folder: Path) -> dict[str, str]:
    """The path, relative to `folder`, of each input file among the settings `given`."""
    inputs = _path_settings(given).items()
    return {name: relative(Path(value), folder) for name, value in inputs if name != "output_dir"}


def relocated(
    given: Mapping[str, Any], folder: Path, stored_relative: Mapping[str, str]
) -> dict[str, Any]:
    """Update the paths among stored settings to where the files are now.

    Parameters
    ----------
    given : mapping
        The stored settings, by key.
    folder : Path
        The present folder of the file that stores them.
    stored_relative : mapping
        What `relative_paths` gave when they were stored.
    """
    found = {}
    for name, stored in _path_settings(given).items():
        candidates = _candidate_paths(stored, folder.resolve(), stored_relative.get(name))
        if candidate := next(filter(existing, candidates), None):
            found[name] = stored if candidate == Path(stored).resolve() else str(candidate)
    return {**given, **found}


def existing(path: Path) -> Path | None:
    """Find the file that `path` names, or return None.

    It may be `path` itself, a movie named without its extension, or any match for ``{root}``.
    """
    with contextlib.suppress(OSError, ValueError, InputError):
        if ROOT_PLACEHOLDER in str(path):
            before, _, after = str(path).partition(ROOT_PLACEHOLDER)
            start = Path(f"{before}*")
            return next(start.parent.glob(f"{start.name}{after}*"), None)
        return path if path.exists() else find_movie(path)
    return None


def _path_settings(given: Mapping[str, Any]) -> dict[str, str]:
    """The settings that are paths, except those that start with ``{root}``."""
    return {
        name: value
        for name, value in given.items()
        if name in KEYS and KEYS[name].type is Path
        if isinstance(value, str) and not value.startswith(ROOT_PLACEHOLDER)
    }


def _candidate_paths(stored: str, folder: Path, relative_path: str | None) -> Iterator[Path]:
    """Where a file may be, likeliest first. A copied folder prefers its own copy of the file."""
    if relative_path is not None:
        yield (folder / relative_path).resolve()
    yield Path(stored).resolve()
    # Otherwise try each tail of the stored path from this folder and its parents. The path may
    # come from another operating system.
    parts = [part for part in re.split(r"[\\/]", stored) if part]
    for above in (folder, *folder.parents[:_MAX_LEVELS_UP]):
        for start in range(len(parts)):
            yield above.joinpath(*parts[start:])
