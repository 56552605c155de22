"""Quick partial analyses for a viewer: one frame's spots, one trace, cells and registration."""

from dataclasses import dataclass, replace

import pandas as pd

from ..base import IntArray, Progress
from ..cells import Outlines, segment_cells
from ..counting import trace_at
from ..imaging import CorrectedMovie
from ..localization import ImagingModel, Microscope, Spots, find_spots
from ..multicolour import Transform
from ..settings import Settings
from ..steps import Analysis
from ._calibration_movies import given_registration, register_sources
from ._inputs import Inputs, make_sources
from ._pipeline import given_to
from ._running import PIPELINE, resumed_supply

_THRESHOLD_KEYS = ("false_spots", "snr_filter_cutoff")  # these do not affect the imaging model


@dataclass(frozen=True, eq=False)
class Preview:
    """Detection in single frames, with an imaging model that is estimated once from the movie.

    Attributes
    ----------
    source : CorrectedMovie
        The channel's lit frames.
    imaging : ImagingModel or None
        The model that detection uses.
    model_keys : dict
        The settings that the model depends on, as they were when it was estimated.
    """

    source: CorrectedMovie
    imaging: ImagingModel | None
    model_keys: dict[str, object]

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        settings: Settings,
        progress: Progress,
        channel: str,
        earlier: Analysis | None = None,
    ) -> "Preview":
        """Estimate the imaging model of one channel, or take it from `earlier` if it holds."""
        supply = resumed_supply(inputs, settings, progress, channel, earlier or Analysis())
        imaging = supply.get(Microscope).imaging
        return cls(supply.get(CorrectedMovie), imaging, _model_keys(settings))

    def suits(self, settings: Settings) -> bool:
        """Whether the model is still valid under `settings`."""
        return self.model_keys == _model_keys(settings)

    def spots(self, frame: int, settings: Settings, progress: Progress) -> pd.DataFrame | None:
        """The spots in `frame`, or None for a frame that a run would skip."""
        if frame not in self.source.frames:
            return None
        source = replace(self.source, frames=range(frame, frame + 1), progress=progress)
        return find_spots(source, settings.detection, self.imaging).spots


def _model_keys(settings: Settings) -> dict[str, object]:
    keys = given_to(Spots.STEP, settings) | given_to(Outlines.STEP, settings)
    keys["pixel_size"] = settings.image.pixel_size
    return {name: value for name, value in keys.items() if name not in _THRESHOLD_KEYS}


def trace_of_point(
    inputs: Inputs,
    settings: Settings,
    progress: Progress,
    channel: str,
    x: float,
    y: float,
    earlier: Analysis | None = None,
) -> pd.DataFrame:
    """Measure intensity against time at (`x`, `y`) in pixels, from the first lit frame on."""
    corrected = _corrected(inputs, settings, progress, channel, earlier)
    return trace_at(corrected, x, y, settings.stoichiometry)


def find_cells(
    inputs: Inputs,
    settings: Settings,
    progress: Progress,
    channel: str,
    earlier: Analysis | None = None,
) -> IntArray:
    """Segment one channel's cells, giving (height, width) labels with 0 outside the cells."""
    corrected = _corrected(inputs, settings, progress, channel, earlier)
    return segment_cells(corrected, settings.cells, corrected.frames.start)


def align_channels(inputs: Inputs, settings: Settings, progress: Progress) -> Transform | None:
    """The registration that `settings` name, or else one from the first lit frames' spots."""
    sources = make_sources(inputs, settings, progress)
    if len(sources) != 2:
        return None
    given = given_registration(settings, progress, PIPELINE).transform
    return given or register_sources(sources, settings, PIPELINE)


def _corrected(
    inputs: Inputs, settings: Settings, progress: Progress, channel: str, earlier: Analysis | None
) -> CorrectedMovie:
    """One channel's corrected movie, without the cost of segmenting its cells."""
    settings = settings.replace(find_cells=None)
    supply = resumed_supply(inputs, settings, progress, channel, earlier or Analysis())
    return supply.get(CorrectedMovie)
