"""What can still be read of a TIFF file that ends too early."""

import contextlib
import json
import math
import struct
from dataclasses import dataclass

import numpy as np
import tifffile

from ..._limits import MAX_FRAMES
from ..._result import Array, Note
from ._pages import Page, PageReader, is_whole, listed_pages, packed_pages
from ._stack import LOST
from ._tiff_metadata import MICROMANAGER_TAG

_MICROMANAGER_AXES = ("PositionIndex", "ChannelIndex", "SliceIndex", "FrameIndex")


@dataclass(frozen=True, eq=False)
class Rescue:
    reader: PageReader
    planes: Array
    axes: str
    open_ended: bool
    notes: tuple[Note, ...] = ()


def is_cut_off(tiff: tifffile.TiffFile) -> bool:
    """Whether the chain of pages lacks its end mark, or the last page some of its pixels."""
    try:
        last = tiff.pages.get(len(tiff.pages) - 1)
        return _next_offset(last) != 0 or not is_whole(last)
    except Exception:
        return True


def _next_offset(page: Page) -> int:
    file, form = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    file.seek(tags * form.tagsize, 1)
    return struct.unpack(form.offsetformat, file.read(form.offsetsize))[0]


def salvage(tiff: tifffile.TiffFile) -> Rescue:
    first = tiff.pages.first
    if tiff.is_micromanager:
        return _salvage_micromanager(tiff)
    shape, axes = _promised(tiff)
    promised = math.prod(shape) if axes else 0
    if promised > MAX_FRAMES:
        raise ValueError(f"its description claims {promised:,} images")
    following = _next_offset(first)
    room = (following or math.inf) - first.dataoffsets[0]
    if first.is_final and room >= max(promised, 2) * first.nbytes and (promised or following):
        # The other pages' headers came after all of the pixels.
        present = (min(following, tiff.filehandle.size) - first.dataoffsets[0]) // first.nbytes
        reader = packed_pages(first, promised or max(present, 1))
    else:
        pages = _whole_pages(tiff)[: promised or None]
        reader = listed_pages(pages + [None] * (max(promised, 1) - len(pages)), first)
    if promised:
        return Rescue(reader, reader.planes().reshape(*shape, reader.layers), axes + "S", False)
    notes: tuple[Note, ...] = ()
    if ".ome." in tiff.filename.lower():
        text = (
            f"{tiff.filename} has lost its description, so all of its images are read as frames. "
            "If it had several channels, planes or positions, the results are wrong."
        )
        notes = (Note(text, warning=True),)
    planes = reader.planes().reshape(-1, reader.layers)
    return Rescue(reader, planes, "TS", is_cut_off(tiff), notes)


def _whole_pages(tiff: tifffile.TiffFile) -> list[Page]:
    """The pages before the first damaged one."""
    pages = []
    with contextlib.suppress(Exception):
        for index in range(len(tiff.pages)):
            page = tiff.pages.get(index)
            if not is_whole(page):
                break
            pages.append(page)
    return pages


def _promised(tiff: tifffile.TiffFile) -> tuple[tuple[int, ...], str]:
    """The shape and axes of the pages, if the first one describes more than itself."""
    first = tiff.pages.first
    shape: tuple[int, ...] = ()
    axes = ""
    if stated := tiff.imagej_metadata:
        shape = tuple(int(stated.get(name, 1)) for name in ("frames", "slices", "channels"))
        axes = "TZC"
        if math.prod(shape) == 1:
            shape, axes = (int(stated.get("images", 1)),), "T"
    elif (first.shaped_description or "").startswith("{"):
        stated = json.loads(first.shaped_description or "")
        shape = tuple(stated["shape"][: -first.ndim])
        axes = stated.get("axes", "Q" * len(shape))[: len(shape)].upper()
    return (shape, axes) if math.prod(shape) > 1 else ((), "")


def _salvage_micromanager(tiff: tifffile.TiffFile) -> Rescue:
    """Its index is lost, but every page says where it belongs."""
    first = tiff.pages.first
    pages, places = [], []
    with contextlib.suppress(Exception):
        for index in range(len(tiff.pages)):
            page: Page = tiff.pages.get(index, cache=False)
            stated = page.tags[MICROMANAGER_TAG].value
            places.append([int(stated[name]) for name in _MICROMANAGER_AXES])
            pages.append(page.asframe() if index else page)  # lets go of the bulky tags
            pages[-1].keyframe = first
    reader = listed_pages(pages or [None], first)
    where = np.array(places or [[0, 0, 0, 0]])
    where -= where.min(axis=0)
    planes = np.full((*where.max(axis=0) + 1, reader.layers), LOST)
    planes[tuple(where.T)] = reader.planes().reshape(-1, reader.layers)
    return Rescue(reader, planes, "PCZTS", True)
