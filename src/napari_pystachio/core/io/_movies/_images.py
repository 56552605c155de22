"""Single images, such as cell masks."""

from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._result import Array
from ._stack import LOST, TIFF_SUFFIXES, decoding
from ._tiff import is_tiff, tiff_stacks


def read_image(path: Path) -> Array:
    """A TIFF or PNG image as (y, x). Colours become numbers from 1, with black as 0."""
    with decoding(path):
        tiff = is_tiff(path) or path.suffix.lower() in TIFF_SUFFIXES
        samples = _tiff_samples(path) if tiff else _picture_samples(path)
    if len(samples) in (2, 4):
        samples = np.where(samples[-1] == 0, 0, samples[:-1])  # what is transparent is outside
    if len(samples) == 1 or (samples == samples[0]).all():
        return samples[0]
    black = np.zeros((len(samples), 1), samples.dtype)
    colours = np.hstack([black, samples.reshape(len(samples), -1)])
    return np.unique(colours, axis=1, return_inverse=True)[1].ravel()[1:].reshape(samples.shape[1:])


def _tiff_samples(path: Path) -> Array:
    stack, *others = tiff_stacks(path)
    images = stack.planes.reshape(-1, stack.planes.shape[-1])
    if LOST in images:
        raise EOFError("pixels are missing")
    first = stack.read(images[0])
    if others or not all(np.array_equal(stack.read(image), first) for image in images[1:]):
        raise InputError(f"{path} holds several different images. Save the one that you mean.")
    return first


def _picture_samples(path: Path) -> Array:
    from PIL import Image

    with Image.open(path, formats=("PNG", "BMP", "GIF", "JPEG")) as image:
        if image.format == "JPEG":
            raise InputError(f"{path} is a JPEG, which blurs labels. Save it as TIFF or PNG.")
        return np.moveaxis(np.atleast_3d(np.array(image)), 2, 0)
