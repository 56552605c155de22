"""The fitted glow against one that is known, under foci."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from napari_pystachio.core.cells._cell_image import N_LAYERS
from napari_pystachio.core.cells._cell_shape import Body

Y, X = np.indices((80, 80))
PEAK = 1000  # of a glow, and of a focus
FOCI = (31, 39), (45.5, 41)


def rod(x=39, y=40, half=9, radius=4.5, bend=0.0, stretch=1.0):
    along, across = np.maximum(abs(X - x) - half, 0) / stretch, Y - y - bend * (X - x) ** 2
    return np.sqrt(np.maximum(1 - (along**2 + across**2) / radius**2, 0))


def record(*bodies, frames=8, noise=20):
    """The movie, in which glow and foci fade at different rates, and its first glow."""
    glow = PEAK * gaussian_filter(sum(bodies), 1.4)
    foci = PEAK * sum(np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * 1.3**2)) for x, y in FOCI)
    time = np.arange(frames)[:, None, None]
    light = 500 + X + glow * 0.9**time + foci * 0.97**time
    return np.random.default_rng(0).normal(light, noise), glow


def outlined(*bodies):
    """A pixel or so off, as from another image."""
    stack = np.array(bodies)
    return np.roll(np.where(stack.any(axis=0), stack.argmax(axis=0) + 1, 0), (1, -1), (0, 1))


def worst(glow, truth):
    """Of the error under a focus, in units of one."""
    return np.abs(2 * gaussian_filter(glow.at(0) - truth, 1.3)[rod() > 0]).max() / PEAK


CELL = rod(half=0, radius=24)
CASES = {
    "rod": [rod()],
    "bent": [rod(half=14, bend=0.015)],
    "egg": [rod(half=0, radius=11, stretch=1.5)],
    "touching": [rod(), 2 * rod(36, 49), 0.5 * rod(42, 31), rod(66, 40)],
    "cut by the edge": [rod(), rod(76, 20)],
}


@pytest.mark.parametrize("case", CASES)
def test_the_glow_takes_no_light_from_the_foci(learnt, case):
    movie, truth = record(*CASES[case])
    assert worst(learnt(movie, outlined(*CASES[case])), truth) < 0.12


@pytest.mark.parametrize("cytoplasm", [0, 0.3])
def test_a_nucleus_in_an_outlined_cell(learnt, cytoplasm):
    movie, truth = record(cytoplasm * CELL, rod(37, 39, half=0, radius=11))
    glow = learnt(movie, CELL > 0)
    assert worst(glow, truth) < 0.1
    assert "nucleus_fitted" in [note.code for note in glow.notes]


def test_a_broad_focus_has_no_wall_and_is_no_nucleus(learnt):
    blob = 3 * np.exp(-((X - 37) ** 2 + (Y - 52) ** 2) / (2 * 4.5**2))
    movie, both = record(CELL, blob)
    assert (both - learnt(movie, CELL > 0).at(0))[52, 37] > 0.7 * PEAK * blob.max()


@pytest.mark.parametrize(
    "body",
    [
        rod(half=14, radius=7) * (1 + 0.3 * np.cos((X - 39) / 3.5)),
        np.maximum(rod(half=0, radius=12), 0.8 * rod(54, 53, half=0, radius=9)),
        np.maximum(rod(half=12), rod(40, 51, half=12).T * (Y >= 40)),
    ],
    ids=["uneven", "budding", "hooked"],
)
def test_cells_that_fit_no_shape(learnt, body):
    movie, truth = record(body)
    assert worst(learnt(movie, outlined(body)), truth) < 0.2


def test_still_texture_is_part_of_the_glow_and_a_late_trail_is_not(learnt):
    speckle = 1 + 0.25 * np.random.default_rng(1).normal(size=X.shape)
    cell = rod(half=20, radius=7)
    (rough, truth), (even, plain) = record(cell * speckle, frames=16), record(cell, frames=16)
    beside = (cell > 0) & (abs(X - 38) > 14)
    spread = (truth - plain)[beside].std()
    assert (learnt(rough, cell > 0).at(0) - truth)[beside].std() < 0.5 * spread
    trailed = np.concatenate([even[:8], rough[8:]])
    assert (learnt(trailed, cell > 0).at(0) - plain)[beside].std() < 0.3 * spread


def test_a_neighbour_needs_no_outline(learnt):
    movie, truth = record(rod(), 2 * rod(38, 51))
    glow = learnt(movie, 7 * outlined(rod()))
    assert worst(glow, truth) < 0.1
    assert set(np.unique(glow.outlines)) == {0, 7}


@pytest.mark.parametrize("mask", [None, outlined(rod())])
def test_the_wall_is_found_wherever_the_outline_was(learnt, mask):
    found, true = learnt(record(rod())[0], mask).outlines > 0, rod() > 0
    assert (found & true).sum() / (found | true).sum() > 0.9


def test_with_no_outline_only_a_plain_shape_is_taken_out(learnt):
    glow = learnt(record(0.4 * CELL, rod(33, 37, half=0, radius=9))[0])
    assert not glow
    assert [note.code for note in glow.notes] == ["glow_not_outlined"]


def test_pixels_without_data_have_no_say(learnt):
    movie, truth = record(rod())
    movie[:, :, 50:] = 0
    glow = learnt(movie, outlined(rod()), valid=X < 50)
    assert np.abs(glow.at(0) - truth)[X < 50].max() < 0.06 * PEAK


@pytest.mark.parametrize("keys", [{"frames": 1}, {"noise": 0}])
def test_one_frame_or_no_noise(learnt, keys):
    movie, truth = record(rod(), **keys)
    assert worst(learnt(movie, outlined(rod())), truth) < 0.1


@pytest.mark.parametrize("shape", [(3, 40, 40), (2, 1, 1), (2, 12, 300)])
def test_nothing_to_see(learnt, shape):
    for movie in np.zeros(shape), np.random.default_rng(0).normal(size=shape):
        assert not learnt(movie)
        assert not learnt(movie, np.ones(shape[1:]))


def test_slopes_against_differences():
    body = Body(1, *np.nonzero(rod(bend=0.01)), X.shape, 1.3)
    body.parameters += 0.05
    start, slopes = body.parameters, body.layers(N_LAYERS)[1:]
    for step, slope in zip(np.eye(len(start)) / 200, slopes, strict=True):
        images = []
        for body.parameters in start + step, start - step:
            images.append(body.layers(1)[0])
        assert np.abs(100 * (images[0] - images[1]) - slope).max() < 0.06 * np.abs(slope).max()


def test_the_blurred_image_against_scipy():
    body = Body(1, *np.nonzero(rod(70, 4)), X.shape, 1.3)  # in a corner, where it is reflected
    geometry, softness = body.geometry, 0.6 / body.geometry.radius
    fill = np.sqrt(softness * np.logaddexp(0, body.squared_thickness() / softness))
    narrow, wide = (gaussian_filter(fill, 1.3 * each) for each in (1, geometry.halo_width))
    expected = (narrow + geometry.halo_ratio * wide) / (1 + geometry.halo_ratio)
    body.render()
    np.testing.assert_allclose(body.image, expected * body.window, atol=1e-3)
