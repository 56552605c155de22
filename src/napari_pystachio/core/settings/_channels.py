"""Settings of colour channels."""

from ._field import StepSettings


class ChannelSettings(StepSettings):
    pass
