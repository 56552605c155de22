"""Pooling trajectories: one fit of the diffusive states to the steps of several movies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...base import Calibration, Note, position_columns
from ...dynamics import Diffusion, RecoveredDiffusion, measure_diffusion
from ...imaging import FrameStatus, Source
from ...steps import Analysis, Curation
from ...tracking import Tracks
from .._inputs import Inputs, make_sources
from ._samples import (
    Assay,
    JointFit,
    MovieSample,
    StudyMovie,
    estimates_of,
    warnings_of,
)

_MEASURED_COLUMNS = ["widthx", "precision_x", "precision_y", "significance"]
_FRAMES_BETWEEN_MOVIES = 100  # so that no spot has a neighbour in another movie
_SAME_STATE_RATIO = 5.0  # in D: a treatment may slow a state this much
_RESTING_D = 0.05  # µm²/s; states that are much slower than this are all alike


@dataclass(frozen=True)
class _Linking:
    """How a movie's trajectories were made. `error_nm` is a localization error from its setup."""

    calibration: Calibration
    radius: float | None
    by_distance: bool
    frames_averaged: int
    error_nm: float | None = None


class DiffusionAssay(Assay):
    """Diffusion coefficients, states and their rates."""

    NAME = "jumps"
    STEPS = (Diffusion.STEP,)
    READS = (Tracks.STEP, FrameStatus.STEP, Curation.STEP)
    TABLES = ("trajectories", "decisions")
    RESULTS = (
        *("bound_fraction", "free_diffusion_coefficient", "diffusion_coefficient"),
        *("state_diffusion_coefficients", "state_shares", "state_rates"),
        *("confinement_radius_um", "localization_error_nm"),
    )
    MIN_ROWS = 1000  # spots, which give a share to a few percent
    BY_SETUP = True
    STATES = "state_diffusion_coefficients"
    CURED = ("too_few_steps", "trajectories_too_short")

    def sample(
        self, movie: StudyMovie, analysis: Analysis, channel: str, max_rows: int
    ) -> MovieSample | None:
        tracks, status = analysis.get(Tracks, channel), analysis.get(FrameStatus, channel)
        if tracks is None:
            return None
        inputs = Inputs(metadata=movie.calibration.from_metadata)
        source = make_sources(inputs, movie.settings, self.progress, (channel,))[channel]
        curation = analysis.get(Curation, channel)
        rows = curation.kept(tracks.trajectories) if curation else tracks.trajectories
        frames = rows["frame"].to_numpy(np.int64)
        used = (frames >= source.frames.start) & (frames < source.frames.stop)
        if status is not None:
            used, frames = used & status.holds_data(frames), status.clock(frames)
        if not used.any():
            return None
        x, y = position_columns(rows)
        table = rows.filter(items=_MEASURED_COLUMNS).assign(
            trajectory=rows["trajectory"], frame=frames, x=rows[x], y=rows[y]
        )
        table = _contemporaries(table[used], max_rows)
        linking = _Linking(
            source.calibration,
            tracks.max_displacement_px or movie.settings.linking.max_displacement,
            tracks.max_displacement_px is not None and tracks.motion != "directed",
            movie.results_of(channel).get("frames_averaged") or 1,
        )
        return MovieSample(movie, channel, table, table["trajectory"].nunique(), linking)

    def calibrated(self, samples: Sequence[MovieSample]) -> Sequence[MovieSample]:
        """Lend the setup's localization error to a condition in which no movie could measure it.

        That needs the exposure time, as motion blur would otherwise be mistaken for a change in D.
        """
        errors = [
            (each.movie.member.condition, error)
            for each in samples
            if (error := each.movie.results_of(each.channel).get("localization_error_nm"))
        ]
        if not errors or samples[0].movie.settings.diffusion.exposure_time is None:
            return samples
        measured, shared = dict(errors), float(np.median([error for _, error in errors]))
        return [
            each
            if each.movie.member.condition in measured
            else replace(each, detail=replace(each.detail, error_nm=shared))
            for each in samples
        ]

    def fit(self, samples: Sequence[MovieSample], whole: JointFit | None) -> JointFit:
        # The number of states is not imposed on a part, since that would fit each with one
        # component, where the whole fit may have joined several.
        movie, linking = samples[0].movie, samples[0].detail
        if whole is not None and len(samples) == 1 and not linking.error_nm:
            own = movie.results_of(samples[0].channel)
            return JointFit(estimates_of(own, self.RESULTS), model=own.get("n_states"))
        settings = movie.settings.replace(segment=False)
        if linking.error_nm:
            settings = settings.replace(localization_error=linking.error_nm)
        radii = [each.detail.radius for each in samples]
        result = measure_diffusion(
            _one_after_another([each.table for each in samples]),
            settings.diffusion,
            Source(calibration=linking.calibration, progress=self.progress),
            linking_radius=None if None in radii else max(radii),
            linked_here=all(each.detail.by_distance for each in samples),
            frames_averaged=linking.frames_averaged,
            checks=whole is None and settings.general.checks,
            recovery=_mean_recovery(samples),
        )
        notes, curve = warnings_of(result), None
        if linking.error_nm:
            text = "The localization error is that of the other movies that were recorded alike."
            notes += (Note("localization_error_shared", text),)
        if (jumps := result.jump_lengths) is not None:
            curve = pd.DataFrame(
                {
                    "x": (jumps["from_um"] + jumps["to_um"]) / 2,
                    "observed": jumps["jumps"],
                    "fit": jumps.filter(regex="^state_|^wrong_links").sum(axis=1),
                }
            )
        return JointFit(estimates_of(result.values, self.RESULTS), notes, curve, result.n_states)

    def state_positions(self, states: Sequence[float]) -> list[float]:
        return list(np.log(np.add(states, _RESTING_D)) / np.log(_SAME_STATE_RATIO))


