"""Reuse of the models that are slow to learn: the camera, the cell background and the PSF.

A model is kept with a fingerprint of everything that its provider was given, and is reused only
where a run would give the provider the same. Whatever is not named below counts as a change.
"""

import contextlib
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from ..base import checksum
from ..cells import CellBackground
from ..imaging import Camera, FrameStatus, Source
from ..localization import Microscope
from ..settings import DetectionSettings, StepSettings
from ..steps import LearntModel, Unpackable, pack, unpack

# What reaches a provider, as a setting or a field of its source, and has no effect on its model.
_NEVER_READ = {
    *("threads", "progress", "truth", "traces", "curation", "nuclei", "frame_time"),
    *("false_spots", "snr_filter_cutoff"),
    *("copy_number", "cell_background", "autofluorescence", "nucleus_mask_file"),
    # These act through the pixels, the mask and the depth calibration, which are compared.
    *("channel", "find_cells", "cell_image", "z_calibration", "z_step"),
}
UNREAD: dict[type, set[str]] = {
    Camera: {*_NEVER_READ, *DetectionSettings.model_fields, "mask", "aperture", "pixel_size"}
    - {"method", "correct_pixels"},
    CellBackground: _NEVER_READ,
    Microscope: _NEVER_READ,
}

Models = MutableMapping[tuple[str, str], LearntModel]  # by channel and the name of the class


class ModelStore:
    """The models of one channel during a run.

    Parameters
    ----------
    kept : Models
        Those of earlier runs, to which new ones are added.
    channel : str
    source : Source
    movie_checksum : int, optional
        That of `source.movie`, if it is known already.
    """

    def __init__(
        self, kept: Models, channel: str, source: Source, movie_checksum: int | None = None
    ) -> None:
        self._kept, self._channel = kept, channel
        self._movie, self._checksum = source.movie, movie_checksum
        self._in_use: dict[str, tuple[str, object]] = {}  # by name, the fingerprint and the model
        self._shared: dict[str, object] = {}  # what a later model may refer to

    def provide(self, kind: type, learn: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
        """The kept model of this `kind` if it is from the same `arguments`, or else a new one."""
        if kind not in UNREAD or self._movie is None:
            return learn(**arguments)
        try:
            fingerprint = self._fingerprint(arguments, UNREAD[kind])
        except Unpackable:
            return learn(**arguments)
        name, model = kind.__name__, None
        if (kept := self._kept.get((self._channel, name))) and kept.fingerprint == fingerprint:
            with contextlib.suppress(LookupError, TypeError, ValueError):  # a damaged file
                model = unpack(kept.packed, self._shared)
        is_new = not isinstance(model, kind)
        model = learn(**arguments) if is_new else model
        self._in_use[name] = fingerprint, model
        self._shared[f"{name} {fingerprint}"] = model
        if is_new:
            self._keep(name)
        return model

    def keep_again(self) -> None:
        """Keep what the models have gathered since: the cells' brightness in each frame."""
        for name in self._in_use:
            self._keep(name)

    def _keep(self, name: str) -> None:
        fingerprint, model = self._in_use[name]
        others = {key: each for key, each in self._shared.items() if each is not model}
        with contextlib.suppress(Unpackable):
            self._kept[self._channel, name] = LearntModel(fingerprint, pack(model, others))

    def _fingerprint(self, arguments: Mapping[str, Any], unread: set[str]) -> str:
        assert self._movie is not None
        if self._checksum is None:
            self._checksum = checksum(self._movie)
        for each in arguments.values():
            if isinstance(
                each, Source
            ):  # a corrected movie follows from the raw one and the camera
                self._shared["movie"] = each.movie
        described = {name: _described(each, unread) for name, each in arguments.items()}
        raw = self._checksum, self._movie.shape, self._movie.dtype
        return pack((raw, described), self._shared).digest()


def _described(value: Any, unread: set[str]) -> Any:
    """An argument of a provider in a form that can be packed, without what is `unread`."""
    if isinstance(value, FrameStatus):
        # The checksum covers a few frames, and these means all of them.
        states = value.frame_states
        return value.values, None if states is None else states["mean_counts"].to_numpy(float)
    if isinstance(value, StepSettings):
        return value.model_dump(mode="json", exclude=unread)
    if not isinstance(value, Source):
        return value
    fields = vars(value).copy()
    units = fields.pop("calibration")
    fields |= {"pixel_size": units.pixel_size, "frame_time": units.frame_time}
    return {name: _described(each, unread) for name, each in fields.items() if name not in unread}
