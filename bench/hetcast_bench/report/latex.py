"""Format tables as LaTeX that a paper can include without any extra packages."""

import itertools
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence

from hetcast_bench.report import tables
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
    "†": r"\dag{}",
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


def latex_table(
    lines: Sequence[Mapping[str, str]],
    text_columns: Collection[str],
    caption: str,
    group_column: str | None = None,
) -> str:
    def row(cells: Iterable[str]) -> str:
        return " & ".join(map(latex_text, cells)) + r" \\"

    # Show `group_column` as heading rows, since one more column would make the table too wide.
    columns = [column for column in lines[0] if column != group_column]
    alignment = "".join("l" if column in text_columns else "r" for column in columns)
    body = [r"\hline", row(columns), r"\hline"]
    for group, members in itertools.groupby(lines, lambda line: line.get(group_column or "")):
        if group_column and group:
            heading = latex_text(f"{group_column}: {group}")
            body.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{\emph{{{heading}}}}} \\")
        body += [row(line[column] for column in columns) for line in members]
    body.append(r"\hline")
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


def latex_file(parts: Sequence[str]) -> str:
    # LaTeX fails if too many floats are pending, so clear the page after every tenth table.
    paged = (part + "\n\\clearpage" * (number % 10 == 0) for number, part in enumerate(parts, 1))
    return "\n\n".join([f"% HetCast, format_version {FORMAT_VERSION}", *paged]) + "\n"


def board_as_latex(sections: Iterable[tables.Section]) -> str:
    """Return a leaderboard's tables as LaTeX, leaving out minor columns to fit a page."""
    left_out = {"knows", "µs", "tiers", "steps", "streams", "untrained", "median 95%", "worst 95%"}
    return latex_file(
        [
            latex_table(
                [{key: line[key] for key in line if key not in left_out} for line in section.lines],
                tables.TEXT_COLUMNS,
                f"{section.title}. {section.caption}" + _drop_legend(section),
                group_column="told",
            )
            for section in sections
        ]
    )


def _drop_legend(section: tables.Section) -> str:
    marked = any(line.get("drops", "").endswith("!") for line in section.lines)
    return " A row with ! drops over 1% of the requests, so its cost is too low to rank." * marked