def _mean_recovery(samples: Sequence[MovieSample]) -> RecoveredDiffusion | None:
    """The share of D that added molecules gave, over the movies in which that was measured."""
    measured = [
        (own["smear_recovery"], own["smear_recovery_error"], len(each.table))
        for each in samples
        if (own := each.movie.results_of(each.channel)).get("smear_recovery")
    ]
    if not measured:
        return None
    ratios, errors, n_spots = np.transpose(measured)
    weights = n_spots / n_spots.sum()
    return RecoveredDiffusion(
        weights @ ratios, float(np.linalg.norm(weights * errors)), np.empty(0)
    )


def _contemporaries(tracks: pd.DataFrame, max_rows: int) -> pd.DataFrame:
    """Whole trajectories with about `max_rows` spots at most, numbered from 0.

    They are those that start around the middle of the movie. Being neighbours in time, they keep
    the crowding for which D is corrected.
    """
    if (excess := len(tracks) - max_rows) > 0:
        spans = tracks.groupby("trajectory")["frame"].agg(["min", "size"])
        lengths = spans.sort_values("min", kind="stable")["size"]
        ends = lengths.cumsum()
        chosen = (ends > excess / 2) & (ends - lengths < excess / 2 + max_rows)
        tracks = tracks[tracks["trajectory"].isin(lengths.index[chosen])]
    return tracks.assign(trajectory=pd.factorize(tracks["trajectory"])[0]).reset_index(drop=True)


def _one_after_another(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the movies' trajectories as if they had been recorded in turn."""
    parts, n_tracks, n_frames = [], 0, 0
    for table in tables:
        frames = table["frame"] - table["frame"].min() + n_frames
        parts.append(table.assign(trajectory=table["trajectory"] + n_tracks, frame=frames))
        n_tracks += table["trajectory"].max() + 1
        n_frames = frames.max() + _FRAMES_BETWEEN_MOVIES
    return pd.concat(parts, ignore_index=True)
