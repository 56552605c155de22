"""Checking by checksums that saved results belong to the files that a job was given."""

from pathlib import Path

from .. import io
from ..base import HEADLINES, InputError, Movie, Note, has_checksum
from ..settings import KEYS, Settings
from ._output import share_places
from ._pipeline import keys_of_step, steps_for


def current_sources(table: Path | None, settings: Settings, root: Path) -> io.Sources:
    """Checksums of the table, mask and other files that the trajectories depend on."""
    files = _tracking_files(settings, root) | ({"table": table} if table else {})
    return io.Sources(table, {name: io.file_checksum(path) for name, path in files.items()})


def check_sources(sources: io.Sources, settings: Settings, root: Path) -> tuple[Note, ...]:
    """Refuse the results of a table that has changed, and warn of any other file that has."""
    table, before = sources.table, sources.checksums
    now = current_sources(table if table and table.is_file() else None, settings, root).checksums
    changed = [name for name in before if now.get(name, before[name]) != before[name]]
    if "table" in changed:
        raise InputError(f"{table} has changed since it was read. Name it as ROOT to read it anew.")
    text = (
        "{} is not the file that it was at tracking, and the spots and trajectories are still of "
        "that one. Run track again."
    )
    return tuple(
        Note("input_changed", text.format(name), warning=True, bears_on=HEADLINES)
        for name in changed
    )


def _tracking_files(settings: Settings, root: Path) -> dict[str, Path]:
    keys = set().union(*map(keys_of_step, steps_for([None, "track"])))
    named = {
        name: io.existing(io.for_root(Path(value), root))
        for name, value in settings.given.items()
        if name in keys and KEYS[name].type is Path
    }
    return {name: path for name, path in named.items() if path and path.is_file()}


def check_results_owner(out: Path, named: Path, movie: Movie | None) -> None:
    """Refuse the results under `out` if they come from another file of the same name as `named`."""
    if not io.summary_path(out).exists():
        return
    try:
        sources = io.sources_of(out)
    except InputError:  # a damaged summary names no owner
        return
    owner = sources.movie or sources.table
    if owner is None or not owner.exists():
        return
    if movie is not None and movie.path is not None and sources.movie:
        same = movie.path.samefile(owner) or has_checksum(movie, sources.movie_checksum)
    else:
        same = share_places(io.root_of(named.resolve()), io.root_of(owner)) or (
            named.is_file() and io.file_checksum(named) == sources.checksums.get("table")
        )
    if not same:
        raise InputError(
            f"{io.summary_path(out)} holds the results of {owner}, not of {named}. Choose "
            "another output_dir, or delete that summary to have them replaced."
        )
