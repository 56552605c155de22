"""Settings of Isingle, traces and stoichiometry."""

from ._field import MethodSettings


class StoichiometrySettings(MethodSettings):
    pass
