"""Pooling a batch: a table of its movies, their concatenated tables, and the study's results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base import Calibration, Note, Result
from ..counting import Subunits
from ..settings import Settings
from ..steps import NO_POSITIONS, WHOLE, Analysis
from ._batch_members import BatchMember, MovieStatus
from ._output import EDIT_CODES
from .study import (
    Conditions,
    MovieSample,
    StudyData,
    StudyMovie,
    compare_conditions,
    estimates_of,
    quality_notes,
    stands_apart,
    subunits_of,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchOverview(Result):
    """The results, warnings and errors of a batch, with a row of `movies` for each movie.

    `batch_source` is its folder or pattern, relative to the folder of the pooled results.
    """

    STEP = "batch"

    n_movies: int
    n_failed: int
    n_excluded: int = 0
    batch_source: str | None = None
    movies: pd.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledTables(Result):
    """The movies' tables of these names, joined, with `movie`, `condition` and `replicate`."""

    STEP = "stacks"

    stoichiometry_data: pd.DataFrame | None = None
    diff_coeff_data: pd.DataFrame | None = None
    copy_numbers: pd.DataFrame | None = None
    colocalized_trajectories: pd.DataFrame | None = None


def pool_batch(
    members: Sequence[BatchMember],
    statuses: Mapping[str, MovieStatus],
    data: StudyData,
    settings: Settings,
    *,
    reference: str,
    source: str,
    notes: tuple[Note, ...] = (),
) -> Analysis:
    """Tabulate the movies, concatenate their tables, and fit and compare the conditions.

    All of `data` was read back from disk, so a resumed or distributed batch gives the same files.
    `notes` are those from finding the movies.
    """
    conditions = list(dict.fromkeys(each.condition for each in members if not each.exclude))
    apart = stands_apart(data.movies, data.n_frames)
    movies = _movie_table(members, statuses, data.movies, apart)
    steps: dict[tuple[str, str], Result] = {}
    steps[WHOLE, BatchOverview.STEP] = BatchOverview(
        n_movies=len(movies),
        n_failed=movies["status"].eq("failed").sum(),
        n_excluded=movies["status"].eq("excluded").sum(),
        batch_source=source,
        movies=movies,
        notes=(*notes, *_movie_notes(movies), *quality_notes(apart)),
    )
    if data.samples:
        study = compare_conditions(data.calibrated(), conditions, reference, data.experiment)
        steps[WHOLE, Conditions.STEP] = study
    for channel, tables in sorted(data.stacked.items()):
        for name in {"stoichiometry_data", "copy_numbers"}.intersection(tables):
            tables[name] = {
                m: data.isingle.rescaled(m, channel, t) for m, t in tables[name].items()
            }
        foci = tables.get("stoichiometry_data", {})
        steps[channel, PooledTables.STEP] = PooledTables(
            **{name: _concatenate(tables.pop(name)) for name in list(tables)}
        )
        if isingle := data.isingle.pooled(channel):
            steps[channel, isingle.STEP] = isingle
            if settings.general.method == "auto":
                steps[channel, Subunits.STEP] = _pool_subunits(foci, channel, len(conditions))
    # Keep the calibration with the most notes, so that a warning about defaults is shown.
    calibrations = (movie.calibration for movie in data.movies)
    calibration = max(calibrations, key=lambda each: len(each.notes), default=Calibration())
    only_traces = data.movies and not any(movie.has_positions for movie in data.movies)
    remarks = (NO_POSITIONS,) if only_traces else ()
    return Analysis(settings, calibration, steps, remarks=remarks)


def _pool_subunits(
    foci: Mapping[StudyMovie, pd.DataFrame], channel: str, n_conditions: int
) -> Subunits:
    """The subunits in the batch's summary, which has a place only for those of one condition."""
    if n_conditions > 1:
        text = "Subunits are not fitted across conditions, whose complexes may differ, but in each."
        return Subunits(notes=(Note("subunits_not_pooled", text),) * any(map(len, foci.values())))
    samples = [MovieSample(movie, channel, t, len(t)) for movie, t in foci.items() if len(t)]
    return subunits_of(samples) if samples else Subunits()


