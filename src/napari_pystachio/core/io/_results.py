"""Saving an analysis, as a file for each table and a summary, and reading it back."""

import re
import shutil
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..base import Calibration, Check, InputError, Note, Result, Stored
from ..localization import Spots
from ..settings import Settings
from ..steps import Analysis, Curation, file_label
from ._atomic import Content, claim, write_files
from ._decision_files import (
    DECISIONS,
    Recording,
    add_decisions,
    name_owners,
    read_decisions,
    recording_of,
    unapplied_decisions,
)
from ._model_files import MODELS, read_models, write_models
from ._paths import beside, relative, relocated
from ._places import other_place, results_checksum
from ._stored_tables import file_checksum, read_stored_table, stale_notes
from ._summary import (
    Sources,
    read_summary,
    sources_of,
    summary_of,
    summary_path,
)
from ._text import json_bytes
from .tables._writing import table_writer


class OnDisk(NamedTuple):
    """An analysis as it was read, and the ROOT of the files that hold its tables."""

    analysis: Analysis
    root: Path


def save_analysis(
    analysis: Analysis,
    root: Path,
    extras: Mapping[str, Content] | None = None,
    *,
    on_disk: OnDisk | None = None,
    sources: Sources | None = None,
    fingerprint: str | None = None,
) -> list[Path]:
    """Write the tables, `extras` (by their endings) and, last, the summary; return the paths.

    Tables that are still those of `on_disk` are left as they are, or copied byte for byte. Files
    that the replaced summary listed and this one does not are removed: they are of another run.
    Decisions are added to those that are saved already, and are never removed.
    """
    unchanged, origin = (on_disk.analysis.tables, on_disk.root) if on_disk else ({}, root)
    tables = {f"{label}.tsv": table for label, table in analysis.tables.items()}
    if analysis.models:
        extras = {**(extras or {}), MODELS: partial(write_models, analysis.models)}
    endings = [*tables, *(extras or {})]
    tables = {ending: table for ending, table in tables.items() if not ending.endswith(DECISIONS)}
    kept = [ending for ending, table in tables.items() if table is unchanged.get(ending[:-4])]
    curations = {
        name: each for (name, _), each in analysis.steps.items() if isinstance(each, Curation)
    }
    recording = Recording.of(analysis.movie_checksum, analysis.settings)
    checksums = {}

    def write_table(ending: str, path: Path) -> None:
        table_writer(tables[ending])(path)
        checksums[ending] = file_checksum(path)

    with claim(summary_path(root)):
        replaced = _summary_or_empty(root)
        name_owners(root, recording)
        decided = [add_decisions(root, name, recording, each) for name, each in curations.items()]
        checksums |= {ending: file_checksum(beside(origin, ending)) for ending in kept}
        summary = summary_of(analysis, root) | {
            "table": sources and sources.table and relative(sources.table, root.parent),
            "source_checksums": sources.checksums if sources else {},
            "files": endings,
            "checksums": checksums,
            "adopted": _adopted(checksums, _summary_or_empty(origin), analysis.settings),
            "fingerprint": fingerprint,
            "decisions": {
                name: each.fingerprint for name, each in curations.items() if len(each.decisions)
            },
        }
        if (older := results_checksum(other_place(root))) is not None:
            summary["supersedes"] = older
        contents: dict[str, Content] = {e: partial(write_table, e) for e in tables if e not in kept}
        if origin.resolve() != root.resolve():
            contents |= {e: partial(shutil.copyfile, beside(origin, e)) for e in kept}
        contents |= extras or {}
        files = {beside(root, ending): content for ending, content in contents.items()}
        files[summary_path(root)] = lambda path: path.write_bytes(json_bytes(summary))
        write_files(files, _stale_files(root, replaced, endings))
    return [*decided, *files]


def _summary_or_empty(root: Path) -> dict[str, Any]:
    try:
        return read_summary(root)
    except InputError:
        return {}


