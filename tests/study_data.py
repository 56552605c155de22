"""Studies with known answers: tables that are quick to analyse, and results with no movie."""

from pathlib import Path

import numpy as np
import pandas as pd

from napari_pystachio import core
from napari_pystachio.core.base import Calibration, Estimate
from napari_pystachio.core.workflow import StudyResults, run_batch
from napari_pystachio.core.workflow._batch_members import BatchMember
from napari_pystachio.core.workflow.study import MovieSample, StudyMovie, compare_conditions
from napari_pystachio.core.workflow.study._samples import Assay, JointFit, ResultKey


def run_study(path, announce=lambda *_: None, **keys):
    """As `analyse_study`, with no figures. The two main tables are indexed."""
    settings = core.Settings(num_procs=1, **keys)
    outcome = run_batch(Path(path), None, settings, core.Progress(), lambda *_: {}, announce)
    assert not outcome.failures, outcome.failures
    found = StudyResults.of(outcome)
    tables = (t.set_index(["result", "condition"]) for t in (found.conditions, found.comparisons))
    return *tables, outcome


def write_table(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    return path


def tracks(rng, bound, *, free=2.0, count=60, length=12):
    """Molecules that are bound or free throughout: 0.1 µm pixels, 10 ms frames, 25 nm error."""
    coefficient = np.where(np.arange(count) < round(bound * count), 0.01, free)
    steps = rng.normal(size=(count, length, 2)) * np.sqrt(2 * coefficient * 0.01)[:, None, None]
    um = rng.uniform(5, 45, (count, 1, 2)) + steps.cumsum(1) + rng.normal(0, 0.025, steps.shape)
    frames = rng.integers(0, 5 * count, (count, 1)) + np.arange(length)
    x, y = um.reshape(-1, 2).T / 0.1
    ids = np.repeat(np.arange(count), length)
    return pd.DataFrame({"trajectory": ids, "frame": frames.ravel(), "x": x, "y": y})


def visits(rng, interval, *, residence=4.0, bleaching_per_frame=0.1, count=400):
    """Still molecules that arrive at random, and unbind or bleach, as a table of tracks."""
    lasting = rng.exponential(1 / (interval / residence + bleaching_per_frame), count)
    arrival = rng.uniform(0, 600, count)
    first, stop = np.ceil(arrival).astype(int), np.ceil(arrival + lasting).astype(int).clip(max=600)
    ids = np.repeat(np.arange(count), (stop - first).clip(0))
    frames = np.concatenate([np.arange(*span) for span in zip(first, stop, strict=True)])
    x, y = (rng.uniform(0, 2000, (count, 2))[ids] + rng.normal(0, 0.15, (len(ids), 2))).T
    return pd.DataFrame({"trajectory": ids, "frame": frames, "x": x, "y": y})


def bleaching_traces(rng, fluorophores, *, frames=120, isingle=1000):
    """A trace for each entry of `fluorophores`, with a noise of 12 % of a step."""
    lit = [(rng.exponential(25, (n, 1)) > np.arange(frames) - 1).sum(0) for n in fluorophores]
    ids, frame = np.indices((len(lit), frames)).reshape(2, -1)
    intensity = isingle * rng.normal(np.ravel(lit), 0.12)
    return pd.DataFrame({"trajectory": ids, "frame": frame, "intensity": intensity})


def pooled_alone(assay, analysis):
    """What a study's fit gives for a condition of one movie, by the names of the results."""
    member = BatchMember(Path("m"), "m", analysis.settings, "a", "m")
    known = analysis.settings, analysis.calibration, 0, None, analysis.results
    movie = StudyMovie(member, *known, {}, {}, "", frozenset(), True)
    samples = assay.calibrated([assay.sample(movie, analysis, "", assay.MAX_ROWS)])
    return {str(key): each for key, each in assay.fit(samples, None).estimates.items()}


class MeanAssay(Assay):
    """The mean of the molecules' values, in place of a fit."""

    RESULTS = ("diffusion_coefficient",)

    def fit(self, samples, whole):
        values = np.concatenate([each.detail for each in samples])
        mean, margin = values.mean(), 1.96 * values.std() / np.sqrt(len(values))
        estimate = Estimate(mean, (mean - margin, mean + margin))
        return JointFit({ResultKey(*self.RESULTS): estimate})


def sample_of(condition, replicate, name, values, flags=(), notes=()):
    settings = _NO_SETTINGS
    member = BatchMember(Path(name), name, settings, condition, replicate)
    results, flagged = ({"diffusion_coefficient": each} for each in (values.mean(), list(flags)))
    notes = {note.code: note for note in notes}
    movie = StudyMovie(
        member, settings, Calibration(), 0, None, results, flagged, notes, "", frozenset(), True
    )
    return MovieSample(movie, "", values, len(values), values)


_NO_SETTINGS = core.Settings()


def compared(samples, *, min_rows=1, kind=MeanAssay):
    """The `Conditions` of samples from `sample_of`. A large `min_rows` forces the jackknife."""
    assay = kind(core.Progress())
    assay.MIN_ROWS = min_rows
    names = list(dict.fromkeys(each.movie.member.condition for each in samples))
    return compare_conditions({(assay, ""): samples}, names, names[0], None)


def null_study(rng, *, paired, day_sd=0.15, cell_sd=0.1, sizes=(100, 100), conditions="ab"):
    """Three days of three cells, with log-normal scatter about a mean of 1, and no effect."""

    def factor(sd, size=None):
        return rng.lognormal(-(sd**2) / 2, sd, size)

    days, samples = factor(day_sd, 3), []
    for condition in conditions:
        # A paired day acts on both conditions, and each dish has some scatter of its own.
        dishes = days * factor(day_sd / 3, 3) if paired else factor(day_sd, 3)
        for day, cell in np.ndindex(3, 3):
            values = rng.exponential(
                dishes[day] * factor(cell_sd), rng.integers(*sizes, endpoint=True)
            )
            replicate = f"day{day}" if paired else f"{condition}{day}"
            samples.append(sample_of(condition, replicate, f"{condition}{day}{cell}", values))
    return samples
