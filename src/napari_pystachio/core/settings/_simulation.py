"""Settings of simulation. The defaults are the paper's."""

from typing import Any, Literal

from pydantic import ValidationInfo, field_validator, model_validator

from .._calibration import DEFAULT_FRAME_TIME, DEFAULT_PIXEL_SIZE
from .._limits import MAX_FRAME_SIDE
from ._field import StepSettings, setting

DEFAULT_FRAMES = 100
DEFAULT_SPOT_WIDTH = 1.33
DEFAULT_BLINK_CHANCE = 0.05
PHOTOBLEACH_MOLECULES = 10
PHOTOBLEACH_CHANCE = 0.05
CAMERA_GAINS = {"ideal": 1.0, "EMCCD": 30.0, "sCMOS": 2.0}
CELL_SIZES = {"rod": (3.0, 1.0), "round": (4.0, 4.0)}

PRESETS: dict[str, dict[str, Any]] = {
    "single molecules": {
        "frame_size": (256, 256),
        "num_spots": 60,
        "p_bleach_per_frame": 0.01,
    },
    "bleaching clusters": {
        "frame_size": (256, 256),
        "num_frames": 200,
        "num_spots": 80,
        "spot_spacing": 16.0,
        "diffusion_coeff": (0.0,),
        "max_spot_molecules": 8,
        "p_bleach_per_frame": 0.02,
    },
    "bacteria": {
        "frame_size": (256, 256),
        "num_frames": 200,
        "num_dark_frames": 5,
        "num_spots": 2,
        "cell_shape": "rod",
        "defocus_depth": 0.8,
        "diffusion_coeff": (0.1,),
        "max_spot_molecules": 4,
        "p_bleach_per_frame": 0.02,
    },
    "two colours": {
        "frame_size": (384, 192),
        "num_spots": 36,
        "diffusion_coeff": (0.2,),
        "p_bleach_per_frame": 0.005,
        "channel_split": "Vertical",
        "channel_shift": (1.8, -1.2),
        "channel_rotation": 0.3,
    },
}

_MOST_COUNTS = 1e9
_MOST_MOLECULES = 100_000
_PER_STATE = "One number serves every state."

# For each list: the least and most of each number, and how many numbers it may hold.
_LISTS: dict[str, tuple[float, float, tuple[int, int]]] = {
    "frame_size": (8, MAX_FRAME_SIDE, (1, 2)),
    "diffusion_coeff": (0, 1e6, (1, 16)),
    "state_shares": (0, 1e6, (1, 16)),
    "confinement_radius": (0, 1e4, (1, 16)),
    "directed_speed": (0, 1e6, (1, 16)),
    "stage_drift": (-1000, 1000, (2, 2)),
    "cell_size": (0.1, 1000, (1, 2)),
    "channel_shift": (-MAX_FRAME_SIDE, MAX_FRAME_SIDE, (2, 2)),
}


class _Sample(StepSettings):
    preset: Literal["single molecules", "bleaching clusters", "bacteria", "two colours"] | None = (
        setting(
            None,
            "Preset",
            "A ready-made experiment. Any other key that you give overrides it.",
            unset="as in the paper",
            essential=True,
        )
    )
    num_spots: int = setting(
        10,
        "Foci",
        "How many foci to simulate: in each colour, and in each cell where there are cells.",
        essential=True,
        ge=0,
        le=1_000_000,
    )
    frame_size: tuple[int, ...] = setting(
        (128, 128),
        "Frame size",
        "The camera frame, as x,y; both halves of a split view.",
        unit="px",
    )
    num_frames: int | None = setting(
        None,
        "Frames",
        "The frames in the file, dark ones and both colours' included.",
        unset=str(DEFAULT_FRAMES),
        ge=0,
    )
    num_dark_frames: int = setting(0, "Dark frames", "Frames before the laser comes on.", ge=0)
    pixel_size: float = setting(
        DEFAULT_PIXEL_SIZE,
        "Pixel size",
        "The width of one pixel in the sample.",
        unit="µm",
        ge=1e-4,
        le=30,
    )
    frame_time: float = setting(
        DEFAULT_FRAME_TIME,
        "Frame time",
        "The time from the start of one camera frame to the start of the next.",
        unit="s",
        ge=1e-7,
        le=86_400,
    )
    seed: int | None = setting(
        None, "Seed", "The same seed gives the same movie.", unset="a fresh one", ge=0
    )
    spot_spacing: float = setting(
        0.0, "Least spacing", "Foci start at least this far apart.", unit="px", ge=0
    )
    cell_shape: Literal["None", "rod", "round"] = setting(
        "None", "Cells", "Keep foci inside 3D cells of this shape, and make their mask."
    )
    num_cells: int | None = setting(
        None, "Number of cells", "How many cells to place.", unset="as many as fit", ge=1
    )
    cell_size: tuple[float, ...] | None = setting(
        None,
        "Cell size",
        "The length,width of a rod, or the diameter of a round cell.",
        unit="µm",
        unset="3,1 for a rod; 4 if round",
    )
    pool_molecules: int = setting(
        0,
        "Pool molecules",
        "Fluorophores in each cell that move too fast to show as spots, and fill it evenly.",
        ge=0,
        le=_MOST_MOLECULES,
    )


