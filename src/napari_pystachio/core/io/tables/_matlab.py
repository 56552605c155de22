"""Reading MATLAB's files: Spot-On's tracks and SMAP's localizations, and the cause of a refusal."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...base import MAX_SPOTS, FloatArray, InputError
from .._text import reading
from ._programs import SMAP_UNITS, RawTable, passthrough_name

_KIND_BY_VARIABLE = {"trackedPar": "spot_on_mat", "saveloc": "smap"}
_SMAP_FIELDS = {
    "trajectory": "track_id",
    "frame": "frame",
    "x": "xnm",
    "y": "ynm",
    "spot_intensity": "phot",
    "bg_intensity": "bg",
    "widthx": "PSFxnm",
    "widthy": "PSFxnm",
    "precision_x": "locprecnm",
    "precision_y": "locprecnm",
}
_MAX_NAMES_SHOWN = 8


def is_matlab(path: Path) -> bool:
    """Whether `path` is named as a MATLAB file."""
    return path.suffix.lower() == ".mat"


def matlab_variables(path: Path, *, names_only: bool = False) -> dict[str, Any]:
    """The variables of a MATLAB file, with structs as dicts and cell arrays as lists or arrays."""
    from scipy.io import loadmat, whosmat  # slow to import, and seldom needed

    with reading(path), path.open("rb") as file:
        try:
            if names_only:
                return dict.fromkeys(name for name, *_ in whosmat(file))
            found = loadmat(file, simplify_cells=True)
        except NotImplementedError:
            raise InputError(
                f"{path} is in MATLAB's format 7.3, which cannot be read. Save it again in MATLAB "
                "with save(..., '-v7'), or export it as CSV."
            ) from None
        except Exception as error:  # SciPy raises many kinds for a damaged file
            raise InputError(
                f"{path} is cut off, damaged or no MATLAB file ({error}). Copy or save it again."
            ) from None
    return {name: value for name, value in found.items() if not name.startswith("__")}


def matlab_kind(path: Path) -> str | None:
    """The program whose spots a MATLAB file holds, if any."""
    names = matlab_variables(path, names_only=True)
    return next((kind for name, kind in _KIND_BY_VARIABLE.items() if name in names), None)


def unknown_matlab_error(path: Path) -> InputError:
    """The refusal of a MATLAB file that holds none of the known variables."""
    names = list(matlab_variables(path, names_only=True))
    shown = ", ".join(names[:_MAX_NAMES_SHOWN]) + ", …" * (len(names) > _MAX_NAMES_SHOWN)
    return InputError(
        f"{path} is a MATLAB file with the variables {shown or '(none)'}. Only Spot-On's tracks "
        "(trackedPar), SMAP's localizations (saveloc), and vbFRET's or SMD traces (data) can be "
        "read from one. Export it as CSV with named columns."
    )


def read_matlab_spots(path: Path) -> RawTable:
    """Read Spot-On's tracks or SMAP's localizations."""
    kind = matlab_kind(path)
    if kind is None:
        raise unknown_matlab_error(path)
    read, layout = {
        "spot_on_mat": (_read_spot_on, "trackedPar with xy, and Frame or TimeStamp, for each spot"),
        "smap": (_read_smap, "saveloc.loc with xnm, ynm and frame for each spot"),
    }[kind]
    variables = matlab_variables(path)
    try:
        raw = read(variables)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} does not hold {layout}. Save it again.") from None
    if len(raw.table) > MAX_SPOTS:
        raise InputError(f"{path} is past the limit of {MAX_SPOTS:,} spots. Split it.")
    return raw


def as_list(value: Any) -> list[Any]:
    """A struct array as a list. MATLAB and its JSON writers store one of one element bare."""
    return [value] if isinstance(value, dict) else list(value)


def as_vector(value: Any) -> FloatArray:
    """Any array or single number as (n,) floats."""
    return np.asarray(value, float).ravel()


def _stated_number(value: Any, *keys: str) -> float | None:
    """The first number under `keys` in nested structs, or None if there is none."""
    try:
        for key in keys:
            value = as_list(value)[0][key]
        return float(as_vector(value)[0])
    except (IndexError, KeyError, TypeError, ValueError):
        return None


def _read_spot_on(variables: dict[str, Any]) -> RawTable:
    """Each track has xy (n, 2) in µm, Frame (n,) counted from 1, and TimeStamp (n,) in s."""
    tracks = [track for track in as_list(variables["trackedPar"]) if np.size(track["xy"])]
    places = [np.atleast_2d(track["xy"])[:, :2] for track in tracks]
    lengths = [len(each) for each in places]
    x, y = np.concatenate(places).astype(float).T
    columns = {"trajectory": np.repeat(np.arange(len(tracks)), lengths), "x": x, "y": y}
    for ours, name in ("frame", "Frame"), ("t", "TimeStamp"):
        values = [as_vector(track.get(name, ())) for track in tracks]
        if any(map(len, values)):
            if list(map(len, values)) != lengths:
                raise ValueError(name)
            columns[ours] = np.concatenate(values)
    if not columns.keys() & {"frame", "t"}:
        raise KeyError("Frame")
    return RawTable(
        "spot_on_mat",
        pd.DataFrame(columns),
        {"x": "um", "y": "um", "time": "s"},
        _stated_number(variables, "settings", "px2micron"),
        time_column="t" if "t" in columns else None,
    )


def _read_smap(variables: dict[str, Any]) -> RawTable:
    saved = variables["saveloc"]
    count = np.size(saved["loc"]["xnm"])
    fields = {name: as_vector(v) for name, v in saved["loc"].items() if np.size(v) == count}
    sources = {ours: name for ours, name in _SMAP_FIELDS.items() if name in fields}
    sources |= {"widthy": "PSFynm"} if "PSFynm" in fields and fields["PSFynm"].any() else {}
    sources |= {passthrough_name(name): name for name in fields if name not in sources.values()}
    table = pd.DataFrame({ours: fields[name] for ours, name in sources.items()})
    if not {"frame", "x", "y"} <= set(table):
        raise KeyError("frame")
    size_um = _stated_number(saved, "file", "info", "cam_pixelsize_um")
    return RawTable("smap", table, dict(SMAP_UNITS), size_um and 1000 * size_um, z_column="znm")
