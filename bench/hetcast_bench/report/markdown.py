"""Format a leaderboard as Markdown."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hetcast_bench.board.results.ladder import LadderRow
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.report import tables
from hetcast_bench.report.ladder import ladder_sections


def markdown_text(text: str) -> str:
    entities = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$@#]|:(?=//)|(?<=www)\.)", r"\\\1", entities)


def markdown_table(lines: Sequence[Mapping[str, str]], text_columns: Iterable[str]) -> str:
    rule = ["---" if column in text_columns else "--:" for column in lines[0]]
    body = [list(lines[0]), rule, *(map(markdown_text, line.values()) for line in lines)]
    return "\n".join(f"| {' | '.join(line)} |" for line in body)


def board_sections(
    rows: Sequence[Row],
    suite: Sequence[SuiteRow],
    protocol: Mapping[str, Any],
    ladder: Sequence[LadderRow] = (),
) -> list[tables.Section]:
    sections = [tables.suite_section(suite, protocol, rows)] if suite else []
    sections += ladder_sections(ladder, rows, protocol) if ladder else []
    sections += map(tables.scenario_section, tables.by_scenario(rows).values())
    return sections


def as_markdown(
    rows: Sequence[Row],
    suite: Sequence[SuiteRow],
    protocol: Mapping[str, Any],
    ladder: Sequence[LadderRow] = (),
) -> str:
    parts = ["# HetCast leaderboard", tables.protocol_line(protocol)]
    for section in board_sections(rows, suite, protocol, ladder):
        parts += [f"## {markdown_text(section.title)}", section.caption]
        parts.append(markdown_table(section.lines, tables.TEXT_COLUMNS))
        if section.notes:
            parts.append("\n".join(f"- {markdown_text(note)}" for note in section.notes))
    return "\n\n".join(parts) + "\n"
