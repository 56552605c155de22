"""What the user has typed into the forms."""

from collections.abc import Mapping
from typing import Any

from qtpy.QtCore import QObject, Signal

from ..core import InputError, Settings
from ..core.settings import KEYS


class TypedKeys(QObject):
    """Keys as typed, which may not be valid yet. Every form that shows a key shares its value."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._typed: dict[str, Any] = {}
        self._settings = Settings()
        self.problem = ""  # why what is typed cannot be used

    def get(self, name: str, default: Any = None) -> Any:
        return self._typed.get(name, default)

    def update(self, keys: Mapping[str, Any]) -> None:
        """Set keys; None unsets one."""
        typed = {
            name: value for name, value in {**self._typed, **keys}.items() if value is not None
        }
        if typed == self._typed:
            return
        self._typed = typed
        classic = typed.get("method") == "classic"
        shown = {
            name: value
            for name, value in typed.items()
            if classic or not KEYS[name].presentation.classic_only
        }
        try:
            self._settings, self.problem = Settings(**shown), ""
        except InputError as error:
            self.problem = str(error)
        self.changed.emit()

    def load(self, settings: Settings) -> None:
        """Replace everything that is typed."""
        implied = {"method": "classic"} if settings.general.method == "classic" else {}
        self.update(dict.fromkeys(self._typed) | settings.given | implied)

    @property
    def settings(self) -> Settings:
        """The last valid state."""
        return self._settings
