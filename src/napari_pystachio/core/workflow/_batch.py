"""Running a batch of movies, locally or on a cluster, and writing the pooled results."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from .. import io
from ..base import InputError, Note, Progress
from ..settings import Settings
from ..steps import Analysis
from ._batch_jobs import run_member
from ._batch_members import BatchMember, MovieStatus, find_batch
from ._batch_pooling import pool_batch
from ._batch_tables import POOLED_ROOT
from ._cluster import run_on_cluster
from ._inputs import Inputs
from ._jobs import AfterStep, Render
from ._output import output_root
from .study import StudyData, gather

_Announce = Callable[[str, MovieStatus], None]


@dataclass(frozen=True)
class BatchOutcome:
    """A batch with its pooled results.

    Attributes
    ----------
    statuses : mapping
        By the name of each movie.
    pooled : Analysis
        Its `settings` are the batch's. It holds `BatchOverview` and `Conditions`.
    written : list of Path
        The pooled files, with the summary last.
    source : Path
        The folder or pattern, for `run_batch`.
    roots : list of Path
        The ROOT of each movie's results; empty for a study that was only read back.
    """

    statuses: Mapping[str, MovieStatus]
    pooled: Analysis
    written: list[Path]
    source: Path
    roots: list[Path] = field(default_factory=list)

    @property
    def failures(self) -> dict[str, str]:
        """The error message of each movie that failed, by name."""
        return {
            name: status.error for name, status in self.statuses.items() if status.kind == "failed"
        }

    @property
    def report(self) -> Path | None:
        """The page with the study's answer, figures and methods, if one was drawn."""
        return next((path for path in self.written if path.suffix == ".html"), None)


@dataclass(frozen=True)
class BatchPlan:
    """The members of a batch, with where it was found and where its pooled results go."""

    source: Path
    folder: Path
    settings: Settings
    members: Sequence[BatchMember]
    reference: str
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, path: Path, settings: Settings) -> "BatchPlan":
        """Plan the batch of a folder, a pattern or a sample sheet."""
        if path.is_file():
            path, settings = path.parent, settings.replace(sample_sheet=path)
        folder, members, notes = find_batch(path, settings)
        conditions = list(dict.fromkeys(each.condition for each in members if not each.exclude))
        if not conditions:
            raise InputError(f"{settings.batch.sample_sheet} excludes every movie. Keep some.")
        if (reference := settings.batch.reference or conditions[0]) not in conditions:
            raise InputError(
                f"reference={reference} is not a condition. Choose from {', '.join(conditions)}."
            )
        return cls(path, folder, settings, members, reference, notes)

    @property
    def destination(self) -> Path:
        """The folder of the pooled results."""
        return self.settings.general.output_dir or self.folder

    def settled(self) -> dict[str, MovieStatus]:
        """The movies that will not be analysed: those excluded, and those whose ROOT is taken."""
        statuses = {each.name: MovieStatus("excluded") for each in self.members if each.exclude}
        first_with_root: dict[Path, BatchMember] = {}
        for member in (each for each in self.members if not each.exclude):
            root = output_root(member.path, member.settings, in_folder=True)
            if (first := first_with_root.setdefault(root, member)) is not member:
                text = f"Its results would overwrite those of {first.name}. Rename one."
                statuses[member.name] = MovieStatus("failed", text)
        return statuses

    def stored(self) -> dict[str, MovieStatus]:
        """The status of every movie, by whether it has results of any age."""
        return {
            each.name: MovieStatus("skipped" if io.summary_path(each.root).exists() else "pending")
            for each in self.members
        } | self.settled()


def run_batch(
    path: Path,
    tasks: Collection[str] | None,
    settings: Settings,
    progress: Progress,
    render: Render,
    announce: _Announce = lambda name, status: None,
    *,
    in_folders: bool = False,
    after_step: AfterStep | None = None,
) -> BatchOutcome:
    """Run `tasks` on every movie of a folder, glob pattern or sample sheet, and pool the results.

    With `tasks` None, each file gets all that it needs. A movie that fails does not stop the
    batch. `render` draws the figures, and `announce` is called with each movie's name and status
    as it finishes. With `in_folders`, each movie gets a results folder even with no `experiment`.
    `after_step` is as for `process`.
    """
    plan = BatchPlan.of(path, settings)
    io.check_writable(plan.destination)
    statuses = plan.settled()
    for name, status in statuses.items():
        announce(name, status)
    tasks = None if tasks is None else tuple(tasks)
    run = partial(run_member, in_folder=in_folders, after_step=after_step)
    jobs = {
        each.name: partial(run, each.path, tasks, each.settings, render)
        for each in plan.members
        if each.name not in statuses
    }
    for name, status in _run(jobs, settings, progress):
        statuses[name] = status
        announce(name, status)

    data = _gather(plan, statuses, progress)
    if (tasks is None or "postprocess" in tasks) and (recounts := data.recounts()):
        jobs = {
            each.name: partial(run, each.path, tasks, each.settings, render, isingle=keys)
            for movie, keys in recounts.items()
            for each in [movie.member]
        }
        for name, status in _run(jobs, settings, progress):
            statuses[name] = status if status.error else MovieStatus("recounted")
            announce(name, statuses[name])
        del data, recounts  # before the same is read again
        data = _gather(plan, statuses, progress)
    return _pool(plan, statuses, data, progress, render)


def _gather(plan: BatchPlan, statuses: Mapping[str, MovieStatus], progress: Progress) -> StudyData:
    members = [each for each in plan.members if statuses[each.name].has_results]
    return gather(members, plan.settings, progress)


def _pool(
    plan: BatchPlan,
    statuses: Mapping[str, MovieStatus],
    data: StudyData,
    progress: Progress,
    render: Render,
) -> BatchOutcome:
    statuses = {member.name: statuses[member.name] for member in plan.members}
    source = io.relative(plan.source, plan.destination)
    pooled = pool_batch(
        plan.members,
        statuses,
        data,
        plan.settings,
        reference=plan.reference,
        source=source,
        notes=plan.notes,
    )
    figures = render(pooled, Inputs(), plan.folder.resolve().name, progress)
    written = io.save_analysis(pooled, plan.destination / POOLED_ROOT, figures)
    return BatchOutcome(
        statuses, pooled, written, plan.source, [m.member.root for m in data.movies]
    )


def _run(
    jobs: Mapping[str, Callable[..., MovieStatus]], settings: Settings, progress: Progress
) -> Iterator[tuple[str, MovieStatus]]:
    if scheduler := settings.batch.scheduler:
        yield from run_on_cluster(scheduler, jobs, progress)
        return
    for done, (name, job) in enumerate(jobs.items()):
        report = partial(_report_movie, progress, done, len(jobs))
        report()
        yield name, job(Progress(report))


def _report_movie(progress: Progress, done: int, total: int, *_within_movie: object) -> None:
    progress.update("Movies", done, total)
