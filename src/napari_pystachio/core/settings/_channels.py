"""Settings of colour channels."""

from pathlib import Path
from typing import Literal

from ._field import StepSettings, setting


class LaserOrder(StepSettings):
    """What colocalization must know too, as it may be given tables and no movie."""

    start_channel: Literal["L", "R"] = setting(
        "L", "First laser", "The channel that is lit in frame 0 of the file, under ALEX."
    )


class ChannelSettings(LaserOrder):
    channel_split: Literal["None", "Vertical", "Horizontal"] | None = setting(
        None,
        "Split view",
        "Two colours side by side (Vertical), or one above the other (Horizontal: the top one is "
        "called left).",
        unset="no split; Vertical under ALEX",
        essential=True,
    )
    ALEX: bool = setting(
        False,
        "Alternating lasers",
        "The two lasers take turns, so each channel has every other frame.",
        essential=True,
    )
    use_channel: Literal["Left", "Right", "Both"] | None = setting(
        None,
        "Channel to analyse",
        "Which of two colours to analyse.",
        unset="all that there are",
        essential=True,
    )
    right_movie: Path | None = setting(
        None,
        "Second colour's file",
        "The right channel, where it is a movie of its own. {root} stands for each movie's path "
        "without its extension.",
        unset="no second file",
    )
