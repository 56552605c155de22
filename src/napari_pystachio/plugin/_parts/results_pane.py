"""A dataset's results in tabs: summary, plots, tables, and the look of its tracks."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QComboBox, QTabWidget, QVBoxLayout, QWidget

from ...core.base import Result, Stored
from ...core.counting import Counts
from ...core.dynamics import Diffusion, Runs
from ...core.multicolour import Fret, FretOfTraces
from ...core.settings import EXPERIMENTS
from ...core.steps import WHOLE, Analysis, Curation
from ...figures import Plot, draw_fret_trace, draw_trace, plots_for
from .._dataset import Dataset
from .._keys import WidgetKeys
from .._picking import Pick, picker_of
from .._session import Session
from .basics import AMBER, Message, narrow, set_choices, show_within
from .maps_pane import MapsPane
from .plot_pane import PlotPane
from .review_pane import ReviewPane
from .summary_pane import SummaryPane
from .table_pane import TablePane
from .tracks_pane import TracksPane

_REVIEWED = Counts, Fret, Diffusion, Runs
_TRACE_TITLE = "Selected trace"
_CHANNEL_NAMES = {WHOLE: "Both channels together", "L": "Left channel", "R": "Right channel"}


class _Tabs(QTabWidget):
    """Takes the room that is left, so that the dock scrolls only when there is too little."""

    def hasHeightForWidth(self) -> bool:
        return False

    def sizeHint(self) -> QSize:
        return self.minimumSizeHint()


class ResultsPane(QWidget):
    """Tabs with the results of `steps`, or of every step if that is None."""

    def __init__(
        self,
        session: Session,
        steps: Collection[str] | None,
        keys: WidgetKeys,
        *,
        plots_first: bool,
    ) -> None:
        super().__init__()
        self._session, self.steps, self._picker = session, steps, picker_of(session)
        self._dataset: Dataset | None = None
        self._shown: object = None
        self._exploring = False  # a plot, which a trace must not replace
        self._plots: list[tuple[Plot[Any], Any]] = []
        self.outdated = Message(AMBER)
        self.unanswered = ""  # said in its place, while the experiment's steps have yet to run
        self.channel = QComboBox()
        self.channel.currentIndexChanged.connect(self._fill)
        self.summary, self.maps = SummaryPane(keys), MapsPane(session)
        self.plots, self.tables = PlotPane(session), TablePane(session)
        self.tracks, self.review = TracksPane(session), ReviewPane(session)
        self._has_trace = False  # of a point, which needs no results
        self.tabs = _Tabs()
        self.tabs.setStyleSheet("QTabBar::tab { min-width: 0; padding: 3px 4px; }")
        self.tabs.setUsesScrollButtons(False)
        self.tabs.currentChanged.connect(self._on_tab)
        self.tabs.tabBarClicked.connect(self._on_tab_clicked)
        for title, tab in [
            ("Summary", self.summary),
            ("Plots", self.plots),
            ("Review", self.review),
            ("Tables", self.tables),
            ("Tracks", self.tracks),
            ("Maps", self.maps),
        ]:
            self.tabs.addTab(tab, title)
        self._first_tab = self.plots if plots_first else self.summary
        self._is_empty = True
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        for part in self.outdated, narrow(self.channel), self.tabs:
            layout.addWidget(part)
        self.plots.row_clicked.connect(self._find_from_plot)
        self.tables.row_clicked.connect(self._find)
        self.plots.range_chosen.connect(self._show_only)
        self._picker.picked.connect(self._on_picked)
        self.hide()

    def show_dataset(self, dataset: Dataset | None, channel: str | None = None) -> None:
        """Show one channel of `dataset`, or offer all. Cheap when nothing has changed."""
        self._has_trace &= dataset is self._dataset
        self._dataset = dataset
        steps = self._own_steps(channel)
        show_within(self, bool(steps) or self._has_trace)
        reasons = dataset.outdated(self._session.keys.settings) if dataset else {}
        reason = next((reasons[key] for key in steps if key in reasons), "")
        self.outdated.say(f"Out of date: {reason}. Run it again." if reason else self.unanswered)
        experiment = dataset.typed.get("experiment") if dataset else None
        if self._shown == (dataset, steps, experiment):
            return
        self._shown = dataset, steps, experiment
        analysis = _as_asked(dataset.analysis, steps, experiment) if dataset else Analysis()
        self.summary.show_analysis(analysis)
        # What two channels share comes first if it answers the experiment, and otherwise last.
        shared_first = experiment in ("colocalization", "fret")
        channels = sorted({name for name, _ in steps}, key=lambda n: (bool(n) == shared_first, n))
        set_choices(self.channel, [_CHANNEL_NAMES[name] for name in channels])
        self.channel.setVisible(len(channels) > 1)
        self._fill()
        if steps and self._is_empty:  # as tabs were hidden, Qt moved on to one of its own choice
            self.tabs.setCurrentWidget(self._first_tab if self._plots else self.summary)
        self._is_empty = not steps

    def show_trace(self, trace: pd.DataFrame, title: str, pick: Pick) -> None:
        """Plot the intensity trace of the place that was picked, with the Isingle there."""
        counts, isingle = pick.dataset.analysis.get(Counts, pick.channel), None
        if counts and counts.isingle:
            illumination = counts.illumination_at(np.array([pick.x]), np.array([pick.y]))[0]
            isingle = counts.isingle.value * illumination
        self._show_selected(lambda figure, _: draw_trace(figure, trace, title, isingle), trace)

    def _show_fret(self, molecule: int) -> None:
        if self._dataset and (
            fret := self._dataset.analysis.get(Fret) or self._dataset.analysis.get(FretOfTraces)
        ):
            trace = fret.fret_traces[fret.fret_traces["molecule"] == molecule]
            self._show_selected(lambda figure, _: draw_fret_trace(figure, fret, molecule), trace)

    def _show_selected(self, draw: Callable[[Figure, Any], None], table: pd.DataFrame) -> None:
        selected = Plot("trace", _TRACE_TITLE, draw, lambda _: table), table
        self.plots.offer([*self._plots, selected], _TRACE_TITLE)
        self.tabs.setTabVisible(self.tabs.indexOf(self.plots), True)
        if self.tabs.currentWidget() is self.summary or not self._plots:
            self.tabs.setCurrentWidget(self.plots)
        self._has_trace = True
        show_within(self, True)

    def _on_tab(self, *_: object) -> None:
        if self.tabs.currentWidget() is self.review:
            self.review.setFocus()

    def _on_tab_clicked(self, index: int) -> None:
        if self.tabs.widget(index) is self.review:
            self.review.step(0)  # which rings the molecule in the image

    @property
    def _channel(self) -> str:
        names = {text: name for name, text in _CHANNEL_NAMES.items()}
        return names.get(self.channel.currentText(), WHOLE)

    def _own_steps(self, channel: str | None) -> dict[tuple[str, str], Result]:
        return {
            (name, step): result
            for (name, step), result in (
                self._dataset.analysis.steps.items() if self._dataset else ()
            )
            if channel in (None, name)
            and (self.steps is None or step in (*self.steps, Curation.STEP))
        }

    def _fill(self, *_: object) -> None:
        steps = self._own_steps(self._channel)
        self._plots = plots_for(steps.values())
        self.plots.offer(self._plots)
        self.tables.offer(Stored.of(reversed(steps.values())).tables)
        target = (self._dataset, self._channel) if self._dataset and steps else None
        self.tracks.offer(target)
        for tab, useful in (
            (self.plots, self._plots),
            (self.maps, self.maps.offer(target, {step for _, step in steps})),
            (self.review, self.review.offer(self._to_review())),
            (self.tracks, self._dataset and self._dataset.tracks(self._channel) is not None),
        ):
            self.tabs.setTabVisible(self.tabs.indexOf(tab), bool(useful))

    def _to_review(self) -> tuple[Dataset, str] | None:
        """The channel on show or, if that has nothing to review, the FRET molecules of both."""
        for channel in self._channel, WHOLE:
            results = self._own_steps(channel).values()
            if self._dataset and any(isinstance(each, _REVIEWED) for each in results):
                return self._dataset, channel
        return None

    def _find_from_plot(self, rows: pd.DataFrame) -> None:
        self._exploring = True
        try:
            self._find(rows)
        finally:
            self._exploring = False

    def _find(self, rows: pd.DataFrame) -> None:
        if self._dataset is None or "movie" in rows:
            return
        row = rows.iloc[0]
        if "molecule" in rows:
            return self._show_fret(int(row["molecule"]))
        for column, channel in (
            ("trajectory", self._channel),
            ("Left_traj", "L"),
            ("Right_traj", "R"),
        ):
            if column in rows and pd.notna(row[column]) and row[column] >= 0:
                return self._picker.pick(self._dataset, channel, int(row[column]))
        if {"frame", "x", "y"} <= set(rows):
            self._picker.visit(self._dataset, self._channel, rows)
        elif cell := next((int(row[name]) for name in ("Cell", "cell") if name in rows), 0):
            self._picker.pick_cell(self._dataset, cell)

    def _show_only(self, rows: pd.DataFrame) -> None:
        if "Left_traj" in rows and self._dataset is not None and "movie" not in rows:
            for channel, column in ("L", "Left_traj"), ("R", "Right_traj"):
                self._picker.show_only(self._dataset, channel, rows[column] if len(rows) else None)
        elif "trajectory" in rows and "movie" not in rows:
            self.tracks.show_only(pd.Index(rows["trajectory"]).unique())

    def _on_picked(self, pick: Pick) -> None:
        if pick.dataset is not self._dataset or pick.trajectory is None or not self.isVisible():
            return
        counts = pick.dataset.analysis.get(Counts, pick.channel)
        if counts and (self.steps is None or Counts.STEP in self.steps) and not self._exploring:
            self.channel.setCurrentText(_CHANNEL_NAMES[pick.channel])
            trace = counts.traces[counts.traces["trajectory"] == pick.trajectory]
            if len(trace):
                self.show_trace(trace, f"Trajectory {pick.trajectory}", pick)
                self.review.go_to(pick.trajectory)


def _as_asked(
    analysis: Analysis, steps: dict[tuple[str, str], Result], experiment: str | None
) -> Analysis:
    """Part of an analysis, led by the experiment now chosen if that part can answer it."""
    if experiment and not any(step in EXPERIMENTS[experiment].steps for _, step in steps):
        experiment = None
    return replace(analysis, steps=steps, settings=analysis.settings.replace(experiment=experiment))
