"""Estimate the camera's defects from the movie, correct them, and report them.

This joins borders (`_borders`), per-pixel offsets and variance (`_bad_pixels`) and
correlated noise (`_noise_correlation`). See docs/methods/camera.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..base import (
    BINDING,
    COUNTS,
    DIFFUSION,
    HEADLINES,
    BoolArray,
    Float32Array,
    FloatArray,
    InputError,
    IntArray,
    Movie,
    Note,
    Result,
    evenly_spaced,
    is_wrapped,
    read_counts,
)
from ..native import kernel
from ..settings import DetectionSettings
from ..steps import FRAMES, LAYOUT, step
from ._bad_pixels import MIN_FRAMES, PixelMaps, estimate_pixel_maps, interpolation_taps
from ._borders import BorderFill, find_valid_pixels
from ._frame_status import FrameStatus
from ._noise_correlation import measure_noise_correlation
from ._pixel_moments import PixelMoments
from ._source import Source

_SAMPLE_PIXELS = 1 << 23  # read for the pixel maps, over all frames
_SAMPLE_FRAMES = (32, 256)  # the minimum and maximum for those maps
_BORDER_FRAMES = 9  # tried first; if one has a border, all frames are searched
_MIN_FRAME_SIDE = 16  # px; smaller frames are left uncorrected
_MIN_VALID_PIXELS = 256  # px
_MAX_UNUSABLE_FRACTION = 0.05  # if more pixels seem bad, the image lacks ordinary noise
_OVERFLOW_FRAMES = 3  # the first lit ones are brightest, so likeliest to have wrapped


@dataclass(frozen=True, eq=False)
class Camera:
    """What the camera, and any later processing, did to a movie. The default is no defect.

    Attributes
    ----------
    valid : (y, x) bool or None
        False in borders that hold no data; None if there are none.
    pixels : PixelMaps or None
        Per-pixel offsets and variance; None if the pixels are alike.
    frames_averaged : int
        The length of a running mean in time.
    spatial_correlation : float
        The variance of a sum over many pixels, over that for independent pixels.
    hidden_variance : float
        The same variance, over that which `pixel_noise` and `tile_moments` imply. Smoothing
        suppresses their second differences far more than a pixel's variance.
    raw_dtype : numpy.dtype or None
        The type in which the movie is stored, whose largest value means saturation.
    """

    valid: BoolArray | None = None
    pixels: PixelMaps | None = None
    frames_averaged: int = 1
    spatial_correlation: float = 1.0
    hidden_variance: float = 1.0
    raw_dtype: np.dtype[Any] | None = None

    @property
    def extra_variance(self) -> Float32Array | None:
        """(y, x) variance beyond the typical pixel's, in counts²; None if there is none."""
        return self.pixels.extra_variance if self.pixels and self._has_extra_variance else None

    def corrected(self, movie: Movie) -> Movie:
        """Return a lazy movie with offsets subtracted, and bad pixels and borders filled in."""
        maps, fill = self.pixels, self._fill
        if maps is None and fill is None:
            return movie

        def read(start: int, stop: int) -> FloatArray:
            counts = read_counts(movie, range(start, stop))
            if maps is not None:
                flat = counts.reshape(len(counts), maps.offset.size)
                _correct_pixels(flat, flat.max(axis=1), *self._correction)
            if fill is not None:
                for index, frame in enumerate(counts, start):
                    fill.apply(frame, index)
            return counts

        return replace(movie, read=read, dtype=np.dtype(np.float32))

    @cached_property
    def _has_extra_variance(self) -> bool:
        return self.pixels is not None and bool(self.pixels.extra_variance.any())

    @cached_property
    def _fill(self) -> BorderFill | None:
        return None if self.valid is None else BorderFill(self.valid)

    @cached_property
    def _correction(self) -> tuple[Float32Array, BoolArray, IntArray, IntArray, Float32Array]:
        """The arguments of `_correct_pixels` that describe the camera."""
        assert self.pixels is not None
        maps = self.pixels
        bad = np.flatnonzero(maps.unusable)
        return maps.offset.flatten(), maps.hot.flatten(), bad, *interpolation_taps(maps.unusable)


@kernel
def _correct_pixels(
    frames: Float32Array,
    maxima: Float32Array,
    offset: Float32Array,
    hot: BoolArray,
    bad: IntArray,
    taps: IntArray,
    weights: Float32Array,
) -> None:
    """Subtract the offsets from (n_frames, n_pixels), and interpolate the bad pixels, in place.

    Saturation is judged on the raw values, so pixels at a frame's raw maximum keep it, and no other
    pixel is raised above it.
    """
    for k in range(len(frames)):
        frame, top = frames[k], maxima[k]
        for at in range(len(frame)):
            value = frame[at] - offset[at]
            frame[at] = top if (value > top) | ((frame[at] == top) & ~hot[at]) else value
        for pixel in range(len(bad)):
            value = np.float32(0)
            for tap in range(taps.shape[1]):
                value += weights[pixel, tap] * frame[taps[pixel, tap]]
            frame[bad[pixel]] = top if value > top else value


