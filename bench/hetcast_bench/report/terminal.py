"""Print a table in the terminal."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hetcast_bench.report.formats import TEXT_COLUMNS
from hetcast_bench.report.tables import Section


def print_section(section: Section) -> None:
    table = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    for column in section.lines[0]:
        table.add_column(
            Text(_shown(column)), justify="left" if column in TEXT_COLUMNS else "right"
        )
    for line in section.lines:
        table.add_row(*(Text(_shown(text)) for text in line.values()))
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    console.print(Text(f"\n{_shown(section.title)}", "bold"))
    # Print at full width. A narrow terminal then wraps the lines, whereas rich would cut off
    # digits.
    width = console.measure(table, options=console.options.update(width=10_000)).maximum
    Console(width=width).print(table)
    for text in [section.caption, *section.notes]:
        console.print(_shown(text))


def _shown(text: str) -> str:
    """Replace characters that stdout cannot encode, before layout so that columns stay aligned."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = text if "±".encode(encoding, "ignore") else text.replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)
