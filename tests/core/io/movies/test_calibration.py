import numpy as np
import pytest
import tifffile


@pytest.mark.parametrize(
    ("unit", "per_pixel"),
    [("um", 0.08), ("micron", 0.08), ("\\u00B5m", 0.08), ("nm", 80), ("mm", 8e-5), ("cm", 8e-6)],
)
def test_imagej_lengths(unit, per_pixel, pixels, path, opened):
    resolution = (1 / per_pixel,) * 2
    tifffile.imwrite(path, pixels, imagej=True, resolution=resolution, metadata={"unit": unit})
    assert opened(path).pixel_size == pytest.approx(0.08, rel=1e-5)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"finterval": 0.02}, 0.02),
        ({"finterval": 20, "tunit": "ms"}, 0.02),
        ({"finterval": 2, "tunit": "min"}, 120),
        ({"finterval": 2, "tunit": "frame"}, None),
        ({"fps": 7}, None),
    ],
)
def test_imagej_times(stated, expected, pixels, path, opened):
    tifffile.imwrite(path, pixels, imagej=True, metadata={"axes": "TYX", **stated})
    assert opened(path).frame_time == expected


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ({}, None),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
        ({"resolution": (1200, 1200), "resolutionunit": "inch"}, None),
        ({"resolution": (72, 72), "imagej": True, "metadata": {"unit": "inch"}}, None),
        ({"resolution": (10, 10), "imagej": True, "metadata": {"unit": "pixel"}}, None),
        ({"resolution": (1e4, 1e4), "resolutionunit": "centimeter"}, None),
        ({"resolution": (1e5, 1e5), "resolutionunit": "centimeter"}, 0.1),
        ({"resolution": (254_000, 254_000), "resolutionunit": "inch"}, 0.1),
    ],
)
def test_print_sizes_are_no_calibration(form, expected, pixels, path, opened):
    tifffile.imwrite(path, pixels, **form)
    assert opened(path).pixel_size == expected


def test_ome_units(pixels, path, opened):
    stated = {"PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm", "TimeIncrement": 7.5}
    metadata = {"axes": "TYX", "TimeIncrementUnit": "ms", **stated}
    tifffile.imwrite(path, pixels, ome=True, metadata=metadata)
    movie = opened(path)
    assert (movie.pixel_size, movie.frame_time, movie.notes) == (0.065, 0.0075, ())


def test_oblong_pixels_warn(pixels, path, opened):
    metadata = {"axes": "TYX", "unit": "um"}
    tifffile.imwrite(path, pixels, imagej=True, resolution=(10, 8), metadata=metadata)
    (note,) = opened(path).notes
    assert note.warning
    assert "0.125 µm high" in note.text


def _stamped(path, times, axes="TYX", **stated):
    metadata = {"axes": axes, "Plane": {"DeltaT": list(map(float, times))}, **stated}
    tifffile.imwrite(path, np.zeros((len(times), 5, 6), "u1"), ome=True, metadata=metadata)


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_stamps_beat_the_stated_interval(axes, path, opened):
    _stamped(path, np.arange(20) * 0.05, axes, TimeIncrement=0.01)
    movie = opened(path)
    assert movie.frame_time == 0.05
    assert any("set to 0.01 s" in note.text for note in movie.notes)


def test_stamps_that_come_in_bursts(path, opened):
    _stamped(path, np.ceil(np.arange(600) * 0.005 / 0.0156) * 0.0156)
    movie = opened(path)
    assert movie.frame_time == pytest.approx(0.005, rel=0.005)
    assert movie.notes == ()


def test_a_pause_warns_and_does_not_stretch_the_frame_time(path, opened):
    _stamped(path, np.arange(200) * 0.01 + 30 * (np.arange(200) > 90))
    movie = opened(path)
    assert movie.frame_time == pytest.approx(0.01)
    assert [note.warning for note in movie.notes] == [True]


@pytest.mark.parametrize(
    ("name", "shape", "pixel_size", "frame_time"),
    [
        ("mig1/mig1.tif", (100, 128, 128), None, None),
        ("masks/brightfield.tif", (1, 242, 244), 0.12, None),
        ("formats/bioformats.ome.tif", (1, 1024, 1024), None, None),
        ("formats/image_micron.tif", (1, 254, 256), None, None),
        ("sequence", (10, 512, 512), None, 0.188),
    ],
)
def test_real_files(name, shape, pixel_size, frame_time, data, opened):
    movie = opened(data / name)
    assert movie.shape == shape
    assert movie.pixel_size == (pixel_size and pytest.approx(pixel_size, abs=1e-6))
    assert movie.frame_time == frame_time
