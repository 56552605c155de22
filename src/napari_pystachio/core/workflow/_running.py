"""Running steps in order, on top of an earlier analysis, with what their annotations ask for."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from ..base import InputError, Progress, Result, Stored, checksum, return_freed_memory
from ..cells import Outlines
from ..counting import NO_CELLS, Copies, Counts
from ..dynamics import ResidenceOfTraces
from ..imaging import CorrectedMovie, Source
from ..localization import Spots
from ..multicolour import FretOfTraces
from ..settings import SECTIONS, Settings
from ..steps import WHOLE, Analysis, Both, Need, Shared, Step, needs_of
from ..tracking import Tracks
from ._calibration_movies import Pipeline
from ._compiling_ahead import compiling_ahead
from ._curation import curated
from ._inputs import Inputs, make_sources, reading_once, remarks_on
from ._learnt_models import ModelStore
from ._pipeline import PROVIDERS, given_to, ordered_steps, outdated_by, steps_for, two_colour_steps

_Kind = TypeVar("_Kind")
_LARGE_MOVIE = 10**9  # px; a smaller one is done sooner if the process keeps its memory


class Supply:
    """One channel's results and models during one run. For two colours it has `sides`.

    With a `store`, models are taken from it where they still hold, and new ones are put in it.
    """

    def __init__(
        self,
        source: Source,
        settings: Settings,
        results: Mapping[str, Result] | None = None,
        sides: tuple["Supply", ...] = (),
        store: ModelStore | None = None,
    ) -> None:
        self.results, self._sides, self._store = dict(results or {}), sides, store
        self._is_large = source.movie is not None and source.movie.size > _LARGE_MOVIE
        self._whole: Supply | None = None
        for side in sides:
            side._whole = self
        self._known: dict[type, Any] = {Source: source, Progress: source.progress}
        self._known |= {kind: getattr(settings, name) for name, kind in SECTIONS.items()}
        self._known |= {Settings: settings, Pipeline: PIPELINE}

    def call(self, function: Callable[..., _Kind]) -> _Kind:
        """Call a step's function or a provider."""
        return self._freeing(function(**self._arguments(function)))

    def run(self, step: Step) -> Result:
        """Call a step, and note its result for those that follow."""
        result = self.results[step.name] = self.call(step.function)
        # Later steps show the models frames with added molecules, which must leave no trace.
        if self._store and step.name == Spots.STEP:
            self._store.keep_again()
        return result

    def get(self, kind: type[_Kind]) -> _Kind:
        """A model, which is learnt or restored the first time."""
        if kind not in self._known:
            learn = PROVIDERS[kind]
            arguments = self._arguments(learn)
            self._known[kind] = self._freeing(
                self._store.provide(kind, learn, arguments) if self._store else learn(**arguments)
            )
        return self._known[kind]

    def _arguments(self, function: Callable[..., Any]) -> dict[str, Any]:
        needs = needs_of(function)
        # Results come first, so that a missing one is reported before any model is learnt.
        names = sorted(needs, key=lambda name: needs[name].kind in PROVIDERS)
        return {name: self._meet(needs[name]) for name in names}

    def _freeing(self, made: _Kind) -> _Kind:
        if self._is_large:
            return_freed_memory()
        return made

    def _once_tracked(self, kind: type[_Kind]) -> _Kind | None:
        return self.get(kind) if all(Tracks.STEP in side.results for side in self._sides) else None

    def _meet(self, need: Need) -> Any:
        if need.shared:
            return Shared(lambda: self._whole and self._whole._once_tracked(need.kind))
        if need.of_both:
            return Both(*(side._meet(need._replace(of_both=False)) for side in self._sides))
        if not issubclass(need.kind, Result):
            return self.get(need.kind)
        if need.kind.STEP not in self.results and not need.optional:
            raise InputError(need.kind.LACKING or f"Run the step {need.kind.STEP} first.")
        return self.results.get(need.kind.STEP)


