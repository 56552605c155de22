"""What the command prints while it works and when it is done."""

import errno
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

from tqdm import tqdm

from ..core import io
from ..core.base import Note, Progress
from ..core.native import on_compiling
from ..core.settings import as_text, in_effect
from ..core.steps import Analysis
from ..figures import summarise, where_to_look

_COMPILING = "Compiling for this computer. That takes up to a minute, on a first run only."
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = {"µ": "u", "²": "^2", "×": "x", "±": "+/-", "→": "->", "−": "-", "≥": ">=", "≤": "<="}
_IN_ASCII |= {"α": "alpha", "β": "beta", "γ": "gamma", "θ": "theta", "σ": "sigma", "√": "sqrt"}


def say(text: str, *, error: bool = False) -> None:
    """Print above any progress bar, replacing control characters and unencodable symbols."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    plain = _CONTROL_CHARACTERS.sub("?", text)
    try:
        tqdm.write("".join(_spelt(letter, encoding) for letter in plain), file=stream)
    except OSError as error:
        if error.errno == errno.EINVAL:  # as Windows tells of a closed pipe
            raise BrokenPipeError from error
        raise


@cache
def _spelt(letter: str, encoding: str) -> str:
    """`letter`, or an ASCII spelling if `encoding` lacks it, as Windows code pages often do."""
    try:
        letter.encode(encoding)
    except UnicodeEncodeError:
        return _IN_ASCII.get(letter, "?")
    return letter


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a Progress that draws a bar on a terminal, and announces first-run compilation."""
    layout = "{desc} {percentage:3.0f}% |{bar:30}| {remaining} left"
    with tqdm(total=1, disable=None, leave=False, bar_format=layout) as bar:
        current = ""

        def report(stage: str, done: int, total: int) -> None:
            nonlocal current
            if stage != current or total != bar.total or done < bar.n:
                current = stage
                bar.set_description_str(stage, refresh=False)
                bar.reset(max(total, 1))
            bar.update(done - bar.n)

        with on_compiling(cache(partial(say, _COMPILING, error=True))):
            yield Progress(report)


def print_analysis(title: str, analysis: Analysis) -> None:
    """Print the summary and notes; with `verbose`, every setting and result too."""
    say(title)
    rows = summarise(analysis)
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        say(f"  {label:<{width}}  {text}")
    if analysis.settings.general.verbose:
        for heading, values in (
            ("Settings", in_effect(analysis.settings)),
            ("Results", analysis.results),
        ):
            say(heading)
            for name, value in values.items():
                say(f"  {name}={as_text(value)}")
    print_notes(analysis.notes)


def print_notes(notes: Sequence[Note]) -> None:
    """Print the warnings, then the other notes, then where they are explained."""
    for note in sorted(notes, key=lambda note: not note.warning):
        say(f"{'Warning' if note.warning else 'Note'}: {note.with_code}")
    for line in where_to_look(notes):
        say(line)


def print_written(paths: Sequence[Path]) -> None:
    """Say where the files were written, naming only the report if there is one."""
    first = next((path for path in paths if path.suffix == ".html"), None)
    if first is None:
        say(f"Wrote {', '.join(path.name for path in paths)} in {paths[0].parent.resolve()}")
    else:
        say(f"Wrote {len(paths)} files in {first.parent.resolve()}; start with {first.name}")


def print_places(roots: Sequence[Path]) -> None:
    """Say where the movies of a batch have their own results, given the ROOT of each."""
    in_folders = [root for root in roots if root == io.places_of(root)[1]]
    if in_folders:
        count = f"{len(in_folders)} of {len(roots)} movies"
        say(f"{count} have their own files in a folder beside them, as in {in_folders[0].parent}")