def learn_camera(source: Source, frame_status: FrameStatus, settings: DetectionSettings) -> Camera:
    """Estimate borders, noise correlation and, unless turned off, the pixel maps."""
    lit = frame_status.lit_part(source.frames)
    if source.movie is None or not lit:
        return Camera()
    movie, frames = source.movie, np.arange(lit.start, lit.stop)
    frames = frames[frame_status.holds_data(frames)]
    if not len(frames) or min(movie.shape[1:]) < _MIN_FRAME_SIDE:
        return Camera()
    valid = find_valid_pixels(movie, frames, evenly_spaced(frames, _BORDER_FRAMES), source.progress)
    if valid is not None and valid.sum() < _MIN_VALID_PIXELS:
        raise InputError(
            f"Hardly any pixel of {movie.name} holds data in every frame: the others are NaN or "
            "border. Analyse the original movie, or fewer frames (start_frame, end_frame)."
        )
    spatial, hidden, averaged = measure_noise_correlation(movie, frames, valid)
    camera = Camera(valid, None, averaged, spatial, hidden, movie.dtype)
    # A running mean leaves fewer independent frames.
    frames = frames[::averaged]
    if settings.method == "classic" or not settings.correct_pixels or len(frames) < MIN_FRAMES:
        return camera
    count = int(np.clip(_SAMPLE_PIXELS // (movie.size // len(movie)), *_SAMPLE_FRAMES))
    filled, dark = camera.corrected(movie), np.array(frame_status.dark)[::averaged]
    workers = source.threads, source.progress
    maps = estimate_pixel_maps(
        PixelMoments.of(filled, evenly_spaced(frames, count), *workers),
        PixelMoments.of(filled, dark[-count:], *workers) if len(dark) > 1 else None,
        valid,
        source.threads,
    )
    return (
        replace(camera, pixels=maps)
        if maps and maps.unusable.mean() < _MAX_UNUSABLE_FRACTION
        else camera
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class CameraDefects(Result):
    """The stored report of the camera's defects. Its fields are None where there is no movie."""

    STEP = "camera"

    n_border_pixels: int | None = None
    n_bad_pixels: int | None = None
    frames_averaged: int | None = None
    noise_correlation: float | None = None
    bad_pixels: pd.DataFrame | None = None


@step(None, keys=(*LAYOUT, *FRAMES, "method", "correct_pixels"))
def list_defects(source: Source, frame_status: FrameStatus, camera: Camera) -> CameraDefects:
    """Tabulate the bad pixels, and warn of borders, smoothing and integer overflow."""
    if source.movie is None:
        return CameraDefects()
    notes, table, maps = _processing_notes(camera), None, camera.pixels
    border = 0 if camera.valid is None else int(np.sum(~camera.valid))
    if camera.valid is not None:
        text = (
            f"{border / camera.valid.size:.0%} of the image holds no data in some frames, as in a "
            "border left by registration. Those pixels are left out of every frame."
        )
        notes.append(Note("border_left_out", text))
    if maps is not None and (bad := maps.hot | maps.unusable).any():
        y, x = np.nonzero(bad)
        columns = {"offset": maps.offset[bad], "extra_noise": np.sqrt(maps.extra_variance[bad])}
        table = pd.DataFrame(
            {"x": x, "y": y, **columns, "replaced": maps.unusable[bad].astype(int)}
        )
    if any(
        is_wrapped(source.movie[at])
        for at in frame_status.lit_part(source.frames)[:_OVERFLOW_FRAMES]
    ):
        text = "Bright counts were stored as negative numbers, in a signed type. They are restored."
        notes.append(Note("counts_unwrapped", text))
    return CameraDefects(
        n_border_pixels=border,
        n_bad_pixels=0 if table is None else len(table),
        frames_averaged=camera.frames_averaged,
        noise_correlation=camera.spatial_correlation,
        bad_pixels=table,
        notes=tuple(notes),
    )


def _processing_notes(camera: Camera) -> list[Note]:
    notes = []
    if camera.spatial_correlation > 1:
        text = (
            "Neighbouring pixels share their noise, as after smoothing, interpolation or "
            "enlarging. Detection allows for that, and D and bleaching steps are little changed, "
            "but spots seem wider, close ones merge, and the columns noise and SNR look better "
            "than they are. Analyse the original movie if you have it."
        )
        notes.append(Note("smoothed_movie", text, warning=True, bears_on=HEADLINES))
    if camera.frames_averaged > 1:
        text = (
            f"Each frame seems to be a running mean of about {camera.frames_averaged}. That "
            "shortens jumps, and draws bleaching steps out so that quick ones merge. Analyse the "
            "original movie if you have it."
        )
        notes.append(
            Note(
                "averaged_in_time",
                text,
                warning=True,
                bears_on=(*COUNTS, *DIFFUSION, *BINDING, "fret_rates"),
            )
        )
    return notes
