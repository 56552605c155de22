"""Writers of each further movie format, by the format's own library or its published layout."""

import struct

import numpy as np
import pytest


def write_ome_zarr(path, pixels, version=3, pixel_nm=110):
    zarr = pytest.importorskip("zarr")
    group = zarr.create_group(str(path), zarr_format=version)
    for name, level in ("0", pixels), ("1", pixels[:, ::2, ::2]):
        data = np.ascontiguousarray(level[:, None, None])
        group.create_array(name, data=data, chunks=(5, 1, 1, 16, 16))
    space = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    time = {"name": "t", "type": "time", "unit": "millisecond"}
    pyramid = {
        "axes": [time, {"name": "c", "type": "channel"}, *space],
        "datasets": [
            {"path": name, "coordinateTransformations": [{"type": "scale", "scale": scale}]}
            for name, size in (("0", pixel_nm), ("1", 2 * pixel_nm))
            for scale in [[1, 1, 1, size, size]]
        ],
        "coordinateTransformations": [{"type": "scale", "scale": [30, 1, 1, 1, 1]}],
    }
    stated = {"multiscales": [pyramid]}
    group.attrs.update({"ome": stated | {"version": "0.5"}} if version == 3 else stated)


def write_hdf5(path, pixels):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.create_dataset("camera/frames", data=pixels, compression="gzip")
        file["times"] = np.arange(len(pixels))


def write_fits(path, pixels):
    unit = pytest.importorskip("astropy.io.fits").PrimaryHDU(pixels.copy())
    unit.header["KCT"] = 0.03
    unit.writeto(path)


def write_picasso(path, pixels, order="<"):
    pixels.astype(order + "u2").tofile(path)
    frames, height, width = pixels.shape
    path.with_suffix(".yaml").write_text(
        f"Byte Order: '{order}'\nData Type: uint16\nFrames: {frames}\nHeight: {height}\n"
        f"Width: {width}\nPixelsize: 110\n---\nFrames: 1\n"
    )


def write_pma(path, pixels, layout="bytes"):
    frames = {
        "bytes": lambda _, frame: frame.astype("u1").tobytes(),
        "words": lambda _, frame: frame.astype("<u2").tobytes(),
        "counted": lambda time, frame: struct.pack("<H", time) + frame.astype("<u2").tobytes(),
        "planes": lambda _, frame: np.array(np.divmod(frame, 256), "u1").tobytes(),
    }
    body = b"".join(frames[layout](*each) for each in enumerate(pixels))
    path.write_bytes(struct.pack("<HH", pixels.shape[2], pixels.shape[1]) + body)


def write_spe(path, pixels, second_region=None):
    """Version 2, or with a second region version 3 with two numbers after each frame."""
    header, (count, height, width) = bytearray(4100), pixels.shape
    for form, offset, value in ("<H", 42, width), ("<h", 108, 3), ("<H", 656, height):
        struct.pack_into(form, header, offset, value)
    struct.pack_into("<i", header, 1446, count)
    if second_region is None:
        path.write_bytes(header + pixels.astype("<u2").tobytes())
        return
    body = b"".join(
        np.array(regions, "<u2").tobytes() + struct.pack("<qq", time, 30_000 * time)
        for time, regions in enumerate(zip(pixels, second_region, strict=True))
    )
    size = 2 * height * width
    region = f'<DataBlock type="Region" width="{width}" height="{height}" stride="{size}"/>'
    footer = (
        f'<SpeFormat><DataFormat><DataBlock type="Frame" count="{count}" size="{2 * size}" '
        f'stride="{2 * size + 16}" pixelFormat="MonochromeUnsigned16">{region * 2}</DataBlock>'
        '</DataFormat><MetaFormat><MetaBlock><FrameTrackingNumber type="Int64" bitDepth="64"/>'
        '<TimeStamp type="Int64" bitDepth="64" resolution="1000000"/></MetaBlock></MetaFormat>'
        "</SpeFormat>"
    )
    struct.pack_into("<f", header, 1992, 3.0)
    struct.pack_into("<Q", header, 678, 4100 + len(body))
    path.write_bytes(header + body + footer.encode())


def write_pngs(path, pixels):
    from PIL import Image

    path.mkdir()
    for time, frame in enumerate(pixels):
        Image.fromarray(frame).save(path / f"frame{time}.png")


def write_video(path, pixels, codec="rawvideo", form="gray", **options):
    av = pytest.importorskip("av")
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25, options=options)
        coder = stream.codec_context
        coder.height, coder.width, coder.pix_fmt = *pixels.shape[1:3], form
        for frame in pixels.astype("u1"):
            image = av.VideoFrame.from_ndarray(frame, "gray" if frame.ndim == 2 else "rgb24")
            container.mux(stream.encode(image))
        container.mux(stream.encode())


def write_deltavision(path, pixels):
    pytest.importorskip("bioio_dv")
    header, (count, height, width) = bytearray(1024), pixels.shape
    struct.pack_into("<4i", header, 0, width, height, count, 6)
    struct.pack_into("<3f", header, 40, 0.11, 0.11, 0.2)
    for offset, value in (96, -16224), (180, count), (196, 1), (198, 525):
        struct.pack_into("<h", header, offset, value)
    path.write_bytes(header + pixels.astype("<u2").tobytes())


# Each takes (frames, y, x) uint16 pixels below 256. Only the MP4 changes them.
WRITERS = {
    "a.ome.zarr": write_ome_zarr,
    "b.h5": write_hdf5,
    "c.fits": write_fits,
    "d.raw": write_picasso,
    "e.pma": write_pma,
    "f.spe": write_spe,
    "g": write_pngs,
    "h.avi": write_video,
    "i.dv": write_deltavision,
    "j.mp4": lambda path, pixels: write_video(path, pixels, "mpeg4", "yuv420p", qmax="2"),
}


def spot_movie():
    """(12, 32, 48) uint16 frames of one spot at x = 30, y = 12."""
    y, x = np.indices((32, 48))
    light = 30 + 130 * np.exp(-((x - 30) ** 2 + (y - 12) ** 2) / (2 * 1.4**2))
    return np.random.default_rng(0).poisson(light, (12, 32, 48)).astype(np.uint16)
