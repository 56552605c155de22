"""``ROOT_summary.json``: an analysis's results and settings, and the files that it came from."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ... import __version__
from ..settings import in_effect
from ..steps import Analysis
from ._paths import beside, relative, relative_paths
from ._settings_files import portable
from ._text import parse_json, read_text

_FORMAT = 1


@dataclass(frozen=True)
class Sources:
    """The files that trajectories were made from. An analysis knows its own movie."""

    table: Path | None
    checksums: Mapping[str, int]  # of "table", and by key of files such as the mask
    movie: Path | None = None
    movie_checksum: int | None = None


def summary_path(root: Path) -> Path:
    """The path of the summary of `root`."""
    return beside(root, "summary.json")


def read_summary(root: Path) -> dict[str, Any]:
    """The content of the summary of `root`."""
    path = summary_path(root)
    return parse_json(read_text(path), path, _FORMAT)


def summary_of(analysis: Analysis, root: Path) -> dict[str, Any]:
    """The part of a summary that follows from `analysis`, with paths relative to `root`."""
    calibration = analysis.calibration
    units = {"pixel_size": calibration.pixel_size, "frame_time": calibration.frame_time}
    return {
        "format": _FORMAT,
        "version": __version__,
        "movie": analysis.movie_path and relative(analysis.movie_path, root.parent),
        "movie_checksum": analysis.movie_checksum,
        "experiment": analysis.experiment,
        "results": analysis.results,
        "flags": analysis.flags,
        "reasons": analysis.reasons()
        | {name: analysis.reasons(name) for name in analysis.channels if name},
        "warnings": analysis.warnings,
        "settings": in_effect(analysis.settings) | units,
        "origins": {
            "pixel_size": calibration.pixel_size_origin,
            "frame_time": calibration.frame_time_origin,
        },
        "given": portable(analysis.settings),
        "paths": relative_paths(portable(analysis.settings), root.parent),
        "remarks": [asdict(note) for note in analysis.remarks],
        "steps": [
            {
                "step": step,
                "channel": channel,
                "given": analysis.made_with.get((channel, step)),
                "results": list(result.values),
                "tables": list(result.tables),
                "notes": [asdict(note) for note in result.notes],
                "checks": [asdict(check) for check in result.checks],
            }
            for (channel, step), result in analysis.steps.items()
        ],
    }


def sources_of(root: Path) -> Sources:
    """The movie and table that the results under `root` were made from, where they now are."""
    summary = read_summary(root)
    table, movie = (
        (root.parent.resolve() / summary[name]).resolve() if summary.get(name) else None
        for name in ("table", "movie")
    )
    return Sources(table, summary.get("source_checksums", {}), movie, summary.get("movie_checksum"))
