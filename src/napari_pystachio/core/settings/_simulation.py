"""Settings of simulation."""

from ._field import StepSettings


class SimulationSettings(StepSettings):
    pass
