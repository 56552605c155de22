"""The inputs of an analysis, and their division into a `Source` for each channel."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import io
from ..base import (
    IN_MICRONS,
    IN_SECONDS,
    MAX_FRAMES,
    Calibration,
    InputError,
    Movie,
    Note,
    PixelArray,
    Progress,
    choose_calibration,
    keeping_frames,
)
from ..cells import as_labels
from ..imaging import Source, prepare_channel, split_channels
from ..settings import ImageSettings, Settings

# µm. Cameras' own pixels are larger than this, and microscopes' are mostly 0.04 to 0.4.
_PLAUSIBLE_PIXEL_SIZES = (0.01, 1.0)


@dataclass(frozen=True, eq=False)
class Inputs:
    """What an analysis starts from. With no movie, it works on tables alone.

    Attributes
    ----------
    movie : Movie or None
        (n_frames, height, width), before any split into channels.
    second : Movie or None
        The right channel, where it is a movie of its own.
    mask : (height, width) array or None
        The cell mask, binary or labelled.
    truth : DataFrame or None
        The true positions, for scoring.
    metadata : tuple
        The pixel size (µm) and frame time (s) of a table or layer. They override the movie's.
    notes : tuple of Note
        Remarks from reading the inputs.
    traces : DataFrame or None
        Rows of trajectory, frame and intensity, in place of a movie.
    nuclei : (height, width) array or None
        The mask of the nuclei.
    """

    movie: Movie | None = None
    second: Movie | None = None
    mask: PixelArray | None = None
    truth: pd.DataFrame | None = None
    metadata: tuple[float | None, float | None] = (None, None)
    notes: tuple[Note, ...] = ()
    traces: pd.DataFrame | None = None
    nuclei: PixelArray | None = None

    @property
    def movies(self) -> list[Movie]:
        """`movie` and `second`, where they are given."""
        return [movie for movie in (self.movie, self.second) if movie is not None]

    def calibration(self, settings: Settings) -> Calibration:
        """The pixel size and frame time from the settings, else the metadata, else the defaults."""
        pixel_size, frame_time = self.metadata
        if self.movie is not None:
            pixel_size = pixel_size or self.movie.pixel_size
            frame_time = frame_time or self.movie.frame_time
        given = settings.image.pixel_size, settings.image.frame_time
        return choose_calibration(given, (pixel_size, frame_time))


def open_inputs(path: Path, settings: Settings) -> Inputs:
    """The movie at `path`, with the second colour and the mask that `settings` name."""
    movie, second = io.open_channels(
        path,
        settings.reading,
        needed_frames=_stop_frame(settings.image),
        two_colours=settings.colocalization.colocalize,
    )
    return with_named_files(Inputs(movie, second), settings, io.root_of(path))


def with_named_files(inputs: Inputs, settings: Settings, root: Path | None) -> Inputs:
    """Open the `right_movie` and the masks that `settings` name, where `inputs` lacks them."""
    right_movie, mask_file = settings.channels.right_movie, settings.general.mask_file
    if right_movie and inputs.second is None:
        path = io.find_movie(io.for_root(right_movie, root))
        inputs = replace(inputs, second=io.open_movie(path, settings.reading))
    if mask_file and inputs.mask is None:
        inputs = replace(inputs, mask=io.read_image(io.for_root(mask_file, root)))
    if (nucleus_file := settings.cells.nucleus_mask_file) and inputs.nuclei is None:
        inputs = replace(inputs, nuclei=io.read_image(io.for_root(nucleus_file, root)))
    return inputs


@contextlib.contextmanager
def reading_once(inputs: Inputs, settings: Settings) -> Iterator[None]:
    """Within this, the frames to analyse are kept once read, as far as they fit."""
    stop = _stop_frame(settings.image)
    with contextlib.ExitStack() as stack:
        for movie in inputs.movies:
            frames = range(len(movie))[settings.image.start_frame : stop]
            stack.enter_context(keeping_frames(movie, frames))
        yield


def make_sources(
    inputs: Inputs, settings: Settings, progress: Progress, names: tuple[str, ...] = ("",)
) -> dict[str, Source]:
    """Make a `Source` for each channel, with that channel's frames, mask and calibration.

    `names` lists the channels when there is no movie to split.
    """
    calibration = inputs.calibration(settings)
    aperture = settings.detection.inner_mask_radius, settings.detection.subarray_halfwidth
    base = Source(threads=settings.general.threads, progress=progress, aperture=aperture)
    mask = None if inputs.mask is None else as_labels(inputs.mask)
    if inputs.movie is None:
        step = 2 if settings.channels.ALEX else 1
        given = settings.image.laser_on_frame
        laser_on = None if given is None else given // step
        stop = _stop_frame(settings.image) or MAX_FRAMES
        frames = range(settings.image.start_frame // step, -(-stop // step))
        source = replace(
            base,
            frames=frames,
            calibration=calibration.every(step),
            mask=mask,
            given_laser_on=laser_on,
            traces=inputs.traces,
        )
        return {
            name: replace(source, side=name, truth=_channel_truth(inputs.truth, name))
            for name in names
        }

    frames = _chosen_frames(inputs.movie, settings.image)
    mask_file = settings.general.mask_file
    mask_name = f"The mask {mask_file.name}" if mask_file else "The mask"
    nuclei = None if inputs.nuclei is None else as_labels(inputs.nuclei)
    sources = {}
    for name, channel in split_channels(inputs.movie, settings.channels, inputs.second).items():
        source = replace(
            base,
            frames=channel.frames_within(frames),
            calibration=calibration.every(channel.frame_step),
            mask=None if mask is None else channel.crop_mask(mask, mask_name),
            nuclei=None if nuclei is None else channel.crop_mask(nuclei, "nucleus_mask_file"),
        )
        if not source.frames:
            raise InputError(
                f"Frames {frames.start} to {frames.stop - 1} hold no frame of channel "
                f"{channel.side}. Choose more with start_frame, end_frame or num_frames."
            )
        given = settings.image.laser_on_frame
        laser_on = None if given is None else channel.frames_within(range(given, frames.stop)).start
        truth = _channel_truth(inputs.truth, channel.side)
        channel = prepare_channel(
            channel, inputs.movie, source.frames, settings.channels.dark_spots
        )
        sources[name] = replace(
            source,
            movie=channel.movie,
            channel=channel,
            side=channel.side,
            given_laser_on=laser_on,
            truth=truth,
        )
    return sources


def remarks_on(inputs: Inputs, settings: Settings, sources: Mapping[str, Source]) -> list[Note]:
    """The notes from reading `inputs`, less those on a calibration that the user has replaced."""
    calibration = inputs.calibration(settings)
    notes = [*inputs.notes, *(note for movie in inputs.movies for note in movie.notes)]
    notes += [note for each in sources.values() if each.channel for note in each.channel.notes]
    if calibration.frame_time_origin == "given":
        notes = [note for note in notes if note.code != "playback_frame_rate"]
    if inputs.movie is not None:
        notes += _calibration_doubts(inputs.movie, *calibration.from_metadata)
    return list(dict.fromkeys(notes))


def _calibration_doubts(
    movie: Movie, pixel_size: float | None, frame_time: float | None
) -> Iterator[Note]:
    """Warn of a stated pixel size (µm) or frame time (s) that is unlikely to be the true one."""
    low, high = _PLAUSIBLE_PIXEL_SIZES
    if pixel_size is not None and not low <= pixel_size <= high:
        cause = "the camera's own pixel, not divided by the magnification"
        text = (
            f"{movie.name} states a pixel size of {pixel_size:g} µm, which suits no microscope for "
            f"single molecules. It may be {cause if pixel_size > high else 'in another unit'}. "
            "Set pixel_size."
        )
        yield Note("implausible_pixel_size", text, warning=True, bears_on=IN_MICRONS)
    # Measured time stamps are never all whole seconds.
    if frame_time == 1 and (movie.times is None or not np.nansum(movie.times % 1)):
        text = (
            f"{movie.name} states exactly 1 s a frame, which programs also write when they do not "
            "know the frame time. Set frame_time."
        )
        yield Note("placeholder_frame_time", text, warning=True, bears_on=IN_SECONDS)


def _channel_truth(truth: pd.DataFrame | None, side: str) -> pd.DataFrame | None:
    if truth is None or "channel" not in truth:
        return truth
    if not side:
        raise InputError(
            "The truth has two channels, but the movie was analysed as one. Give the "
            "channel_split or ALEX that it was simulated with."
        )
    return truth[truth["channel"] == side]


def _stop_frame(image: ImageSettings) -> int | None:
    """The exclusive end of the frames to analyse, from `end_frame` and `num_frames`, if set."""
    stops = [image.end_frame, image.num_frames and image.start_frame + image.num_frames]
    return min((stop for stop in stops if stop), default=None)


def _chosen_frames(movie: Movie, image: ImageSettings) -> range:
    frames = range(len(movie))[image.start_frame : _stop_frame(image)]
    if not frames:
        raise InputError(
            f"start_frame={image.start_frame} leaves nothing to analyse: {movie.name} has "
            f"{len(movie)} frames, counted from 0, and end_frame is {image.end_frame or 'unset'}. "
            "Lower start_frame."
        )
    if image.laser_on_frame is not None and image.laser_on_frame >= frames.stop:
        raise InputError(
            f"laser_on_frame={image.laser_on_frame} is past the last frame to analyse, "
            f"{frames.stop - 1}. Lower it, or leave it unset."
        )
    return frames


def with_stored_layout(settings: Settings, path: Path | None) -> Settings:
    """Add the channel layout that a simulated movie records. The user's keys take precedence."""
    stored = (io.simulation_keys(path) if path else None) or {}
    return settings.replace(**layout_of(stored) | settings.given)


def layout_of(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The layout settings among a simulation's `keys` that differ from a single colour's."""
    one_colour = {"ALEX": False, "channel_split": "None", "start_channel": "L"}
    return {
        name: keys[name]
        for name, default in one_colour.items()
        if keys.get(name, default) != default
    }