def _concatenate(tables: Mapping[StudyMovie, pd.DataFrame]) -> pd.DataFrame:
    kept = {movie: table for movie, table in tables.items() if len(table)} or dict(
        [*tables.items()][:1]
    )
    whole = pd.concat(kept.values(), ignore_index=True)
    owner = np.repeat(np.arange(len(kept)), [len(table) for table in kept.values()])
    for column, field in ("movie", "name"), ("condition", "condition"), ("replicate", "replicate"):
        whole[column] = pd.Categorical([getattr(movie.member, field) for movie in kept])[owner]
    # Columns that were added since the first release stay to the right of its own.
    return whole if "isingle" not in whole else whole.assign(isingle=whole.pop("isingle"))


def _movie_table(
    members: Sequence[BatchMember],
    statuses: Mapping[str, MovieStatus],
    movies: Sequence[StudyMovie],
    apart: Mapping[StudyMovie, list[str]],
) -> pd.DataFrame:
    analysed, rows, further = {movie.member: movie for movie in movies}, [], []
    for member in members:
        status, movie = statuses[member.name], analysed.get(member)
        row: dict[str, Any] = {"movie": member.name, "condition": member.condition}
        row["error"] = status.error
        if movie is not None:
            units = movie.calibration
            row |= {"pixel_size": units.pixel_size, "frame_time": units.frame_time}
            row |= _flatten_results(movie.stored_results) | {"warnings": movie.warning_text}
        rows.append(row)
        further.append(
            {
                "replicate": member.replicate,
                "status": "done" if status.has_results else status.kind,
                "exclude": member.exclude,
                "stands_apart": "; ".join(apart.get(movie, ())) if movie else "",
                "flags": " ".join(_flag_codes(movie)) if movie else "",
                "edited": int(bool(movie and EDIT_CODES.intersection(movie.notes))),
                "setup": movie.setup + 1 if movie else np.nan,
            }
        )
    return pd.concat([pd.DataFrame(rows), pd.DataFrame(further)], axis=1)


def _flag_codes(movie: StudyMovie) -> list[str]:
    flags = (codes for channel in (WHOLE, "L", "R") for codes in movie.flags_of(channel).values())
    return sorted({code for codes in flags if isinstance(codes, list) for code in codes})


def _flatten_results(results: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A summary's results as one row: NAME_low and NAME_high for intervals, NAME_1 on for lists."""
    row: dict[str, Any] = {}
    for name, value in results.items():
        if name in ("L", "R"):
            row |= _flatten_results(value, f"{name}_")
        elif name.endswith("_interval"):
            stem = name.removesuffix("_interval")
            if not isinstance(results.get(stem), list):
                row[f"{prefix}{stem}_low"], row[f"{prefix}{stem}_high"] = value or (None, None)
        elif isinstance(value, list):
            if "frame" not in name and name != "clock_shifts":  # those list frames, and may be long
                for key, each in estimates_of(results, [name]).items():
                    row[f"{prefix}{key}"] = each.value
                    if each.interval:
                        row[f"{prefix}{key}_low"], row[f"{prefix}{key}_high"] = each.interval
        elif not isinstance(value, dict):
            row[prefix + name] = value
    return row


def _movie_notes(movies: pd.DataFrame) -> Iterator[Note]:
    failed = movies[movies["status"] == "failed"]
    for name, error in zip(failed["movie"], failed["error"], strict=True):
        yield Note("movie_failed", f"{name} failed: {error}", warning=True, bears_on=())
    if pending := movies["status"].eq("pending").sum():
        text = f"{pending} of {len(movies)} movies are not analysed yet, and are in no result."
        yield Note("movies_pending", text, warning=True, bears_on=())
    if n_edited := movies["edited"].sum():
        text = (
            f"The spots or trajectories of {n_edited} of {len(movies)} movies were edited by hand. "
            "They are kept, and not tracked again. To start one afresh, track it alone."
        )
        yield Note("edits_kept", text)
    if warned := sum(isinstance(text, str) and text != "" for text in movies.get("warnings", ())):
        text = f"{warned} of {len(movies)} movies have warnings; the table of movies lists them."
        yield Note("movies_warned", text, warning=True, bears_on=())
    if len(movies) > 1 and movies["replicate"].equals(movies["movie"]):
        text = (
            "Each file counts as an independent replicate. Cells or molecules of one day are not "
            "independent: name the replicates in a sample sheet before you quote a p-value."
        )
        yield Note("movies_as_replicates", text)
