"""Settings of linking."""

from ._field import MethodSettings


class LinkingSettings(MethodSettings):
    pass
