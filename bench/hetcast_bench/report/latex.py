"""Format tables as LaTeX that a paper can include without any extra packages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest

from tabulate import LATEX_ESCAPE_RULES, tabulate

from hetcast_baselines.internal import COLUMN_WIDTH, PAGE_WIDTH
from hetcast_bench.report.formats import laid_out
from hetcast_bench.report.tables import Section
from hetcast_gym.support import FORMAT_VERSION, InputError, printable, quoted

_ESCAPES = LATEX_ESCAPE_RULES | {
    "~": r"$\sim$",
    "|": "$|$",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    # Without braces, LaTeX could read [, ] and * as arguments of a preceding line break, and could
    # join ` into a ligature.
    **{character: f"{{{character}}}" for character in "[]*`"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327\u030a", "`'^~\"vcr", strict=True))
FILE_HEADER = f"% HetCast, format_version {FORMAT_VERSION}"
_MARGIN = 3  # The least space on each side of a column, in points.
# A cell may break between the parts of a name, and at a space that does not follow ±.
_BREAKS = re.compile(r"(?<!±) +|(?<=[a-zA-Z][-:/_])(?=[a-zA-Z])")
# Characters of Times at 8 points, as in IEEEtran's tables, are at most this many points wide.
_WIDTHS = {
    " .,": 2.0,
    "-!():/Iijlftr": 2.7,
    "0123456789abcdeghknopqsuvxyz_?": 4.0,
    "±mwABCDEFGHJKLNOPQRSTUVXYZ": 6.7,
}
_WIDEST, _POINTS_PER_INCH = 7.6, 72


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


def column_table(section: Section, label: str, title: str | None = None) -> str:
    """Return a LaTeX table for one column of a paper. `title` is LaTeX, and replaces its own.

    If the table is too wide, headings and intervals take a second line. Failing that, it spans the
    page.
    """
    inline = [list(section.lines[0]), *(list(line.values()) for line in section.lines)]
    stacked = [list(zip_longest(*map(_BREAKS.split, cells), fillvalue="")) for cells in inline]
    rows = list(chain(*stacked))
    wide = _width(rows) > _POINTS_PER_INCH * COLUMN_WIDTH
    room = _POINTS_PER_INCH * (PAGE_WIDTH if wide else COLUMN_WIDTH)
    is_stacked = _width(inline) > room
    shown: Sequence[Sequence[str]] = rows if is_stacked else inline
    cells = [list(map(latex_text, each)) for each in shown]
    lines = tabulate(cells, (), "latex_raw", disable_numparse=True, stralign="right").splitlines()
    # The rule under the headings follows the lines that begin the tabular and draw the top rule.
    lines.insert(2 + (len(stacked[0]) if is_stacked else 1), r"\hline")
    body = "\n".join(lines)
    title = latex_text(section.title) if title is None else title.removesuffix(".")
    spare = room - _width(shown)
    margin = min(_MARGIN + int(max(spare, 0) / (2 * len(cells[0]))), 2 * _MARGIN)
    return _float(body, f"{title}. {latex_text(section.caption)}", label, wide, margin)


def label_of(text: str) -> str:
    return "tab:" + "-".join(re.findall("[a-z0-9]+", latex_text(text).lower()))


def _float(body: str, caption: str, label: str, wide: bool, margin: int = _MARGIN) -> str:
    if not (isinstance(label, str) and re.fullmatch(r"[\w:.+/ -]+", label, re.ASCII)):
        raise InputError(f"A label has only letters, digits and :.+/_-, unlike {quoted(label)}.")
    kind = "table*" if wide else "table"
    return (
        f"\\begin{{{kind}}}[htbp]\n\\caption{{{caption.strip()}}}\n\\label{{{label}}}\n"
        "\\smallskip\\centering\\footnotesize\\renewcommand{\\arraystretch}{1.2}"
        f"\\setlength{{\\tabcolsep}}{{{margin}pt}}\n{body}\n\\end{{{kind}}}"
    )


def _width(rows: Sequence[Sequence[str]]) -> float:
    """Estimate the width of a table with these rows of cells, in points."""

    def width(text: str) -> float:
        return sum(next((w for own, w in _WIDTHS.items() if c in own), _WIDEST) for c in text)

    return sum(2 * _MARGIN + max(map(width, column)) for column in zip(*rows, strict=True))


def latex_file(sections: Iterable[Section], wide: bool = False) -> str:
    """Return a leaderboard's tables as LaTeX. If `wide`, they span both columns of a page."""
    parts = [FILE_HEADER]
    for number, section in enumerate(sections, 1):
        # The suite's intervals would make its table wider than a page. Empty columns are left out.
        lines = [line | {"median 95%": "", "worst 95%": ""} for line in section.lines]
        body = laid_out(lines, "latex_raw", latex_text)
        caption = latex_text(f"{section.title}. {section.caption}")
        # LaTeX fails if too many floats are pending, so clear the page after every tenth table.
        ending = "\n\\clearpage" * (number % 10 == 0)
        parts.append(_float(body, caption, label_of(section.title), wide) + ending)
    return "\n\n".join(parts) + "\n"
