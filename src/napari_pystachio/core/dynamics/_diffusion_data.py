"""What every estimate of the diffusion step starts from."""

from dataclasses import dataclass

import numpy as np

from ..settings import DiffusionSettings
from ..stats import Bootstrap
from ._measurement_model import MeasurementModel, spot_variances
from ._step_series import StepSeries
from ._trajectories import TrackPositions, TrajectoryTable


@dataclass(frozen=True, eq=False)
class DiffusionData:
    """What every pooled estimate needs: one channel's trajectories, and how they were measured."""

    trajectories: TrajectoryTable
    bootstrap: Bootstrap
    measurement: MeasurementModel
    settings: DiffusionSettings

    @property
    def frame_time(self) -> float:
        """In s."""
        return self.trajectories.source.calibration.frame_time

    def steps(self, positions: TrackPositions, radius: float | None) -> StepSeries:
        """The HMM's input for some `positions` of these trajectories. `radius` is in µm."""
        variances = spot_variances(self.trajectories.table, positions.table_rows)
        if variances is None:
            variances = np.ones(len(positions.table_rows))
        return StepSeries.of(
            positions, np.nan_to_num(variances / np.nanmean(variances), nan=1), radius
        )
