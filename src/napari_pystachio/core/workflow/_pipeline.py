"""The one list of steps, the one list of providers, and what follows from their declarations."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, get_type_hints

from .. import cells, counting, dynamics, imaging, localization, multicolour, tracking, validation
from ..settings import EXPERIMENTS, Settings
from ..steps import Step
from . import _calibration_movies, _providers

# Each learns the model that it returns: once in a run, when a step first asks.
PROVIDERS: dict[type, Callable[..., Any]] = {
    get_type_hints(provider)["return"]: provider
    for provider in (
        imaging.learn_camera,
        _providers.correct_movie,
        _calibration_movies.given_depth,
        cells.fit_cell_background,
        localization.learn_microscope,
        counting.find_foci,
        _calibration_movies.given_registration,
        multicolour.sight_molecules,
        multicolour.align,
        multicolour.measure_molecules,
        _providers.foci_to_count,
        _calibration_movies.read_flat_field,
        _calibration_movies.count_isingle_movie,
    )
}

STEPS = [
    replace(step, providers=PROVIDERS)
    for step in (
        imaging.classify_frames,
        imaging.list_defects,
        cells.outline_cells,
        cells.fit_cells,
        localization.detect_step,
        tracking.link_step,
        counting.count_step,
        counting.find_subunits,
        counting.copy_numbers,
        dynamics.analyse_diffusion,
        dynamics.measure_runs,
        dynamics.measure_residence,
        dynamics.analyse_binding_traces,
        localization.recover_molecules,
        validation.score_step,
        multicolour.pair_channels,
        multicolour.measure_binding_at_sites,
        multicolour.measure_fret,
        multicolour.analyse_fret_traces,
    )
]


def ordered_steps() -> Mapping[str, Step]:
    """By name: each after those that it builds on, two colours last, and otherwise as listed."""
    return _in_order(tuple(STEPS))


@cache
def _in_order(steps: tuple[Step, ...]) -> Mapping[str, Step]:
    listed = {step.name: step for step in steps}
    ordered: dict[str, Step] = {}

    def add(step: Step) -> None:
        for name in filter(step.builds_on.difference(ordered).__contains__, listed):
            add(listed[name])
        ordered.setdefault(step.name, step)

    for step in sorted(steps, key=lambda step: step.two_colours):
        add(step)
    return ordered


def steps_for(tasks: Collection[str | None], settings: Settings | None = None) -> list[str]:
    """The steps of `tasks`: all of them, or those that `settings` ask for."""
    own = (step for step in ordered_steps().values() if step.task in tasks)
    return [step.name for step in own if settings is None or _is_wanted(step, settings)]


def _is_wanted(step: Step, settings: Settings) -> bool:
    """Of the steps that answer a question, those of the experiment run, and any asked for."""
    chosen = settings.general.experiment
    if step.name == dynamics.Residence.STEP and settings.residence.site_channel:
        return False  # the two colours are analysed together
    if chosen is None or not any(step.name in each.steps for each in EXPERIMENTS.values()):
        return step.is_wanted(settings)
    return any(
        step.name in experiment.steps
        for name, experiment in EXPERIMENTS.items()
        if name == chosen or experiment.is_asked_for(settings.given)
    )


def two_colour_steps() -> list[str]:
    """The steps that run once for both channels."""
    return [step.name for step in STEPS if step.two_colours]


def built_on(names: Collection[str]) -> set[str]:
    """Every step that builds on one of `names`, directly or not."""
    later: set[str] = set()
    for name, step in ordered_steps().items():
        if step.task and not step.builds_on.isdisjoint({*names, *later}):
            later.add(name)
    return later


def outdated_by(names: Collection[str]) -> set[str]:
    """The results that are lost when the steps `names` run again."""
    return built_on([step.name for step in STEPS if step.task and step.name in names]).union(names)


def keys_of_step(name: str) -> set[str]:
    """The settings that a step reads."""
    return set(step.keys) if (step := ordered_steps().get(name)) else set()


def given_to(name: str, settings: Settings) -> dict[str, Any]:
    """The keys that the step reads and that the user set, directly or through `experiment`."""
    keys, experiment = keys_of_step(name), settings.general.experiment
    given = {**(EXPERIMENTS[experiment].implies if experiment else {}), **settings.given}
    return {key: value for key, value in given.items() if key in keys}
