"""Counting molecules: traces, bleaching steps, Isingle and the stoichiometry of each focus."""

from ._counting import count_molecules, trace_at
from ._kde import kernel_density
from ._pooling import pool_isingle
from ._steps import Steps, find_steps

__all__ = ["Steps", "count_molecules", "find_steps", "kernel_density", "pool_isingle", "trace_at"]
