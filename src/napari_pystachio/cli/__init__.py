"""The pystachio command. Only the command is public, not this package."""

from ._main import main

__all__ = ["main"]
