"""How molecules move and how long they stay: diffusion, transport and residence times.

There are three steps. Each is listed with its modules, in the order in which to read them.

Diffusion (`_diffusion`)
    `_trajectories` reads the table, and `_measurement_model` and `_crowding` describe what distorts
    the steps. `_estimators` and `_pooled_msd` hold the covariance and MSD estimators.
    The hidden Markov model of diffusive states is `_diffusion_hmm.DiffusionHMM`: its likelihood is
    computed in `_kalman_filter` from a `_step_series`, it is fitted in `_diffusion_hmm_fit`, and
    `_state_estimates` gives its values. `_diffusion_states` reports them, with `_bound_and_free`,
    `_state_rates`, `_state_tables` and `_diffusion_checks`. Its `_labelled_steps` go on to
    `_axial_diffusion`, and as `_stretches` to `_confinement`, which `_state_confinement` reports.
    `_segmentation` and `_fractional_brownian` find changes of motion.
Transport (`_transport`)
    `_run_finding` labels directed runs, and `_run_statistics` gives their speed and length.
Residence (`_residence`)
    `_visits` joins spots into visits, and `_missed_spots` completes those of faint molecules.
    `_residence_result` fits their durations, through `_lifetimes` as runs do. `_sites` groups them,
    and `_waiting` times the arrivals. `_binding_traces` starts from traces in place of a movie, and
    `_time_lapse` fits movies at several frame intervals.

`_maps` averages the results of these steps over the squares of a grid, for the viewer.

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
from ._time_lapse import TimeLapse, fit_time_lapse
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
    "TimeLapse",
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
