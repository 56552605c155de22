"""An analysis in words: its summary for the terminal, dock and report, and a methods paragraph."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from html import escape
from typing import NamedTuple

from .. import __version__
from ..core.base import Note
from ..core.settings import EXPERIMENTS
from ..core.steps import Analysis
from ..core.workflow import BatchOverview, Conditions
from ._catalogue import channels_shown, sections_for
from ._study_wording import answer_rows, study_methods
from ._wording import UNKNOWN, where_to_look

_ORIGINS = {"given": "given", "metadata": "from the file", "default": "default"}


class Line(NamedTuple):
    """A row of the summary, with the warnings that bear on it."""

    label: str
    text: str
    warnings: tuple[Note, ...] = ()
    result: str = ""  # its stored name, if it is a headline


def summarise(analysis: Analysis) -> list[tuple[str, str]]:
    """The summary as (label, text): the answer first, and each flagged number marked."""
    answer, others = summary_lines(analysis)
    return [
        (label, f"{text}  [flagged: {codes}]" if (codes := _codes(notes)) else text)
        for label, text, notes, _ in (*answer, *others)
    ]


def summary_lines(analysis: Analysis) -> tuple[list[Line], list[Line]]:
    """The rows that answer the experiment's question, and then the calibration and all others."""
    units, experiment = analysis.calibration, analysis.experiment
    headlines = EXPERIMENTS[experiment].headlines if experiment else {}
    answer: list[Line] = []
    if study := analysis.get(Conditions):
        headlines, warned = {}, [note for note in analysis.notes if note.warning]
        answer = [
            Line(
                label,
                text,
                tuple(note for note in warned if note.code in codes and not note.bears_on),
            )
            for label, text, codes in answer_rows(study)
        ]
    others = [
        Line("Pixel size", f"{units.pixel_size:.4g} µm ({_ORIGINS[units.pixel_size_origin]})"),
        Line("Frame time", f"{units.frame_time:.4g} s ({_ORIGINS[units.frame_time_origin]})"),
    ][0 if analysis.has_positions else 1 :]
    for channel in channels_shown(analysis):
        prefix, notes = f"{channel}: " if channel else "", analysis.notes_on(channel)
        leading: dict[str, list[Line]] = {name: [] for name in headlines}
        for section, result in sections_for(analysis.of(channel).values()):
            for label, text, *named in section.rows(result):
                name = named[0] if named else ""
                warnings = (
                    note for note in notes if note.warning and name in (note.bears_on or ())
                )
                leading.get(name, others).append(Line(prefix + label, text, tuple(warnings), name))
        values, reasons = analysis.channel(channel).values, analysis.reasons(channel)
        is_asked = analysis.settings.general.experiment is not None
        for name, lines in leading.items():
            if not lines and is_asked and name in values:
                why = (note for note in notes if name in reasons and reasons[name] in note.text)
                lines.append(Line(prefix + headlines[name], UNKNOWN, tuple(why), name))
            answer += lines
    return answer, others


def _codes(notes: Iterable[Note]) -> str:
    """The codes of the warnings. A remark, which may explain a null result, shows no code."""
    return ", ".join(dict.fromkeys(n.code or "see the warnings" for n in notes if n.warning))


def summary_html(analysis: Analysis, reword: Callable[[str], str] = str) -> str:
    """The answer, the other numbers and the notes, in the HTML that Qt can show too.

    Each warning stands once, under the first number on which it bears.
    """
    answer, others = summary_lines(analysis)
    placed = {note for line in (*answer, *others) for note in line.warnings}
    told: set[Note] = set()

    def paragraph(note: Note) -> str:
        told.add(note)
        text = escape(replace(note, text=reword(note.text)).with_code)
        return f'<p class="warning"><b>⚠</b> {text}</p>' if note.warning else f"<p>{text}</p>"

    def table(lines: list[Line], emphasis: str) -> str:
        rows = []
        for label, text, notes, _ in lines:
            mark = " ⚠" if any(note.warning for note in notes) else ""
            value = f"<{emphasis}>{escape(text)}{mark}</{emphasis}>"
            rows.append(f"<tr><td>{escape(label)}&nbsp;&nbsp;</td><td>{value}</td></tr>")
            new = [note for note in notes if note not in told]
            rows += [f'<tr><td colspan="2">{paragraph(note)}</td></tr>' for note in new]
        return f"<table>{''.join(rows)}</table>" if rows else ""

    notes = analysis.notes
    parts = [table(answer, "b")]
    parts += [paragraph(note) for note in notes if note.warning and note not in placed]
    parts += ["<hr>" if answer else "", table(others, "span")]
    parts += [paragraph(note) for note in notes if note not in told]
    parts += [f"<p>{escape(line)}</p>" for line in where_to_look(notes)]
    return "".join(parts)


def methods_paragraph(analysis: Analysis) -> str:
    """A paragraph for a paper's methods, which says only what this analysis did."""
    units, settings = analysis.calibration, analysis.settings
    opening = (
        f"Movies were analysed with napari-pystachio {__version__} "
        f"(method={settings.general.method}), an "
        "independent implementation of PySTACHIO (Shepherd et al. 2021)"
    )
    if analysis.get(BatchOverview):
        details = "Each movie's report gives the details of its own analysis."
        return " ".join([f"{opening}.", *study_methods(analysis), details])
    pixels = f"{units.pixel_size:.4g} µm pixels and " * analysis.has_positions
    sentences = [f"{opening}, with {pixels}{units.frame_time:.4g} s frames."]
    for channel in channels_shown(analysis):
        sentences += [f"Channel {channel}:"] if channel else []
        for section, result in sections_for(analysis.of(channel).values()):
            # No setting made a table that was imported or edited.
            if (keys := analysis.made_with.get((channel, result.STEP))) is not None:
                sentences += section.methods(result, settings.replace(**{"method": None, **keys}))
    return " ".join(sentences)
