"""What every format is reduced to: numbered planes, and a way to read them."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._result import Array, Note
from .._text import reading

LOST = -1
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".stk", ".lsm")
VENDOR_SUFFIXES = (".nd2", ".czi", ".sif")

# The seconds at which planes were taken (NaN where unknown), from their numbers and their
# (channel, z, time) places: formats file their time stamps under the one or the other.
Clock = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Metadata:
    """What a file states about one position, in µm and seconds, before it is judged."""

    name: str = ""
    channel_names: tuple[str, ...] = ()
    pixel_width: float | None = None
    pixel_height: float | None = None
    interval: float | None = None
    clock: Clock | None = None
    unitless_scale: bool = False


@dataclass(frozen=True, eq=False)
class Stack:
    """One stage position of a file."""

    planes: Array  # (channel, z, time, colour sample): the numbers that `read` takes, or LOST
    read: Callable[[Array], Array]  # can be pickled, and is safe on any thread
    frame_shape: tuple[int, int]
    dtype: np.dtype[Any]
    metadata: Metadata = field(default_factory=Metadata)
    notes: tuple[Note, ...] = ()
    open_ended: bool = False  # cut off, with no record of how long it was
    elsewhere: bool = False  # stored wholly in other files of the same acquisition


def arrange(planes: Array, axes: str) -> Array:
    """Order `planes` as (position, channel, z, time, sample), from tifffile's letters for axes.

    Of the axes that mean none of these, the first is time and the next the channel, where those
    are free. The rest count as positions, so that the user has to choose among them.
    """
    letters = [letter for letter, size in zip(axes, planes.shape, strict=True) if size > 1]
    planes = planes.squeeze()
    free = [letter for letter in "TC" if letter not in letters]
    for index, letter in enumerate(letters):
        if letter not in "RMPCZTS":
            letters[index] = free.pop(0) if free else "P"
        elif letter in "RM":
            letters[index] = "P"
    groups = [[i for i, letter in enumerate(letters) if letter == role] for role in "PCZTS"]
    shape = [math.prod(planes.shape[i] for i in group) for group in groups]
    return planes.transpose([i for group in groups for i in group]).reshape(shape)


_inside_reader = ContextVar("inside_reader", default=False)
# tifffile logs the damage that is reported here as one error. Its other users still hear it.
logging.getLogger("tifffile").addFilter(lambda _: not _inside_reader.get())


@contextlib.contextmanager
def decoding(path: Path, part: str = "") -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into `InputError`."""
    token = _inside_reader.set(True)
    try:
        with reading(path):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {part}{path}: it is damaged, cut off or not in the format that its name "
            f"says ({str(error)[:200] or type(error).__name__}). Copy or export it again."
        ) from error
    finally:
        _inside_reader.reset(token)
