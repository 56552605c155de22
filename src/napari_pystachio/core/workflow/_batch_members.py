"""The movies or tables of a batch: finding them, and giving each its condition and settings."""

import glob
import itertools
import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .. import io
from ..base import InputError, Note
from ..settings import KEYS, Settings
from ._batch_tables import find_tables
from ._output import output_root

_WILDCARD = re.compile(r"[*?\[]")
_MASK_NAME = re.compile(r"(^|[_\-. ])mask$", re.IGNORECASE)
_MAX_LISTED_FILES = 5  # in a note
# Windows keeps deleted movies on their drive.
_HIDDEN_PREFIXES = (".", "$RECYCLE.BIN", "$Recycle.Bin")
_KEYS_OF_THE_STUDY = ("sample_sheet", "reference", "figure_format")  # no movie depends on them


@dataclass(frozen=True, eq=False)
class BatchMember:
    """One movie or table of a batch.

    Attributes
    ----------
    path : Path
    name : str
        Its path within the batch's folder.
    settings : Settings
        The batch's, with its own from the sample sheet.
    condition, replicate : str
    setup : str
        The sheet's label for movies that were recorded alike.
    exclude : str
        The sheet's reason for leaving it out, if any.
    """

    path: Path
    name: str
    settings: Settings
    condition: str
    replicate: str
    setup: str = ""
    exclude: str = ""

    @property
    def root(self) -> Path:
        """The ROOT of its current results or, if it has none, of those that it will have."""
        return io.current_root(output_root(self.path, self.settings))


def is_batch(path: Path) -> bool:
    """Whether `path` is a folder of movies or a pattern, rather than one movie."""
    if path.is_dir():
        is_one = io.is_results_folder(path) or io.is_movie_folder(path)
        return not is_one and not io.has_preferred_twin(path)
    return bool(_WILDCARD.search(str(path))) and not path.exists() and not _has_movie_beside(path)


def _has_movie_beside(path: Path) -> bool:
    return any(Path(f"{path}{suffix}").exists() for suffix in io.MOVIE_SUFFIXES)


def find_batch(path: Path, settings: Settings) -> tuple[Path, list[BatchMember], tuple[Note, ...]]:
    """The batch's folder, its members, and notes on the files that are left out.

    A sample sheet lists the members. With none, they are the movies or, if there are none, the
    tables. Masks and the files that `settings` name are left out. A recording in several files is
    one movie, named after the first of them.
    """
    sheet = settings.batch.sample_sheet
    rows = io.read_sample_sheet(sheet) if sheet else None
    folder, files, notes = _find_files(path, settings, {row.path.resolve() for row in rows or ()})
    if rows is None:
        if not files:
            advice = notes[0].text if notes else "Check the folder or pattern."
            raise InputError(f"{path} holds no movies, and no tables of spots or traces. {advice}")
        if (folder / io.SHEET_NAME).exists():
            text = (
                f"{folder / io.SHEET_NAME} is not used, and nor are its replicates and exclusions. "
                "To use it, give it as sample_sheet."
            )
            notes += (Note("sample_sheet_unused", text, warning=True, bears_on=()),)
        names = {file.relative_to(folder).as_posix(): file.absolute() for file in files}
        return (
            folder,
            [
                _member(io.SheetRow(names[name], name.rpartition("/")[0]), name, folder, settings)
                for name in sorted(names, key=_natural_sort_key)
            ],
            notes,
        )
    assert sheet is not None
    members = [_member(row, _name_in(folder, row.path), folder, settings) for row in rows]
    if missing := [each.path for each in members if not (each.exclude or each.path.exists())]:
        raise InputError(
            f"{sheet} names files that are not there: {_listed(sheet.parent, missing)}. Give each "
            "with its extension, and relative to the sheet."
        )
    known = {each.path.resolve() for each in members}
    known |= {file.resolve() for each in members for file in named_files(each.path, each.settings)}
    if unlisted := [file for file in files if file.resolve() not in known]:
        text = f"Left out, as they are not in the sample sheet: {_listed(folder, unlisted)}."
        return folder, members, (Note("movies_not_in_sheet", text, warning=True, bears_on=()),)
    return folder, members, ()


def _member(row: io.SheetRow, name: str, folder: Path, settings: Settings) -> BatchMember:
    """Use absolute paths, for workers elsewhere, and a results folder that mirrors the movies'."""
    own = settings.replace(**dict.fromkeys(_KEYS_OF_THE_STUDY)).replace(**row.keys)
    keys = io.portable(own)
    if "output_dir" in keys:
        keys["output_dir"] = Path(keys["output_dir"], name.rpartition("/")[0])
    if settings.batch.scheduler:
        keys.setdefault("num_procs", 1)  # the cluster runs a movie on each of its threads
    condition, replicate = row.condition or folder.resolve().name, row.replicate or name
    return BatchMember(
        row.path, name, Settings(**keys), condition, replicate, row.setup, row.exclude
    )


def _name_in(folder: Path, file: Path) -> str:
    """The path of `file` from `folder`, or from the nearest folder that holds both."""
    parts = Path(io.relative(file.parent, folder), file.name)
    return "/".join(part for part in parts.parts if part not in ("..", parts.anchor))


