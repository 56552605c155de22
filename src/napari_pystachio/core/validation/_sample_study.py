"""A simulated study of two conditions, in which a drug lowers a protein's bound fraction."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

SAMPLE_BOUND_FRACTIONS = {"control": 0.6, "drug": 0.35}
SAMPLE_STUDY_KEYS = {"experiment": "tracking", "exposure_time": 0.002}  # for its analysis

_N_DAYS, _N_CELLS = 3, 3
# Standard deviations of the bound fraction. A day's deviation is shared by both conditions.
_DAY_SD, _CELL_SD = 0.05, 0.03
_DEFOCUSED, _DEFOCUSED_WIDTH = ("drug", 2, 3), 1.9  # condition, day and cell; px
_MOVIE = {"preset": "bound and free", "frame_size": (128, 128), "num_frames": 120, "num_spots": 14}


class SampleMovie(NamedTuple):
    """A movie of the sample study: its ROOT within the folder, and the keys that simulate it."""

    name: str
    condition: str
    replicate: str
    keys: dict[str, Any]


def sample_study(seed: int = 0) -> Iterator[SampleMovie]:
    """Three cells of each condition on each of three days. One cell is out of focus."""
    rng = np.random.default_rng(seed)
    days = rng.normal(0, _DAY_SD, _N_DAYS)
    for condition, fraction in SAMPLE_BOUND_FRACTIONS.items():
        for day, cell in np.ndindex(_N_DAYS, _N_CELLS):
            bound = round(float(fraction + days[day] + rng.normal(0, _CELL_SD)), 3)
            keys = _MOVIE | {"state_shares": (bound, 1 - bound), "seed": int(rng.integers(2**31))}
            if (condition, day + 1, cell + 1) == _DEFOCUSED:
                keys["spot_width"] = _DEFOCUSED_WIDTH
            name = f"{condition}/day{day + 1}_cell{cell + 1}"
            yield SampleMovie(name, condition, f"day{day + 1}", keys)