def run_steps(
    names: Collection[str],
    inputs: Inputs,
    settings: Settings,
    progress: Progress,
    earlier: Analysis | None = None,
    only_channel: str | None = None,
    after_step: Callable[[Analysis, Mapping[str, Source]], None] | None = None,
) -> Analysis:
    """`earlier` with the steps `names` run anew, less the results that this outdates."""
    earlier = earlier or Analysis()
    names = _possible(names, inputs, settings)
    with compiling_ahead(names, settings), reading_once(inputs, settings):
        sources = make_sources(inputs, settings, progress, earlier.channels)
        _check_needs(names, sources, settings, earlier)
        analysis = _resumed(earlier, inputs, settings, sources)
        supplies = {
            name: Supply(
                each, settings, analysis.of(name), store=_store(analysis, inputs, name, each)
            )
            for name, each in sources.items()
        }
        due = [
            (channel, step)
            for step in ordered_steps().values()
            for channel, source in sources.items()
            if only_channel in (None, channel) and not step.two_colours
            if step.name in names or _needs_renewing(step, source, analysis, channel, names)
        ]
        if len(sources) == 2:
            sides = supplies["L"], supplies["R"]
            supplies[WHOLE] = Supply(sources["L"], settings, analysis.of(WHOLE), sides)
            joint = (step for step in ordered_steps().values() if step.two_colours)
            due += [(WHOLE, step) for step in joint if step.name in names]
        for channel, step in due:
            result = supplies[channel].run(step)
            analysis = curated(with_result(analysis, channel, result), channel, result)
            for name, supply in supplies.items():
                supply.results = analysis.of(name)
            if after_step:
                after_step(analysis, sources)
    return analysis


def _possible(names: Collection[str], inputs: Inputs, settings: Settings) -> Collection[str]:
    """The steps that answer to `names` for this input. Traces have steps of their own."""
    if inputs.traces is None:
        return names
    if "intensity" not in inputs.traces:
        return [FretOfTraces.STEP]
    if settings.general.experiment == "binding":
        return [ResidenceOfTraces.STEP]
    return [name for name in names if Tracks not in ordered_steps()[name].requires]


def _check_needs(
    names: Collection[str], sources: Mapping[str, Source], settings: Settings, earlier: Analysis
) -> None:
    """Refuse, before any work is done, steps that lack a second channel or cells."""
    if set(names).intersection(two_colour_steps()) and len(sources) != 2:
        raise InputError(
            "Colocalization and FRET need two channels, as does site_channel. Set channel_split, "
            "ALEX, right_channel or right_movie, and leave use_channel at Both."
        )
    has_cells = settings.cells.find_cells or any(
        source.mask is not None or earlier.get(Outlines, name) for name, source in sources.items()
    )
    if Copies.STEP in names and not has_cells:
        raise InputError(NO_CELLS)


def _resumed(
    earlier: Analysis, inputs: Inputs, settings: Settings, sources: Mapping[str, Source]
) -> Analysis:
    """`earlier` with the settings, calibration and movie of the run that begins."""
    calibration, movies = inputs.calibration(settings), inputs.movies
    return replace(
        _recalibrated(earlier, calibration.pixel_size),
        settings=settings,
        calibration=calibration,
        movie_path=movies[0].path if movies else earlier.movie_path,
        movie_checksum=checksum(movies[0]) if movies else earlier.movie_checksum,
        remarks=tuple(remarks_on(inputs, settings, sources)),
        models={key: model for key, model in earlier.models.copy().items() if key[0] in sources},
    )


def _store(analysis: Analysis, inputs: Inputs, channel: str, source: Source) -> ModelStore:
    known = analysis.movie_checksum if source.movie is inputs.movie else None
    return ModelStore(analysis.models, channel, source, known)


def with_result(analysis: Analysis, channel: str, result: Result) -> Analysis:
    """`analysis` with one step's result replaced, and without what was built on the old one."""
    outdated, made = outdated_by([result.STEP]), (channel, result.STEP)
    steps = {
        (name, done): kept
        for (name, done), kept in analysis.steps.items()
        if not (done in outdated and name in (channel, WHOLE))
    } | {made: result}
    ranks = {name: rank for rank, name in enumerate(ordered_steps())}
    order = sorted(steps, key=lambda key: (key[0] == WHOLE, key[0], ranks.get(key[1], len(ranks))))
    made_with = {**analysis.made_with, made: given_to(result.STEP, analysis.settings)}
    return replace(
        analysis,
        steps={key: steps[key] for key in order},
        made_with={key: made_with[key] for key in order if key in made_with},
    )


