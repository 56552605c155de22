"""The analysis, with no screen: arrays and tables in, tables out.

The names in `__all__` are the whole public interface, and later releases keep them working.
Every submodule is private.
"""

from ._analysis import Analysis
from ._api import (
    analyse,
    compare,
    detect,
    link,
    load_analysis,
    open_movie,
    read_tracks,
    save_analysis,
    simulate,
    write_tracks,
)
from ._errors import AnalysisWarning, Cancelled, InputError
from ._movie import Movie
from ._progress import Progress
from .settings import Settings
from .stoichiometry import find_steps

__all__ = [
    "Analysis",
    "AnalysisWarning",
    "Cancelled",
    "InputError",
    "Movie",
    "Progress",
    "Settings",
    "analyse",
    "compare",
    "detect",
    "find_steps",
    "link",
    "load_analysis",
    "open_movie",
    "read_tracks",
    "save_analysis",
    "simulate",
    "write_tracks",
]
