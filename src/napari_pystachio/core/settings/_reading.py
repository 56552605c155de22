"""Settings of reading movies and tables."""

from typing import Literal

from ._field import StepSettings, setting


class ReadingSettings(StepSettings):
    position: int | None = setting(
        None,
        "Stage position",
        "Which position (series or scene) to read from a file that has several, counted from 0.",
        unset="the only one",
        ge=0,
    )
    channel: int | None = setting(
        None,
        "Channel in file",
        "Which channel to read from a file that has several, counted from 0. With two colours, "
        "this is the left one.",
        unset="the only one",
        ge=0,
    )
    right_channel: int | None = setting(
        None,
        "Second channel in file",
        "Which channel of the file is the second (right) colour, counted from 0.",
        unset="no second channel",
        ge=0,
    )
    plane: int | None = setting(
        None,
        "Z plane",
        "Which plane to read from a file that has both Z and time, counted from 0.",
        unset="the only one",
        ge=0,
    )
    table_unit: Literal["px", "um", "nm"] | None = setting(
        None,
        "Unit in table",
        "The unit of x and y in a table from another program.",
        unset="as the table states; or else px",
    )
    table_first_frame: int | None = setting(
        None,
        "First frame in table",
        "The number that a table from another program gives to the movie's first frame.",
        unset="0; 1 for ThunderSTORM",
        ge=0,
        le=1,
    )
