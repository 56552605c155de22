"""Settings of batches."""

from ._field import StepSettings


class BatchSettings(StepSettings):
    pass
