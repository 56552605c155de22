"""The steps that look at two colours together."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from .. import io
from .._errors import InputError
from .._mask_table import mask_of
from .._progress import Progress
from .._result import Result
from ..colocalization import Tracked, colocalize
from ..detection import find_spots
from ..fret import measure_fret
from ..registration import Transform, register_spots
from ..settings import Settings
from ._channel_steps import aperture_of, illumination, lit_source, tracks_of
from ._feeds import Feed, make_feeds, open_inputs

_FRAMES_TO_REGISTER = 20


def colocalization(
    feeds: Mapping[str, Feed], so_far: Mapping[str, Result], settings: Settings
) -> Result:
    left, right = _both(feeds, so_far)
    transform = given_transform(settings, left.source.progress)
    return colocalize(left, right, settings.colocalization, transform=transform)


def fret(feeds: Mapping[str, Feed], so_far: Mapping[str, Result], settings: Settings) -> Result:
    registration = so_far[""].values.get("registration")
    return measure_fret(
        *_both(feeds, so_far),
        settings.colocalization,
        pairs=so_far[""].tables["colocalized_trajectories"],
        transform=registration and Transform.from_json(registration),
        aperture=aperture_of(settings),
    )


def given_transform(settings: Settings, progress: Progress) -> Transform | None:
    """The registration in `registration_file`, which is a saved one or an image of beads."""
    path = settings.colocalization.registration_file
    if path is None:
        return None
    if path.suffix.lower() == ".json":
        return io.read_registration(path)
    return _register_beads(io.find_movie(path), settings, progress)


def _register_beads(path: Path, settings: Settings, progress: Progress) -> Transform:
    # Beads shine in both halves under either laser, and are nothing like the sample.
    channels = settings.channels
    beads = Settings(
        channel_split=channels.channel_split or ("Vertical" if channels.ALEX else None),
        channel=settings.reading.channel,
        right_channel=settings.reading.right_channel,
        num_procs=settings.general.num_procs,
        **settings.colocalization.model_dump(exclude={"method"}) | {"colocalize": True},
    )
    feeds = make_feeds(open_inputs(path, beads), beads, progress)
    if len(feeds) == 2 and (found := register_feeds(feeds, beads)) is not None:
        return found
    raise InputError(
        f"registration_file: the two channels of {path.name} share no pattern of beads. Give an "
        "image with beads in both, laid out like the movie, or a saved registration."
    )


def register_feeds(feeds: Mapping[str, Feed], settings: Settings) -> Transform | None:
    """Register two channels on the spots of their first lit frames."""
    sources = [
        lit_source(feeds[side], illumination(feeds[side], Result(), settings)) for side in "LR"
    ]
    start = max(source.frames.start for source in sources)
    left, right = (
        find_spots(
            replace(source, frames=range(start, source.frames.stop)[:_FRAMES_TO_REGISTER]),
            settings.detection,
        )
        for source in sources
    )
    return register_spots(left.tables["spots"], right.tables["spots"], settings.colocalization)


def _both(feeds: Mapping[str, Feed], so_far: Mapping[str, Result]) -> tuple[Tracked, Tracked]:
    sides = []
    for side in "LR":
        result = so_far[side]
        result = replace(
            result, tables={**result.tables, "trajectories": tracks_of(feeds[side], result)}
        )
        source = replace(feeds[side].source, mask=mask_of(result))
        sides.append(Tracked(source, feeds[side].channel, result))
    return sides[0], sides[1]
