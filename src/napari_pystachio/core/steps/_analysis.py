"""Everything that is known about one movie: results, tables, warnings and flags."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..base import (
    HEADLINES,
    Calibration,
    InputError,
    Movie,
    Note,
    Result,
    Stored,
    check_table,
    has_checksum,
)
from ..settings import EXPERIMENTS, Settings, method_notes
from ._findings import flags_of, ranked, suggest_experiment, unless_irrelevant, with_bearing
from ._packing import LearntModel

_Result = TypeVar("_Result", bound=Result)

WHOLE = ""  # the channel of a one-colour analysis, and of what two channels share

NO_POSITIONS = Note("no_positions", "Traces have no positions, so motion is not measured.")

_ALWAYS_REPORTED = ("laser_on_frame", "isingle", "diffusion_coefficient", "localization_error_nm")


@dataclass(frozen=True, eq=False)
class Analysis:
    """The outcome of `analyse` or `load_analysis`.

    Read `results`, `flags`, `tables`, `warnings`, and the `settings` that it was made with.
    """

    settings: Settings = field(default_factory=Settings)
    calibration: Calibration = field(default_factory=Calibration)
    steps: Mapping[tuple[str, str], Result] = field(default_factory=dict, repr=False)
    movie_path: Path | None = None
    movie_checksum: int | None = field(default=None, repr=False)
    # For each (channel, step), the given keys that it read.
    made_with: Mapping[tuple[str, str], Mapping[str, Any]] = field(default_factory=dict, repr=False)
    remarks: tuple[Note, ...] = field(default=(), repr=False)  # notes that belong to no step
    # A cache, by (channel, name), to which previews add. A run uses only those that still hold.
    models: dict[tuple[str, str], LearntModel] = field(default_factory=dict, repr=False)

    @property
    def channels(self) -> tuple[str, ...]:
        """("L", "R") for two colours, else ("",)."""
        return tuple(sorted({channel for channel, _ in self.steps} - {WHOLE})) or (WHOLE,)

    def get(self, kind: type[_Result], channel: str = WHOLE) -> _Result | None:
        """One step's result for one channel, or None if the step has not run."""
        found = self.steps.get((channel, kind.STEP))
        return found if isinstance(found, kind) else None

    def of(self, channel: str) -> dict[str, Result]:
        """One channel's results, by step."""
        return {step: result for (name, step), result in self.steps.items() if name == channel}

    def channel(self, name: str = WHOLE) -> Stored:
        """One channel's results, by their stored names."""
        return Stored.of(self.of(name).values())

    @property
    def results(self) -> dict[str, Any]:
        """The numbers, as under `results` in the summary file."""
        results = dict(self.channel(WHOLE).values)
        for name in self.channels:
            values = dict.fromkeys(_ALWAYS_REPORTED) | dict(self.channel(name).values)
            results |= {name: values} if name else values
        return results

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables, by the name that follows ROOT in their files, such as "trajectories"."""
        tables = {
            file_label(channel, name): table
            for (channel, _), result in self.steps.items()
            for name, table in result.tables.items()
        }
        for channel in dict.fromkeys([*self.channels, WHOLE]):
            if checks := self.channel(channel).checks:
                tables[file_label(channel, "checks")] = check_table(checks, self._measured(channel))
        return tables

    @property
    def experiment(self) -> str | None:
        """The experiment that was set or, failing that, the one to which the results point."""
        first = self.channel(self.channels[0])
        values, codes = first.values | self.channel(WHOLE).values, [n.code for n in first.notes]
        return self.settings.general.experiment or suggest_experiment(values, codes)

    @property
    def flags(self) -> dict[str, Any]:
        """For each doubtful result, the codes of the warnings and failed checks that bear on it.

        A result with none is left out. Two channels' own are under "L" and "R", as in `results`.
        """
        flags: dict[str, Any] = flags_of(self.notes_on(WHOLE), self.channel(WHOLE).values)
        for name in filter(None, self.channels):
            flags[name] = flags_of(self.notes_on(name), self.channel(name).values)
        return flags

    def reasons(self, channel: str = WHOLE) -> dict[str, str]:
        """For each of a channel's results that is null, the note that says why, if one does."""
        values = self.channel(channel).values
        # The step that gives a result knows best why it could not, so its notes come last.
        found = {
            name: note.text
            for note in reversed(self.notes_on(channel))
            for name in note.bears_on or ()
            if name in values and values[name] is None
        }
        for result in self.of(channel).values():
            for note in reversed(result.notes):
                found |= {name: note.text for name in note.bears_on or () if name in found}
        return found

    @property
    def notes(self) -> tuple[Note, ...]:
        """All warnings, failed checks and remarks, the gravest first."""
        return self.notes_on(WHOLE)

    def notes_on(self, channel: str) -> tuple[Note, ...]:
        """The notes that can bear on one channel's results. All bear on what two channels share."""
        return ranked(note for own, note in self._notes if channel in (WHOLE, own) or own == WHOLE)

    @cached_property
    def _notes(self) -> list[tuple[str, Note]]:
        """Each note with its channel, as a warning only if it bears on a result that matters."""
        notes = [*method_notes(self.settings), *self.remarks]
        of_steps = [note for result in self.steps.values() for note in result.notes]
        in_microns = any(note.code == "table_pixel_size_assumed" for note in (*notes, *of_steps))
        in_pixels = self.has_positions and not in_microns
        wanted = set(HEADLINES)
        if (experiment := self.experiment) is not None:
            measured = map(self._measured, {*self.channels, WHOLE})
            wanted = set(EXPERIMENTS[experiment].headlines).union(*measured)
        notes = [*self.calibration.default_warnings(in_pixels=in_pixels), *notes]
        found = [(WHOLE, with_bearing(unless_irrelevant(note, wanted))) for note in notes]
        for (own, _), result in self.steps.items():
            prefix = f"Channel {own}: " if own else ""
            failed = [check.warning for check in result.checks if not check.passed]
            for note in (*result.notes, *failed):
                told = unless_irrelevant(replace(note, text=prefix + note.text), wanted)
                found.append((own, with_bearing(told, result.values)))
        return found

    def _measured(self, channel: str) -> list[str]:
        return [name for name, value in self.channel(channel).values.items() if value is not None]

    @property
    def has_positions(self) -> bool:
        """False where the input was a table of intensity traces."""
        return NO_POSITIONS not in self.remarks

    @property
    def warnings(self) -> list[str]:
        """Reasons why a number may be wrong or is missing, the gravest first."""
        return [note.text for note in self.notes if note.warning]

    def check_movie(self, movie: Movie | None) -> None:
        """Refuse a movie that is not the one analysed."""
        if movie is not None and not has_checksum(movie, self.movie_checksum):
            raise InputError(f"{movie.name} has changed since it was tracked. Track it again.")


def file_label(channel: str, name: str) -> str:
    """What follows `ROOT_` in the name of a channel's file."""
    return f"{channel}channel_{name}" if channel else name
