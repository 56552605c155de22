"""Settings of reading movies and tables."""

from ._field import StepSettings


class ReadingSettings(StepSettings):
    pass
