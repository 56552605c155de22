"""Small Qt building blocks that show plain text and never widen the dock."""

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QPainter
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QMessageBox,
    QPushButton,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from .._text import as_plain

AMBER, RED = "#e69f00", "#d55e00"
_MIN_WIDTH_PX = 40  # a few letters


def show_within(part: QWidget, visible: bool) -> None:
    """Show or hide `part`, but never without a parent: it would become a window and take focus."""
    part.setVisible(visible and part.parentWidget() is not None)


class _WheelScrollsTheDock(QObject):
    """Keeps the mouse wheel from changing a drop-down list as the dock scrolls past it."""

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        is_wheel = event.type() == QEvent.Type.Wheel
        if is_wheel:
            event.ignore()
        return is_wheel


def narrow(control: QWidget) -> QWidget:
    """Let `control` shrink with the dock, however long its text."""
    control.setSizePolicy(QSizePolicy.Policy.Ignored, control.sizePolicy().verticalPolicy())
    control.setMinimumWidth(_MIN_WIDTH_PX)
    if isinstance(control, QComboBox):
        control.installEventFilter(_WheelScrollsTheDock(control))
        control.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
    return control


class Message(QLabel):
    """Wrapped plain text that takes no room while it is empty."""

    def __init__(self, colour: str = "") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setMinimumWidth(_MIN_WIDTH_PX)
        self.setStyleSheet(f"border-left: 3px solid {colour}; padding-left: 4px" if colour else "")
        self.hide()

    def say(self, text: str) -> None:
        """Show `text`, or hide the label if it is empty."""
        self.setText(text)
        show_within(self, bool(text))


class OneLine(QLabel):
    """Plain text that is cut short with an ellipsis where the dock is too narrow for it."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        self.setToolTip(as_plain(text))
        narrow(self)

    def paintEvent(self, _: object) -> None:
        area = self.contentsRect()
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, area.width())
        QPainter(self).drawText(area, Qt.AlignmentFlag.AlignVCenter, text)


class Fold(QWidget):
    """A heading that shows or hides its parts."""

    def __init__(self, title: str, *parts: QWidget) -> None:
        super().__init__()
        self._title = title
        self._body = column(*parts)
        self.heading = QToolButton()
        self.heading.setCheckable(True)
        self.heading.setStyleSheet("QToolButton { border: none; background: transparent; }")
        self.heading.toggled.connect(self._show)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(self.heading)
        layout.addWidget(self._body)
        self._show(False)

    def add(self, part: QWidget) -> None:
        """Put another part under the heading."""
        self._body.layout().addWidget(part)

    def rename(self, title: str) -> None:
        """Change the heading."""
        self._title = title
        self._show(self.heading.isChecked())

    def _show(self, unfolded: bool) -> None:
        self.heading.setText(f"{'▾' if unfolded else '▸'} {self._title}")
        self._body.setVisible(unfolded)


def button(text: str, tooltip: str, action: Callable[[], object]) -> QPushButton:
    """A push button that calls `action`."""
    made = QPushButton(text)
    made.setToolTip(f"<qt>{tooltip}</qt>")
    made.clicked.connect(lambda: action())
    return made


def small_button(text: str, tooltip: str, action: Callable[[], object]) -> QPushButton:
    """A button that is no taller than a line of text, and no wider than its own."""
    made = button(text, tooltip, action)
    made.setStyleSheet("QPushButton { padding: 0 6px; min-height: 0; }")
    made.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
    return made


def row(*parts: QWidget) -> QWidget:
    """A widget that holds `parts` side by side."""
    return _box(QHBoxLayout, parts)


def column(*parts: QWidget) -> QWidget:
    """A widget that holds `parts` one above another."""
    return _box(QVBoxLayout, parts)


def _box(kind: type, parts: tuple[QWidget, ...]) -> QWidget:
    box = QWidget()
    layout = kind(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for part in parts:
        layout.addWidget(part)
    return box


def set_choices(box: QComboBox, choices: list[str]) -> None:
    """Replace the choices without emitting signals, keeping the current one if it remains."""
    if choices != [box.itemText(index) for index in range(box.count())]:
        current = box.currentText()
        box.blockSignals(True)
        box.clear()
        box.addItems(choices)
        box.setCurrentText(current)
        box.blockSignals(False)


def ask_to_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    """Ask for a file to open; None if the user cancels."""
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def ask_to_save(
    parent: QWidget, title: str, suggestion: Path, kinds: dict[str, str]
) -> Path | None:
    """Ask where to save; None if the user cancels.

    `kinds` maps file endings to their names. The path has one of them, so it is never a movie's.
    """
    filters = {f"{name} (*{ending})": ending for ending, name in kinds.items()}
    name, chosen = QFileDialog.getSaveFileName(parent, title, str(suggestion), ";;".join(filters))
    if not name:
        return None
    if name.lower().endswith(tuple(kinds)):
        return Path(name)
    path = Path(name + filters.get(chosen, next(iter(kinds))))
    # The dialog asked only about the name as it was typed.
    return path if may_replace(parent, title, path) else None


def may_replace(parent: QWidget, title: str, path: Path) -> bool:
    """Whether `path` is free, or the user agrees to replace it."""
    if not path.exists():
        return True
    answer = QMessageBox.question(parent, title, as_plain(f"{path.name} exists. Replace it?"))
    return answer == QMessageBox.StandardButton.Yes
