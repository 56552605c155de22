"""Parsing `pystachio TASKS ROOT [key=value ...]`, and the text of `pystachio help [NAME]`."""

import difflib
import re
import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core import io
from ..core.base import InputError, Note
from ..core.settings import KEYS, SECTIONS, Key, Settings, allowed, as_text, find_key, keys_of

TASKS = ("simulate", "track", "postprocess", "compare", "view")
STUDY_COMMANDS = {
    "sheet": "write a sample sheet for the movies or tables of a folder, to fill in",
    "sample-study": "write a simulated study of two conditions into a folder",
}
SETTINGS_FILE_KEY = "settings_file"

_PAIR = re.compile(r"(?:--)?([\w-]+)=(.*)", re.DOTALL)
USAGE = """\
Usage: pystachio TASKS ROOT [key=value ...]
       pystachio app [FILE ...]     open napari with the plugin
       pystachio sheet FOLDER       write a sample sheet, to compare conditions
       pystachio sample-study DIR   write a simulated study to try that on
       pystachio help [NAME]        explain a task, a group of settings or one setting

TASKS, separated by commas:
{tasks}

ROOT is a movie, with or without its extension; a table from another program; or, for a batch,
a folder or a quoted pattern. Results are written beside it; with an experiment, into a folder
ROOT_results there; or in output_dir.

Example: pystachio track,postprocess cell.tif pixel_size=0.08 frame_time=0.005"""
_TASKS = {
    "simulate": ("write ROOT.tif and its truth", ("simulation",)),
    "track": ("find spots and link them", ("image", "reading", "channels", "detection", "linking")),
    "postprocess": (
        "Isingle, stoichiometry, diffusion, figures and a report",
        ("stoichiometry", "cells", "diffusion", "residence", "colocalization"),
    ),
    "compare": ("score the spots and trajectories against the truth", ("scoring",)),
    "view": ("show the movie and its results in napari", ()),
}
_SETTINGS_FILE_HELP = (
    "Read settings from a file saved in napari, a _summary.json, or PySTACHIO's parameters.txt. "
    "Keys on the command line win."
)


@dataclass(frozen=True)
class Request:
    """A parsed command line, with any notes from reading its settings file."""

    tasks: tuple[str, ...]
    root: Path
    settings: Settings
    notes: tuple[Note, ...]


def parse(arguments: Sequence[str], tasks: tuple[str, ...] = ()) -> Request:
    """Parse TASKS unless they are given, ROOT, and the pairs, which override a settings file."""
    tasks = tasks or _tasks(arguments[0])
    if len(arguments) < 2 or not arguments[1] or _is_pair(arguments[1]):
        if tasks[0] in STUDY_COMMANDS:
            raise InputError(f"The folder is missing. Name it: pystachio {arguments[0]} day1")
        raise InputError(f"ROOT is missing. Name the movie: pystachio {arguments[0]} cell.tif")
    pairs: dict[str, str] = {}
    for argument in arguments[2:]:
        match = _PAIR.fullmatch(argument)
        if match is None:
            raise InputError(
                f"{argument!r} is not key=value. Put no spaces around =, and put quotes around a "
                'name with spaces or a pattern such as "day1/*.tif".'
            )
        key, value = match[1].lower().replace("-", "_"), match[2]
        if pairs.setdefault(key, value) != value:
            raise InputError(f"{match[1]} is given twice, with different values. Keep one.")
    base = Settings()
    notes: tuple[Note, ...] = ()
    if file := pairs.pop(SETTINGS_FILE_KEY, None):
        base, notes = io.read_settings(Path(file).expanduser())
    return Request(tasks, Path(arguments[1]).expanduser(), base.replace(**pairs), notes)


def _is_pair(argument: str) -> bool:
    """Whether `argument` is key=value, and not an existing file such as "power=5mW.tif"."""
    if not _PAIR.fullmatch(argument):
        return False
    return not any(path.name.startswith(Path(argument).parts[0]) for path in Path().iterdir())


def _tasks(typed: str) -> tuple[str, ...]:
    tasks = tuple(dict.fromkeys(task.strip().lower() for task in typed.split(",") if task.strip()))
    for task in tasks or ("",):
        if task not in TASKS:
            nearest = difflib.get_close_matches(task, (*TASKS, *STUDY_COMMANDS, "app", "help"), n=1)
            hint = f"Did you mean {nearest[0]}? " if nearest and nearest[0] != task else ""
            raise InputError(
                f"There is no task {task!r}. {hint}Give one or more of {', '.join(TASKS)}, with "
                "commas and no spaces, or app or help alone."
            )
    for earlier, later in [("simulate", "track"), ("track", "postprocess"), ("track", "compare")]:
        if earlier in tasks and later in tasks[: tasks.index(earlier)]:
            raise InputError(f"{later} works on what {earlier} makes. Put {earlier} first.")
    return tasks


def usage() -> str:
    """The short usage message, with a line for each task."""
    return USAGE.format(
        tasks="\n".join(f"  {name:<12} {what}" for name, (what, _) in _TASKS.items())
    )


def help_text(name: str | None = None) -> str:
    """The help for a task, a group of settings or one setting; with no name, the overview."""
    if name is None:
        groups = [
            _wrap(", ".join(keys_of(model)), f"  {section:<15} ")
            for section, model in SECTIONS.items()
        ]
        from_file = _wrap(_SETTINGS_FILE_HELP, f"{SETTINGS_FILE_KEY}=FILE  ")
        return "\n".join([usage(), "", "Settings, in any letter case:", *groups, "", from_file])
    name = name.lower()
    if name in _TASKS:
        what, sections = _TASKS[name]
        return "\n\n".join([f"{name}: {what}.", *map(_section, sections)])
    if name in STUDY_COMMANDS:
        return f"{name}: {STUDY_COMMANDS[name]}.\n\n{_section('batch')}"
    if name in SECTIONS:
        return _section(name)
    if name == SETTINGS_FILE_KEY:
        return _wrap(_SETTINGS_FILE_HELP, f"{name}: ")
    wanted = find_key(name, KEYS).name
    meanings = {
        _describe(keys_of(model)[wanted]): section
        for section, model in SECTIONS.items()
        if wanted in model.model_fields
    }
    if len(meanings) == 1:
        return next(iter(meanings))
    return "\n\n".join(f"In {section}:\n{text}" for text, section in meanings.items())


def _section(name: str) -> str:
    keys = keys_of(SECTIONS[name]).values()
    return "\n".join([f"[{name}]", *map(_describe, keys)])


def _describe(key: Key) -> str:
    shown = key.presentation
    names = " or ".join([key.name, *shown.aliases])
    default = f"Unset: {shown.unset}" if key.default is None else f"Default: {as_text(key.default)}"
    classic = " Read only by method=classic." if shown.classic_only else ""
    body = f"{key.help}{classic} Takes {allowed(key)}. {default}."
    return f"{names}\n{_wrap(body, '    ')}"


def _wrap(text: str, lead: str) -> str:
    width = min(max(shutil.get_terminal_size().columns, 60), 100) - 1
    return textwrap.fill(text, width, initial_indent=lead, subsequent_indent=" " * len(lead))
