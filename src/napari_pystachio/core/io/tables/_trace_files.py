"""Traces in files that are not delimited text: OpenFRET, SMD, vbFRET, ebFRET and `.traces`."""

import contextlib
import gzip
import json
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...base import FRET, IN_SECONDS, FloatArray, InputError, Note
from .._text import BLOCK_BYTES, read_text, reading
from ._matlab import as_list, as_vector, is_matlab, matlab_variables, unknown_matlab_error
from ._programs import RawTable
from ._trace_columns import read_columns
from ._trace_grid import NumberGrid
from ._trace_roles import (
    Role,
    describe,
    roles_from_names,
    roles_from_setting,
    split_molecules,
    stack_molecules,
)

JSON_ENDINGS = (".json", ".json.gz", ".json.zip", ".smd")
FRAME_TIME_KEY = "frame_time_s"  # in a dataset's metadata, as OpenFRET itself has only exposures

_Molecule = tuple[str, dict[str, FloatArray]]
_MATLAB_VARIABLES = {"data", "series", "traces"}
_MAX_JSON_BYTES = 1 << 31  # once unpacked
_JSON_MARKS = re.compile(rb'"(traces|channels|channel_type|columns|types|attr)"\s*:')
_PLAIN_HEADER = struct.Struct("<ih")  # frames, and traces (two for each molecule)
# Zero, signature, version, type of number, channels, molecules, frames.
_SPARTAN_HEADER = struct.Struct("<I4sHBBII")
_SPARTAN_SINGLE = 9  # its code for float32
_SPARTAN_MIN_VERSION = 4  # the first to name its channels


def is_trace_file(path: Path) -> bool:
    """Whether `path` is named as one of the formats that `read_trace_file` reads."""
    return is_matlab(path) or path.name.lower().endswith((".traces", *JSON_ENDINGS))


def file_holds_traces(path: Path) -> bool:
    """Whether such a file looks like one of traces, going by its start."""
    if is_matlab(path):
        return not _MATLAB_VARIABLES.isdisjoint(matlab_variables(path, names_only=True))
    if path.suffix.lower() == ".traces":
        return path.is_file()
    with _unpacked(path) as file:
        head = file.read(BLOCK_BYTES).replace(b"\0", b"")  # UTF-16 too
    return not path.name.endswith("_summary.json") and bool(_JSON_MARKS.search(head))


