"""Taking a model apart into plain arrays and a tree that JSON can hold, and building it again.

An object is packed as the arguments of its constructor, each read from the attribute of the same
name. So any dataclass or named tuple can be packed, whatever its fields. What its constructor
derives, and any cached property, is computed again.
"""

import hashlib
import inspect
import json
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from ..native import PADDING

_CORE = __name__.rsplit(".", 2)[0]
# A file may name only classes of these subjects, none of which opens files or starts processes.
_SUBJECTS = ("base", "stats", "imaging", "cells", "localization")


class Unpackable(TypeError):
    """A value holds something that has no plain form, such as a function."""


class Packed(NamedTuple):
    """A value as a tree of lists and plain values, which refers to `arrays` by position."""

    tree: Any
    arrays: list[npt.NDArray[Any]]

    def digest(self) -> str:
        """A hash that differs if any part of the value does."""
        layouts = [(array.dtype.str, array.shape) for array in self.arrays]
        hashed = hashlib.sha256(json.dumps([self.tree, layouts]).encode())
        for array in self.arrays:
            hashed.update(array.ravel().data)
        return hashed.hexdigest()


class LearntModel(NamedTuple):
    """A packed model, and the digest of all that it was learnt from."""

    fingerprint: str
    packed: Packed


def pack(value: Any, shared: Mapping[str, object]) -> Packed:
    """Take `value` apart, without copying its arrays. Objects in `shared` are only named.

    Raises
    ------
    Unpackable
    """
    names = {id(each): name for name, each in shared.items()}
    arrays: list[npt.NDArray[Any]] = []

    def node(item: Any) -> Any:
        kind: Any = type(item)
        if item is None or kind in (bool, int, float, str):
            return item
        if id(item) in names:
            return ["shared", names[id(item)]]
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "buif":
            arrays.append(np.asarray(item))
            return ["array" if isinstance(item, np.ndarray) else "scalar", len(arrays) - 1]
        if isinstance(item, np.dtype):
            return ["dtype", item.str]
        if kind in (list, tuple):
            return [kind.__name__, *map(node, item)]
        if kind in (range, slice):
            return [kind.__name__, *map(node, (item.start, item.stop, item.step))]
        if kind is dict:  # sorted, as threads fill it in any order
            return ["dict", *(node((key, item[key])) for key in sorted(item))]
        if _is_allowed(kind.__module__) and all(hasattr(item, name) for name in _parameters(kind)):
            arguments = {name: getattr(item, name) for name in _parameters(kind)}
            return ["object", kind.__module__, kind.__name__, node(arguments)]
        raise Unpackable(f"{kind.__name__} has no plain form.")

    return Packed(node(value), arrays)


def unpack(packed: Packed, shared: Mapping[str, object]) -> Any:
    """The inverse of `pack`. Each array is a copy, with the padding that kernels may read."""

    def built(node: Any) -> Any:
        match node:
            case ["shared", name]:
                return shared[name]
            case ["array", index]:
                return _padded_copy(packed.arrays[index])
            case ["scalar", index]:
                return packed.arrays[index][()]
            case ["dtype", name]:
                return np.dtype(name)
            case ["list" | "tuple" | "dict" as name, *items]:
                return {"list": list, "tuple": tuple, "dict": dict}[name](map(built, items))
            case ["range" | "slice" as name, *ends]:
                return (range if name == "range" else slice)(*map(built, ends))
            case ["object", module, name, arguments]:
                return _class_named(module, name)(**built(arguments))
        return node

    return built(packed.tree)


def _is_allowed(module: str) -> bool:
    return module.startswith(tuple(f"{_CORE}.{subject}." for subject in _SUBJECTS))


def _class_named(module: str, name: str) -> type:
    kind = getattr(sys.modules.get(module), name, None)
    if not (isinstance(kind, type) and _is_allowed(kind.__module__)):
        raise Unpackable(f"{module}.{name} is not part of a model.")
    return kind


@cache
def _parameters(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


def _padded_copy(array: npt.NDArray[Any]) -> npt.NDArray[Any]:
    copy = np.zeros(array.size + PADDING, array.dtype)[:-PADDING].reshape(array.shape)
    copy[...] = array
    return copy
