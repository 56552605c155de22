"""The diffusion step: the pooled D and states, and the tables by trajectory, cell and lag.

The pooled numbers come from the hidden Markov model (`_diffusion_states`), or under `classic` from
a line through the MSD (`_pooled_msd`). Single trajectories and cells are in `_track_tables`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..base import DIFFUSION, FloatArray, IntArray, Note
from ..counting import Counts
from ..imaging import CorrectedMovie, Source
from ..localization import Microscope, Spots
from ..settings import DiffusionSettings, Settings
from ..stats import MAX_GROUPS, Bootstrap
from ..steps import UNITS, step
from ..tracking import Tracks, link_spots
from ._axial_diffusion import axial_diffusion_coefficient
from ._confinement import is_anticorrelated
from ._diffusion_checks import check_radius
from ._diffusion_data import DiffusionData
from ._diffusion_recovery import DiffusionRecovery, RecoveredDiffusion
from ._diffusion_result import Diffusion
from ._diffusion_states import pooled_hmm_result
from ._labelled_steps import LabelledSteps
from ._measurement_model import infer_measurement_model, measurement_notes
from ._pooled_msd import pooled_msd_result
from ._segmentation import MIN_SEGMENTED_SPOTS, segment_table
from ._state_confinement import with_confinement
from ._stretches import Stretches
from ._track_tables import cell_table, msd_tables, trajectory_table
from ._trajectories import TrajectoryTable, lag_sums, step_sums
from ._transport import is_mostly_directed

_MSD_LAGS = 12  # frames, in the MSD tables
_MIN_SPOTS_BY_METHOD = {"auto": 3, "classic": 6}  # for a trajectory to get its own D


@step("postprocess", keys=(*UNITS, "checks"))
def analyse_diffusion(
    corrected: CorrectedMovie,
    microscope: Microscope,
    tracks: Tracks,
    spots: Spots | None,
    counts: Counts | None,
    diffusion_settings: DiffusionSettings,
    settings: Settings,
) -> Diffusion:
    """Measure diffusion in the trajectories of a movie, in its valid frames and by its clock."""
    rows = corrected.rows_of(tracks.trajectories)
    valid = corrected.frame_status.holds_data(rows["frame"].to_numpy())
    radius = tracks.max_displacement_px or settings.linking.max_displacement
    # Links that were predicted from velocities do not prefer the nearer spot.
    linked_here = tracks.max_displacement_px is not None and tracks.motion != "directed"
    # States of diffusion cannot describe cargo, and the search for them is then very slow.
    seeks_states = diffusion_settings.method == "auto" and not diffusion_settings.diffusion_states
    if (
        seeks_states
        and settings.linking.motion != "diffusive"
        and is_mostly_directed(rows, corrected)
    ):
        diffusion_settings = diffusion_settings.model_copy(update={"diffusion_states": 1})
    recovery = None
    # Only spots of our own detection can be sought again.
    if linked_here and radius and microscope.imaging and spots and spots.noise is not None:
        recovery = DiffusionRecovery(corrected, microscope.imaging, settings, spots.spots, radius)
    measure = partial(
        measure_diffusion,
        source=corrected,
        linked_here=linked_here,
        clock=corrected.clock,
        frames_averaged=corrected.camera.frames_averaged,
    )
    result = measure(
        rows if valid.all() else rows[valid],
        diffusion_settings,
        linking_radius=radius,
        stoichiometry=counts and counts.stoichiometry_data,
        checks=settings.general.checks,
        recovery=recovery,
    )
    # Linking again would bring back the trajectories that the user rejected.
    is_whole = len(rows) == len(tracks.trajectories)
    if not (settings.general.checks and linked_here and is_whole and spots and radius):
        return result

    def measure_wider(factor: float) -> Diffusion:
        changes = {"max_displacement": factor * radius, "motion": "diffusive"}
        wider = link_spots(
            corrected.rows_of(spots.spots),
            settings.linking.model_copy(update=changes),
            corrected.progress,
            corrected.frame_status,
            corrected.calibration.pixel_size,
            corrected.threads,
        )
        pooled_only = diffusion_settings.model_copy(update={"segment": False})
        return measure(
            wider.trajectories,
            pooled_only,
            linking_radius=factor * radius,
            checks=False,
            recovery=recovery and replace(recovery, radius=factor * radius),
        )

    return result.with_checks(check_radius(result, measure_wider))


def measure_diffusion(
    tracks: pd.DataFrame,
    settings: DiffusionSettings,
    source: Source,
    *,
    linking_radius: float | None = None,
    linked_here: bool = False,
    stoichiometry: pd.DataFrame | None = None,
    clock: Callable[[IntArray], IntArray] = np.asarray,
    frames_averaged: int = 1,
    checks: bool = True,
    recovery: DiffusionRecovery | RecoveredDiffusion | None = None,
) -> Diffusion:
    """Measure diffusion in a table of trajectories.

    Parameters
    ----------
    tracks : DataFrame
        A row per spot, with `trajectory`, `frame`, `x` and `y` in px. The columns `cell`, `z_um`,
        `widthx`, `precision_x` and `precision_y` are used if present.
    settings : DiffusionSettings
    source : Source
        Only its calibration, progress and threads are used.
    linking_radius : float, optional
        The longest step that could be linked, in px. D is corrected for it.
    linked_here : bool
        Whether our own linker made the tracks by distance. If so, D is also corrected for swaps
        and for the edge of the field.
    stoichiometry : DataFrame, optional
        With `trajectory` and `stoichiometry`, which is copied to the table by trajectory.
    clock : callable
        From frame numbers to the camera's time in frames, which differs where frames are dropped.
    frames_averaged : int
        The length of the running mean that the movie has been through, or 1.
    checks : bool
        Whether to check the pooled numbers against the data.
    recovery : DiffusionRecovery or RecoveredDiffusion, optional
        The movie of the tracks, or what was measured in it. With it, D is corrected for the steps
        that smearing loses.
    """
    trajectories = TrajectoryTable.of(tracks, source, clock)
    sums, pairs, squares, bootstrap = _accumulate_sums(
        trajectories, max(_MSD_LAGS, settings.msd_num_points)
    )
    measurement = infer_measurement_model(trajectories, sums.sum(axis=0), settings, frames_averaged)
    data = DiffusionData(trajectories, bootstrap, measurement, settings)

    radius = linking_radius and linking_radius * source.calibration.pixel_size
    if settings.method == "classic":
        pooled, labelled, checks = pooled_msd_result(data), _classic_labels(data, radius), False
    else:
        pooled, measurement, labelled = pooled_hmm_result(
            data, radius, linked_here=linked_here, checks=checks, recovery=recovery
        )
        data = replace(data, measurement=measurement)
    if labelled:
        pooled = with_confinement(pooled, labelled, data, checks=checks)
    error = pooled.localization_error_nm
    per_track = trajectory_table(data, sums, pairs, squares, error.value if error else None)
    cells = None
    if "cell" in tracks:
        per_track["cell"] = trajectories.first_values("cell")
        cells = cell_table(data, per_track, sums, pooled)
    if stoichiometry is not None:
        counts = stoichiometry.set_index("trajectory")["stoichiometry"]
        per_track["stoichiometry"] = counts.reindex(per_track["trajectory"]).to_numpy(float)
    min_spots = settings.min_diffusion_len or _MIN_SPOTS_BY_METHOD[settings.method]
    measured = per_track[
        (per_track["length"] >= min_spots) & per_track["diffusion coefficient"].notna()
    ]
    msd, ensemble_msd = msd_tables(data, pairs, squares)

    notes = [*pooled.notes, *measurement_notes(measurement, settings, sums.sum(axis=0))]
    if len(tracks) and pooled.diffusion_coefficient is None:
        text = (
            "D cannot be separated from the localization error in trajectories of two spots. Give "
            "localization_error, or longer trajectories."
        )
        notes.append(Note("trajectories_too_short", text, warning=True, bears_on=DIFFUSION))
    elif len(tracks) and linking_radius is None and settings.method == "auto":
        text = (
            "The linking radius is not known, so D is not corrected for it. Give it as "
            "max_displacement."
        )
        notes.append(Note("linking_radius_unknown", text))
    segments = segment_table(data) if settings.segment else None
    if segments is not None and segments.empty:
        text = (
            f"No trajectory has the {MIN_SEGMENTED_SPOTS} spots that cutting it into segments "
            "needs."
        )
        notes.append(Note("nothing_to_segment", text, warning=True, bears_on=()))
    return replace(
        pooled,
        diffusion_coefficient_z=axial_diffusion_coefficient(labelled, trajectories)
        if labelled
        else None,
        diff_coeff_data=measured.reset_index(drop=True),
        msd=msd,
        ensemble_msd=ensemble_msd,
        cell_diffusion=cells,
        segments=segments,
        notes=tuple(notes),
    )


def _classic_labels(data: DiffusionData, radius: float | None) -> LabelledSteps | None:
    """The steps in one state, unless confinement or D along z needs the states to be told apart."""
    positions = data.trajectories.sample.interleaved(data.measurement.frames_averaged).at_least(2)
    if not len(positions.track):
        return None
    steps = LabelledSteps.in_one_state(positions)
    stretches = Stretches.of(steps, steps.is_mobile)
    if "z_um" in data.trajectories.table or (stretches and is_anticorrelated(stretches)):
        return pooled_hmm_result(data, radius, linked_here=False, checks=False).steps
    return steps


def _accumulate_sums(
    trajectories: TrajectoryTable, lags: int
) -> tuple[FloatArray, FloatArray, FloatArray, Bootstrap]:
    """Each trajectory's `step_sums` and `lag_sums`, and the bootstrap over their groups."""
    parts, steps = [], np.zeros(MAX_GROUPS)
    for positions in trajectories.blocks("Measuring diffusion"):
        block_sums = step_sums(positions, positions.track)
        parts.append((block_sums, *lag_sums(positions, positions.track, (len(block_sums), lags))))
        steps += np.bincount(positions.group, np.diff(positions.track, append=-1) == 0, MAX_GROUPS)
    sums, pairs, squares = map(np.concatenate, zip(*parts, strict=True))
    return sums, pairs, squares, Bootstrap(steps)
