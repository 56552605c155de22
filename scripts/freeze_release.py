"""Record what this release promises, in tests/stored: its interface, and a saved analysis.

python scripts/freeze_release.py
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

from napari_pystachio import __version__, core, studies
from napari_pystachio.core.settings._field import keys_of
from napari_pystachio.core.settings._settings import SECTIONS
from napari_pystachio.core.steps import ACCEPTED, REJECTED, WHOLE, Curation, places_of
from napari_pystachio.core.workflow import with_curation

STORED = Path(__file__).resolve().parents[1] / "tests" / "stored"
SMALL = {"frame_size": 96, "num_frames": 40, "num_spots": 12, "seed": 1}
RUNS = {
    "subunits": SMALL | {"preset": "bleaching clusters", "experiment": "subunits"},
    "tracking": SMALL | {"preset": "bound and free", "experiment": "tracking"},
    "binding": SMALL | {"preset": "residence times", "experiment": "binding", "num_frames": 150},
}


def analysed(keys):
    settings = core.Settings(**keys)
    return core.analyse(core.simulate(settings).movie, settings)


def calls():
    named = {name: getattr(core, name) for name in core.__all__}
    named |= {f"studies.{name}": getattr(studies, name) for name in studies.__all__}
    return {
        name: [
            [each.name, each.kind.name, each.default is not each.empty]
            for each in inspect.signature(call).parameters.values()
        ]
        for name, call in named.items()
        if inspect.isfunction(call) or call is core.Progress
    }


def keys():
    return {
        section: {
            name: [key.default, list(key.choices), list(key.presentation.aliases)]
            for name, key in keys_of(model).items()
        }
        for section, model in SECTIONS.items()
    }


def names_in(analysis):
    tables = {name: list(table) for name, table in analysis.tables.items()}
    return {"results": list(analysis.results), "tables": tables}


def reviewed(analysis):
    """With one focus rejected and another recounted."""
    tracks, foci = analysis.tables["trajectories"], analysis.tables["stoichiometry_data"]
    first, second = (places_of([each], tracks, foci) for each in foci["trajectory"][:2])
    curation = Curation().with_decision(first, REJECTED, "aggregate")
    return with_curation(analysis, WHOLE, curation.with_decision(second, ACCEPTED, "", count=3))


def main():
    release = ".".join(__version__.split(".")[:2])
    listing, folder = STORED / f"interface-{release}.json", STORED / f"release-{release}"
    if listing.exists() or folder.exists():
        sys.exit(f"Release {release} is recorded already. Raise the version first.")
    warnings.simplefilter("ignore", core.AnalysisWarning)
    analyses = {name: analysed(each) for name, each in RUNS.items()}
    runs = {name: {"keys": RUNS[name], **names_in(each)} for name, each in analyses.items()}
    folder.mkdir()
    core.save_analysis(reviewed(analyses["subunits"]), folder / "a")
    interface = {"calls": calls(), "keys": keys(), "runs": runs}
    listing.write_text(json.dumps(interface, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
