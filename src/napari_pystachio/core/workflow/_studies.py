"""A study as its user handles it: a sheet to fill in, its list of movies, and its saved results."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from .. import io
from ..base import InputError, Progress
from ..settings import EXPERIMENTS, Settings
from ..validation import SAMPLE_STUDY_KEYS, sample_study
from ._batch import BatchOutcome, BatchPlan
from ._batch_members import MovieStatus, find_batch
from ._batch_pooling import BatchOverview
from ._batch_tables import POOLED_ROOT
from ._simulated_files import simulate_to_files
from .study import Conditions, compare_conditions


@dataclass(frozen=True, eq=False)
class StudyResults:
    """What `analyse_study` returns.

    Attributes
    ----------
    conditions, comparisons, movies : DataFrame
        As in the files ``pystachio_batch_conditions.tsv`` and so on.
    warnings : list of str
    report : Path
    """

    conditions: pd.DataFrame
    comparisons: pd.DataFrame
    movies: pd.DataFrame
    warnings: list[str]
    report: Path | None

    @classmethod
    def of(cls, outcome: BatchOutcome) -> "StudyResults":
        """The public part of a batch's outcome."""
        overview = outcome.pooled.get(BatchOverview)
        assert overview is not None
        study = outcome.pooled.get(Conditions) or compare_conditions({}, [], "", None)
        tables = study.conditions, study.comparisons, overview.movies
        return cls(*tables, outcome.pooled.warnings, outcome.report)


def write_sample_sheet(path: Path, settings: Settings) -> Path:
    """Write a sheet for a folder or pattern, with its subfolders as conditions; return its path.

    It goes to `sample_sheet` if that is set, and else into the folder. None is ever replaced.
    """
    folder, members, _ = find_batch(path, settings.replace(sample_sheet=None))
    sheet = settings.batch.sample_sheet or folder / io.SHEET_NAME
    if sheet.exists():
        raise InputError(f"{sheet} exists already. Edit it, or name another as sample_sheet.")
    files = [Path(io.relative(each.path.parent, sheet.parent), each.path.name) for each in members]
    table = pd.DataFrame(
        {"file": [file.as_posix() for file in files], "condition": [m.condition for m in members]}
    ).assign(replicate="", exclude="")
    io.write_files(
        {sheet: io.table_writer(table, "csv" if sheet.suffix.lower() == ".csv" else "tsv")}
    )
    return sheet


def simulate_study(folder: Path, seed: int, progress: Progress) -> Path:
    """Write the movies of the sample study, and its sample sheet, whose path is returned."""
    if (sheet := folder / io.SHEET_NAME).exists():
        raise InputError(f"{sheet} exists already. Choose a new folder for the sample study.")
    movies, rows = list(sample_study(seed)), []
    for done, movie in enumerate(movies):
        progress.update("Simulating movies", done, len(movies))
        simulate_to_files(folder / movie.name, Settings(**movie.keys), Progress())
        labels = {"condition": movie.condition, "replicate": movie.replicate, "exclude": ""}
        rows.append({"file": f"{movie.name}.tif", **labels, **SAMPLE_STUDY_KEYS})
    io.write_files({sheet: io.table_writer(pd.DataFrame(rows), "csv")})
    return sheet


def list_movies(path: Path, settings: Settings) -> pd.DataFrame:
    """The movies of a folder, pattern or sample sheet, without reading or analysing any.

    Returns
    -------
    DataFrame
        `movie`, `condition`, `replicate`, `exclude`, `status` ("done" if it has results of any
        age, "pending", "excluded" or "failed"), its `path`, and the `root` of its results.
    """
    plan = BatchPlan.of(path, settings)
    statuses = plan.stored()
    rows = [
        (m.name, m.condition, m.replicate, m.exclude, status, m.path, m.root)
        for m in plan.members
        for status in ["done" if statuses[m.name].has_results else statuses[m.name].kind]
    ]
    columns = "movie", "condition", "replicate", "exclude", "status", "path", "root"
    return pd.DataFrame(rows, columns=columns)


def movies_of(outcome: BatchOutcome) -> pd.DataFrame:
    """The movies of a pooled study, each with its headline.

    Returns
    -------
    DataFrame
        The columns of `list_movies`, then `error`, `flags`, `stands_apart`, the name of the
        `headline` and the movie's `value` of it. `path` and `root` are NaN for a movie that is no
        longer in the study's folder or sheet.
    """
    overview, experiment = outcome.pooled.get(BatchOverview), outcome.pooled.experiment
    assert overview is not None
    movies = overview.movies
    names = (
        prefix + name
        for name in (EXPERIMENTS[experiment].headlines if experiment else ())
        for prefix in ("", "L_", "R_")
    )
    # A small field has no subunits of its own, but it has a stoichiometry.
    counts = {name: movies[name].count() for name in names if name in movies}
    headline = next((name for name, n in counts.items() if 2 * n > max(counts.values())), "")
    texts = "movie", "condition", "replicate", "exclude", "status", "error", "flags", "stands_apart"
    table = movies.reindex(columns=texts).astype(object).fillna("").astype(str)
    table = table.assign(headline=headline, value=movies[headline] if headline else np.nan)
    try:
        places = list_movies(outcome.source, outcome.pooled.settings)
    except InputError:
        return table.assign(path=np.nan, root=np.nan)
    return table.merge(places[["movie", "path", "root"]], how="left", on="movie")


def open_study(path: Path) -> BatchOutcome:
    """Read back a saved study, given its folder of results or its ``_summary.json``."""
    root = path / POOLED_ROOT if path.is_dir() else io.root_of(path)
    pooled = io.load_analysis(root)
    if (overview := pooled.get(BatchOverview)) is None:
        raise InputError(f"{path} holds the results of one movie. Open {POOLED_ROOT}_summary.json.")
    movies, statuses = overview.movies.reindex(columns=["movie", "status", "error"]), {}
    for name, status, error in movies.astype(object).fillna("").itertuples(index=False):
        kind = "failed" if error else "skipped" if status in ("done", "") else status
        statuses[str(name)] = MovieStatus(kind, error)  # type: ignore[arg-type]
    endings = [*io.read_summary(root)["files"], "summary.json"]
    if pooled.settings.general.output_dir is not None:  # the folder may have been moved
        pooled = replace(pooled, settings=pooled.settings.replace(output_dir=root.parent))
    source = (root.parent / (overview.batch_source or "")).resolve()
    return BatchOutcome(statuses, pooled, [io.beside(root, each) for each in endings], source)
