"""Format a leaderboard as Markdown."""

import html
import re
from collections.abc import Container, Iterable

from hetcast_bench.report.formats import TEXT_COLUMNS, Lines, laid_out
from hetcast_bench.report.tables import DETAILS_CAPTION, Section
from hetcast_gym.support import printable


def markdown_text(text: str) -> str:
    entities = html.escape(printable(text), quote=False)
    return re.sub(r"([\\`*_\[\]|~$@#]|:(?=//)|(?<=www)\.)", r"\\\1", entities)


def markdown_table(lines: Lines, text_columns: Container[str] = TEXT_COLUMNS) -> str:
    # Markdown needs no padding, and one long name would widen every line.
    return re.sub(" +", " ", laid_out(lines, "pipe", markdown_text, text_columns))


def as_markdown(sections: Iterable[Section], method: str) -> str:
    parts = ["# HetCast leaderboard"]
    for section in sections:
        parts += [f"## {markdown_text(section.title)}", markdown_table(section.lines)]
        parts.append(markdown_text(section.caption))
        parts.append("\n".join(f"- {markdown_text(note)}" for note in section.notes))
        parts += [markdown_table(section.details), DETAILS_CAPTION] if section.details else []
    return "\n\n".join(filter(None, [*parts, "## Method", method])) + "\n"
