"""The spots of the frame on show, kept up with the settings before the whole movie is run."""

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox

from ...core.base import InputError, Progress
from ...core.localization import Spots
from ...core.workflow import Preview
from .._analysing import complete_inputs, current_frame, to_build_on
from .._compiling_ahead import COMPILER
from .._dataset import Dataset, Tag
from .._intake import take_layers
from .._layers.building import points_layer
from .._runner import Runner
from .._session import Session

_TITLE = "Preview this frame"
_RETRY_MS = 500  # between looks at whether the kernels are ready
_NO_SPOTS = pd.DataFrame(columns=["frame", "x", "y"], dtype=float)


class PreviewBox(QCheckBox):
    """A check box that detects the spots of the current frame whenever it or a setting changes."""

    def __init__(self, session: Session) -> None:
        super().__init__(_TITLE)
        self.setToolTip("Show what the settings find in the current frame, as you change them.")
        self.setChecked(True)
        self._session = session
        self._tag: Tag | None = None
        self._shown_in: Dataset | None = None
        self._learnt: tuple[Hashable, Preview] | None = None
        self._requested: object = None
        self._retry = QTimer(self)
        self._retry.setSingleShot(True)
        self._retry.timeout.connect(self._catch_up)
        self.runner = Runner()
        self.runner.busy_changed.connect(self._catch_up)
        self.runner.failed.connect(self._on_failed)
        self.toggled.connect(self._catch_up)
        session.frame_changed.connect(self._catch_up)
        self.destroyed.connect(self.runner.cancel)

    def follow(self, tag: Tag | None) -> None:
        """Preview the movie or channel of `tag`; None stops the preview."""
        self._tag = tag
        self._catch_up()

    @property
    def _is_split(self) -> bool:
        tag = self._tag
        if tag is None or tag.role != "movie":
            return False
        return self._session.find(tag.dataset, "channel") is not None

    def _wanted(self) -> Tag | None:
        tag, session = self._tag, self._session
        if tag is None or not (self.isChecked() and self.isVisible()) or session.runner.busy:
            return None
        if self._is_split or session.find(tag.dataset, tag.role, tag.channel) is None:
            return None
        key = tag.channel, Spots.STEP
        current = key in tag.dataset.analysis.steps and key not in tag.dataset.outdated(
            session.keys.settings
        )
        return None if current else tag

    def _catch_up(self, *_: object) -> None:
        """One job at a time, always for the newest state, so that dragging never queues work."""
        tag, session = self._wanted(), self._session
        if self._shown_in is not None and (tag is None or tag.dataset is not self._shown_in):
            shown_in, self._shown_in = self._shown_in, None
            session.discard(shown_in, "preview")
        if tag is None:
            self._requested = None
            self.setText(f"{_TITLE}: choose one channel" if self._is_split else _TITLE)
            self.runner.cancel()
            return
        if self.runner.busy:
            return
        if COMPILER.is_compiling_detection:  # compiling here too would stall the window, unasked
            self.setText(f"{_TITLE}: compiling (first use)…")
            return self._retry.start(_RETRY_MS)
        dataset, channel = tag.dataset, tag.channel
        settings = dataset.settings(session.keys.settings)
        frame = current_frame(session, dataset, channel)
        inputs_key = dataset, channel, dataset.revision, tuple(dataset.layout.items())
        if self._requested == (inputs_key, settings, frame):
            return
        self._requested = inputs_key, settings, frame
        learnt = self._learnt[1] if self._learnt and self._learnt[0] == inputs_key else None
        if learnt is None or not learnt.suits(settings):
            learnt = None
            self.setText(f"{_TITLE}: measuring noise and PSF…")
            try:
                take_layers(session, dataset)
            except InputError as error:
                return self._on_failed(str(error))
        draft = replace(dataset, analysis=to_build_on(dataset))

        def work(progress: Progress) -> tuple[Preview, pd.DataFrame | None]:
            preview = learnt or Preview.of(
                complete_inputs(draft, settings), settings, progress, channel, draft.analysis
            )
            return preview, preview.spots(frame, settings, progress)

        def finish(output: tuple[Preview, pd.DataFrame | None]) -> None:
            preview, spots = output
            self._learnt, self._shown_in = (inputs_key, preview), dataset
            skipped = f"not lit; go to frame {preview.source.frames.start}"
            self.setText(f"{_TITLE}: {skipped if spots is None else f'{len(spots)} spots'}")
            table = _NO_SPOTS if spots is None else spots
            layer = points_layer(dataset, channel, "preview", table, border_color="cyan", size=9)
            session.show([layer], keep_selection=True)

        self.runner.start(work, finish)

    def _on_failed(self, message: str) -> None:
        self.setText(f"{_TITLE}: failed; click Detect for why")
