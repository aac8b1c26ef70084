"""Print a leaderboard's tables in the terminal."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hetcast_bench.board.results import told
from hetcast_bench.board.results.ladder import LadderRow
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.report import tables
from hetcast_bench.report.ladder import ladder_sections
from hetcast_gym import SUITE

_HEADINGS = {
    told.NOTHING: "[told nothing]",
    told.COSTS: "[told costs]",
    told.DISTRIBUTION: "[told arrivals]",
    told.UNKNOWN: "[not declared]",
}


def print_tables(
    rows: Sequence[Row],
    suite: Sequence[SuiteRow],
    protocol: Mapping[str, Any],
    ladder: Sequence[LadderRow] = (),
) -> None:
    """Print a leaderboard. For the suite or a ladder, print the summary and not every network."""
    console = Console(highlight=False, markup=False, emoji=False)
    for name, group in tables.by_scenario(rows).items():
        if not (ladder or (suite and name in SUITE)):
            _print(console, tables.scenario_section(group, seeds=False))
    if suite:
        _print(console, tables.suite_section(suite, protocol, rows))
    for section in ladder_sections(ladder, rows, protocol) if ladder else ():
        _print(console, section)
    if protocol.get("track") == "learning" and not ladder:
        console.print(_shown(tables.protocol_line(protocol)), soft_wrap=True)


def print_section(section: tables.Section) -> None:
    _print(Console(highlight=False, markup=False, emoji=False), section)


def _shown(text: str) -> str:
    """Replace characters that stdout cannot encode, before layout so that columns stay aligned."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, plain in [("µ", "u"), ("±", "+/-"), ("†", "!")]:
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _print(console: Console, section: tables.Section) -> None:
    lines = [{_shown(key): _shown(text) for key, text in line.items()} for line in section.lines]
    notes = list(section.notes)
    # To save width, what the policies were told in advance heads their rows, and is not a column.
    groups = [line.pop("told", "") for line in lines]
    table, width = _table(console, lines, groups)
    if console.is_terminal and width > console.width and "knows" in lines[0]:
        knows = [f"{line['policy']}: {text}" for line in lines if (text := line.pop("knows"))]
        notes.insert(0, f"What each policy knows in advance. {'; '.join(knows)}.")
        table, width = _table(console, lines, groups)
    console.print(
        Text(f"\n{_shown(section.title)}.", "bold"), _shown(section.caption), soft_wrap=True
    )
    # Print at full width. A narrow terminal then wraps the lines, whereas rich would cut off
    # digits.
    Console(width=width).print(table)
    for note in notes:
        console.print(_shown(note), soft_wrap=True)


def _table(console: Console, lines: list[dict[str, str]], groups: list[str]) -> tuple[Table, int]:
    table = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    for column in lines[0]:
        table.add_column(column, justify="left" if column in tables.TEXT_COLUMNS else "right")
    for line, group, before in zip(lines, groups, ["", *groups], strict=False):
        if group != before and group:
            heading = Text(_HEADINGS.get(group, group), "italic")
            table.add_row(*(heading if column == "policy" else "" for column in line))
        table.add_row(*map(Text, line.values()))
    return table, console.measure(table, options=console.options.update(width=10_000)).maximum
