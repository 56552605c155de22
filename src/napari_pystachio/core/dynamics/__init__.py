"""How molecules move and how long they stay: diffusion, transport and residence times.

There are three steps. Each is listed with its modules, in the order in which to read them.

Diffusion (`_diffusion`)
    `_trajectories` reads the table, and `_measurement_model` and `_crowding` describe what distorts
    the steps; `_diffusion_data` holds both. The `_estimators` give the `_track_tables` and the
    `_pooled_msd`. The hidden Markov model of diffusive states is `_diffusion_hmm`, with its
    `_diffusion_parameters`: its likelihood is computed in `_kalman_filter` from a `_step_series`,
    it is fitted in `_diffusion_hmm_fit`, and `_state_estimates` gives its values.
    `_state_corrections` adjusts them, with the `_diffusion_recovery` of added molecules.
    `_diffusion_states` reports them as a `_diffusion_result`, with `_bound_and_free`,
    `_defocused_spots`, `_state_rates`, `_state_tables` and `_diffusion_checks`. Its
    `_labelled_steps` go on to `_axial_diffusion`, and as `_stretches` to `_confinement`, which
    `_state_confinement` reports. `_segmentation` and `_fractional_brownian` find changes of motion.
Transport (`_transport`)
    `_run_finding` labels directed runs, and `_run_statistics` gives their speed and length.
Residence (`_residence`)
    Spots make `_sightings` and those make `_visits`; `_missed_spots` completes the faint ones.
    `_residence_result` fits their durations, through `_lifetimes` as runs do. `_sites` groups them,
    and `_waiting` times the arrivals. `_binding_traces` starts from traces in place of a movie, and
    `_time_lapse` fits movies at several frame intervals.

`_maps` averages the results of these steps over the squares of a grid, for the viewer.
`_nearest_spots` and `_on_off` serve several of the modules.

Within this package a "step" is the displacement from one spot of a trajectory to its next.
"""

from ._binding_traces import ResidenceOfTraces, analyse_binding_traces
from ._diffusion import analyse_diffusion, measure_diffusion
from ._diffusion_recovery import RecoveredDiffusion
from ._diffusion_result import Diffusion
from ._lifetimes import Lifetimes
from ._maps import MIN_SPOTS, SpatialMap, map_bound_share, map_bound_time, map_diffusion
from ._residence import measure_binding, measure_residence
from ._residence_result import Residence, no_residence_time, pool_visits
from ._run_statistics import Runs, pool_runs
from ._segmentation import MOTION_TYPES
from ._sites import group_places
from ._time_lapse import fit_time_lapse
from ._transport import measure_runs
from ._visits import MAX_BLINK_FRAMES, SITE_RADIUS_UM, Visits, measure_lifetimes

__all__ = [
    "MAX_BLINK_FRAMES",
    "MIN_SPOTS",
    "MOTION_TYPES",
    "SITE_RADIUS_UM",
    "Diffusion",
    "Lifetimes",
    "RecoveredDiffusion",
    "Residence",
    "ResidenceOfTraces",
    "Runs",
    "SpatialMap",
    "Visits",
    "analyse_binding_traces",
    "analyse_diffusion",
    "fit_time_lapse",
    "group_places",
    "map_bound_share",
    "map_bound_time",
    "map_diffusion",
    "measure_binding",
    "measure_diffusion",
    "measure_lifetimes",
    "measure_residence",
    "measure_runs",
    "no_residence_time",
    "pool_runs",
    "pool_visits",
]
