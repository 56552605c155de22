"""A study in the viewer: its movies, its pooled results, and the molecules to review in it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Self

import pandas as pd

from ..core import io
from ..core.base import InputError, Movie, Progress
from ..core.counting import Counts
from ..core.multicolour import Fret, FretOfTraces
from ..core.settings import Settings
from ..core.steps import WHOLE, Curation
from ..core.tracking import Tracks
from ..core.workflow import (
    POOLED_ROOT,
    BatchOutcome,
    MovieStatus,
    list_movies,
    make_sources,
    movies_of,
    open_inputs,
    open_study,
    run_batch,
)
from ..figures import render_files, review_of
from ._dataset import Dataset
from ._decisions import decisions_of, unapplied
from ._reviewing import ReviewedMovie

_REVIEWED_STEPS = frozenset(each.STEP for each in (Tracks, Counts, Fret, FretOfTraces, Curation))
_MAX_QUEUED = 300  # of each movie's molecules, which bounds the memory; open a movie to see all
_MAX_OPEN_MOVIES = 24  # for the pictures of the molecules under review
_ONE_BATCH = threading.Lock()  # a cancelled batch holds its files until it has stopped


def is_study(path: Path) -> bool:
    """Whether `path` is a study's summary or sample sheet, or a folder that has one of them."""
    names = io.summary_path(Path(POOLED_ROOT)).name, io.SHEET_NAME
    return any((path / name).is_file() for name in names) if path.is_dir() else path.name in names


def with_own_sheet(source: Path, settings: Settings) -> Settings:
    """`settings` with the sample sheet that lies in the folder `source`, if they name none."""
    sheet = source / io.SHEET_NAME
    is_unset = settings.batch.sample_sheet is None
    return settings.replace(sample_sheet=sheet) if is_unset and sheet.is_file() else settings


@dataclass(frozen=True, eq=False)
class Study:
    """What the Study dock shows. Making one reads or writes files, so use a worker.

    Attributes
    ----------
    source : Path
        The folder or pattern of its movies.
    movies : DataFrame
        From `movies_of`, or from `list_movies` while there is no `outcome`.
    outcome : BatchOutcome or None
    reviewed : list of ReviewedMovie
    lags : bool
        Whether the pooled results are older than a decision, or than a movie's results.
    """

    source: Path
    movies: pd.DataFrame
    outcome: BatchOutcome | None = None
    reviewed: list[ReviewedMovie] = field(default_factory=list)
    lags: bool = False

    @classmethod
    def found_at(cls, path: Path, settings: Settings, progress: Progress) -> Self:
        """The study that is saved at `path`, or else the list of the movies there."""
        source = path.parent if path.is_file() else path
        if path.is_file() and not path.name.endswith("_summary.json"):
            settings = settings.replace(sample_sheet=path)
        results = source if path.is_file() else settings.general.output_dir or source
        if io.summary_path(results / POOLED_ROOT).is_file():
            return cls.of(open_study(results)).with_reviews(progress)
        return cls(source, list_movies(source, with_own_sheet(source, settings)))

    @classmethod
    def analysed(
        cls,
        source: Path,
        settings: Settings,
        progress: Progress,
        announce: Callable[[str, MovieStatus], None] = lambda name, status: None,
    ) -> Self:
        """Analyse the movies that are new, changed or reviewed since, and compare them all."""
        with _ONE_BATCH:
            outcome = run_batch(
                source, None, settings, progress, render_files, announce, in_folders=True
            )
            return cls.of(outcome)

    @classmethod
    def of(cls, outcome: BatchOutcome) -> Self:
        """That of a batch, with no molecules to review yet."""
        return cls(outcome.source, movies_of(outcome), outcome)

    def with_reviews(self, progress: Progress) -> Self:
        """A copy with the likeliest errors of each movie that is part of the comparison."""
        assert self.outcome is not None
        pooled_at, reviewed, lags = self.outcome.written[-1].stat().st_mtime_ns, [], False
        done = self.movies[(self.movies["status"] == "done") & self.movies["root"].notna()]
        pixels = lru_cache(_MAX_OPEN_MOVIES)(_pixels)
        for count, (name, root) in enumerate(zip(done["movie"], done["root"], strict=True)):
            progress.update("Listing molecules", count, len(done))
            try:
                analysis = io.load_analysis(root, _REVIEWED_STEPS)
            except InputError:  # its results were removed, and the next run makes them again
                continue
            dataset = Dataset(name, analysis=replace(analysis, steps={}), saved_as=root)
            lags |= io.summary_path(root).stat().st_mtime_ns > pooled_at
            lags |= bool(unapplied(analysis, decisions_of(dataset)))
            lags |= bool(io.unapplied_decisions(root, io.read_summary(root)))
            for channel in [WHOLE] if analysis.get(Fret) else analysis.channels:
                if review := review_of(analysis, channel):
                    movie = partial(pixels, dataset, review.located.channel)
                    label = f"{name} {channel}".rstrip()
                    reviewed.append(
                        ReviewedMovie(dataset, channel, review.first(_MAX_QUEUED), movie, label)
                    )
        return replace(self, reviewed=reviewed, lags=lags)


def _pixels(dataset: Dataset, channel: str) -> Movie | None:
    path, settings = dataset.analysis.movie_path, dataset.analysis.settings.replace(mask_file=None)
    if path is None:
        return None
    source = make_sources(open_inputs(path, settings), settings, Progress(), (channel,)).get(
        channel
    )
    return None if source is None else source.movie
