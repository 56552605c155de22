"""Colouring, filtering and editing the tracks in the viewer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QLineEdit, QVBoxLayout, QWidget

from ...core.base import InputError
from ...core.steps import REJECTED, places_of
from ...core.workflow import join_tracks, split_track, uncurated_counts
from .._analysing import current_frame
from .._curating import curator_of
from .._dataset import Dataset
from .._layers.building import ContinuousColormap, StateColormap, show_in_3d
from .._layers.features import (
    DEPTH,
    DIFFUSION,
    SEGMENT,
    SPEED,
    STATE,
    STOICHIOMETRY,
    per_trajectory,
)
from .._picking import picker_of
from .._session import Session
from .basics import Message, button, narrow, row, set_choices

_FEATURES = {
    "length": ("Length", "spots"),
    DIFFUSION: ("D", "µm²/s"),
    SPEED: ("Speed", "µm/s"),
    STOICHIOMETRY: ("Stoichiometry", "molecules"),
    "cell": ("Cell", ""),
}
_ALONG_TRACKS = {STATE: ("State", ""), SEGMENT: ("Segment", ""), DEPTH: ("z", "µm")}
_PLAINER = {"track_id": "trajectory", DEPTH: "z", SPEED: "speed"}


class TracksPane(QWidget):
    """Controls that colour, filter, delete, split and join a channel's trajectories."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._picker = session, picker_of(session)
        self._curator = curator_of(session)
        self._hidden, self._why = pd.Index([]), ""
        self.in_3d: Any = None  # the viewer that was opened
        self._target: tuple[Dataset, str] | None = None
        self._known = pd.DataFrame()
        self._filtering = False
        self._colourings: dict[str, str] = {}  # the feature that each choice stands for
        self.colour = QComboBox()
        self.colour.currentIndexChanged.connect(self._recolour)
        self._legend, self.count = Message(), Message()
        self.limits = {name: (QLineEdit(), QLineEdit()) for name in _FEATURES}
        self._apply = self._button("Leave the others out", "Of all results too.", self.apply_filter)
        self._depth = self._button(
            "3D", "Show the tracks with their z, in a new window.", self.show_in_3d
        )
        clear = self._button("Show all", "Clear the limits and any range.", self.show_all)
        edits = (
            self._button("Split", "Cut the track that you clicked, before this frame.", self.split),
            self._button("Join", "Make one of the last two tracks that you clicked.", self.join),
            self._button("Delete", "Leave out the track that you clicked.", self.delete),
            self._button("Undo", "Take back the last edit or decision.", self.undo),
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 6, 4, 4)
        layout.setSpacing(3)
        for part in (
            row(QLabel("Colour by"), narrow(self.colour)),
            self._legend,
            QLabel("Show only the tracks with:"),
            self._limits_table(),
            self.count,
            row(clear, self._apply, self._depth),
            QLabel("Click a track in the image, then:"),
            row(*map(narrow, edits)),
        ):
            layout.addWidget(part)
        layout.addStretch(1)

    def _limits_table(self) -> QWidget:
        table = QWidget()
        grid = QGridLayout(table)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for line, (name, (label, unit)) in enumerate(_FEATURES.items()):
            has_room = name in (DIFFUSION, SPEED, "length")
            grid.addWidget(QLabel(f"{label} ({unit})" if has_room else label), line, 0)
            for place, edit in enumerate(self.limits[name], 1):
                edit.setPlaceholderText("from" if place == 1 else "to")
                edit.editingFinished.connect(self.filter)
                grid.addWidget(narrow(edit), line, place)
                grid.setColumnStretch(place, 1)
        return table

    def _button(self, text: str, tooltip: str, action: Callable[[], None]) -> QWidget:
        return button(
            text, tooltip, lambda: self._session.runner.attempt(action) if self._target else None
        )

    def offer(self, target: tuple[Dataset, str] | None) -> None:
        """Act on the tracks of a (dataset, channel), and clear any filter."""
        self.show_all()
        self._target = target if target and target[0].tracks(target[1]) is not None else None
        self._known = per_trajectory(*target) if target else pd.DataFrame()
        layer = target and self._session.find(target[0], "tracks", target[1])
        features = [*self._known, *(() if layer is None else layer.features)]
        offered = ["track_id", *(name for name in _FEATURES | _ALONG_TRACKS if name in features)]
        self._colourings = {_PLAINER.get(name, name): name for name in offered}
        set_choices(self.colour, list(self._colourings))
        if layer is not None and layer.color_by in _ALONG_TRACKS:
            self.colour.setCurrentText(_PLAINER.get(layer.color_by, layer.color_by))
        self._depth.setVisible(DEPTH in features)
        for name, edits in self.limits.items():
            for edit in edits:
                edit.setEnabled(name in self._known)
                edit.setToolTip("" if name in self._known else "This has not been measured.")
        self._legend.say("")
        if self.colour.currentIndex() > 0:
            self._recolour()

    def filter(self) -> None:
        keep, rules = pd.Series(True, self._known.index), []
        for name in self._known:
            low, high = (edit.text().strip() for edit in self.limits[name])
            try:
                limits = float(low or -np.inf), float(high or np.inf)
            except ValueError:
                self.count.say(f"The limits of {name} must be numbers, such as 0.5.")
                return
            if low or high:
                keep &= self._known[name].between(*limits)
                label, unit = _FEATURES[name]
                span = [low and f"from {limits[0]:g}", high and f"up to {limits[1]:g}"]
                rules.append(" ".join(filter(None, [label, *span, unit])))
        self.show_only(None if keep.all() else self._known.index[keep], " and ".join(rules))

    def show_all(self) -> None:
        for edits in self.limits.values():
            for edit in edits:
                edit.clear()
        self.show_only(None)

    def show_only(self, trajectories: pd.Index | None, rule: str = "a range in a plot") -> None:
        """Show only `trajectories`, or all for None; `rule` describes how they were chosen."""
        self._hidden = self._known.index.difference(
            self._known.index if trajectories is None else trajectories
        )
        self._why = f"outside {rule}"
        self._apply.setEnabled(len(self._hidden) > 0)
        if self._target is not None and (self._filtering or trajectories is not None):
            self._picker.show_only(*self._target, trajectories)
        self._filtering = trajectories is not None
        self.count.say("")
        if trajectories is not None:
            shown = f"{len(trajectories):,} of {len(self._known):,}"
            self.count.say(f"Showing {shown} tracks. The results still use all.")

    def apply_filter(self) -> None:
        self._reject(self._hidden, self._why)

    def delete(self) -> None:
        self._reject(pd.Index(self._picked(1)), "deleted by hand")

    def split(self) -> None:
        assert self._target is not None
        (trajectory,), frame = self._picked(1), current_frame(self._session, *self._target)
        self._curator.edit(*self._target, partial(split_track, trajectory=trajectory, frame=frame))
        self._ring(trajectory)

    def join(self) -> None:
        assert self._target is not None
        one, other = self._picked(2)
        self._curator.edit(*self._target, partial(join_tracks, one=one, other=other))
        self._ring(min(one, other))

    def undo(self) -> None:
        assert self._target is not None
        self._curator.undo(self._target[0])

    def show_in_3d(self) -> None:
        assert self._target is not None
        self.in_3d = show_in_3d(*self._target)

    def _ring(self, trajectory: int) -> None:
        """Show an edit at once, as the layer follows only with the new results."""
        assert self._target is not None
        if (tracks := self._target[0].tracks(self._target[1])) is not None:
            rows = tracks[tracks["trajectory"] == trajectory]
            self._picker.ring(*self._target, rows, travel=False)
            frames = f"from frame {rows['frame'].min()} to {rows['frame'].max()}"
            self.count.say(f"Trajectory {trajectory} now runs {frames}. Updating the results…")

    def _picked(self, count: int) -> list[int]:
        own = [pick for pick in self._picker.latest if (pick.dataset, pick.channel) == self._target]
        ids = [pick.trajectory for pick in own if pick.trajectory in self._known.index]
        if len(ids) < count:
            raise InputError(
                f"Click {'a track' if count == 1 else 'two tracks'} in the image first."
            )
        return [each for each in ids[-count:] if each is not None]

    def _reject(self, ids: pd.Index, reason: str) -> None:
        assert self._target is not None
        dataset, channel = self._target
        places = places_of(ids, dataset.tracks(channel))
        if len(faint := ids.difference(places.index)):
            places = pd.concat(
                [places, places_of(faint, None, uncurated_counts(dataset.analysis, channel))]
            )
        self.show_all()
        self._curator.decide(dataset, channel, places, REJECTED, reason)

    def _recolour(self, *_: object) -> None:
        if self._target is not None:
            name = self._colourings[self.colour.currentText()]
            colormap = self._picker.colour_by(*self._target, name)
            self._legend.say(
                colormap.legend((_FEATURES | _ALONG_TRACKS)[name][1])
                if isinstance(colormap, ContinuousColormap | StateColormap)
                else ""
            )
