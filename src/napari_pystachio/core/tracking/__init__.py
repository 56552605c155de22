"""Linking spots into trajectories, and the drift that they share.

`_linking` is the step. It reads the table as `_linkable_spots` on a `_timeline`, and every search
for neighbours goes through `_candidate_links`. Before any link is made, `_step_lengths` and
`_directed_test` describe the motion, and `_linking_radius` chooses the radius. `_motion_fit` then
fits the `_motion_model`, which scores links with `_link_features` and `_link_posterior`.
`_gap_closing` chooses among them by `_assignment`, and `_drift` corrects the result.

`close_gaps` is the one routine here that joins the ends of tracks to later starts. It serves
`max_gap`, and through `link_stationary` the visits of `dynamics`.
"""

from ._assignment import solve_assignment
from ._gap_closing import chain_heads, link_stationary
from ._linkable_spots import ComplexArray, LinkableSpots, numeric_column
from ._linking import Tracks, link_spots, link_step
from ._timeline import Timeline, is_excluded_frame

__all__ = [
    "ComplexArray",
    "LinkableSpots",
    "Timeline",
    "Tracks",
    "chain_heads",
    "is_excluded_frame",
    "link_spots",
    "link_stationary",
    "link_step",
    "numeric_column",
    "solve_assignment",
]
