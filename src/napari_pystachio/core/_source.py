"""What the steps know about one colour channel before any of them has run."""

from dataclasses import dataclass, field

from ._calibration import Calibration
from ._movie import Movie
from ._progress import Progress
from ._result import Array


@dataclass(frozen=True, eq=False)
class Source:
    """One channel's input, and the means to work on it.

    `movie` is None where only a table was given. `frames` are those that the user chose, and
    `mask` is a (y, x) array of cell labels, 0 outside, of the frames' shape.
    """

    movie: Movie | None = None
    frames: range = range(0)
    calibration: Calibration = field(default_factory=Calibration)
    mask: Array | None = None
    threads: int = 1
    progress: Progress = field(default_factory=Progress)
