"""Settings of scoring against a truth."""

from pathlib import Path

from ._field import StepSettings, setting


class ScoringSettings(StepSettings):
    truth_file: Path | None = setting(
        None,
        "Truth",
        "The table of true spots or trajectories to compare with.",
        unset="ROOT_simulated.tsv",
        essential=True,
    )
    match_radius: float = setting(
        2.0,
        "Match radius",
        "A spot is a hit if it is nearer than this to a true one.",
        unit="px",
        essential=True,
        gt=0,
        le=100,
    )
    track_gate: float = setting(
        5.0,
        "Track gate",
        "The gate of the ISBI 2012 measures: the cost of a point that is missing or farther off.",
        unit="px",
        gt=0,
        le=100,
    )
