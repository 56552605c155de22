"""How a step declares itself: by the annotations of one function.

A parameter may be a `Result` (with `| None` if the step can do without), a model, `Both` of
either, a `Shared` model, the `Source`, the `Progress`, a section of the settings, or all
`Settings`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from ..base import Result
from ..settings import SECTIONS, Settings, StepSettings

_Kind = TypeVar("_Kind")
Task = Literal["track", "postprocess", "compare"]

# Keys that reach a step through its source, and that it names if they bear on its result.
LAYOUT = (*SECTIONS["reading"].model_fields, *SECTIONS["channels"].model_fields)
FRAMES = ("start_frame", "end_frame", "num_frames", "laser_on_frame")
APERTURE = ("inner_mask_radius", "subarray_halfwidth")
UNITS = ("pixel_size", "frame_time")


class Both(NamedTuple, Generic[_Kind]):
    """Asks for something of each channel, which makes the step one of two colours."""

    left: _Kind
    right: _Kind


@dataclass(frozen=True)
class Shared(Generic[_Kind]):
    """Lets one channel ask for a model of both. It gives None unless both have been tracked."""

    get: Callable[[], _Kind | None]


class Need(NamedTuple):
    """One parameter's annotation: `kind`, perhaps with `| None`, in `Both` or in `Shared`."""

    kind: type
    optional: bool
    of_both: bool
    shared: bool


@cache
def needs_of(function: Callable[..., Any]) -> Mapping[str, Need]:
    """What each parameter of a step or provider asks for."""
    needs = {}
    for name, hint in get_type_hints(function).items():
        of_both, shared = get_origin(hint) is Both, get_origin(hint) is Shared
        hint = get_args(hint)[0] if of_both or shared else hint
        kinds = get_args(hint) if isinstance(hint, UnionType) else (hint,)
        needs[name] = Need(kinds[0], NoneType in kinds, of_both, shared)
    return {name: need for name, need in needs.items() if name != "return"}


@dataclass(frozen=True, eq=False)
class Step:
    """A step's function and what follows from its annotations. The workflow sets `providers`."""

    function: Callable[..., Result]
    task: Task | None
    other_keys: tuple[str, ...]
    is_wanted: Callable[[Settings], bool]
    providers: Mapping[type, Callable[..., Any]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.function.__annotations__["return"].STEP

    @cached_property
    def needs(self) -> list[Need]:
        """Its own, and those of the models that it needs."""

        def all_of(function: Callable[..., Any]) -> Iterator[Need]:
            for need in needs_of(function).values():
                yield need
                if need.kind in self.providers and not need.shared:
                    yield from all_of(self.providers[need.kind])

        return list(all_of(self.function))

    @cached_property
    def builds_on(self) -> set[str]:
        return {need.kind.STEP for need in self.needs if issubclass(need.kind, Result)}

    @cached_property
    def requires(self) -> set[type]:
        """What it cannot do without."""
        return {need.kind for need in self.needs if not need.optional}

    @cached_property
    def two_colours(self) -> bool:
        return any(need.of_both for need in self.needs)

    @cached_property
    def keys(self) -> set[str]:
        """Those that it reads."""
        kinds = (need.kind for need in needs_of(self.function).values())
        sections = (kind.model_fields for kind in kinds if issubclass(kind, StepSettings))
        return set(self.other_keys).union(*sections)


def step(
    task: Task | None,
    *,
    keys: tuple[str, ...] = (),
    when: Callable[[Settings], bool] = lambda _: True,
) -> Callable[[Callable[..., Result]], Step]:
    """Declare a step of `task`, which reads `keys` besides the sections that it is given.

    A step with no task is groundwork. Nobody asks for it: it is brought up to date before the
    others run, and doing so discards no other result.
    """
    return lambda function: Step(function, task, keys, when)