def _find_files(
    path: Path, settings: Settings, known: Collection[Path]
) -> tuple[Path, list[Path], tuple[Note, ...]]:
    if path.is_dir():
        folder, entries = path, list(_entries_under(path))
    else:
        fixed = len(list(itertools.takewhile(_is_fixed, _prefixes(path))))
        folder = Path(*path.parts[:fixed])
        matches = glob.glob(str(Path(*path.parts[fixed:])), root_dir=folder, recursive=True)  # noqa: PTH207
        entries = [entry for match in matches for entry in _entries_under(folder / match)]
    twins = {entry for entry in entries if entry.is_file() and io.has_preferred_twin(entry)}
    entries = [entry for entry in entries if entry not in twins]
    notes = tuple(_left_out_notes(folder, set(filter(io.is_unread_movie, entries)), twins))

    def wanted(found: list[Path]) -> list[Path]:
        named = {file.resolve() for each in found for file in named_files(each, settings)}
        return [each for each in found if each.resolve() not in named]

    found = wanted([entry for entry in entries if entry.is_dir() or io.is_movie_file(entry)])
    if movies := [movie for movie in found if not _is_companion(movie)]:
        return folder, _once_each(movies, settings), notes
    if (results := settings.general.output_dir) and folder.resolve() in results.resolve().parents:
        entries = [each for each in entries if results.resolve() not in each.resolve().parents]
    # A pattern may match our tables and not the summaries that list them.
    summaries = {
        file for parent in {e.parent for e in entries} for file in parent.glob("*_summary.json")
    }
    tables, others = find_tables([*wanted(entries), *summaries], settings, known)
    if others:
        text = f"Left out, as they are not tables of the same kind: {_listed(folder, others)}."
        notes += (Note("tables_not_read", text, warning=True, bears_on=()),) * bool(tables)
    return folder, tables, notes


def _listed(folder: Path, files: Collection[Path]) -> str:
    names = sorted(io.relative(file, folder) for file in files)
    more = len(names) - _MAX_LISTED_FILES
    return ", ".join(names[:_MAX_LISTED_FILES]) + f" and {more} more" * (more > 0)


def _once_each(movies: list[Path], settings: Settings) -> list[Path]:
    """Of the files that open the same recording, keep the earliest."""
    recordings: dict[Path, list[tuple[int, Path]]] = {}
    for movie in movies:
        files, own = io.recording_files(movie, settings.reading), movie.resolve()
        rank = files.index(own) if own in files else len(files)
        recordings.setdefault(files[0], []).append((rank, movie))
    return [min(parts)[1] for parts in recordings.values()]


def _left_out_notes(folder: Path, unread: set[Path], twins: set[Path]) -> Iterator[Note]:
    if unread:
        text = (
            f"Left out, as no reader of their format is installed: {_listed(folder, unread)}. "
            "Run one of them alone to see what it needs, or export them as OME-TIFF."
        )
        yield Note("movies_not_read", text, warning=True, bears_on=())
    if twins:
        names = _listed(folder, twins)
        text = f"Left out, as each has the name of a movie in another format: {names}."
        yield Note("movies_in_two_formats", text)


def _is_companion(movie: Path) -> bool:
    """Whether it is a mask, or the bead stack of a simulation."""
    name = io.root_of(movie).name
    simulated_beads = name.endswith("_beads") and io.simulation_keys(movie) is not None
    return simulated_beads or bool(_MASK_NAME.search(name))


def named_files(movie: Path, settings: Settings) -> Iterator[Path]:
    """The masks, calibrations and other inputs that `settings` name for `movie`."""
    for name, value in settings.given.items():
        if KEYS[name].type is Path and name != "output_dir":
            named = io.for_root(Path(value), io.root_of(movie))
            yield named
            yield from (Path(f"{named}{suffix}") for suffix in io.MOVIE_SUFFIXES)


def _prefixes(path: Path) -> Iterator[Path]:
    return (Path(*path.parts[:count]) for count in range(1, len(path.parts)))


def _is_fixed(prefix: Path) -> bool:
    return prefix.is_dir() or not _WILDCARD.search(prefix.name)


def _entries_under(path: Path) -> Iterator[Path]:
    """The folders that are one movie each, and the other visible files; no results folder."""
    if not path.is_dir():
        if not io.is_results_folder(path.parent):
            yield path
        return
    for directory, folders, files in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith(_HIDDEN_PREFIXES)]
        if io.is_results_folder(Path(directory)):
            folders.clear()
        elif io.is_movie_folder(Path(directory)):
            if io.is_zarr(Path(directory)):
                folders.clear()  # they hold its pixels
            yield Path(directory)
        else:
            yield from (
                Path(directory, name) for name in files if not name.startswith(_HIDDEN_PREFIXES)
            )


def _natural_sort_key(name: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", name)]


@dataclass(frozen=True)
class MovieStatus:
    """The outcome for one movie of a batch, with the error message if it failed.

    A movie is "skipped" if it had its results already, "recounted" if it was counted again with the
    pooled Isingle, and "pending" if it has no results yet.
    """

    kind: Literal["analysed", "skipped", "recounted", "failed", "excluded", "pending"]
    error: str = ""

    @property
    def has_results(self) -> bool:
        """Whether the movie takes part in the pooled results."""
        return self.kind in ("analysed", "skipped", "recounted")