def read_trace_file(path: Path, listed: str | None, frame_time: float | None) -> RawTable:
    """Read the traces. `listed` is `trace_columns`, and `frame_time` the user's, in s."""
    if path.suffix.lower() == ".traces":
        return _read_binary(path, listed)
    content = matlab_variables(path) if is_matlab(path) else _load_json(path)
    if is_matlab(path) and _MATLAB_VARIABLES.isdisjoint(content):
        raise unknown_matlab_error(path)
    try:
        if is_matlab(path) and "series" in content:
            return _read_ebfret_session(path, content, listed)
        if "traces" in content and not isinstance(content["traces"], np.ndarray):
            return _read_openfret(path, content, listed, frame_time)
        if content.keys() & {"columns", "types"}:
            return _read_smd(path, content, listed)
        return _read_matrices(path, content, listed)
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        if is_matlab(path):
            raise unknown_matlab_error(path) from None
        raise InputError(
            f"{path} is JSON, but holds neither OpenFRET's traces (channels with lists of numbers "
            "as data) nor an SMD dataset. Export it again, or as CSV."
        ) from None


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    suffix = path.suffix.lower()
    with reading(path):
        try:
            if suffix == ".zip":
                with zipfile.ZipFile(path) as archive, archive.open(archive.namelist()[0]) as file:
                    yield file
            else:
                with gzip.open(path) if suffix == ".gz" else path.open("rb") as stream:
                    yield stream
        except (EOFError, IndexError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged or cut off ({error}). Copy it again.") from None


def _load_json(path: Path) -> Any:
    text: str | bytearray
    if path.suffix.lower() in (".gz", ".zip"):
        text = bytearray()
        with _unpacked(path) as file:
            while block := file.read(BLOCK_BYTES):
                text += block
                if len(text) > _MAX_JSON_BYTES:
                    raise InputError(f"{path} unpacks to more than 2 GB. Split it.")
    else:
        text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or cut off ({error}). Export it again.") from None


def _molecule(
    path: Path, name: Any, names: list[str], columns: list[FloatArray], listed: str | None
) -> _Molecule:
    """One molecule from its named channels. A lone channel is an intensity."""
    if listed:
        roles = roles_from_setting(path, listed, len(columns))
    else:
        roles = roles_from_names(names) if len(names) > 1 else [Role("intensity")]
    if len(names) == 1 and not listed and re.search(r"(?i)fret|efficiency|^e$", names[0]):
        raise InputError(f"{path} holds only efficiencies. Export the donor and the acceptor.")
    kinds = {role.kind for role in roles}
    complete = "intensity" in kinds or kinds >= {"Idd", "Ida"}
    found = split_molecules(path, columns, roles) if complete else []
    if len(found) != 1:
        raise InputError(
            f"A trace of {path} has the channels {', '.join(names)}, which are not one donor and "
            "one acceptor. Say what each holds, as in trace_columns=donor,acceptor,skip."
        )
    return str(name), found[0][1]


def _read_openfret(
    path: Path, dataset: Mapping[str, Any], listed: str | None, frame_time: float | None
) -> RawTable:
    molecules, exposures = [], set()
    for trace in as_list(dataset["traces"]):
        channels = [each for each in as_list(trace["channels"]) if np.size(each["data"])]
        name = (trace.get("metadata") or {}).get("molecule_id", "")
        columns = [as_vector(each["data"]) for each in channels]
        molecules.append(_molecule(path, name, _channel_names(channels), columns, listed))
        exposures.add(_seconds(channels[0].get("exposure_time")))
    notes = []
    stated = _seconds((dataset.get("metadata") or {}).get(FRAME_TIME_KEY))
    if not stated and not frame_time and len(exposures) > 1:
        raise InputError(f"The traces of {path} do not state one exposure_time. Set frame_time.")
    if not stated and not frame_time and (stated := next(iter(exposures), None)):
        text = (
            f"{path.name} states only an exposure of {stated:g} s, which is taken as the frame "
            "time. If frames were further apart, as with alternating lasers, set frame_time."
        )
        notes.append(Note("exposure_as_frame_time", text, warning=True, bears_on=IN_SECONDS))
    return stack_molecules(path, molecules, notes, frame_time=stated)


def _seconds(value: Any) -> float | None:
    """An optional time, or None if it is not a positive number."""
    with contextlib.suppress(TypeError, ValueError):
        return float(value) if 0 < float(value) < np.inf else None
    return None


def _channel_names(channels: list[dict[str, Any]]) -> list[str]:
    """The channel types. Of two of one type, that with the longer excitation is the acceptor's."""
    names = [str(each["channel_type"]) for each in channels]
    kinds = [role.kind for role in roles_from_names(names)]
    for kind, renamed in ("Idd", "donor under the acceptor's laser"), ("Ida", "acceptor_direct"):
        lasers = {
            channels[index].get("excitation_wavelength") or 0: index
            for index in range(len(names))
            if kinds[index] == kind
        }
        if len(lasers) == 2 and all(lasers):
            names[lasers[max(lasers)]] = renamed
    return names


def _read_smd(path: Path, dataset: Mapping[str, Any], listed: str | None) -> RawTable:
    """Values are named vectors or, in ebFRET's earlier form, a matrix under the names `columns`."""
    molecules = []
    for trace in as_list(dataset["data"]):
        values = trace["values"]
        if not isinstance(values, dict):
            names = [str(name).strip() for name in np.atleast_1d(dataset["columns"])]
            values = dict(
                zip(names, np.asarray(values, float).reshape(-1, len(names)).T, strict=True)
            )
        _, signals = _molecule(
            path, "", list(values), list(map(as_vector, values.values())), listed
        )
        if "time" not in signals and np.size(trace.get("index", ())):
            signals["time"] = as_vector(trace["index"])
        molecules.append((str(trace.get("id", "")), signals))
    return stack_molecules(path, molecules, [])


def _read_ebfret_session(path: Path, session: Mapping[str, Any], listed: str | None) -> RawTable:
    series, names = as_list(session["series"]), ["donor", "acceptor"]
    kept = [each for each in series if not each.get("exclude")]
    text = f"Traces that ebFRET excludes are left out: {len(series) - len(kept):,}."
    molecules = [_molecule(path, "", names, [as_vector(t[n]) for n in names], listed) for t in kept]
    return stack_molecules(
        path, molecules, [Note("hidden_tracks", text)] * (len(kept) < len(series))
    )


def _read_matrices(path: Path, variables: Mapping[str, Any], listed: str | None) -> RawTable:
    """vbFRET's `data`, a (n_frames, 2) matrix for each of its `labels`, or ebFRET's `traces`."""
    if "labels" in variables:
        data, names = variables["data"], ["donor", "acceptor"]
        matrices = [data] if np.asarray(data[0]).ndim == 1 else data
        molecules = []
        for label, matrix in zip(np.atleast_1d(variables["labels"]), matrices, strict=True):
            donor, acceptor = np.asarray(matrix, float).reshape(len(matrix), 2).T
            molecules.append(_molecule(path, label, names, [donor, acceptor], listed))
        return stack_molecules(path, molecules, [])
    values = np.asarray(variables["traces"], float)
    height, width = values.shape
    grid = NumberGrid(values, [""] * height, [""] * width)
    raw = read_columns(path, grid, listed, True, []) if listed or width < height else None
    if raw is None:
        raise unknown_matlab_error(path)
    return raw


def _read_binary(path: Path, listed: str | None) -> RawTable:
    with reading(path):
        content = path.read_bytes()
    try:
        if content[4:8] == b"TRCS":
            return _read_spartan(path, content, listed)
        values = _plain_traces(content)
    except InputError:
        raise
    except (struct.error, ValueError):
        raise InputError(
            f"{path} is cut off, or is not a .traces file of a known kind: its size does not agree "
            "with its header. Copy it again, or export it as text."
        ) from None
    roles = roles_from_setting(path, listed or "donor,acceptor", len(values))
    text = f"The traces of {path.name} have no names, and are read as {describe(roles)}."
    note = Note("traces_layout", text)
    if not listed:
        text += " Set trace_columns to confirm or change that."
        note = Note("trace_columns_assumed", text, warning=True, bears_on=FRET)
    return stack_molecules(path, split_molecules(path, list(values), roles), [note])


def _plain_traces(content: bytes) -> FloatArray:
    """(n_traces, n_frames) from int16 stored frame by frame, which may each have a number."""
    n_frames, n_traces = _PLAIN_HEADER.unpack_from(content)
    values = np.frombuffer(content, "<i2", offset=_PLAIN_HEADER.size)
    if min(n_frames, n_traces) < 1 or len(values) - n_frames * n_traces not in (0, n_frames):
        raise ValueError("size")
    return values.reshape(n_frames, -1)[:, -n_traces:].T.astype(float)


def _read_spartan(path: Path, content: bytes, listed: str | None) -> RawTable:
    """After the header and channel names come the times in ms, then each channel frame by frame."""
    _, _, version, number_type, n_channels, n_molecules, n_frames = _SPARTAN_HEADER.unpack_from(
        content
    )
    if version < _SPARTAN_MIN_VERSION or number_type != _SPARTAN_SINGLE:
        raise InputError(f"{path} is in an early form of SPARTAN's. Save it again in SPARTAN.")
    (length,) = struct.unpack_from("<I", content, _SPARTAN_HEADER.size)
    start = _SPARTAN_HEADER.size + 4
    names = content[start : start + length].decode("latin-1").split("\x1f")
    count = n_frames * (1 + n_channels * n_molecules)
    values = np.frombuffer(content, "<f4", count, start + length).astype(float)
    times, channels = values[:n_frames], values[n_frames:].reshape(n_channels, n_frames, -1)
    # With no frame time, SPARTAN numbers the frames from 1 instead.
    clock = {} if times[0] == 1 else {"time": times}
    molecules = [
        ("", _molecule(path, "", names, list(channels[..., index]), listed)[1] | clock)
        for index in range(n_molecules)
    ]
    text = f"The times in {path.name} are read as ms, as SPARTAN's programs take them."
    return stack_molecules(path, molecules, [Note("time_unit_assumed", text)] * bool(clock), "ms")
