"""Settings of diffusion."""

from ._field import MethodSettings


class DiffusionSettings(MethodSettings):
    pass
