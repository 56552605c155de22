"""Settings of colocalization."""

from ._field import MethodSettings


class ColocalizationSettings(MethodSettings):
    pass
