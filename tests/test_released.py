"""What programs written against a release rely on. tests/stored has a list for each."""

import inspect
import json
from pathlib import Path

import pytest

from napari_pystachio import core, studies
from napari_pystachio.core.settings._field import keys_of
from napari_pystachio.core.settings._settings import SECTIONS

LISTS = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))

pytestmark = pytest.mark.filterwarnings("ignore::napari_pystachio.core.AnalysisWarning")


def released_as(kind):
    return [pair for file in LISTS for pair in json.loads(file.read_text("utf-8"))[kind].items()]


@pytest.mark.parametrize(("name", "released"), released_as("calls"))
def test_calls_take_their_arguments(name, released):
    module = studies if name.startswith("studies.") else core
    parameters = inspect.signature(getattr(module, name.split(".")[-1])).parameters.values()
    now = [[each.name, each.kind.name, each.default is not each.empty] for each in parameters]
    assert now[: len(released)] == released
    assert all(optional for _, _, optional in now[len(released) :])


@pytest.mark.parametrize(("section", "released"), released_as("keys"))
def test_keys_keep_their_defaults_choices_and_aliases(section, released):
    keys = keys_of(SECTIONS[section])
    for name, (default, choices, aliases) in released.items():
        assert json.loads(json.dumps(keys[name].default)) == default, name
        assert set(choices) <= set(keys[name].choices), name
        assert set(aliases) <= set(keys[name].presentation.aliases), name


@pytest.mark.slow
@pytest.mark.parametrize("released", [run for _, run in released_as("runs")])
def test_results_tables_and_columns_keep_their_names(released):
    settings = core.Settings(**released["keys"])
    made = core.simulate(settings)
    analysis = core.analyse(made.movie, settings, mask=made.mask)
    results = analysis.results
    assert not set(released["results"]) - {
        *results,
        *(f"L.{name}" for name in results.get("L", ())),
    }
    for name, columns in released["tables"].items():
        assert [column for column in analysis.tables[name] if column in columns] == columns, name


def test_objects_keep_their_attributes():
    made = core.simulate(core.Settings(num_frames=2, frame_size=16))
    for value, names in [
        (made, "movie truth mask pixel_size frame_time seed"),
        (core.find_steps([1.0, 0.0]), "count step_size starts levels fluorophores fitted"),
        (core.Analysis(), "results tables warnings settings flags"),
        (core.Settings(), "given replace"),
        (core.Progress(), "cancel"),
    ]:
        assert not set(names.split()) - set(dir(value))
