"""The settings' keys that the forms show, and what the user has typed for them.

Every setting belongs to one movie or one study, except `VIEWER_KEYS`, which change no result.
What is typed while no movie is open waits in the session, and goes to the next movie alone.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from qtpy.QtCore import QObject, Signal

from ..core.base import InputError
from ..core.settings import KEYS, SECTIONS, ChannelSettings, Key, Settings, in_effect, keys_of

CHANNEL_KEYS = tuple(ChannelSettings.model_fields)
DEPTH_KEYS = ("z_calibration", "z_step")
VIEWER_KEYS = ("num_procs", "export")
SIMULATION_ONLY_KEYS = frozenset(KEYS) - set(in_effect(Settings()))


def keys_in(*sections: str, without: Collection[str] = ()) -> list[Key]:
    """The keys of some sections of the settings, except those in `without`."""
    keys = {name: key for section in sections for name, key in keys_of(SECTIONS[section]).items()}
    return [key for name, key in keys.items() if name not in without]


def named(*names: str) -> list[Key]:
    """Look keys up by name, preferring the analysis's key to the simulator's of the same name."""
    return [KEYS[name] for name in names]


def essential(keys: Iterable[Key], wanted: bool = True) -> list[Key]:
    """The keys that a form always shows or, if not `wanted`, the others."""
    return [key for key in keys if key.presentation.essential == wanted]


def parse(typed: Mapping[str, Any]) -> Settings:
    """Settings from typed keys, less any that the chosen method hides; or else `InputError`."""
    classic = typed.get("method") == "classic"
    return Settings(
        **{
            name: value
            for name, value in typed.items()
            if classic or not KEYS[name].presentation.classic_only
        }
    )


def as_typed(settings: Settings) -> dict[str, Any]:
    """The keys that `parse` turns back into `settings`."""
    return settings.given | ({"method": "classic"} if settings.general.method == "classic" else {})


def omit(keys: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """A copy of `keys` that lacks `names`."""
    return {name: value for name, value in keys.items() if name not in names}


class TypedKeys(QObject):
    """Keys as typed, which may not be valid yet. Every form that shows a key shares its value."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.typed: dict[str, Any] = {}
        self.settings = Settings()  # the last valid state
        self.problem = ""  # why what is typed cannot be used

    def get(self, name: str) -> Any:
        """The value typed for a key, or None."""
        return self.typed.get(name)

    def update(self, keys: Mapping[str, Any]) -> None:
        """Set keys; None unsets one."""
        typed = {name: value for name, value in {**self.typed, **keys}.items() if value is not None}
        if typed == self.typed:
            return
        self.typed = typed
        try:
            self.settings, self.problem = parse(typed), ""
        except InputError as error:
            self.problem = str(error)
        self.changed.emit()

    def load(self, settings: Settings) -> None:
        """Replace everything that is typed."""
        self.update(dict.fromkeys(self.typed) | as_typed(settings))


class WidgetKeys(QObject):
    """The keys as one widget shows them: those of its movie or study, and the viewer's."""

    changed = Signal()

    def __init__(self, viewer_keys: TypedKeys, parent: QObject) -> None:
        super().__init__(parent)
        self._viewer_keys = viewer_keys
        self._own: dict[str, Any] | None = None
        self._shown: dict[str, Any] = {}
        viewer_keys.changed.connect(self._announce)

    def follow(self, own: dict[str, Any] | None) -> None:
        """Show and edit the keys `own`; with None, those that wait for the next movie."""
        self._own = own
        self._announce()

    @property
    def typed(self) -> dict[str, Any]:
        """All the keys that are set."""
        viewer = self._viewer_keys.typed
        if self._own is None:
            return dict(viewer)
        return self._own | {name: viewer[name] for name in VIEWER_KEYS if name in viewer}

    def get(self, name: str) -> Any:
        """The value typed for a key, or None."""
        return self.typed.get(name)

    def update(self, keys: Mapping[str, Any]) -> None:
        """Set keys; None unsets one."""
        if self._own is None:
            return self._viewer_keys.update(keys)
        for name, value in omit(keys, VIEWER_KEYS).items():
            self._own[name] = value
            if value is None:
                del self._own[name]
        self._viewer_keys.update({name: keys[name] for name in VIEWER_KEYS if name in keys})
        self._viewer_keys.changed.emit()  # other widgets may show the same movie

    def load(self, settings: Settings) -> None:
        """Replace everything that is typed by `settings`."""
        self.update(dict.fromkeys(omit(self.typed, VIEWER_KEYS)) | as_typed(settings))

    @property
    def problem(self) -> str:
        """Why the typed keys are invalid, or "" if they are valid."""
        try:
            parse(self.typed)
        except InputError as error:
            return str(error)
        return ""

    @property
    def settings(self) -> Settings:
        """The settings as typed. It raises `InputError` while there is a `problem`."""
        return parse(self.typed)

    def _announce(self) -> None:
        if self._shown != self.typed:
            self._shown = self.typed
            self.changed.emit()