class _Fluorophores(_Sample):
    I_single: float = setting(
        10_000.0,
        "Isingle",
        "The light of one fluorophore in one frame.",
        unit="counts",
        aliases=("Isingle",),
        essential=True,
        gt=0,
    )
    max_spot_molecules: int | None = setting(
        None,
        "Most molecules",
        "Each focus holds a random number of fluorophores, up to this.",
        unset=f"1; {PHOTOBLEACH_MOLECULES} with photobleach",
        ge=1,
        le=_MOST_MOLECULES,
    )
    min_spot_molecules: int = setting(
        1,
        "Fewest molecules",
        "The fewest fluorophores in a focus. Equal to max_spot_molecules, it fixes the number.",
        ge=1,
        le=_MOST_MOLECULES,
    )
    p_bleach_per_frame: float | None = setting(
        None,
        "Bleaching chance",
        "The chance that a lit fluorophore bleaches during one exposure.",
        unset=f"0; {PHOTOBLEACH_CHANCE} with photobleach",
        ge=0,
        le=1,
    )
    photobleach: bool = setting(
        False,
        "Bleaching clusters",
        f"Short for max_spot_molecules={PHOTOBLEACH_MOLECULES} "
        f"p_bleach_per_frame={PHOTOBLEACH_CHANCE}.",
    )
    photoblink: bool = setting(False, "Blinking", f"Short for p_photoblink={DEFAULT_BLINK_CHANCE}.")
    p_photoblink: float | None = setting(
        None,
        "Blinking chance",
        "The chance that a lit fluorophore goes dark for a while after one exposure.",
        unset=f"0; {DEFAULT_BLINK_CHANCE} with photoblink",
        ge=0,
        le=1,
    )
    blink_frames: float = setting(
        2.0, "Blink length", "The mean length of a blink.", unit="frames", ge=1
    )


class _Motion(_Fluorophores):
    diffusion_coeff: tuple[float, ...] = setting(
        (1.0,),
        "Diffusion coefficient",
        "How fast foci diffuse. Several numbers, such as 0.05,2, make a mixture of states.",
        unit="µm²/s",
    )
    state_shares: tuple[float, ...] | None = setting(
        None, "State shares", "The share of foci in each state.", unset="equal shares"
    )
    p_state_switch: float = setting(
        0.0,
        "Switching chance",
        "The chance in each frame that a focus draws its state anew from the shares.",
        ge=0,
        le=1,
    )
    confinement_radius: tuple[float, ...] = setting(
        (0.0,),
        "Confinement radius",
        f"The corral that holds a focus in each state; 0 for none. {_PER_STATE}",
        unit="µm",
    )
    directed_speed: tuple[float, ...] = setting(
        (0.0,),
        "Directed speed",
        f"Steady motion in each state, in a direction of each focus's own. {_PER_STATE}",
        unit="µm/s",
    )
    exposure_time: float | None = setting(
        None,
        "Exposure time",
        "Foci move during this part of each frame, which blurs them.",
        unit="s",
        unset="no blur; as in the paper",
        ge=0,
    )
    stage_drift: tuple[float, ...] = setting(
        (0.0, 0.0), "Stage drift", "Steady drift of the whole sample, as x,y.", unit="px per frame"
    )


