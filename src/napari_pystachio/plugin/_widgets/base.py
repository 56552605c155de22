"""The base of every dock widget: inputs, action buttons, a progress bar and results."""

import contextlib
from collections.abc import Callable, Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QDockWidget,
    QFrame,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from ...core import io
from ...core.base import InputError
from ...core.settings import Key
from ...core.steps import UNITS, WHOLE
from .._analysing import root_of
from .._compiling_ahead import COMPILER
from .._dataset import Dataset, Tag
from .._intake import adopt, take_units
from .._keys import SIMULATION_ONLY_KEYS, WidgetKeys
from .._parts.basics import AMBER, RED, Fold, Message, button, narrow, row, show_within
from .._parts.changes import Changes
from .._parts.form import Form
from .._parts.results_pane import ResultsPane
from .._saving import ask_for_root, save_results, why_not_saved
from .._session import Session, session_of
from .._text import as_plain

OPEN_A_MOVIE = "Open a movie first, or try File > Open Sample > PySTACHIO."
_WIDTH_CHARACTERS, _MIN_CHARACTERS = 62, 58  # of the dock: a laptop keeps room for the image
_TALLER_THAN_ANY_SCREEN_PX = 2000
_ORIGINS = {"metadata": "from the file", "default": "assumed"}


class StepWidget(QScrollArea):
    """A dock widget. Subclasses build their parts, call `arrange`, and override `refresh`."""

    SAVES_ONE_EXPERIMENT = False  # whether it saves only the chosen experiment's results

    def __init__(
        self, viewer: Any, steps: Collection[str] | None, *, plots_first: bool = True
    ) -> None:
        super().__init__()
        self.session = session_of(viewer)
        self.session.enrol(self)
        self.keys = WidgetKeys(self.session.keys, self)
        self.results = ResultsPane(self.session, steps, self.keys, plots_first=plots_first)
        self.reason, self.error, self.uncalibrated = Message(), Message(RED), Message(AMBER)
        self.saved = Message()
        self.changes = Changes(self.keys, lambda: self._keys_in_view() | SIMULATION_ONLY_KEYS)
        self.progress = QProgressBar()
        self.cancel_button = button(
            "Cancel", "Stop, and keep the earlier results.", self.session.runner.cancel
        )
        self._progress_row = row(narrow(self.progress), self.cancel_button)
        self._progress_row.layout().setStretch(0, 1)
        self._actions: list[tuple[QPushButton, str, Callable[[], str]]] = []
        self._forms: list[Form] = []
        self._docked = False
        self.session.changed.connect(self._update)
        self.session.runner.busy_changed.connect(self._update_buttons)
        self.session.runner.progressed.connect(self._on_progress)
        self.session.runner.failed.connect(self._on_failed)
        self.destroyed.connect(partial(_cancel_own_job, self.session, id(self)))

    def refresh(self) -> None:
        """Bring what the widget shows up to date."""

    def dataset(self) -> Dataset | None:
        """The dataset that the widget works on, whose settings its forms show."""
        return None

    def save_action(self) -> QPushButton:
        """The "Save results…" button."""
        return self.action(
            "Save results…",
            "Write the tables, figures and report into a folder beside the movie.",
            self._ask_to_save_results,
            lambda: why_not_saved(self.session, self._to_save()),
        )

    def save_results(self, root: Path) -> None:
        """Save the dataset's results under `root`."""
        dataset, tell = self._to_save(), self.saved.say
        save_results(self.session, dataset, root, tell, only_experiment=self.SAVES_ONE_EXPERIMENT)

    def suggestion(self, ending: str) -> Path:
        """A default path ROOT_`ending` for a file dialog."""
        dataset = self._to_save()
        name = "".join(
            c if c.isalnum() or c in "-_" else "_" for c in (dataset.name if dataset else "")
        )
        return io.beside((dataset and root_of(dataset)) or Path(name or "movie"), ending)

    def _to_save(self) -> Dataset | None:
        return self.dataset()

    def _ask_to_save_results(self) -> None:
        dataset, suggestion = self._to_save(), self.suggestion("summary.json")
        source = (root_of(dataset) or dataset.saved_as) if dataset else None
        if root := ask_for_root(self, source, suggestion):
            self.save_results(root)

    def form(self, keys: Iterable[Key], *inputs: tuple[str, QWidget, str]) -> Form:
        """Fields for `keys`, under rows of (label, control, tooltip)."""
        form = Form(self.keys, keys)
        for place, (label, control, tooltip) in enumerate(inputs):
            form.add_row(label, control, tooltip, place)
        self._forms.append(form)
        return form

    def more(self, keys: Iterable[Key], title: str = "More settings") -> Fold:
        """A collapsed form for rarely used keys."""
        return Fold(title, self.form(keys))

    def action(
        self, text: str, tooltip: str, run: Callable[[], object], missing: Callable[[], str] = str
    ) -> QPushButton:
        """A button that is disabled while `missing` returns a reason. The first is the main one."""

        def attempt() -> None:
            self.error.say("")
            self.saved.say("")
            self.session.running_for = id(self)
            self.session.runner.attempt(run)

        made = button(text, tooltip, attempt)
        self._actions.append((made, made.toolTip(), missing))
        return made

    def arrange(self, *above: QWidget, below: Iterable[QWidget] = ()) -> None:
        """Lay the parts out; `above` ends with the main button."""
        body = QWidget()
        layout = QVBoxLayout(body)
        layout.setContentsMargins(6, 4, 6, 4)
        layout.setSpacing(4)
        messages = self.reason, self._progress_row, self.error, self.saved
        for part in *above, *messages, *below, self.changes:
            layout.addWidget(part)
        layout.addWidget(self.results, stretch=1000)
        layout.addStretch(1)
        self.setWidget(body)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(self.fontMetrics().averageCharWidth() * _MIN_CHARACTERS)
        self._update()

    def tag_for(self, layer: Layer | None) -> Tag | None:
        """The tag of a chosen layer, or None if it cannot be used; `lacks` says why."""
        try:
            return None if layer is None else adopt(self.session, layer)
        except InputError:
            return None

    def dataset_of(self, layer: Layer | None) -> Dataset | None:
        """The dataset of a chosen layer, or None if it cannot be used."""
        return tag.dataset if (tag := self.tag_for(layer)) else None

    def lacks(self, layer: Layer | None, advice: str) -> str:
        """Why `layer` cannot be analysed (`advice` if there is no layer), or "" if it can."""
        if layer is None:
            return advice
        try:
            take_units(adopt(self.session, layer).dataset)
        except InputError as error:
            return str(error)
        return ""

    def show_target(self, tag: Tag | None) -> None:
        """Show a layer's results, and the calibration that it would be analysed with."""
        dataset = tag.dataset if tag else None
        self.results.show_dataset(dataset, channel_of(tag) if tag else None)
        self.show_calibration(dataset)

    def show_calibration(self, dataset: Dataset | None) -> None:
        """Show the pixel size and frame time that apply when unset, and warn of mere defaults."""
        defaults, warning = {}, ""
        if dataset is not None:
            settings = dataset.settings(self.session.keys.settings)
            unset = settings.replace(**dict.fromkeys(UNITS))
            fallback = dataset.inputs.calibration(unset)
            for name in UNITS:
                origin = _ORIGINS[getattr(fallback, f"{name}_origin")]
                defaults[name] = f"{getattr(fallback, name):.4g}, {origin}"
            if dataset.inputs.calibration(settings).notes and dataset.inputs.traces is None:
                warning = "Not calibrated: type the pixel size and frame time."
        for form in self._forms:
            form.set_defaults(defaults)
        self.uncalibrated.say(warning)

    def sizeHint(self) -> QSize:
        width = self.fontMetrics().averageCharWidth() * _WIDTH_CHARACTERS
        return QSize(width, _TALLER_THAN_ANY_SCREEN_PX)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self.session.touch()
        if not self._docked:
            self._docked = True
            QTimer.singleShot(0, self._join_siblings)
            COMPILER.start()
            COMPILER.prefer(self.keys.get("experiment"))

    def _join_siblings(self) -> None:
        """Share one dock as tabs: stacked, none would have room on a laptop."""
        dock, window = self.parentWidget(), self.window()
        if not isinstance(dock, QDockWidget) or dock is window:
            return
        dock.setWindowTitle(dock.windowTitle().partition(" (")[0])  # the plugin's name fills a tab
        area = window.dockWidgetArea(dock)
        for other in window.findChildren(StepWidget):
            sibling = other.parentWidget()
            open_beside = other._docked and not (sibling.isHidden() or sibling.isFloating())
            if other is not self and open_beside and area == window.dockWidgetArea(sibling):
                window.tabifyDockWidget(sibling, dock)
                dock.raise_()
                return

    def _update(self) -> None:
        if self.session.viewer is not None:
            self.keys.follow(self._own_keys())
            COMPILER.prefer(self.keys.get("experiment"))
            self._update_buttons()
            self.refresh()
            self.changes.refresh()

    def _keys_in_view(self) -> set[str]:
        """The keys whose fields are in no fold, so that a change shows without being listed."""
        unfolded = (form for form in self._forms if form.parentWidget() is self.widget())
        return {name for form in unfolded for name in form.shown}

    def _own_keys(self) -> dict[str, Any] | None:
        dataset = self.dataset() or next(iter(self.session.datasets), None)
        return dataset.typed if dataset else None

    def _update_buttons(self) -> None:
        busy = self.session.runner.busy
        show_within(self._progress_row, busy)
        for place, (control, tooltip, missing) in enumerate(self._actions):
            reason = "Wait for the run, or cancel it." if busy else self.problem() or missing()
            control.setEnabled(not reason)
            control.setToolTip(as_plain(reason) or tooltip)
            if place == 0:
                self.reason.say("" if busy else reason)

    def problem(self) -> str:
        """Why the typed settings are invalid, or "" if they are valid."""
        return self.keys.problem

    def _on_progress(self, stage: str, done: int, total: int) -> None:
        self.progress.setValue(self.progress.maximum() * done // max(total, 1))
        self.progress.setFormat(f"{stage} %p%" if total > 1 else f"{stage}…")

    def _on_failed(self, message: str) -> None:
        if self.session.running_for == id(self) or self.results.underMouse():
            self.error.say(message)


def channel_of(tag: Tag) -> str | None:
    """The one channel that a layer stands for, or None for all that its dataset has."""
    return None if tag.channel == WHOLE else tag.channel


def _cancel_own_job(session: Session, widget: int, *_: object) -> None:
    if session.running_for == widget:
        with contextlib.suppress(RuntimeError):  # Qt is shutting down, and the runner went first
            session.runner.cancel()
