"""Running steps, in order, on top of what an earlier analysis holds."""

from collections.abc import Collection
from dataclasses import replace

from .. import io
from .._analysis import WHOLE, Analysis
from .._errors import InputError
from .._movie import checksum
from .._progress import Progress
from .._result import Result
from ..settings import Settings
from . import _channel_steps, _pair_steps
from ._feeds import Feed, Inputs, make_feeds, open_inputs
from ._order import PAIR_STEPS, STEPS, TRACKING_STEPS, given_to, keys_of_step, outdated_by

NOMINAL_PIXELS = "nominal_pixels"

_IN_PIXELS = ["x", "y", "x_corrected", "y_corrected", "widthx", "widthy"]
_IN_NANOMETRES = ["precision_x", "precision_y"]
_OF_THE_SAMPLE = ("isingle_movie", "I_single", "L_isingle", "R_isingle", "calculate_isingle")


def run_steps(
    steps: Collection[str],
    inputs: Inputs,
    settings: Settings,
    progress: Progress,
    earlier: Analysis | None = None,
    only_channel: str | None = None,
) -> Analysis:
    """`earlier` with `steps` run anew, less the steps that this outdates."""
    earlier = earlier or Analysis()
    feeds = make_feeds(inputs, settings, progress, earlier.channels)
    if set(steps).intersection(PAIR_STEPS) and len(feeds) != 2:
        raise InputError(
            "Colocalization and FRET need two channels. Set channel_split, ALEX, right_channel "
            "or right_movie, and leave use_channel at Both."
        )
    had_cells = any(step == "mask" for _, step in earlier.steps)
    if "cells" in steps and inputs.mask is None and not (settings.cells.find_cells or had_cells):
        raise InputError(_channel_steps.NO_CELLS)
    movies = [movie for movie in (inputs.movie, inputs.second) if movie is not None]
    analysis = replace(
        _recalibrated(earlier, inputs.calibration(settings).pixel_size),
        settings=settings,
        calibration=inputs.calibration(settings),
        movie_path=movies[0].path if movies else earlier.movie_path,
        movie_checksum=checksum(movies[0]) if movies else earlier.movie_checksum,
        remarks=(*inputs.notes, *(note for movie in movies for note in movie.notes)),
    )
    for name, feed in feeds.items():
        if only_channel in (None, name):
            due = {*steps, *_groundwork(steps, name, feed, analysis)}.difference(PAIR_STEPS)
            for step in filter(due.__contains__, STEPS):
                result = _run_on_channel(step, feed, analysis.channel(name), settings)
                analysis = with_result(analysis, name, step, result)
    for step in filter(steps.__contains__, PAIR_STEPS):
        so_far = {name: analysis.channel(name) for name in (WHOLE, *feeds)}
        result = getattr(_pair_steps, step)(feeds, so_far, settings)
        analysis = with_result(analysis, WHOLE, step, result)
    return analysis


def with_result(analysis: Analysis, channel: str, step: str, result: Result) -> Analysis:
    """`analysis` with one step's result replaced, and without what was built on the old one."""
    outdated = outdated_by([step])
    steps = {
        (name, done): kept
        for (name, done), kept in analysis.steps.items()
        if not (done in outdated and name in (channel, WHOLE))
    } | {(channel, step): result}
    order = sorted(steps, key=lambda key: (key[1] in PAIR_STEPS, key[0], list(STEPS).index(key[1])))
    made_with = {**analysis.made_with, (channel, step): given_to(step, analysis.settings)}
    return replace(
        analysis,
        steps={key: steps[key] for key in order},
        made_with={key: made_with[key] for key in order if key in made_with},
    )


def _groundwork(steps: Collection[str], name: str, feed: Feed, analysis: Analysis) -> list[str]:
    """The steps that others need and nobody asks for, where they are missing or outdated."""
    due = []
    for step in ("illumination", "mask"):
        current = analysis.made_with.get((name, step)) == given_to(step, analysis.settings)
        if "detection" in steps or not current or (step == "mask" and feed.source.mask is not None):
            due.append(step)
    return due


def _run_on_channel(step: str, feed: Feed, so_far: Result, settings: Settings) -> Result:
    if step == "stoichiometry" and settings.stoichiometry.isingle_movie:
        return _channel_steps.stoichiometry(feed, so_far, settings, _calibrate(feed, settings))
    return getattr(_channel_steps, step)(feed, so_far, settings)


def _calibrate(feed: Feed, settings: Settings) -> Result:
    """Count the molecules in `isingle_movie`, which is laid out like the sample's."""
    assert settings.stoichiometry.isingle_movie is not None
    path = io.find_movie(settings.stoichiometry.isingle_movie)
    frames = ("start_frame", "end_frame", "num_frames", "laser_on_frame", "right_movie")
    own = settings.replace(**dict.fromkeys((*_OF_THE_SAMPLE, *frames, *keys_of_step("mask"))))
    steps = (*TRACKING_STEPS, "stoichiometry")
    analysis = run_steps(steps, open_inputs(path, own), own, feed.source.progress)
    return analysis.channel(feed.side if feed.side in analysis.channels else WHOLE)


def _recalibrated(analysis: Analysis, pixel_size: float) -> Analysis:
    """`analysis` with its tables following a new pixel size."""
    factor = pixel_size / analysis.calibration.pixel_size
    if factor == 1:
        return analysis
    steps = dict(analysis.steps)
    for (channel, step), result in steps.items():
        if step in TRACKING_STEPS:
            # Where the file gave distances, those hold; otherwise the pixels do.
            nominal = analysis.channel(channel).values.get(NOMINAL_PIXELS)
            columns, scale = (_IN_PIXELS, 1 / factor) if nominal else (_IN_NANOMETRES, factor)
            tables = {
                name: table.assign(**table.filter(items=columns) * scale)
                for name, table in result.tables.items()
            }
            values = dict(result.values)
            if nominal and values.get("max_displacement_px"):
                values["max_displacement_px"] *= scale
            steps[channel, step] = replace(result, values=values, tables=tables)
    return replace(analysis, steps=steps)
