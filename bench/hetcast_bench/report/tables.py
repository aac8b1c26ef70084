"""A leaderboard as tables: the cells that every format shows, the terminal, and Markdown."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hetcast_bench.board.rows import Row
from hetcast_gym.support import printable

TEXT_COLUMNS = {"policy", "knows"}


def by_scenario(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {name: list(group) for name, group in groupby(rows, lambda row: row.scenario)}


def percent(share: float | None, digits: int = 2) -> str:
    return "" if share is None else f"{round(100 * share, digits) + 0.0:.{digits}f}%"


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.{4 if value < 100 else 2 if value < 10_000 else 0}f}"


def _spread(value: float | None) -> str:
    return "" if value is None else f"{value:,.{4 if value < 0.1 else 2 if value < 10 else 0}f}"


def cells(rows: Sequence[Row]) -> list[dict[str, str]]:
    """The text of each row, without the columns that are empty throughout."""
    table = [
        {
            "rank": str(row.rank or "failed"),
            "policy": printable(row.policy),
            "cost": number(row.average_cost),
            "±95%": "" if row.exact else _spread(row.half_width),
            "seed sd": _spread(row.seed_spread),
            "gap": percent(row.gap),
            "delay": "" if row.delay_cost is None else f"{row.delay_cost:,.2f}",
            "power": "" if row.power_cost is None else f"{row.power_cost:,.2f}",
            "drops": percent(row.drop_rate),
            "steps": f"{row.training_steps:,}" if row.training_steps else "",
            "µs": "" if row.decision_microseconds is None else f"{row.decision_microseconds:,.1f}",
            "knows": printable(row.knows or ""),
        }
        for row in rows
    ]
    used = [column for column in table[0] if any(line[column] for line in table)]
    return [{column: line[column] for column in used} for line in table]


def caption(rows: Sequence[Row]) -> str:
    best = rows[0]
    if best.reference is None:
        return "No optimum or bound could be computed; `hetcast bound` says why."
    simulated = any(row.exact is False for row in rows)
    scores = "Costs with ±95% are simulated." if simulated else "All costs are exact."
    return f"Gaps are to the {best.reference}, {number(best.reference_cost)}. {scores}"


def failures(rows: Sequence[Row]) -> list[str]:
    return [printable(f"{row.policy} failed: {row.error}") for row in rows if row.error]


def seed_lines(rows: Sequence[Row]) -> list[str]:
    return [
        f"{row.policy}: gap by seed {', '.join(percent(seed['gap'], 3) for seed in row.seeds)}; "
        f"longest training {max(seed['seconds'] for seed in row.seeds) / 60:.1f} min"
        for row in rows
        if row.seeds
    ]


def protocol_line(protocol: Mapping[str, Any]) -> str:
    return (
        "Protocol {version}, hetcast-gym {hetcast}: {runs} runs of {slots:,} slots after "
        "{burn_in:,} of burn-in, from seed {seed:,}; a replayed log is played once, whole. Rows "
        "that cannot be told apart share a rank. An agent's row is its median seed; µs is the "
        "time of a decision."
    ).format(**protocol)


def flat_row(row: Row) -> dict[str, Any]:
    scalars = {field.name: getattr(row, field.name) for field in fields(row) if field.repr}
    return scalars | {"seed_costs": " ".join(str(seed["average_cost"]) for seed in row.seeds)}


def print_tables(rows: Sequence[Row]) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    for name, group in by_scenario(rows).items():
        lines, notes = cells(group), failures(group)
        table, width = _terminal_table(console, lines)
        if console.is_terminal and width > console.width and "knows" in lines[0]:
            knows = [f"{line['policy']}: {text}" for line in lines if (text := line.pop("knows"))]
            notes.insert(0, f"What each knows. {'; '.join(knows)}.")
            table, width = _terminal_table(console, lines)
        console.print(Text(f"\n{printable(name)}.", "bold"), caption(group), soft_wrap=True)
        # At its natural width: a narrow terminal wraps lines, where rich would cut digits.
        Console(width=width).print(table)
        for note in notes:
            console.print(note, soft_wrap=True)


def _terminal_table(console: Console, lines: list[dict[str, str]]) -> tuple[Table, int]:
    table = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    for column in lines[0]:
        table.add_column(column, justify="left" if column in TEXT_COLUMNS else "right")
    for line in lines:
        table.add_row(*map(Text, line.values()))
    return table, console.measure(table, options=console.options.update(width=10_000)).maximum


def markdown_text(text: str) -> str:
    entities = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$@#]|:(?=//)|(?<=www)\.)", r"\\\1", entities)


def markdown_table(lines: Sequence[Mapping[str, str]], text_columns: Iterable[str]) -> str:
    rule = ["---" if column in text_columns else "--:" for column in lines[0]]
    body = [list(lines[0]), rule, *(map(markdown_text, line.values()) for line in lines)]
    return "\n".join(f"| {' | '.join(line)} |" for line in body)


def as_markdown(rows: Sequence[Row], protocol: Mapping[str, Any]) -> str:
    parts = ["# HetCast leaderboard", protocol_line(protocol)]
    for name, group in by_scenario(rows).items():
        parts += [f"## {markdown_text(printable(name))}", caption(group)]
        parts.append(markdown_table(cells(group), TEXT_COLUMNS))
        if notes := seed_lines(group) + failures(group):
            parts.append("\n".join(f"- {markdown_text(note)}" for note in notes))
    return "\n\n".join(parts) + "\n"
