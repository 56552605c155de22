"""Results as words and matplotlib figures, for the dock, the terminal, the PNGs and the report."""

from ._files import render_files
from ._summary import summarise

__all__ = ["render_files", "summarise"]
