"""``ROOT_decisions.tsv``, which is written as decisions are made and only ever added to.

Each row names the movie and the split into channels that it was made on. Rows of another movie or
split stay in the file, and are not applied.
"""

import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from ..base import InputError
from ..settings import ChannelSettings, Settings
from ..steps import FIRST_DECISION_COLUMNS, WHOLE, Curation, file_label
from ._atomic import claim, write_files
from ._paths import beside, places_of
from ._stored_tables import file_checksum
from ._summary import read_summary
from .tables._delimited import read_plain_table
from .tables._writing import table_writer

DECISIONS = "decisions.tsv"

_CHANNELS = (WHOLE, "L", "R")
_OWNER = ["movie_checksum", "channels"]
_UNSPLIT = "whole"
_NUMBERS = ["trajectory", "frame", "x", "y", "at_rest", "count"]
_WRITING = threading.Lock()  # the window and a worker may both be adding to one file


class Recording(NamedTuple):
    """What decisions belong to: a movie's checksum (None for a table), and how it is split."""

    movie_checksum: int | None
    channels: str

    @classmethod
    def of(cls, movie_checksum: int | None, settings: Settings) -> Self:
        """That of a movie which is analysed with `settings`."""
        channels = settings.channels
        keys = {
            "channel_split": channels.channel_split or ("Vertical" if channels.ALEX else None),
            "use_channel": channels.use_channel,
            "ALEX": channels.ALEX,
            "start_channel": channels.ALEX and channels.start_channel,
        }
        given = [f"{key}={v}" for key, v in keys.items() if v and v not in ("None", "Both")]
        return cls(movie_checksum, " ".join(given) or _UNSPLIT)


def _decisions_path(root: Path, channel: str) -> Path:
    """The file of one channel's decisions."""
    return beside(root, file_label(channel, DECISIONS))


def read_decisions(recording: Recording, *roots: Path) -> dict[str, Curation]:
    """By channel, all the decisions on `recording` in either place of any of `roots`."""
    found: dict[str, Curation] = {}
    for root in dict.fromkeys(place for each in roots for place in places_of(each)):
        for channel in _CHANNELS:
            if (path := _decisions_path(root, channel)).is_file():
                rows = _read(path, root, recording)
                if len(own := rows[_belongs(rows, recording)]):
                    found[channel] = found.get(channel, Curation()).merged(own)
    return found


def add_decisions(root: Path, channel: str, recording: Recording, curation: Curation) -> Path:
    """Merge `curation` into the file under `root`, and return its path. Nothing in it is lost."""
    path = _decisions_path(root, channel)
    with _WRITING, claim(path):
        parts = []
        if path.is_file():
            rows = _read(path, root, recording)
            own = _belongs(rows, recording)
            parts, curation = [rows[~own]], Curation(decisions=rows[own]).merged(curation.decisions)
        parts.append(curation.decisions.assign(**recording._asdict()))
        table = pd.concat([part for part in parts if len(part)] or parts[-1:])
        write_files({path: table_writer(table[list(parts[-1])])})
    return path


def name_owners(root: Path, recording: Recording) -> None:
    """Write into the files of 0.2.0 whose they are, before the summary that says so is replaced."""
    for channel in _CHANNELS:
        path = _decisions_path(root, channel)
        if path.is_file() and "channels" not in read_plain_table(path):
            add_decisions(root, channel, recording, Curation())


def recording_of(summary: Mapping[str, Any]) -> Recording:
    """The recording that a summary describes."""
    keys = {key: v for key, v in summary["given"].items() if key in ChannelSettings.model_fields}
    return Recording.of(summary.get("movie_checksum"), Settings(**keys))


def unapplied_decisions(root: Path, summary: Mapping[str, Any]) -> list[Path]:
    """The files, in either place, with decisions that the results under `root` do not follow."""
    saved, applied = read_decisions(recording_of(summary), root), summary.get("decisions")
    if applied is not None:
        now = {channel: curation.fingerprint for channel, curation in saved.items()}
        changed = [name for name in _CHANNELS if now.get(name) != applied.get(name)]
    else:  # 0.2.0 recorded only the file
        checksums = summary.get("checksums", {})
        changed = [
            name
            for name in saved
            if [checksums.get(file_label(name, DECISIONS))]
            != list(map(file_checksum, _decision_files(root, name)))
        ]
    return [(_decision_files(root, name) or [_decisions_path(root, name)])[-1] for name in changed]


def _decision_files(root: Path, channel: str) -> list[Path]:
    paths = (_decisions_path(place, channel) for place in places_of(root))
    return [path for path in paths if path.is_file()]


def _read(path: Path, root: Path, otherwise: Recording) -> pd.DataFrame:
    """All rows, with their owner: for those of 0.2.0, that of the summary, or else `otherwise`."""
    rows = read_plain_table(path)
    if missing := [name for name in FIRST_DECISION_COLUMNS if name not in rows]:
        raise InputError(f"{path} has no column {', '.join(missing)}. Restore it, or rename it.")
    for name in rows.columns.intersection([*_NUMBERS, "radius", "first_frame", "last_frame"]):
        try:
            rows[name] = pd.to_numeric(rows[name])
        except ValueError:
            raise InputError(f"{path}: the column {name} must hold numbers. Correct it.") from None
    if not set(_OWNER) <= set(rows):
        with suppress(InputError, KeyError):
            otherwise = recording_of(read_summary(root))
        rows = rows.assign(**otherwise._asdict())
    return rows.assign(movie_checksum=pd.to_numeric(rows["movie_checksum"], errors="coerce"))


def _belongs(rows: pd.DataFrame, recording: Recording) -> pd.Series:
    """A table has no checksum, and shares the decisions of the movie of its name."""
    checksums, own = rows["movie_checksum"], recording.movie_checksum
    same_movie = checksums.isna() | (checksums == own) | (own is None)
    return same_movie & (rows["channels"] == recording.channels)
