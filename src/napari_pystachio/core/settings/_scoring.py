"""Settings of scoring against a truth."""

from ._field import StepSettings


class ScoringSettings(StepSettings):
    pass
