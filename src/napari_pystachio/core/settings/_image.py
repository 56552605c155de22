"""Settings that say what the movie is and which part of it to analyse."""

from .._calibration import DEFAULT_FRAME_TIME, DEFAULT_PIXEL_SIZE
from ._field import StepSettings, setting


class ImageSettings(StepSettings):
    pixel_size: float | None = setting(
        None,
        "Pixel size",
        "The width of one pixel in the sample.",
        unit="µm",
        unset=f"from the file; or else {DEFAULT_PIXEL_SIZE}",
        essential=True,
        ge=1e-4,
        le=30,
    )
    frame_time: float | None = setting(
        None,
        "Frame time",
        "The time from the start of one camera frame to the start of the next.",
        unit="s",
        unset=f"from the file; or else {DEFAULT_FRAME_TIME}",
        essential=True,
        ge=1e-7,
        le=86_400,
    )
    start_frame: int = setting(
        0, "Start frame", "The first frame to analyse, counted from 0 in the file.", ge=0
    )
    end_frame: int | None = setting(
        None, "End frame", "Stop before this frame of the file; 0 for all.", unset="all", ge=0
    )
    num_frames: int | None = setting(
        None, "Frames", "How many frames to analyse from start_frame; 0 for all.", unset="all", ge=0
    )
    laser_on_frame: int | None = setting(
        None,
        "Laser-on frame",
        "The first fully lit frame of the file. Earlier frames are not searched for spots.",
        unset="found from the movie",
        ge=0,
    )