def _needs_renewing(
    step: Step, source: Source, analysis: Analysis, channel: str, names: Collection[str]
) -> bool:
    """Whether `step` is groundwork that is missing, or whose input may have changed."""
    new_mask = step.name == Outlines.STEP and source.mask is not None
    return step.task is None and (
        Spots.STEP in names
        or new_mask
        or not _is_current(step, analysis, channel, analysis.settings)
    )


def _is_current(step: Step, analysis: Analysis, channel: str, settings: Settings) -> bool:
    """Whether the result of `step` was made with the keys that `settings` would give it."""
    return analysis.made_with.get((channel, step.name)) == given_to(step.name, settings)


def _recalibrated(analysis: Analysis, pixel_size: float) -> Analysis:
    """`analysis` with its spots and trajectories following a new pixel size."""
    factor = pixel_size / analysis.calibration.pixel_size
    steps = dict(analysis.steps)
    for (channel, name), result in steps.items():
        if factor != 1 and isinstance(result, Spots | Tracks):
            tracking = analysis.get(Spots, channel), analysis.get(Tracks, channel)
            nominal = any(each and each.nominal_pixels for each in tracking)
            steps[channel, name] = result.with_larger_pixels(factor, nominal)
    return replace(analysis, steps=steps)


def with_groundwork(source: Source, settings: Settings) -> Supply:
    """A supply from which any model of the movie alone can be had."""
    supply = Supply(source, settings)
    for name in steps_for([None]):
        supply.run(ordered_steps()[name])
    return supply


def resumed_supply(
    inputs: Inputs, settings: Settings, progress: Progress, channel: str, earlier: Analysis
) -> Supply:
    """As `with_groundwork`, reusing what still holds of `earlier`, and adding to its models.

    The left channel stands in for the whole of a split movie.
    """
    sources = make_sources(inputs, settings, progress)
    channel = channel if channel in sources else next(iter(sources))
    source, movie_checksum = (
        sources[channel],
        None if inputs.movie is None else checksum(inputs.movie),
    )
    if movie_checksum != earlier.movie_checksum:
        earlier = Analysis(movie_checksum=movie_checksum, models=earlier.models)
    supply = Supply(source, settings, store=_store(earlier, inputs, channel, source))
    for step in map(ordered_steps().__getitem__, steps_for([None])):
        done = earlier.steps.get((channel, step.name))
        # The stored outlines may be of a mask that the caller has left out.
        if (
            done is None
            or isinstance(done, Outlines)
            or not _is_current(step, earlier, channel, settings)
        ):
            supply.run(step)
        else:
            supply.results[step.name] = done
    return supply


def detect_alone(inputs: Inputs, settings: Settings, progress: Progress) -> tuple[Spots, Stored]:
    """One channel's spots, and all results and notes up to them, at less cost than `Analysis`."""
    with reading_once(inputs, settings):
        source, *others = make_sources(inputs, settings, progress).values()
        if others:
            raise InputError(
                "detect returns one channel's spots. Set use_channel, or call analyse."
            )
        supply = with_groundwork(source, settings)
        spots = supply.run(ordered_steps()[Spots.STEP])
    assert isinstance(spots, Spots)
    found = Stored.of(supply.results.values())
    remarks = source.channel.notes if source.channel else ()
    return spots, found._replace(notes=(*remarks, *found.notes))


def _count(inputs: Inputs, settings: Settings, progress: Progress) -> Analysis:
    return run_steps([*steps_for(["track"], settings), Counts.STEP], inputs, settings, progress)


def _correct(source: Source, settings: Settings) -> CorrectedMovie:
    return with_groundwork(source, settings).get(CorrectedMovie)


PIPELINE = Pipeline(_count, _correct)
