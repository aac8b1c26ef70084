"""Format a leaderboard as Markdown."""

import re
from collections.abc import Iterable, Mapping, Sequence

from hetcast_bench.report.formats import TEXT_COLUMNS
from hetcast_bench.report.tables import Section


def markdown_text(text: str) -> str:
    entities = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$@#]|:(?=//)|(?<=www)\.)", r"\\\1", entities)


def markdown_table(
    lines: Sequence[Mapping[str, str]], text_columns: Iterable[str] = TEXT_COLUMNS
) -> str:
    rule = ["---" if column in text_columns else "--:" for column in lines[0]]
    body = [list(lines[0]), rule, *(map(markdown_text, line.values()) for line in lines)]
    return "\n".join(f"| {' | '.join(line)} |" for line in body)


def as_markdown(sections: Iterable[Section], method: str) -> str:
    parts = ["# HetCast leaderboard"]
    for section in sections:
        parts += [f"## {markdown_text(section.title)}", markdown_table(section.lines)]
        parts.append(markdown_text(section.caption))
        parts.append("\n".join(f"- {markdown_text(note)}" for note in section.notes))
        parts.append(markdown_table(section.details) if section.details else "")
    return "\n\n".join(filter(None, [*parts, "## Method", method])) + "\n"
