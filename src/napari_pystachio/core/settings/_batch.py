"""Settings of batches."""

from ._field import StepSettings, setting


class BatchSettings(StepSettings):
    resume: bool = setting(
        True,
        "Resume",
        "In a batch, skip each movie whose results are there from the same movie and settings.",
    )
    scheduler: str | None = setting(
        None,
        "Dask scheduler",
        "The address of a dask.distributed scheduler whose workers run the batch.",
        unset="run on this computer",
    )
