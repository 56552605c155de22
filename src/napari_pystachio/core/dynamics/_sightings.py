"""Joining the spots of immobile molecules into *sightings*: unbroken series of spots at one site.

`_visits` then joins sightings across blinks. Times are valid frame indices; see `Timeline`.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from ..base import BoolArray, IntArray
from ..imaging import CorrectedMovie
from ..tracking import (
    LinkableSpots,
    Timeline,
    chain_heads,
    is_excluded_frame,
    link_stationary,
)
from ._nearest_spots import NearestSpots
from ._visits import MAX_BLINK_FRAMES

CROWDING_RADII = 2.0  # site radii within which spots merge, split and are confused
_STRIP_MARGIN_RADII = 4.0  # on either side of a strip: further than immobile spots stray
_SPOTS_IN_A_STRIP = 500_000  # limits memory
_STRIP_SAMPLE_STRIDE = 101  # every so many spots are used to place the strips


def find_sightings(
    spots: pd.DataFrame, timeline: Timeline, radius: float, corrected: CorrectedMovie
) -> pd.DataFrame:
    """Join spots into sightings, in overlapping strips of the field to limit memory.

    A sighting is an unbroken series of spots within `radius` px. It is split where it gains or
    loses a close neighbour.

    Returns
    -------
    DataFrame
        A row per sighting: its `first` and `last` frames; `n_spots`; the sums of their `x` and `y`;
        the row of the `previous` sighting at the site, or -1; whether it comes `after_absence`;
        the frame in which it was `first_detected`, at its first spot that is not `missed`;
        whether it is `crowded`; and whether it is `trusted`, which means that it is not crowded
        and its last spot directly follows another.
    """
    x, strips = spots["x"].to_numpy(), len(spots) // _SPOTS_IN_A_STRIP + 1
    cuts = (
        np.nanquantile(x[::_STRIP_SAMPLE_STRIDE], np.arange(1, strips) / strips)
        if strips > 1
        else []
    )
    spots = spots.filter(items=["frame", "x", "y", "cell", "z_um", "precision_z", "missed"])
    parts, rows = [], 0
    for low, high in pairwise([-np.inf, *cuts, np.inf]):
        strip = spots[
            (x >= low - _STRIP_MARGIN_RADII * radius) & (x < high + _STRIP_MARGIN_RADII * radius)
        ]
        strip = strip[
            strip["y"].notna()
            & ~is_excluded_frame(strip["frame"].to_numpy(), corrected.frame_status)
        ]
        linkable, order = LinkableSpots.of(strip, timeline, corrected.calibration.pixel_size)
        previous = link_stationary(linkable, radius, MAX_BLINK_FRAMES, corrected.progress)
        places = linkable.valid_frame_index, linkable.position.view(float).reshape(-1, 2)
        neighbours = NearestSpots(*places, CROWDING_RADII * radius)
        crowded = neighbours.nearest(*places, np.arange(linkable.size))[0] >= 0
        missed = strip["missed"].to_numpy()[order] if "missed" in strip else False
        first_detected = np.where(missed, len(timeline.frames), linkable.valid_frame_index)
        origin = linkable.position.real[chain_heads(previous)]
        parts.append(
            _sightings(
                linkable, previous, crowded, first_detected, (origin >= low) & (origin < high), rows
            )
        )
        rows += len(parts[-1])
    return pd.concat(parts, ignore_index=True)


def _sightings(
    linkable: LinkableSpots,
    previous: IntArray,
    crowded: BoolArray,
    first_detected: IntArray,
    own: BoolArray,
    offset: int,
) -> pd.DataFrame:
    """The sightings of the spots that are this strip's `own`, numbered from `offset`."""
    steady = (previous >= 0) & (
        linkable.valid_frame_index - linkable.valid_frame_index[previous] == 1
    )
    goes_on = steady & (crowded == crowded[previous])
    begins = ~goes_on & own
    sighting = (np.cumsum(begins) - 1)[chain_heads(np.where(goes_on, previous, -1))]
    heads, counts = np.flatnonzero(begins), np.bincount(sighting[own])
    columns = {
        "first": linkable.valid_frame_index[heads],
        "last": linkable.valid_frame_index[heads] + counts - 1,
        "first_detected": pd.Series(first_detected[own]).groupby(sighting[own]).min().to_numpy(),
        "n_spots": counts,
        "x": np.bincount(sighting[own], linkable.position.real[own]),
        "y": np.bincount(sighting[own], linkable.position.imag[own]),
        "previous": np.where(previous[heads] >= 0, offset + sighting[previous[heads]], -1),
        "after_absence": (previous[heads] >= 0) & ~steady[heads],
        "crowded": crowded[heads],
        "trusted": ((counts > 1) | steady[heads]) & ~crowded[heads],
    }
    return pd.DataFrame(columns)
