"""What every step returns: typed fields, and the names under which they are stored."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self, get_args

import numpy as np
import pandas as pd

from ._check import Check
from ._notes import Note


@dataclass(frozen=True)
class Estimate:
    """A number with its 95 % interval, stored as NAME and NAME_interval."""

    value: float
    interval: tuple[float, float] | None = None

    @classmethod
    def of(cls, value: Any, interval: Any = None) -> Self | None:
        """None unless `value` is a finite number; likewise for the interval."""
        low, high = _plain(interval) or (None, None)
        known = None if low is None or high is None else (low, high)
        return None if _plain(value) is None else cls(_plain(value), known)


class Stored(NamedTuple):
    """Results by name: `values` go into the summary, and each table into `ROOT_<name>.tsv`."""

    values: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    notes: tuple[Note, ...]
    checks: tuple[Check, ...] = ()

    @classmethod
    def of(cls, results: Iterable["Result"]) -> "Stored":
        """Gather the results of several steps."""
        parts = list(results)
        return cls(
            {name: value for part in parts for name, value in part.values.items()},
            {name: table for part in parts for name, table in part.tables.items()},
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            tuple(check for part in parts for check in part.checks),
        )


def stored_as(name: str) -> Any:
    """Declare a field whose stored name is not its own."""
    return field(metadata={"name": name})


def if_known() -> Any:
    """Declare a number that is left out of the summary, and not null, while it is None."""
    return field(default=None, metadata={"if_known": True})


def not_stored() -> Any:
    """Declare a field that is kept only in memory, and is None once the result is restored."""
    return field(default=None, metadata={"not_stored": True})


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Subclasses declare a field for each number, `Estimate` and table. NaN becomes None.

    Figures are drawn from nothing else, so that a saved analysis shows again without its movie.
    A field that earlier releases did not store needs a default.
    """

    STEP: ClassVar[str] = ""  # the name of the step, in the summary
    LACKING: ClassVar[str] = ""  # what a step that needs this says, if it is not there
    _BY_STEP: ClassVar[dict[str, type["Result"]]] = {}

    notes: tuple[Note, ...] = ()
    checks: tuple[Check, ...] = ()

    def __init_subclass__(cls) -> None:
        if "STEP" in vars(cls):
            cls._BY_STEP[cls.STEP] = cls

    def __post_init__(self) -> None:
        for _, each in self._fields():
            object.__setattr__(self, each.name, _plain(getattr(self, each.name)))
        object.__setattr__(self, "notes", tuple(self.notes))

    def with_checks(self, *checks: Check | None) -> Self:
        """A copy with these checks too. None, for a check that could not be made, is skipped."""
        return replace(self, checks=(*self.checks, *filter(None, checks)))

    @cached_property
    def values(self) -> dict[str, Any]:
        """The numbers by their stored names. For storing and listing; code reads the fields."""
        values = {}
        for name, each in self._fields():
            value = getattr(self, each.name)
            if _holds(each, Estimate):
                values[name] = value and value.value
                values[f"{name}_interval"] = value and _plain(value.interval)
            elif not (
                _holds(each, pd.DataFrame) or (value is None and "if_known" in each.metadata)
            ):
                values[name] = value
        return values

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Likewise the tables."""
        own = {name: getattr(self, each.name) for name, each in self._fields()}
        return {name: table for name, table in own.items() if isinstance(table, pd.DataFrame)}

    @classmethod
    def restored(cls, step: str, stored: Stored) -> "Result":
        """The result of `step`, which keeps all that was stored, even what it has no field for."""
        kind, given = cls._BY_STEP.get(step, Result), {}
        for name, each in kind._fields():
            known = stored.tables if _holds(each, pd.DataFrame) else stored.values
            if _holds(each, Estimate):
                given[each.name] = Estimate.of(known.get(name), known.get(f"{name}_interval"))
            elif name in known or (each.default is MISSING and each.default_factory is MISSING):
                given[each.name] = known.get(name)
        result = kind(notes=stored.notes, checks=stored.checks, **given)
        vars(result).update(values=stored.values, tables=stored.tables)
        return result

    @classmethod
    @cache
    def _fields(cls) -> list[tuple[str, Field[Any]]]:
        stored = (each for each in fields(cls)[2:] if "not_stored" not in each.metadata)
        return [(each.metadata.get("name", each.name), each) for each in stored]


@cache
def _holds(declared: Field[Any], kind: type) -> bool:
    return kind in (declared.type, *get_args(declared.type))


def _plain(value: Any) -> Any:
    """`value` as JSON will return it: built-in types, lists for sequences, None for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    return value
