"""The columns that spots and trajectories start with, in the order of the files."""

SPOT_COLUMNS = (
    "frame",
    "x",
    "y",
    "spot_intensity",
    "bg_intensity",
    "SNR",
    "converged",
    "widthx",
    "widthy",
    "noise",
    "precision_x",
    "precision_y",
)
TRAJECTORY_COLUMNS = ("trajectory", *SPOT_COLUMNS)
