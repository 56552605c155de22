"""Listening to napari's events, and marking the results that the user's changes outdate."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks
from qtpy.QtWidgets import QOpenGLWidget

from ..core import tracking
from ..core.imaging import FrameStatus
from ..core.localization import Spots
from ..core.workflow import built_on
from ._dataset import Dataset, tag_of
from ._layers.building import STEP_OF_ROLE
from ._layers.geometry import Geometry
from ._layers.showing import fill_view, go_to_laser_on, mark_name, realign

if TYPE_CHECKING:
    from ._session import Session

_CLICK_SLOP_PX = 3  # on the screen: how far a hand may move the pointer in a click
_INPUT_ROLES = ("movie", "channel", "spots", "tracks")


class _Connections:
    """Connections to napari's events, grouped by owner so that they can be released together."""

    def __init__(self) -> None:
        self._made: dict[int, list[tuple[Any, Callable[..., None]]]] = {}

    def connect(self, owner: object, emitter: Any, callback: Callable[..., None]) -> None:
        emitter.connect(callback)
        self._made.setdefault(id(owner), []).append((emitter, callback))

    def release(self, owner: object = None) -> None:
        """Disconnect those of `owner`, or all."""
        for key in list(self._made) if owner is None else [id(owner)]:
            for emitter, callback in self._made.pop(key, ()):
                emitter.disconnect(callback)