class _Microscope(_Motion):
    spot_width: float | None = setting(
        None,
        "Spot width",
        "The standard deviation of one molecule's image, in focus.",
        unit="px",
        unset=f"{DEFAULT_SPOT_WIDTH}; psf_width where that is set",
        ge=0.05,
        le=100,
    )
    psf_width: float | None = setting(
        None,
        "PSF width",
        "spot_width in µm, used where that is unset.",
        unit="µm",
        unset="see spot_width",
        gt=0,
        le=100,
    )
    defocus_depth: float = setting(
        0.4,
        "Depth of focus",
        "How far from a cell's mid-plane a spot is √2 times as wide.",
        unit="µm",
        ge=0.01,
    )
    bg_mean: float = setting(
        500.0, "Camera offset", "The mean of a dark pixel.", unit="counts", ge=0, le=65_535
    )
    bg_std: float = setting(
        120.0, "Read noise", "The noise of a dark pixel.", unit="counts", ge=0, le=65_535
    )
    bg_light: float = setting(
        0.0,
        "Background light",
        "Even light in each pixel while the laser is on, with its shot noise.",
        unit="counts",
        ge=0,
        le=_MOST_COUNTS,
    )
    camera: Literal["ideal", "EMCCD", "sCMOS"] = setting(
        "ideal",
        "Camera",
        "ideal has shot and read noise; EMCCD doubles the variance of the shot noise; in sCMOS, "
        "offset, gain and read noise differ from pixel to pixel.",
    )
    counts_per_photon: float | None = setting(
        None,
        "Camera gain",
        "The counts that one detected photon gives.",
        unset="by camera; "
        + ", ".join(f"{gain:g} for {name}" for name, gain in CAMERA_GAINS.items()),
        ge=1e-3,
        le=1e4,
    )
    bit_depth: int = setting(
        16, "Bit depth", "Counts clip at the largest number with this many bits.", ge=8, le=16
    )


class SimulationSettings(_Microscope):
    channel_split: Literal["None", "Vertical", "Horizontal"] = setting(
        "None", "Split view", "Two colours side by side (Vertical) or one above the other."
    )
    ALEX: bool = setting(
        False, "Alternating lasers", "The two lasers take turns. Implies a Vertical split."
    )
    start_channel: Literal["L", "R"] = setting(
        "L", "First laser", "The channel that is lit in frame 0 under alternating lasers."
    )
    L_isingle: float | None = setting(
        None,
        "Left Isingle",
        "Isingle in the left or top half.",
        unit="counts",
        unset="Isingle",
        gt=0,
    )
    R_isingle: float | None = setting(
        None, "Right Isingle", "Isingle in the other half.", unit="counts", unset="Isingle", gt=0
    )
    colocalized_share: float = setting(
        0.5, "Colocalized share", "The share of each colour's foci that carry both.", ge=0, le=1
    )
    fret_efficiency: float = setting(
        0.0,
        "FRET efficiency",
        "Transfer from the left or top colour to its partner. Above 0 and without ALEX, only the "
        "donor's laser is on.",
        ge=0,
        le=1,
    )
    channel_shift: tuple[float, ...] = setting(
        (0.0, 0.0), "Channel shift", "How far the right channel is displaced, as x,y.", unit="px"
    )
    channel_rotation: float = setting(
        0.0,
        "Channel rotation",
        "How far the right channel is turned about its centre, from x toward y.",
        unit="degrees",
        ge=-180,
        le=180,
    )
    channel_zoom: float = setting(
        1.0, "Channel zoom", "The right channel's magnification over the left's.", ge=0.5, le=2
    )

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, given: dict[str, Any]) -> dict[str, Any]:
        return PRESETS.get(str(given.get("preset")), {}) | given

    @field_validator(*_LISTS, mode="before")
    @classmethod
    def _accept_one_number(cls, value: Any) -> Any:
        return value if value is None or hasattr(value, "__len__") else (value,)

    @field_validator(*_LISTS)
    @classmethod
    def _check_list(cls, numbers: tuple[float, ...] | None, info: ValidationInfo) -> Any:
        least, most, (fewest, longest) = _LISTS[str(info.field_name)]
        if numbers is None or (
            fewest <= len(numbers) <= longest and all(least <= item <= most for item in numbers)
        ):
            return numbers
        count = longest if fewest == longest else f"{fewest} to {longest}"
        raise ValueError(
            f"{info.field_name}={','.join(f'{item:g}' for item in numbers)} cannot be used. "
            f"Give {count} numbers, separated by commas, from {least:,.10g} to {most:,.10g}."
        )
