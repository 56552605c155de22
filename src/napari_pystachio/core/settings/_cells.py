"""Settings of cells and copy numbers."""

from ._field import MethodSettings


class CellSettings(MethodSettings):
    pass
