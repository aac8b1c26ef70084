"""Format tables as LaTeX that a paper can include without any extra packages."""

import unicodedata
from collections.abc import Iterable

from hetcast_bench.report.formats import TEXT_COLUMNS
from hetcast_bench.report.tables import Section
from hetcast_gym.support import FORMAT_VERSION, printable

_ESCAPES = {character: f"\\{character}" for character in "#$%&_"} | {
    "\\": r"\textbackslash{}",
    "{": r"$\{$",
    "}": r"$\}$",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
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
    def row(cells: Iterable[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    # The suite's intervals would make its table wider than a page.
    columns = [column for column in section.lines[0] if column not in ("median 95%", "worst 95%")]
    alignment = "".join("l" if column in TEXT_COLUMNS else "r" for column in columns)
    lines = [row(line[column] for column in columns) for line in section.lines]
    body = [r"\hline", row(columns), r"\hline", *lines, r"\hline"]
    caption = f"{section.title}. {section.caption}"
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering\small",
            f"\\caption{{{latex_text(caption)}}}",
            f"\\begin{{tabular}}{{{alignment}}}",
            *body,
            r"\end{tabular}",
            r"\end{table}",
        ]
    )


def latex_file(sections: Iterable[Section]) -> str:
    # LaTeX fails if too many floats are pending, so clear the page after every tenth table.
    tables = enumerate(map(latex_table, sections), 1)
    paged = (table + "\n\\clearpage" * (number % 10 == 0) for number, table in tables)
    return "\n\n".join([f"% HetCast, format_version {FORMAT_VERSION}", *paged]) + "\n"
