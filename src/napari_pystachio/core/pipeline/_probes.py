"""Quick looks that a viewer takes between runs: at a frame, a point, the cells, the alignment."""

from dataclasses import dataclass, replace

import pandas as pd

from .._progress import Progress
from .._result import Array, Result, merge
from .._source import Source
from ..cells import segment_cells
from ..detection import Imaging, estimate_imaging, find_spots
from ..registration import Transform
from ..settings import Settings
from ..stoichiometry import trace_at
from . import _channel_steps
from ._feeds import Feed, Inputs, make_feeds
from ._order import given_to
from ._pair_steps import given_transform, register_feeds

_SENSITIVITY = ("false_spots", "snr_filter_cutoff")


@dataclass(frozen=True, eq=False)
class Preview:
    """Detection in single frames, with what the whole movie teaches learnt once."""

    source: Source
    imaging: Imaging | None
    learnt_with: dict[str, object]

    @classmethod
    def of(cls, inputs: Inputs, settings: Settings, progress: Progress, channel: str) -> "Preview":
        feed = _feed_of(inputs, settings, progress, channel)
        so_far = _channel_steps.illumination(feed, Result(), settings)
        so_far = merge([so_far, _channel_steps.mask(feed, so_far, settings)])
        source = _channel_steps.lit_source(feed, so_far)
        auto = settings.detection.method == "auto"
        imaging = estimate_imaging(source, settings.detection) if auto else None
        return cls(source, imaging, _learning_keys(settings))

    def suits(self, settings: Settings) -> bool:
        return self.learnt_with == _learning_keys(settings)

    def spots(self, frame: int, settings: Settings, progress: Progress) -> pd.DataFrame | None:
        """The spots in `frame`, or None for a frame that a run would skip."""
        if frame not in self.source.frames:
            return None
        source = replace(self.source, frames=range(frame, frame + 1), progress=progress)
        return find_spots(source, settings.detection, self.imaging).tables["spots"]


def _learning_keys(settings: Settings) -> dict[str, object]:
    keys = given_to("detection", settings) | given_to("mask", settings)
    keys["pixel_size"] = settings.image.pixel_size
    return {name: value for name, value in keys.items() if name not in _SENSITIVITY}


def trace_of_point(
    inputs: Inputs, settings: Settings, progress: Progress, channel: str, x: float, y: float
) -> pd.DataFrame:
    """The intensity against time at one place, from the first lit frame."""
    feed = _feed_of(inputs, settings, progress, channel)
    source = _channel_steps.lit_source(feed, _channel_steps.illumination(feed, Result(), settings))
    aperture = _channel_steps.aperture_of(settings)
    return trace_at(source, x, y, settings.stoichiometry, aperture=aperture)


def find_cells(inputs: Inputs, settings: Settings, progress: Progress, channel: str) -> Array:
    """Labels for the cells that one channel shows."""
    feed = _feed_of(inputs, settings, progress, channel)
    lit = _channel_steps.first_lit(feed, _channel_steps.illumination(feed, Result(), settings))
    return segment_cells(feed.source, settings.cells, lit)


def align_channels(inputs: Inputs, settings: Settings, progress: Progress) -> Transform | None:
    """The registration that `settings` name, or else one from the first lit frames' spots."""
    feeds = make_feeds(inputs, settings, progress)
    if len(feeds) != 2:
        return None
    return given_transform(settings, progress) or register_feeds(feeds, settings)


def _feed_of(inputs: Inputs, settings: Settings, progress: Progress, channel: str) -> Feed:
    """The left channel stands in for the whole of a split movie."""
    feeds = make_feeds(inputs, settings, progress)
    return feeds.get(channel) or next(iter(feeds.values()))