def _adopted(
    kept: Mapping[str, int], replaced: Mapping[str, Any], settings: Settings
) -> dict[str, dict[str, Any]]:
    """The tables left as someone else wrote them, each with the keys that it is read with."""
    before = replaced.get("adopted", {})
    imported = {key: value for key, value in settings.given.items() if key.startswith("table_")}
    return {
        ending: before.get(ending, {} if ending in replaced.get("files", ()) else imported)
        for ending, checksum in kept.items()
        if ending in before or checksum != replaced.get("checksums", {}).get(ending)
    }


def _stale_files(root: Path, replaced: Mapping[str, Any], endings: list[str]) -> list[Path]:
    ours = (".tsv", ".png", ".svg", ".pdf", ".html", "registration.json", MODELS)  # not exports
    listed = set(map(str, replaced.get("files", ()))).difference(endings)
    plain = [ending for ending in sorted(listed) if re.fullmatch(r"[\w.-]+", ending)]
    paths = [beside(root, ending) for ending in plain if ending.endswith(ours)]
    return [path for path in paths if path.is_file() and not path.name.endswith(DECISIONS)]


def load_analysis(
    root: Path, only: frozenset[str] | None = None, tables: frozenset[str] | None = None
) -> Analysis:
    """The analysis saved under `root`, wherever it now is, or `only` some steps and `tables`."""
    summary = read_summary(root)
    try:
        records = [record for record in summary["steps"] if not only or record["step"] in only]
        if tables is not None:
            records = [r | {"tables": [n for n in r["tables"] if n in tables]} for r in records]
        used, origins, stored = summary["settings"], summary["origins"], summary["given"]
        given = relocated(stored, root.parent, summary.get("paths", {}))
        remarks = [load_note(note) for note in summary["remarks"]]
        steps = {
            (record["channel"], record["step"]): _load_step(record, summary, root, remarks)
            for record in records
        }
        if not only or Curation.STEP in only:
            _load_decisions(steps, summary, root, remarks)
        return Analysis(
            settings=Settings(**given),
            calibration=Calibration(
                float(used["pixel_size"]),
                float(used["frame_time"]),
                origins["pixel_size"],
                origins["frame_time"],
            ),
            steps=steps,
            movie_path=sources_of(root).movie,
            movie_checksum=summary["movie_checksum"],
            made_with={
                (record["channel"], record["step"]): {
                    key: given[key] if key in stored and value == stored[key] else value
                    for key, value in record["given"].items()
                }
                for record in records
                if record["given"] is not None
            },
            remarks=tuple(remarks),
            models=read_models(beside(root, MODELS)) if not only or Spots.STEP in only else {},
        )
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{summary_path(root)} is not a whole summary of one movie ({error!r}). Analyse the "
            "movie again."
        ) from None


def _load_decisions(
    steps: dict[tuple[str, str], Result], summary: dict[str, Any], root: Path, remarks: list[Note]
) -> None:
    """Put the decisions in `steps` as they now are, with a warning if the results lag behind."""
    for channel, saved in read_decisions(recording_of(summary), root).items():
        tally = steps.get((channel, Curation.STEP))
        steps[channel, Curation.STEP] = (
            replace(tally, decisions=saved.decisions) if isinstance(tally, Curation) else saved
        )
    for path in unapplied_decisions(root, summary):
        remarks += stale_notes(path, True)


def load_note(note: dict[str, Any]) -> Note:
    """A note as a summary holds it."""
    bears_on = None if note.get("bears_on") is None else tuple(note["bears_on"])
    return Note(note.get("code", ""), note["text"], note["warning"], bears_on)


def _load_step(
    record: dict[str, Any], summary: dict[str, Any], root: Path, remarks: list[Note]
) -> Result:
    channel = record["channel"]
    results = summary["results"][channel] if channel else summary["results"]
    values = {name: results[name] for name in record["results"]}
    notes, tables = [load_note(note) for note in record["notes"]], {}
    for name in record["tables"]:
        ending = f"{file_label(channel, name)}.tsv"
        if ending.endswith(DECISIONS):
            continue
        found = read_stored_table(beside(root, ending), name, ending, values, summary)
        tables[name] = found.table
        values |= found.counts
        notes += found.notes
        remarks += found.remarks
    checks = tuple(map(Check.restored, record.get("checks", ())))
    stored = Stored(values, tables, tuple(dict.fromkeys(notes)), checks)
    return Result.restored(record["step"], stored)
