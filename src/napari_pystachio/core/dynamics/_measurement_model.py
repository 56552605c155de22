"""How measuring distorts steps: localization error, motion blur, the linking radius and defocus.

The motion blur coefficient is R = exposure / (6 Δt). The correction for molecules that leave the
focus is in the manner of Spot-On. See docs/methods/diffusion.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from ..base import DIFFUSION, FloatArray, InputError, IntArray, Note
from ..settings import DiffusionSettings
from ..stats import median
from ..tracking import numeric_column
from ._estimators import covariance_estimate, safe_divide
from ._trajectories import TrajectoryTable

FULL_BLUR = 1 / 6  # the blur coefficient R of a frame that is exposed throughout
_MAX_RELATIVE_PRECISION = 5.0  # times the median; a fit that reports worse has failed
_MAX_EXPOSURE_RATIO = 1.01  # exposure over frame time: metadata rounds both
_MIN_NOTED_BLUR = 0.1  # the share of the localization variance that is worth a note
_DEPTH_BINS = 100  # across the focal layer
_MIN_D = 1e-12  # µm² per frame; avoids division by zero
_MIN_SHARE = 1e-9  # likewise
_MAX_RADIUS_RATIO = 50.0  # radius² over the mean squared step, beyond which no step is lost


@dataclass(frozen=True)
class MeasurementModel:
    """What is known of the localization error and the motion blur before D is fitted.

    Attributes
    ----------
    blur : float
        The coefficient R.
    blur_is_known : bool
        Whether it was given or inferred, and not merely assumed to be that of a full exposure.
    given_variance : float or None
        The user's localization variance along one axis, in µm².
    variance : float or None
        That, or else the mean of the variances that the spots' fits report.
    frames_averaged : int
        The length of the running mean that the movie has been through, or 1.
    exposures : tuple of float
        The exposures that are possible, in frames.
    """

    blur: float
    blur_is_known: bool
    given_variance: float | None
    variance: float | None
    frames_averaged: int
    exposures: tuple[float, ...]

    def resolve_blur(
        self, diffusion_coefficients: FloatArray, effective_variances: FloatArray
    ) -> "MeasurementModel":
        """Choose no blur or full blur: whichever makes the slowest and fastest state agree on σ.

        Both arguments are (n_states,), in µm² per frame and in µm².
        """
        if self.blur_is_known or len(diffusion_coefficients) == 1:
            return self
        unblurred = _is_unblurred(
            effective_variances[-1],
            diffusion_coefficients[-1] - diffusion_coefficients[0],
            self.blur,
            effective_variances[0],
        )
        return replace(self, blur=0.0 if unblurred else self.blur, blur_is_known=True)


def infer_measurement_model(
    trajectories: TrajectoryTable,
    sums: FloatArray,
    settings: DiffusionSettings,
    frames_averaged: int,
) -> MeasurementModel:
    """Build the model from the settings, the spots' precision and the (5,) total of `step_sums`.

    With no exposure time, the blur is none or full: whichever reproduces the known precision.
    """
    error, exposure = settings.localization_error, settings.exposure_time
    given = None if error is None else (error / 1000) ** 2
    calibration = trajectories.source.calibration
    reported = spot_variances(trajectories.table, trajectories.sample.table_rows)
    variance = given if given is not None or reported is None else float(np.nanmean(reported))
    if (exposure or 0) > _MAX_EXPOSURE_RATIO * calibration.camera_frame_time:
        raise InputError(
            f"exposure_time={exposure:g} s is longer than the frame time, "
            f"{calibration.camera_frame_time:g} s. Correct one of them."
        )
    exposure_frames = (
        1 / calibration.frame_step if exposure is None else exposure / calibration.frame_time
    )
    exposure_frames += frames_averaged - 1
    blur = FULL_BLUR * exposure_frames
    known = exposure is not None or frames_averaged > 1
    if not known and variance is not None:
        diffusion_coefficient, effective_variance = covariance_estimate(sums, None, 0)
        blur = (
            0.0
            if _is_unblurred(effective_variance, diffusion_coefficient, blur, variance)
            else blur
        )
    exposures = (exposure_frames,) if known else (0.0, exposure_frames)
    return MeasurementModel(
        blur, known or variance is not None, given, variance, frames_averaged, exposures
    )


def spot_variances(tracks: pd.DataFrame, rows: IntArray) -> FloatArray | None:
    """(n_rows,) the localization variance in µm² per axis that each spot's fit reports.

    It is NaN for a spot that reports none, and the result is None if no spot does.
    """
    names = [name for name in ("precision_x", "precision_y") if name in tracks]
    precision = np.array([numeric_column(tracks, name, rows) for name in names], float)
    known = np.isfinite(precision) & (precision > 0)
    if not known.any():
        return None
    capped = np.minimum(precision, _MAX_RELATIVE_PRECISION * median(precision[known])) / 1000
    return safe_divide(np.where(known, capped**2, 0).sum(axis=0), known.sum(axis=0))


def measurement_notes(
    measurement: MeasurementModel, settings: DiffusionSettings, sums: FloatArray
) -> list[Note]:
    """Notes on the bias from a running mean, or on the blur that was assumed if that matters."""
    if (count := measurement.frames_averaged) > 1:
        kept = (3 * count - 2 - 2 * FULL_BLUR) / count**2
        spared = " The pooled D and the states allow for that." * (settings.method == "auto")
        text = (
            f"The movie is a running mean of {count} frames, which shortens the steps: D by "
            f"covariance is about {1 - kept:.0%} too low for each trajectory and cell, and the MSD "
            f"starts too low.{spared} Analyse the raw movie if you can."
        )
        return [Note("running_mean_shortens_steps", text, warning=True, bears_on=DIFFUSION)]
    diffusion_coefficient, effective_variance = covariance_estimate(sums, None, 0)
    matters = 2 * FULL_BLUR * diffusion_coefficient > _MIN_NOTED_BLUR * abs(effective_variance)
    if settings.method == "classic" or settings.exposure_time is not None or not matters:
        return []
    blur = "that each frame is exposed throughout" if measurement.blur else "no motion blur"
    text = f"The localization error assumes {blur}. Set exposure_time if you know it."
    return [Note("blur_assumed", text)]


def _is_unblurred(
    effective_variance: FloatArray, diffusion_coefficient: FloatArray, blur: float, variance: float
) -> bool:
    """Whether σ² = v + 2RD is nearer to `variance` with R = 0 than with R = `blur`."""
    return bool(
        abs(effective_variance - variance)
        < abs(effective_variance + 2 * blur * diffusion_coefficient - variance)
    )


def share_linked(step_variance: FloatArray, radius: float) -> FloatArray:
    """The share of Gaussian steps within `radius` (µm), given their variance per axis (µm²)."""
    return -np.expm1(-(radius**2) / (2 * step_variance))


def truncated_variance_ratio(step_variance: FloatArray, radius: float) -> FloatArray:
    """The mean square of the steps within `radius`, over that of all steps."""
    radius_ratio = np.minimum(radius**2 / (2 * step_variance), _MAX_RADIUS_RATIO)
    return 1 - radius_ratio / np.expm1(radius_ratio)


def share_in_focus(diffusion_coefficient: FloatArray, depth: float, min_steps: int) -> FloatArray:
    """The share of the molecules in the focal layer whose next step is recorded in a trajectory.

    Parameters
    ----------
    diffusion_coefficient : (n_states,) float
        In µm² per frame.
    depth : float
        The thickness of the layer, in µm.
    min_steps : int
        The steps that a trajectory needs in order to be kept.

    Returns
    -------
    (n_states,) float
    """
    edges = (
        (np.arange(_DEPTH_BINS + 1) - 1 / 2) * depth / _DEPTH_BINS
    )  # from the first bin's middle
    shares = []
    for spread in np.sqrt(2 * np.maximum(diffusion_coefficient, _MIN_D)):
        stay = scipy.linalg.toeplitz(np.diff(scipy.special.ndtr(edges / spread)))
        survivors = np.full(_DEPTH_BINS, 1 / _DEPTH_BINS)
        for _ in range(min_steps):
            survivors = survivors @ stay
        long_enough, longer = survivors.sum(), (survivors @ stay).sum()
        shares.append(min_steps * (long_enough - longer) + longer)
    return np.maximum(shares, _MIN_SHARE)
