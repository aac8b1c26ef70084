"""Format tables as LaTeX that a paper can include without any extra packages."""

import unicodedata
from collections.abc import Iterable

from tabulate import LATEX_ESCAPE_RULES

from hetcast_bench.report.formats import laid_out
from hetcast_bench.report.tables import Section
from hetcast_gym.support import FORMAT_VERSION, printable

_ESCAPES = LATEX_ESCAPE_RULES | {
    "~": r"$\sim$",
    "|": "$|$",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    # Without braces, LaTeX could read [, ] and * as arguments of a preceding line break, and could
    # join ` into a ligature.
    **{character: f"{{{character}}}" for character in "[]*`"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327\u030a", "`'^~\"vcr", strict=True))


def latex_text(text: str) -> str:
    """Escape `text` for LaTeX. A character that standard fonts lack becomes its code point."""

    def escaped(character: str) -> str:
        if character in _ESCAPES or character.isascii():
            return _ESCAPES.get(character, character)
        letter, *marks = list(unicodedata.normalize("NFD", character))
        if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
        return f"(U+{ord(character):04X})"

    return "".join(map(escaped, printable(text))).replace("--", "-{}-").replace("--", "-{}-")


def latex_table(section: Section) -> str:
    # The suite's intervals would make its table wider than a page, and empty columns are left out.
    lines = [line | {"median 95%": "", "worst 95%": ""} for line in section.lines]
    caption = latex_text(f"{section.title}. {section.caption}")
    return (
        f"\\begin{{table}}[htbp]\n\\centering\\small\n\\caption{{{caption}}}\n"
        f"{laid_out(lines, 'latex_raw', latex_text)}\n\\end{{table}}"
    )


def latex_file(sections: Iterable[Section]) -> str:
    # LaTeX fails if too many floats are pending, so clear the page after every tenth table.
    tables = enumerate(map(latex_table, sections), 1)
    paged = (table + "\n\\clearpage" * (number % 10 == 0) for number, table in tables)
    return "\n\n".join([f"% HetCast, format_version {FORMAT_VERSION}", *paged]) + "\n"
