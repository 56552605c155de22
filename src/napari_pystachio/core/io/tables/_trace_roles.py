"""What each column of a table of traces holds, and which columns belong to one molecule.

A column's role comes from its name or from the setting `trace_columns`. The signals are
`intensity`, or for FRET `Idd` and `Ida` (donor and acceptor under the donor's laser) and `Iaa`
(the acceptor under its own).
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base import MAX_SPOTS, FloatArray, InputError, Note
from ._layout import FRAME_NAMES, TIME_NAMES, TRAJECTORY_NAMES, find_name, parse_name
from ._programs import RawTable

SIGNAL_NAMES = {
    "intensity": (
        "intensity spotintensity integratedintensity intensities signal fluorescence photons "
        "counts value i"
    ),
    "Idd": "idd dd donor dexdem demdexc idonor donorintensity",
    "Ida": "ida da acceptor dexaem aemdexc iacceptor acceptorintensity",
    "Iaa": "iaa aa aexaem aemaexc acceptordirect",
}
MOLECULE_NAMES = f"{TRAJECTORY_NAMES} trace traceid molecule moleculeid focus spot spotid roi id"
FRET_SIGNALS = ("Idd", "Ida", "Iaa")
# The words of `trace_columns`.
ROLE_WORDS = {
    "trajectory": "molecule",
    "frame": "frame",
    "time": "time",
    "Idd": "donor",
    "Ida": "acceptor",
    "Iaa": "acceptor_direct",
    "intensity": "intensity",
    "": "skip",
}

_COORDINATE_NAMES = {"frame": FRAME_NAMES, "time": TIME_NAMES, "trajectory": MOLECULE_NAMES}
_ISMS_EXCITATIONS = {"ddexc": "Idd", "adexc": "Ida", "aaexc": "Iaa"}
_SIGNAL_WORDS = re.compile(
    r"(?<![a-z])(?:(?P<Iaa>iaa|acceptor[ _]direct)|(?P<Idd>idd|donor)|(?P<Ida>ida|acceptor))"
    r"(?![a-z])"
)
_FILLER_WORDS = re.compile(r"intensity|signal|counts?|channel|emission|(cy|atto|alexa|af) ?\d+\w?")
_DERIVED_WORDS = re.compile(
    r"(?<![a-z])(bg|bkg|back|raw|corr|fit|ideal|discr|err|sd|std|smooth|filt|norm|state|bleach|"
    r"mean|average|sum|total|(on|x|y)(?![a-z]))"
)
_MASH_COLUMN = re.compile(r"(time|i_(\d+)) at (\d+) ?nm.*")
_MAX_COLUMNS_SHOWN = 7


class Role(NamedTuple):
    """What a column holds (a key of `ROLE_WORDS`, or a background), and of which molecule."""

    kind: str
    molecule: str = ""


def roles_from_names(names: Sequence[str]) -> list[Role]:
    """The role of each column of a FRET table; one that is not recognized is skipped."""
    if roles := _mash_roles(names):
        return roles
    roles = list(map(_role_of, names))
    if Role("Idd") in roles:  # beside a plain "donor", only a number makes another molecule
        roles = [r if re.search(r"^$|\d", r.molecule) else Role("") for r in roles]
    # iSMS and DeepFRET give the raw signal and its background, with or without their difference.
    net = {role.kind for role in roles}
    for index, (kind, _) in enumerate(roles):
        signal, _, part = kind.partition(" ")
        if part:
            roles[index] = Role("" if signal in net else signal if part == "rw" else kind)
    return roles


def names_fret(names: Sequence[str]) -> bool:
    """Whether `names` speak of both a donor and an acceptor."""
    kinds = {role.kind for role in roles_from_names(names)}
    kinds |= {found.lastgroup or "" for n in names if (found := _SIGNAL_WORDS.search(n.lower()))}
    return kinds >= {"Idd", "Ida"}


def _role_of(name: str) -> Role:
    plain = parse_name(name)[0]
    known = _COORDINATE_NAMES | {kind: SIGNAL_NAMES[kind] for kind in FRET_SIGNALS}
    for kind, spellings in known.items():
        if plain in spellings.split():
            return Role(kind)
    if plain[:5] in _ISMS_EXCITATIONS and plain[5:] in ("rw", "bg"):
        return Role(f"{_ISMS_EXCITATIONS[plain[:5]]} {plain[5:]}")
    if plain in ("cy3", "cy5"):
        return Role("Idd" if plain == "cy3" else "Ida")
    if find_name([re.sub(r"[ _.]*\d+\b", "", name)], TIME_NAMES):
        return Role("time")
    text = re.sub(r"\s*[\[(][^\d]*[\])]$", "", name.lower())  # without its unit
    found = list(_SIGNAL_WORDS.finditer(text))
    if len(found) != 1 or _DERIVED_WORDS.search(text):
        return Role("")
    rest = _FILLER_WORDS.sub("", _SIGNAL_WORDS.sub(" ", text))
    return Role(found[0].lastgroup or "", " ".join(re.findall(r"[^\W_]+", rest)))


def _mash_roles(names: Sequence[str]) -> list[Role]:
    """MASH-FRET names a signal by its channel and laser, as in "I_1 at 532nm(counts)"."""
    found = [_MASH_COLUMN.fullmatch(name.lower()) for name in names]
    lasers = sorted({int(each[3]) for each in found if each and each[2]})
    if {each[2] for each in found if each and each[2]} != {"1", "2"} or len(lasers) > 2:
        return []
    donor, acceptor = "21" if any(name.lower() == "fret_2>1" for name in names) else "12"
    kinds = {(acceptor, lasers[-1]): "Iaa", (acceptor, lasers[0]): "Ida"}
    # Its frames are the camera's, of which each laser has only some, so the times are used.
    kinds |= {(donor, lasers[0]): "Idd", ("", lasers[0]): "time"}
    return [Role(kinds.get((each[2] or "", int(each[3])), "") if each else "") for each in found]


def roles_from_setting(path: Path, setting: str, n_columns: int) -> list[Role]:
    """The roles that `trace_columns` lists. Those from the first signal on repeat as needed."""
    kinds = []
    for word in setting.replace(",", " ").split():
        spellings = {kind: f"{name} {kind}".lower().split() for kind, name in ROLE_WORDS.items()}
        kind = next((kind for kind, known in spellings.items() if word.lower() in known), None)
        if kind is None:
            raise InputError(
                f"trace_columns has {word!r}. Give each column one of "
                f"{', '.join(ROLE_WORDS.values())}."
            )
        kinds.append(kind)
    first = next((index for index, kind in enumerate(kinds) if kind in SIGNAL_NAMES), None)
    if first is None or ("intensity" in kinds and set(kinds).intersection(FRET_SIGNALS)):
        raise InputError("trace_columns needs either intensity, or donor and acceptor. Correct it.")
    if len(kinds) > n_columns:
        raise InputError(
            f"trace_columns lists {len(kinds)} columns, but {path} has {n_columns} with numbers. "
            "List only those."
        )
    return list(map(Role, [*kinds[:first], *islice(cycle(kinds[first:]), n_columns - first)]))


def describe(roles: Sequence[Role]) -> str:
    """The first roles, in the words of `trace_columns`."""
    words = [ROLE_WORDS.get(role.kind, "background") for role in roles[:_MAX_COLUMNS_SHOWN]]
    return ", ".join(words) + ", …" * (len(roles) > len(words))


def split_molecules(
    path: Path, columns: Sequence[FloatArray], roles: Sequence[Role]
) -> list[tuple[str, dict[str, FloatArray]]]:
    """Group columns into molecules, each with its name and its (n_frames,) columns by role.

    The n-th donor of a name goes with the n-th acceptor of that name, and with the last frames or
    times to its left (or else the first to its right).
    """
    shared: dict[str, FloatArray] = {}
    for role, column in zip(roles, columns, strict=True):
        if role.kind in _COORDINATE_NAMES:
            shared.setdefault(role.kind, column)
    seen: Counter[Role] = Counter()
    molecules: dict[tuple[str, int], dict[str, FloatArray]] = {}
    for role, column in zip(roles, columns, strict=True):
        if role.kind in _COORDINATE_NAMES:
            shared[role.kind] = column
        elif role.kind:
            seen[role] += 1
            molecules.setdefault((role.molecule, seen[role]), dict(shared))[role.kind] = column
    signals = [each.keys() & SIGNAL_NAMES.keys() for each in molecules.values()]
    if not signals or not all(
        each == signals[0] and (each == {"intensity"} or each >= {"Idd", "Ida"}) for each in signals
    ):
        raise InputError(
            f"The columns of {path} do not give each molecule one donor and one acceptor: they are "
            f"read as {describe(roles)}. Say what each holds, as in "
            "trace_columns=time,donor,acceptor,skip."
        )
    for each in molecules.values():
        for signal in signals[0]:
            each[signal] = each[signal] - each.pop(f"{signal} bg", 0)
    return [(name, each) for (name, _), each in molecules.items()]


def stack_molecules(
    path: Path,
    molecules: Sequence[tuple[str, dict[str, FloatArray]]],
    notes: Sequence[Note],
    time_unit: str = "",
    frame_time: float | None = None,
) -> RawTable:
    """Join what `split_molecules` gives into a long table. `frame_time` is the file's, in s."""
    lengths = [max(map(len, each.values())) for _, each in molecules]
    if not sum(lengths):
        raise InputError(f"{path} holds no intensities. Export the traces again.")
    if sum(lengths) > MAX_SPOTS:
        raise InputError(f"{path} is past the limit of {MAX_SPOTS:,} values. Split it.")
    kinds = molecules[0][1].keys()
    for (_, each), length in zip(molecules, lengths, strict=True):
        if each.keys() != kinds or any(len(column) != length for column in each.values()):
            raise InputError(
                f"The traces of {path} differ in their channels, or the channels of one differ in "
                "length. Save those of one kind by themselves."
            )
    table = pd.DataFrame({k: np.concatenate([each[k] for _, each in molecules]) for k in kinds})
    if "trajectory" in table and len(molecules) > 1:
        raise InputError(
            f"{path} has a column of molecules, but also several columns for one signal. Remove "
            "the extra ones, or skip them with trace_columns."
        )
    if "trajectory" not in table:
        names = [name for name, _ in molecules]
        distinct = all(names) and len(set(names)) == len(names)
        table["trajectory"] = np.repeat(names if distinct else np.arange(len(names)), lengths)
    if not kinds & {"frame", "time"}:
        table["frame"] = table.groupby("trajectory").cumcount()
    time = "time" if "time" in table else None
    return RawTable("traces", table, {"time": time_unit}, None, frame_time, tuple(notes), time)
