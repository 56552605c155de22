import json

import numpy as np
import pytest

from napari_pystachio.core.base import Note
from napari_pystachio.core.imaging import Psf
from napari_pystachio.core.steps import Packed, Unpackable, pack, unpack


def through_json(value, shared):
    tree, arrays = pack(value, shared)
    return unpack(Packed(json.loads(json.dumps(tree)), arrays), shared)


@pytest.mark.parametrize(
    "value",
    [
        None,
        0.1 + 0.2,
        float("inf"),
        np.float32(0.1),
        np.dtype(">u2"),
        range(3, 9, 2),
        ["array", (1, slice(2, None))],
        {1: [], 2: ()},
        Note("code", "text", True, ("isingle",)),
        Psf(np.float64(1.25), 1.5, np.ones((1, 3, 3), np.float32)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_and_their_types_come_back(value):
    assert repr(through_json(value, {})) == repr(value)


def test_shared_objects_are_those_of_the_run_that_unpacks():
    assert unpack(pack([print], {"movie": print}), {"movie": len}) == [len]


def test_the_digest_tells_values_types_and_shapes_apart():
    values = np.zeros(4), np.zeros((2, 2)), np.zeros(4, int), np.eye(1, 4)[0], 0, 0.0, None
    assert len({pack(value, {}).digest() for value in values}) == len(values)


def test_only_parts_of_models_are_packed_or_built():
    with pytest.raises(Unpackable):
        pack(lambda: None, {})
    with pytest.raises(Unpackable):
        unpack(Packed(["object", "pathlib", "Path", ["dict"]], []), {})
