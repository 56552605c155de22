"""A whole study in one dock: its movies, their review, and the comparison of its conditions."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit
from qtpy.QtCore import QTimer, QUrl
from qtpy.QtGui import QDesktopServices

from ...core import io
from ...core.base import InputError, Progress
from ...core.settings import Settings
from ...core.steps import UNITS
from ...core.workflow import MovieStatus, share_places, write_sample_sheet
from .._curating import curator_of, share_decisions
from .._dataset import Dataset, tag_in, tag_of
from .._decisions import roots_of
from .._keys import keys_in, named, omit
from .._layers.opening import layers_of_movie
from .._parts.basics import Message, narrow, row
from .._parts.movie_list import MovieList, headline_label
from .._parts.trace_browser import browse
from .._readers import open_summary
from .._reviewing import Queue, ReviewedMovie
from .._runner import Runner
from .._studying import Study, with_own_sheet
from .experiment import ExperimentWidget

_CHOOSE = "Choose a folder of movies, or drop a saved study on napari."
_PAUSE_MS = 1500  # after the last decision, before the comparison follows
_OUT_OF_DATE = "Out of date: the settings changed. Click Analyse all."
_UPDATING = "Updating the comparison with your decisions…"


class StudyWidget(ExperimentWidget):
    """The Study dock, which analyses a folder of movies and compares their conditions."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, plots_first=True)
        self.study: Study | None = None
        self._pooled: Dataset | None = None
        self._typed: dict[str, Any] = {}  # the study's settings
        self._analysed_with: dict[str, Any] = {}  # those of its results
        self._asked = ""  # the folder that was last looked into
        self._progressed: dict[str, str] = {}  # the status of each movie that a run has finished
        self._listed = 0  # how many of those the list shows
        self._by_root: dict[Path, Dataset] = {}
        self._opened: Dataset | None = None  # in the viewer, from the list
        self._lags = False
        # A runner of its own leaves the other docks free while the comparison follows a review.
        self._background, self._pause = Runner(), QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._follow_review)
        self._background.busy_changed.connect(self._on_background)
        self._background.failed.connect(self.error.say)
        self.destroyed.connect(partial(_cancel, self._background))
        self.session.runner.progressed.connect(self._list_movies)
        curator_of(self.session).decided.connect(self._on_decided)
        self.queue = Queue(self.session, self)
        self.queue.open_movie = self._open_reviewed
        self._lay_out()

    def _lay_out(self) -> None:
        self.folder = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY)
        self.folder.choose_btn.text = "…"
        line = self.folder.line_edit.native
        line.setPlaceholderText("a folder, or day1/*.tif")
        line.textChanged.connect(self._on_folder_text)
        line.editingFinished.connect(self._look)
        self.written, self.movies = Message(), MovieList()
        self.movies.cellClicked.connect(self._on_movie_clicked)
        self.run_button = self.action(
            "Analyse all",
            "Analyse the movies that are new or have changed, and compare the conditions.",
            self._run,
            self._missing_folder,
        )
        self.review_button = self.action(
            "Review",
            "Go through the likeliest errors of all the movies. The comparison follows.",
            self._review,
            lambda: "" if self.queue else "Analyse the movies first.",
        )
        self.sheet_button = self.action(
            "Edit sheet",
            "Give the movies their conditions and replicates, or exclude some, in a spreadsheet.",
            self._edit_sheet,
            self._missing_folder,
        )
        self.report_button = self.action(
            "Report",
            "Show the comparison, figures and methods in a web browser.",
            lambda: _show_file(self._report),
            self._missing_report,
        )
        tooltip = "A folder or a pattern. Its sample sheet, or its subfolders, give the conditions."
        self._further = self.form(
            [*named(*UNITS, "output_dir", "mask_file", "right_movie"), *keys_in("batch")]
        )
        reading = self.more(keys_in("reading"), "Reading the files")
        buttons = self.run_button, self.review_button, self.sheet_button, self.report_button
        inputs = self.form(named("experiment"), ("Movies", self.folder.native, tooltip))
        inputs.fields["experiment"].native.setItemText(0, "(as in the sheet, or all)")
        self.arrange(
            inputs,
            self.more_settings(self._further, last=[reading]),
            row(*map(narrow, buttons)),
            below=[self.written, self.movies],
        )
        self.widget().layout().setStretchFactor(self.movies, 500)

    @property
    def following(self) -> bool:
        """Whether a study is being read, or its comparison has yet to follow a decision."""
        return self._lags or self._background.busy

    def open(self, path: Path) -> None:
        """Show the study of a folder, a sample sheet or a saved summary."""
        self._asked = str(path.parent if path.is_file() else path)
        self.folder.line_edit.value = self._asked
        if self.study is not None and self.study.outcome is not None:
            self.keys.load(Settings())  # they were that study's
        self._show(None)
        self.error.say("")
        self._background.start(partial(Study.found_at, path, self.keys.settings), self._on_found)

    def refresh(self) -> None:
        self.show_settings(self._further.fields.keys())
        is_current = self._pooled is None or self._analysed_with == self._typed
        self.results.unanswered = "" if is_current else _OUT_OF_DATE
        self.results.show_dataset(self._pooled)

    def _own_keys(self) -> dict[str, Any]:
        return self._typed

    @property
    def _source(self) -> Path:
        return Path(self.folder.line_edit.value.strip()).expanduser().absolute()

    @property
    def _report(self) -> Path | None:
        return self.study.outcome.report if self.study and self.study.outcome else None

    def _missing_folder(self) -> str:
        return "" if self.folder.line_edit.value.strip() else _CHOOSE

    def _missing_report(self) -> str:
        return _UPDATING if self.following else "" if self._report else "Analyse the movies first."

    def _on_folder_text(self, _: str) -> None:
        self.session.touch()
        if not self.folder.line_edit.native.isModified():  # chosen, and not half typed
            self._look()

    def _look(self) -> None:
        if self.folder.line_edit.value.strip() not in ("", self._asked):
            self._background.attempt(lambda: self.open(self._source))

    def _on_found(self, study: Study) -> None:
        self._asked = self.folder.line_edit.value = str(study.source)
        if study.outcome is not None:
            settings = study.outcome.pooled.settings
            sheet = settings.batch.sample_sheet
            is_own = sheet is not None and sheet.resolve() == study.source / io.SHEET_NAME
            self.keys.load(settings.replace(sample_sheet=None) if is_own else settings)
            self._analysed_with = dict(self._typed)
        self._show(study)

    def _run(self) -> None:
        source, statuses = self._source, self._progressed
        settings = with_own_sheet(source, self.keys.settings)
        self._lags |= self._background.busy  # in case this run is cancelled too
        self._background.cancel()
        self._pause.start(_PAUSE_MS)
        typed = dict(self._typed)
        self._asked = self.folder.line_edit.value.strip()
        statuses.clear()

        def note(name: str, status: MovieStatus) -> None:
            statuses[name] = "done" if status.has_results else status.kind

        def work(progress: Progress) -> Study:
            return Study.analysed(source, settings, progress, note).with_reviews(progress)

        def finish(study: Study) -> None:
            self._analysed_with = typed
            self._show(study)

        self.session.start(None, work, finish)

    def _show(self, study: Study | None) -> None:
        """Show another study, or the same after a run, with a new queue."""
        reviewed = study.reviewed if study else []
        for each in reviewed:
            each.on_show = partial(self._on_show, each.dataset)
        self._by_root = {root: e.dataset for e in reviewed for root in roots_of(e.dataset)}
        self._lags = bool(study and study.lags)
        self._show_results(study)
        self.queue.fill(reviewed)
        if study and (label := headline_label(study.movies)):
            self.results.plots.choice.setCurrentText(f"{label} by condition")
        self._pause.start(0)

    def _show_results(self, study: Study | None) -> None:
        self.study, outcome = study, study and study.outcome
        self._pooled = Dataset(outcome.source.name, analysis=outcome.pooled) if outcome else None
        self._progressed.clear()
        self._listed = -1
        self._list_movies()
        self.refresh()
        self._on_background()

    def _list_movies(self, *_: object) -> None:
        if self._listed != len(statuses := dict(self._progressed)):
            self._listed = len(statuses)
            self.movies.show_movies(self.study.movies if self.study else pd.DataFrame(), statuses)

    def _on_decided(self, dataset: Dataset) -> None:
        if own := next(filter(None, map(self._by_root.get, roots_of(dataset))), None):
            share_decisions(dataset, own)
            self._lags = True
            self._pause.start(_PAUSE_MS)
            self._on_background()

    def _on_background(self) -> None:
        outcome = self.study and self.study.outcome
        saved = f"Saved in {outcome.written[-1].parent}" if outcome else ""
        self.written.say(_UPDATING if outcome and self.following else saved)
        self._update_buttons()

    def _follow_review(self) -> None:
        if not (self._lags and self.study and (outcome := self.study.outcome)):
            return
        if self._background.busy or self.session.runner.busy:
            return self._pause.start(_PAUSE_MS)
        self._lags, reviewed = False, self.study.reviewed
        self._background.start(
            partial(Study.analysed, outcome.source, outcome.pooled.settings),
            lambda study: self._show_results(replace(study, reviewed=reviewed)),
        )

    def _review(self) -> None:
        browse(self.queue).act(partial(Queue.step, by=0))

    def _edit_sheet(self) -> None:
        settings = with_own_sheet(self._source, self.keys.settings)
        _show_file(settings.batch.sample_sheet or write_sample_sheet(self._source, settings))
        self.saved.say("Save the sheet, and then click Analyse all.")

    def _on_show(self, own: Dataset) -> Dataset | None:
        """The dataset in the viewer that holds the results of a movie of the study."""
        return next((e for e in self.session.datasets if _is_saved_as(e, own.saved_as)), None)

    def _on_movie_clicked(self, place: int, _: int) -> None:
        assert self.study is not None
        movie = self.study.movies.iloc[place]
        self.error.say("")
        self._background.attempt(lambda: self._open_movie(movie["root"], movie["path"]))

    def _open_reviewed(self, movie: ReviewedMovie) -> None:
        self._open_movie(movie.dataset.saved_as, movie.dataset.analysis.movie_path)

    def _open_movie(self, root: Any, path: Any) -> None:
        """Show a movie with any results, in place of the one that was last opened from here."""
        if not isinstance(root, Path):
            raise InputError("That movie is no longer in the study's folder or sample sheet.")
        if self._opened in self.session.datasets and _is_saved_as(self._opened, root):
            return
        if (summary := io.summary_path(io.current_root(root))).is_file():
            layers = open_summary(summary)
        else:
            layers = layers_of_movie(path, self.keys.settings)
        self._close_movie()
        tag = tag_in(layers[0][1]["metadata"])
        assert tag is not None
        self._opened, tag.dataset.is_new = tag.dataset, False
        if not tag.dataset.analysis.steps:  # saved results bring the settings that made them
            tag.dataset.typed.update(omit(self._typed, [key.name for key in keys_in("batch")]))

        def show() -> None:
            if self._opened is tag.dataset:
                self.session.show(layers)
                self.session.viewer.reset_view()
                QTimer.singleShot(1, self._ring)  # after the slider has gone to laser-on

        # napari can crash if layers are removed and added within one event.
        QTimer.singleShot(0, lambda: self._background.attempt(show))

    def _ring(self) -> None:
        if self.queue and self.queue.movie.on_show() is not None:
            self.queue.step(0)

    def _close_movie(self) -> None:
        """Remove its layers, or only hide them if they hold work that the study has not saved."""
        own = [e for e in self.session.layers if (tag := tag_of(e)) and tag.dataset is self._opened]
        is_edited = any(tag.edited or tag.foreign for tag in filter(None, map(tag_of, own)))
        for layer in own:
            if is_edited or (self._opened and (self._opened.n_runs or self._opened.due)):
                layer.visible = False
            else:
                self.session.viewer.layers.remove(layer)


def _is_saved_as(dataset: Dataset, root: Path | None) -> bool:
    """Either place counts, since a review renews results from beside a movie in its folder."""
    return bool(dataset.saved_as and root and share_places(dataset.saved_as, root))


def _show_file(path: Path | None) -> None:
    if path is not None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(path.absolute())))


def _cancel(runner: Runner, *_: object) -> None:
    with suppress(RuntimeError):  # Qt is shutting down, and the runner went first
        runner.blockSignals(True)
        runner.cancel()
