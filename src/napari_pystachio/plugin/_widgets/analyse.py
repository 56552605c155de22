"""From the question and a movie to the answer, in one click."""

from typing import Any

from napari.layers import Image

from ...core.counting import Copies
from ...core.multicolour import Pairs
from ...core.settings import EXPERIMENTS
from ...core.steps import UNITS
from ...core.workflow import steps_for, two_colour_steps
from .._analysing import analyse
from .._dataset import Dataset
from .._intake import adopt, take_layout, take_movie
from .._keys import keys_in, named
from .._parts import choices as cells_choice
from .._parts.basics import Fold, OneLine, row, small_button
from .._parts.choices import LayerChoice, has_role
from .._parts.form import Form
from .._questions import QUESTIONS, steps_shown, suggestion_for
from .base import OPEN_A_MOVIE, channel_of
from .experiment import ExperimentWidget

_ALWAYS = ("experiment", *UNITS)
_NOT_YET = "This experiment has not been analysed yet. Click Analyse."
_NEEDS_TWO_COLOURS = (
    "This experiment needs two colours: choose the split view. If they are two layers, use the "
    "Colocalization widget."
)


class AnalyseWidget(ExperimentWidget):
    """The Analyse dock, which asks for the experiment, and shows its settings and its answer."""

    SAVES_ONE_EXPERIMENT = True

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, plots_first=False)
        self.movie = LayerChoice(self.session, Image, prefer=has_role("movie"))
        self.cells = cells_choice.CellsChoice(self.session)
        self.run_button = self.action(
            "Analyse",
            "Find and link the spots, and measure what the experiment asks for.",
            self._run,
            self._missing,
        )
        self.save_button = self.save_action()
        self.suggested: str | None = None
        self._hint = OneLine("")
        self.accept_button = small_button(
            "Choose it",
            "Show only this experiment's settings and results.",
            lambda: self.keys.update({"experiment": self.suggested}),
        )
        self._hint_row = row(self._hint, self.accept_button)
        asked = dict.fromkeys(name for each in QUESTIONS.values() for name in each.keys)
        self._main = self.form(
            named(*_ALWAYS, *asked), ("Movie", self.movie, "The Image layer to analyse.")
        )
        self._main.add_wide_row(self._hint_row, 2)
        self._main.add_row("Cells (optional)", self.cells, cells_choice.TOOLTIP)
        opening = Form(self.session.keys, [*keys_in("reading"), *named("end_frame")])
        self.arrange(
            self._main,
            self.uncalibrated,
            self.more_settings(last=[Fold("Opening the next file", opening)]),
            row(self.run_button, self.save_button),
        )

    def refresh(self) -> None:
        dataset, tag = self.dataset(), self.tag_for(self.movie.layer)
        self.cells.show_dataset(tag.dataset if tag else None)
        in_view = {*_ALWAYS, *self.question.keys}
        self._main.show_only(in_view)
        self.show_settings(in_view)
        self._suggest(dataset)
        if dataset is not None:
            self.results.steps = steps_shown(dataset.settings(self.session.keys.settings))
        self.results.unanswered = self._why_unanswered(dataset) if dataset else ""
        self.results.show_dataset(dataset, channel_of(tag) if tag else None)
        self.show_calibration(dataset)

    def _why_unanswered(self, dataset: Dataset) -> str:
        """Why Analyse has to be clicked again, where the results on show do not say so."""
        if reason := next(iter(dataset.outdated(self.session.keys.settings).values()), ""):
            return f"Out of date: {reason}. Run it again."
        chosen = EXPERIMENTS.get(self.keys.get("experiment"))
        done = {step for _, step in dataset.analysis.steps}
        return _NOT_YET if chosen and self.movie.layer and not done.issuperset(chosen.steps) else ""

    def _suggest(self, dataset: Dataset | None) -> None:
        self.suggested = None
        if dataset is not None and self.keys.get("experiment") is None:
            self.suggested = suggestion_for(dataset, has_cells=self._has_cells(dataset))
        self._hint.setText(
            f"Suggested: {EXPERIMENTS[self.suggested].title}" if self.suggested else ""
        )
        self._main.set_row_visible(self._hint_row, self.suggested is not None)

    def _has_cells(self, dataset: Dataset) -> bool:
        return self.session.find(dataset, "cells") is not None and not dataset.mask_is_region

    def _missing(self) -> str:
        if reason := self.lacks(self.movie.layer, OPEN_A_MOVIE):
            return reason
        inputs = adopt(self.session, self.movie.layer).dataset.inputs
        is_split = self.keys.get("ALEX") or self.keys.get("channel_split") not in (None, "None")
        has_two = is_split or inputs.second is not None
        return _NEEDS_TWO_COLOURS if self.question.needs_two_colours and not has_two else ""

    def dataset(self) -> Dataset | None:
        """The chosen movie's; with no movie, that of any results on show."""
        return self.dataset_of(self.movie.layer) or next(iter(self.session.datasets), None)

    def _run(self) -> None:
        tag = adopt(self.session, self.movie.layer)
        dataset, channel = tag.dataset, channel_of(tag)
        take_movie(self.session, dataset)
        if tag.role == "movie":
            take_layout(self.session, dataset)
        settings = dataset.settings(self.session.keys.settings)
        steps = set(steps_for(["track", "postprocess"], settings))
        runs_everything = settings.general.experiment is None
        if runs_everything and self._has_cells(dataset):
            steps.add(Copies.STEP)
        if channel is None and len(dataset.channel_movies) == 2:
            steps.update([Pairs.STEP] if runs_everything else [])
        elif not self.question.needs_two_colours:  # if it does, the run says what is missing
            steps.difference_update(two_colour_steps())
        analyse(self.session, dataset, steps, channel, keep_edits=True)
