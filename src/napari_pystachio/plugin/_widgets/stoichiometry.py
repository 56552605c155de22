"""Molecules in each focus and each cell, and the trace of any point."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from napari.layers import Image

from ...core import io
from ...core.base import IntArray, Progress
from ...core.counting import Copies, Counts, Subunits
from ...core.dynamics import ResidenceOfTraces
from ...core.multicolour import FretOfTraces
from ...core.workflow import find_cells, from_traces, trace_of_point
from .._analysing import analyse, complete_inputs, possible_steps, to_build_on
from .._dataset import Dataset, Tag
from .._intake import adopt, attach_movie, set_cells, take_layers, take_movie
from .._keys import essential, keys_in, named
from .._layers.building import labels_layer, places_layer
from .._parts import choices as cells_choice
from .._parts.basics import Fold, ask_to_open, row, show_within
from .._parts.choices import LayerChoice
from .._picking import Pick, picker_of
from .base import channel_of
from .tracks_input import TracksWidget

_COUNTING = (Counts.STEP, Subunits.STEP)
_OF_TRACES = (FretOfTraces.STEP, ResidenceOfTraces.STEP)
_NEEDS_MOVIE = "This needs a movie. Open one, and choose it under Movie."


class StoichiometryWidget(TracksWidget):
    """The Stoichiometry dock, which counts the molecules in foci and in cells."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, (*_COUNTING, Copies.STEP, *_OF_TRACES))
        self._traces: Dataset | None = None  # a table of traces, on show until tracks are chosen
        self.session.layer_added.connect(self._close_traces)
        self.tracks.chosen.connect(self._close_traces)
        self.movie = LayerChoice(self.session, Image, optional=True)
        self.cells = cells_choice.CellsChoice(self.session)
        self.outlines = LayerChoice(self.session, Image, optional=True, none="the movie")
        self.run_button = self.action(
            "Count molecules",
            "Isingle, the molecules in each focus and, with cells, the copies in each cell.",
            self._run,
            lambda: "" if self._traces else self.missing_tracks(),
        )
        self.point_button = self.action(
            "Trace a point",
            "Then click anywhere to see its intensity against time.",
            self._place_points,
            self._missing_movie,
        )
        self.find_button = self.action(
            "Find cells",
            "Outline the cells; then correct them with the brush.",
            self._find_cells,
            self._missing_movie,
        )
        traces_button = self.action(
            "Open traces…",
            "Analyse a table of bleaching or FRET traces, with no movie.",
            self._ask_to_open_traces,
        )
        keys = keys_in("stoichiometry")
        movie_tip = "The movie in which to measure tracks that were made elsewhere."
        self._inputs = self.form(
            essential(keys),
            self.tracks_row,
            ("Movie", self.movie, movie_tip),
            ("Cells (optional)", self.cells, cells_choice.TOOLTIP),
        )
        cell_keys = keys_in("cells", without=("method", "copy_number", "find_cells"))
        outlines_tip = "An image that shows the cells, such as bright field."
        cell_form = self.form(cell_keys, ("Find cells in", self.outlines, outlines_tip))
        of_fret = [key for key in keys_in("colocalization") if key.name.startswith("fret_")]
        self._of_traces = self.more(
            [*named("experiment", "bleaching_time", "concentration"), *of_fret],
            "Settings of the table of traces",
        )
        self.arrange(
            self._inputs,
            Fold("Finding cells, and their background", cell_form, self.find_button),
            self.more([*named("frame_time"), *essential(keys, False)]),
            self._of_traces,
            row(self.run_button, self.point_button),
            row(traces_button, self.save_action()),
        )
        picker_of(self.session).picked.connect(self._on_picked)

    def dataset(self) -> Dataset | None:
        return (
            self._traces
            or super().dataset()
            or (tag.dataset if (tag := self._measured()) else None)
        )

    def open_traces(self, path: Path) -> None:
        """Open a table of intensity traces that has no movie."""
        inputs = from_traces(path, self.session.keys.settings)
        self._traces, self.session.running_for = Dataset(io.root_of(path).name, inputs), id(self)
        self.session.hand_over(self._traces)
        self._traces.saved_as = io.root_of(path)
        self._run()

    def _ask_to_open_traces(self) -> None:
        if path := ask_to_open(self, "Open traces", "Tables (*.csv *.tsv *.txt);;All (*)"):
            self.open_traces(path)

    def _close_traces(self, *_: object) -> None:
        self._traces = None

    def refresh(self) -> None:
        tracks, measured = self.target(), self._measured()
        has_own_movie = (
            tracks is not None and self.session.find(tracks.dataset, "movie") is not None
        )
        show_within(self._of_traces, self._traces is not None)
        self._inputs.set_row_visible(self.movie, not has_own_movie)
        self.cells.show_dataset(measured.dataset if measured else None)
        self.results.show_dataset(
            self.dataset(), channel_of(tracks) if tracks and not self._traces else None
        )
        self.show_calibration(self.dataset())

    def _measured(self) -> Tag | None:
        """The dataset that has the movie: the tracks', or else the chosen image's."""
        tag = self.target()
        if tag is not None and tag.dataset.inputs.movie is not None:
            return tag
        images = self.movie.candidates
        only = images[0] if tag is None and len(images) == 1 else None
        return self.tag_for(self.movie.layer or only)

    def _missing_movie(self) -> str:
        return "" if self._measured() else _NEEDS_MOVIE

    def _run(self) -> None:
        if self._traces is not None:
            return analyse(self.session, self._traces, _COUNTING, None)
        tag = adopt(self.session, self.tracks.layer)
        image = self.tag_for(self.movie.layer)
        if image is not None and self.session.find(tag.dataset, "movie") is None:
            attach_movie(self.session, tag, image)
            if (cells := self.session.find(image.dataset, "cells")) is not None:
                set_cells(self.session, tag.dataset, cells)
        take_layers(self.session, tag.dataset)
        self.run_with_tracks(tag, possible_steps(tag.dataset, [*_COUNTING, Copies.STEP]))

    def _find_cells(self) -> None:
        tag = self._measured()
        assert tag is not None
        dataset, shown_in = tag.dataset, self.tag_for(self.outlines.layer) or tag
        take_movie(self.session, shown_in.dataset)
        inputs, earlier = replace(shown_in.dataset.inputs, mask=None), to_build_on(shown_in.dataset)
        own = {key.name: self.keys.get(key.name) for key in keys_in("cells", without=["method"])}
        own["pixel_size"] = shown_in.dataset.typed.get("pixel_size", self.keys.get("pixel_size"))
        settings = shown_in.dataset.settings(self.session.keys.settings).replace(**own)
        if shown_in.dataset is not dataset:  # another image has frames of its own
            settings = settings.replace(start_frame=None, end_frame=None, laser_on_frame=None)

        def finish(labels: IntArray) -> None:
            self.session.show([labels_layer(dataset, labels)])
            self.session.check_cells(dataset)

        self.session.start(
            dataset,
            lambda progress: find_cells(inputs, settings, progress, shown_in.channel, earlier),
            finish,
        )

    def _place_points(self) -> None:
        tag = self._measured()
        assert tag is not None
        if self.session.find(tag.dataset, "trace points", tag.channel) is None:
            empty = pd.DataFrame(columns=["frame", "x", "y"], dtype=float)
            self.session.show([places_layer(tag.dataset, tag.channel, "trace points", empty)])
        layer = self.session.find(tag.dataset, "trace points", tag.channel)
        assert layer is not None
        self.session.viewer.layers.selection.active = layer
        layer.mode = "add"
        self.saved.say("Click in the image to see the trace of that place.")

    def _on_picked(self, pick: Pick) -> None:
        """Measure a place that has no stored trace."""
        stored = pick.dataset.analysis.get(Counts, pick.channel)
        if stored and (stored.traces["trajectory"] == pick.trajectory).any():
            return
        if not self.isVisible():
            return
        if pick.dataset.inputs.movie is None:
            return self.error.say(_NEEDS_MOVIE)
        if self.session.runner.busy:
            return self.error.say("Wait for the run, then click the point again.")
        self.error.say("")
        draft = replace(pick.dataset, analysis=to_build_on(pick.dataset))
        settings = pick.dataset.settings(self.session.keys.settings)

        def work(progress: Progress) -> pd.DataFrame:
            inputs = complete_inputs(draft, settings)
            return trace_of_point(
                inputs, settings, progress, pick.channel, pick.x, pick.y, draft.analysis
            )

        self.session.running_for = id(self)
        title = f"At x = {pick.x:.1f}, y = {pick.y:.1f}"
        self.session.start(
            pick.dataset, work, lambda trace: self.results.show_trace(trace, title, pick)
        )