class Watch:
    """Turns the events of the viewer and its layers into the session's signals."""

    def __init__(self, session: "Session") -> None:
        self._session, viewer = session, session.viewer
        self._restored: Dataset | None = None  # until its layers are all in, and it is shown
        self._cells_touched, self._sliced_at = False, viewer.dims.point
        self._events = _Connections()
        for emitter, callback in (
            (viewer.layers.events.inserted, self._on_inserted),
            (viewer.layers.events.removing, self._on_removing),
            (viewer.layers.events.removed, self._on_removed),
            (viewer.layers.selection.events.active, self._on_activated),
            (viewer.dims.events.point, self._on_frame),
            (viewer.events.theme, self._on_theme),
        ):
            self._events.connect(viewer, emitter, callback)
        viewer.mouse_drag_callbacks.append(self._on_press)
        for layer in viewer.layers:
            self._watch(layer)

    def end(self) -> None:
        """Disconnect from the viewer."""
        self._events.release()
        self._session.viewer.mouse_drag_callbacks.remove(self._on_press)

    def catch_up(self) -> None:
        """Do the deferred work: compare the cell masks, and rename layers that are out of date."""
        session, viewer = self._session, self._session.viewer
        if self._restored is not None and session.layers:
            go_to_laser_on(viewer, self._restored, self._restored.analysis.channels[0])
        self._restored = None
        for dataset in session.datasets if self._cells_touched else ():
            session.check_cells(dataset)
        self._cells_touched, self._sliced_at = False, viewer and viewer.dims.point
        reasons = {dataset: dataset.outdated(session.keys.settings) for dataset in session.datasets}
        for layer in session.layers:
            tag = tag_of(layer)
            if tag and tag.role in STEP_OF_ROLE and not (tag.foreign or tag.edited):
                key = tag.channel, STEP_OF_ROLE[tag.role]
                is_gone = key not in tag.dataset.analysis.steps
                mark_name(layer, outdated=is_gone or key in reasons[tag.dataset])

    def _watch(self, layer: Layer) -> None:
        events = layer.events
        watched: list[tuple[Any, Any]] = [(events.name, self._on_renamed)]
        watched.append((events.data, self._on_edited))
        if isinstance(layer, Labels):
            watched += [(events.paint, self._on_edited), (events.set_data, self._on_redrawn)]
        if isinstance(layer, Points):
            watched.append((layer.selected_data.events.items_changed, self._on_points_selected))
        moves = "scale", "translate", "rotate", "shear", "affine", "units"
        watched += [(getattr(events, name), self._on_moved) for name in moves]
        for emitter, callback in watched:
            self._events.connect(layer, emitter, callback)
        tag = tag_of(layer)
        if tag and tag.color_by:
            layer.color_by, tag.color_by = tag.color_by, ""
        if tag and tag.dataset.restored:
            tag.dataset.restored, self._restored = False, tag.dataset
        if tag and tag.role == "cells" and tag.is_analysed:
            tag.dataset.cells_taken = self._session.cells_now(tag.dataset)
        self._cells_touched = True

    def _on_inserted(self, event: Any) -> None:
        self._watch(event.value)
        self._session.layer_added.emit(event.value)
        if (tag := tag_of(event.value)) and tag.role == "channel":
            fill_view(self._session.viewer, event.value)
        self._session.touch()

    def _on_removing(self, _: Any) -> None:
        # napari frees a layer's graphics in whichever OpenGL context is current. After Qt has
        # repainted the window that is not the canvas's, and the next drawing crashes.
        if (window := getattr(self._session.viewer, "window", None)) is not None:
            for canvas in window.main_menu.window().findChildren(QOpenGLWidget):
                canvas.makeCurrent()

    def _on_removed(self, event: Any) -> None:
        tag = tag_of(event.value)
        if (
            tag
            and tag.dataset is self._session.running_on
            and tag.role in _INPUT_ROLES
            and not self._session.is_writing
        ):
            self._session.runner.cancel()
        self._events.release(event.value)
        self._cells_touched = True
        self._session.touch()

    def _on_redrawn(self, _: Any) -> None:
        if self._session.viewer.dims.point == self._sliced_at:  # or else it is only another frame
            self._cells_touched = True
        self._session.touch()

    def _on_press(self, _: Any, event: Any) -> Iterator[None]:
        """Emit `clicked` for a left click, but not for a drag, which pans."""
        start, position, button = np.array(event.pos), np.array(event.position), event.button
        yield
        while event.type == "mouse_move":
            if np.hypot(*(np.array(event.pos) - start)) > _CLICK_SLOP_PX:
                return
            yield
        if button == 1:
            self._session.clicked.emit(position)

    def _on_renamed(self, _: Any) -> None:
        self._session.touch()

    def _on_activated(self, event: Any) -> None:
        if event.value is not None and not self._session.is_writing:
            self._session.layer_activated.emit(event.value)

    def _on_frame(self, _: Any) -> None:
        self._session.frame_changed.emit()

    def _on_theme(self, _: Any) -> None:
        self._session.theme_changed.emit()

    def _on_points_selected(self, *_: Any) -> None:
        if not self._session.is_writing and self._session.viewer is not None:
            self._session.points_selected.emit(self._session.viewer.layers.selection.active)

    def _on_edited(self, event: Any) -> None:
        layer = event.source
        tag = tag_of(layer)
        if (
            tag is None
            or self._session.is_writing
            or tag.role not in (*_INPUT_ROLES, "cells", "fitted cells")
        ):
            return
        tag.unread, tag.edited = True, not tag.foreign
        reason, channel = f"{layer.name} changed", tag.channel or None
        if isinstance(layer, Labels | Shapes):
            self._cells_touched = True
        else:
            table = tracking.Tracks if isinstance(layer, Tracks) else Spots
            edited = FrameStatus if isinstance(layer, Image) else table
            tag.dataset.mark_outdated(built_on([edited.STEP]), channel, reason)
        self._session.touch()

    def _on_moved(self, event: Any) -> None:
        """A dataset's layers follow its movie or, if it has none, the user's own table."""
        tag = tag_of(event.source)
        if tag and (tag.role == "movie" or (tag.foreign and tag.role in ("spots", "tracks"))):
            if tag.role == "movie" or tag.dataset.inputs.movie is None:
                tag.dataset.geometry = Geometry.of(event.source, tag.dataset.geometry.held)
                realign(self._session.layers, tag.dataset)
            else:  # it now marks other pixels of the movie
                self._on_edited(event)
        self._cells_touched = True
        self._session.touch()
