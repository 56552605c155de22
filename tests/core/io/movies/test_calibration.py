import json
import struct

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


@pytest.mark.parametrize("frame_time", [0.017, 0.02, 0.022])
def test_the_tick_of_a_coarse_clock_is_not_the_frame_time(frame_time, path, opened):
    _stamped(path, (np.ceil(np.arange(300) * frame_time * 64) / 64).round(3))
    assert opened(path).frame_time == pytest.approx(frame_time, rel=0.005)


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


@pytest.mark.parametrize("jitter", [0, 0.08])
def test_dropped_frames_show_in_the_times_and_leave_the_frame_time_alone(jitter, path, opened):
    rng = np.random.default_rng(0)
    ticks = np.flatnonzero(rng.random(600) > 0.05)
    times = 7 + 0.01 * (ticks + rng.normal(0, jitter, len(ticks)))
    _stamped(path, times)
    movie = opened(path)
    np.testing.assert_allclose(movie.times, times - times[0], atol=1e-9)
    assert movie.frame_time == pytest.approx(0.01, rel=0.002)


def test_no_stamps_give_no_times(pixels, path, opened):
    tifffile.imwrite(path, pixels, ome=True, metadata={"axes": "TYX", "TimeIncrement": 0.1})
    assert opened(path).times is None


def test_the_times_of_micromanager(pixels, path, opened, write_micromanager):
    write_micromanager(path, {(0, time, 0): frame for time, frame in enumerate(pixels)})
    np.testing.assert_allclose(opened(path).times, 0.03 * np.arange(12))


def test_the_times_of_a_real_folder(data, opened):
    stamps = []
    for file in sorted((data / "sequence").glob("*.tif")):
        with tifffile.TiffFile(file) as tiff:
            stamps.append(json.loads(tiff.imagej_metadata["Info"])["ElapsedTime-ms"])
    stamps = np.array(stamps, float) / 1000
    np.testing.assert_allclose(opened(data / "sequence").times, stamps - stamps[0])


def test_ndtiff(pixels, tmp_path, opened):
    """Pages as in a Micro-Manager stack, under another header and with an index beside them."""
    path, summary = tmp_path / "run_NDTiffStack.tif", b'{"Prefix": "run"} '
    out = bytearray(b"II*\0" + struct.pack("<6I", 46, 483729, 3, 3, 2355492, 18) + summary)
    index, (height, width) = b"", pixels.shape[1:]
    for time, frame in enumerate(pixels):
        notes = json.dumps({"PixelSizeUm": 0.13, "ElapsedTime-ms": 40 * time}).encode().ljust(64)
        start = len(out) + 102
        end = start + frame.nbytes
        tags = [
            *[(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (262, 3, 1, 1)],
            *[(273, 4, 1, start), (278, 3, 1, height), (279, 4, 1, frame.nbytes)],
            (51123, 2, 64, end),
        ]
        out += struct.pack("<H", 8) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        out += struct.pack("<I", (end + 64) * (time < 11)) + frame.astype("<u2").tobytes() + notes
        for text in json.dumps({"time": time}), path.name:
            index += struct.pack("<I", len(text)) + text.encode()
        index += struct.pack("<8I", start, width, height, 1, 0, end, 64, 0)
    path.write_bytes(out)
    (tmp_path / "NDTiff.index").write_bytes(index)
    movie = opened(path)
    np.testing.assert_array_equal(movie, pixels)
    np.testing.assert_allclose(movie.times, 0.04 * np.arange(12))
    assert (movie.pixel_size, movie.frame_time) == (0.13, 0.04)


@pytest.mark.parametrize("folder", [False, True])
@pytest.mark.parametrize(("state", "size", "digits"), [("on", 0.16, "03d"), ("off", None, "d")])
def test_metaseries(folder, state, size, digits, pixels, path, opened):
    for time, frame in enumerate(pixels):
        second, milli = divmod(58_900 + 30 * time, 1000)
        stated = {
            "spatial-calibration-state": state,
            "spatial-calibration-x": 0.16,
            "spatial-calibration-y": 0.16,
            "spatial-calibration-units": "um",
            "acquisition-time-local": f"20240816 09:49:{second}.{milli:{digits}}",
        }
        text = "".join(f'<prop id="{k}" type="string" value="{v}"/>' for k, v in stated.items())
        tifffile.imwrite(
            path.with_name(f"cell_t{time}.tif") if folder else path,
            frame,
            append=True,
            software="MetaSeries",
            description=f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>",
            metadata=None,
        )
    movie = opened(path.parent if folder else path)
    assert (movie.pixel_size, movie.frame_time) == (size, 0.03)
    np.testing.assert_allclose(movie.times, 0.03 * np.arange(12), atol=1e-6)


def test_andor_tiff(pixels, path, opened):
    tags = [(4864, "I", 1, 1, True), (4876, "f", 1, 0.01, True), (4878, "f", 1, 0.0317, True)]
    tifffile.imwrite(path, pixels, extratags=tags, metadata=None)
    assert opened(path).frame_time == 0.0317
