"""Print results in the terminal."""

import sys

from tabulate import Line, simple_separated_format

from hetcast_bench.report.formats import laid_out
from hetcast_bench.report.tables import Section
from hetcast_gym.support import printable

# One space between columns lets a board's table fit in 80 characters.
_NARROW = simple_separated_format(" ")._replace(linebelowheader=Line("", "-", " ", ""))


def print_lines(*lines: str) -> None:
    """Print lines that may hold a user's text, escaping whatever the terminal cannot show."""
    print("\n".join(map(_shown, lines)))


def print_section(section: Section) -> None:
    table = laid_out(section.lines, _NARROW, _shown).splitlines()
    print_lines("", section.title, *table, section.caption, *section.notes)


def _shown(text: str) -> str:
    """Replace characters that stdout cannot encode, before layout so that columns stay aligned."""
    encoding = sys.stdout.encoding or "utf-8"
    text = text if "±".encode(encoding, "ignore") else text.replace("±", "+/-")
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)
