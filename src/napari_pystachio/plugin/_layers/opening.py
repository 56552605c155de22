"""The first layers of a dataset that is opened, simulated or restored from a summary."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...core import io
from ...core.base import COUNTS, InputError, Movie, Note, as_movie
from ...core.localization import Spots
from ...core.multicolour import Pairs
from ...core.settings import BatchSettings, Settings
from ...core.steps import WHOLE
from ...core.tracking import Tracks
from ...core.validation import Simulation
from ...core.workflow import Inputs, from_files, layout_of, open_inputs, with_stored_layout
from .._dataset import Dataset
from .._keys import CHANNEL_KEYS, VIEWER_KEYS, as_typed, omit
from .building import LayerData, labels_layer, result_layers, tracks_layer
from .images import beads_layer, channel_layers, movie_layer

# Keys of a saved run that say where its files were, and nothing about how to analyse the movie.
_OF_THE_RUN = ("mask_file", "output_dir", "verbose", "display_figures", *BatchSettings.model_fields)


def layers_of_movie(path: Path, settings: Settings) -> list[LayerData]:
    """Open a movie as a new dataset, and return the layers of it and its channels."""
    movie, second = io.open_channels(
        path, settings.reading, two_colours=True, needed_frames=settings.image.end_frame
    )
    dataset = Dataset(io.root_of(path).name, Inputs(movie, second), opened_with=_choices(settings))
    dataset.split_by(layout_of(with_stored_layout(Settings(), path).given))
    return list(_images(dataset))


def _choices(settings: Settings) -> dict[str, Any]:
    """The keys that select this movie within its file, which later typing must not change."""
    return {
        key: settings.given.get(key) for key in ("position", "channel", "right_channel", "plane")
    }


def layers_of_table(
    path: Path, settings: Settings, beside: Dataset | None
) -> tuple[list[LayerData], tuple[Note, ...]]:
    """Open a table of spots or tracks as a new dataset, and return its layers and notes.

    Distances with no pixel size of their own are converted to the pixels of the dataset `beside`.
    """
    inputs, analysis = from_files({WHOLE: path}, Inputs(), settings)
    units = beside and beside.inputs.calibration(beside.settings(settings))
    tables = analysis.get(Spots), analysis.get(Tracks)
    if (
        units
        and units.pixel_size_origin != "default"
        and any(t and t.nominal_pixels for t in tables)
    ):
        settings = settings.replace(pixel_size=units.pixel_size)
        inputs, analysis = from_files({WHOLE: path}, Inputs(), settings)
    dataset = Dataset(io.root_of(path).name, inputs, analysis=analysis)
    if "pixel_size" in settings.given:
        dataset.typed["pixel_size"] = settings.given["pixel_size"]
    layers = [layer for layer in result_layers(dataset, analysis.steps) if layer[0] is not None]
    if not layers:
        raise InputError(f"{path.name} holds no trajectories, so there is nothing to show.")
    return layers, analysis.channel().notes


def layers_of_summary(path: Path) -> tuple[list[LayerData], tuple[Note, ...]]:
    """Restore a saved analysis, with its movie if found, and return its layers and notes."""
    root = io.root_of(path)
    analysis = io.load_analysis(root)
    inputs = Inputs(metadata=analysis.calibration.from_metadata)
    notes: tuple[Note, ...] = ()
    if analysis.movie_path is not None:
        # The mask is in the results, wherever its file has gone.
        settings = analysis.settings.replace(mask_file=None)
        try:
            opened = open_inputs(analysis.movie_path, settings)
            analysis.check_movie(opened.movie)
            inputs = replace(opened, metadata=inputs.metadata)
        except InputError as error:
            text = f"The results are shown without their movie. {error}"
            notes = (Note("movie_missing", text, warning=True, bears_on=COUNTS),)
    given = as_typed(analysis.settings)
    # The mask comes back as a layer.
    made_with = {step: omit(keys, ["mask_file"]) for step, keys in analysis.made_with.items()}
    analysis = replace(analysis, made_with=made_with)
    dataset = Dataset(root.name, inputs, analysis=analysis, restored=True)
    dataset.opened_with = _choices(analysis.settings)
    dataset.typed.update(omit(given, [*dataset.opened_with, *VIEWER_KEYS, *_OF_THE_RUN]))
    dataset.split_by({key: given[key] for key in CHANNEL_KEYS if key in given})
    if pairs := analysis.get(Pairs):
        dataset.transform = pairs.transform
    layers = [*_images(dataset), *result_layers(dataset, analysis.steps)]
    layers = [layer for layer in layers if layer[0] is not None]
    if not layers:
        raise InputError(f"{path.name} holds nothing to draw. Open its report instead.")
    return layers, notes


def layers_of_simulation(made: Simulation, settings: Settings, name: str) -> list[LayerData]:
    """The layers of a simulation: its movie, true tracks, and any cells and beads."""
    movie: Movie = replace(
        as_movie(made.movie), pixel_size=made.pixel_size, frame_time=made.frame_time
    )
    dataset = Dataset(name, Inputs(movie, truth=made.truth))
    dataset.split_by(layout_of(settings.simulation.model_dump(mode="json")))
    layers = [] if made.beads is None else [beads_layer(dataset, made.beads)]
    layers += _images(dataset, made.movie)
    if made.mask is not None:
        layers.append(labels_layer(dataset, made.mask, analysed=True))
    by_channel = made.truth.groupby("channel") if "channel" in made.truth else [(WHOLE, made.truth)]
    for channel, truth in by_channel:
        ordered = truth.sort_values(["trajectory", "frame"])
        layers.append(tracks_layer(dataset, channel, "truth", ordered, visible=False))
    return [layer for layer in layers if layer[0] is not None]


def _images(dataset: Dataset, pixels: object = None) -> Iterator[LayerData]:
    if dataset.inputs.movie is None:
        return
    channels = list(channel_layers(dataset))
    movie, options, kind = movie_layer(dataset)
    yield movie if pixels is None else pixels, options | {"visible": not channels}, kind
    yield from channels
