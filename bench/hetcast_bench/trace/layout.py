"""Detecting a text log's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import polars as pl

from hetcast_bench.trace import fields, times
from hetcast_bench.trace.columns import ROLE_OF_NAME, plain_name
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import SAMPLE_ROWS
from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

_SNIFFED_ROWS, _DOUBLE_COLON = 200, "\x1f"
_NUMBER_OR_CLOCK = r"^\d+([.,]\d+)?$|\d\d:\d\d:\d\d"
_MARKS = ["\t", ";", "|", _DOUBLE_COLON, ","]
"""The delimiters other than spaces. If several fit, the earlier is less likely to be data."""
Rows = list[list[str]]


@dataclass(frozen=True)
class Layout:
    """The delimiter, header and column names of a text log."""

    delimiter: str
    header: str | None
    first_line: int
    """The number of the first line of data. Earlier lines are titles or the header."""
    names: list[str]
    has_header: bool
    data: Rows
    """The first rows of data, each split into fields."""

    @property
    def is_ragged(self) -> bool:
        """Whether over a tenth of the rows differ from the usual number of fields."""
        return max(Counter(map(len, self.data)).values()) < 0.9 * len(self.data)


def find_layout(lines: pl.DataFrame, given: LogFormat) -> Layout:
    """Detect a text log's layout from its first lines, using any options that the user gave."""
    blank = lines["text"].str.contains(rf'^(?:[\s,;|"\x1a]*$|{fields.DIRECTIVE})')
    lines = _under_first_fields(lines.filter(~blank).head(SAMPLE_ROWS))
    if lines.is_empty():
        raise InputError("The log is empty.")
    texts = lines["text"]
    # Even in a tab-separated W3C log, the #Fields line separates its names with spaces.
    if texts.tail(10).str.contains("\t", literal=True).all():
        tabbed = texts.str.replace(fields.FIELDS, "").str.strip_chars().str.replace_all(" ", "\t")
        texts = tabbed.zip_with(texts.str.contains(rf"{fields.FIELDS}[^\t]*$"), texts)
    # Strip comment markers, because the header may be written as a comment.
    bare = texts.str.replace(rf"{fields.FIELDS}|^\s*(?:#+|//) *", "")
    comments = fields.is_comment(texts).to_list()
    delimiter = _delimiter(bare, comments, given)
    table = _table(bare, delimiter)
    at, first = _header_and_first_row(table, comments, delimiter, given)
    data = [
        row
        for row, comment in zip(table[first:], comments[first:], strict=True)
        if len(row) > 1 and not comment
    ]
    if not data:
        raise InputError(
            "The log holds no requests: no row has both a time and a content. If its delimiter is "
            "unusual, give --delimiter: comma, tab, semicolon, pipe, space, :: or clf."
        )

    header = [] if at is None else table[at]
    if header[:1] == [""] and texts[at or 0].startswith("#") and len(header) > max(map(len, data)):
        header = header[1:]  # The header's comment marker was a separate field, so drop it.
    if delimiter == fields.COMMON_LOG:
        header = fields.COMMON_LOG_NAMES
    if delimiter == " ":
        header = _join_date_and_clock(header, data)
    lengths = Counter(map(len, data))
    width = len(header) or max(
        n for n, rows in lengths.items() if 4 * rows >= max(lengths.values())
    )
    names = [header[k] if header and header[k] else f"column {k + 1}" for k in range(width)]
    first_line = lines["line"][first] if at is None else lines["line"][at] + 1
    text = None if at is None else lines["text"][at]
    return Layout(delimiter, text, first_line, names, bool(header), data)


def _under_first_fields(lines: pl.DataFrame) -> pl.DataFrame:
    """Return the first non-empty section of a W3C log that has several `#Fields` lines.

    Each such line starts a section, which may have different columns. Other logs are unchanged.
    """
    directives = lines["text"].str.contains(fields.FIELDS)
    if directives.sum() < 2:
        return lines
    parts = lines.with_columns(part=directives.cum_sum()).partition_by("part", include_key=False)
    return next((part for part in parts if len(part) > 1), lines)


def w3c_names(directive: str, layout: Layout) -> list[str]:
    """Return the column names that a `#Fields` line in the middle of a W3C log declares."""
    text = re.sub(fields.FIELDS, "", directive).strip()
    names = re.split(rf"\s*{re.escape(layout.delimiter)}\s*|\s+", text)
    if layout.delimiter == " " and "date" not in layout.names:
        return _join_date_and_clock(names, None)
    return names


def _table(texts: pl.Series, delimiter: str) -> Rows:
    """Split each line into trimmed and unquoted fields, and drop empty fields at the end."""
    rows = fields.split(texts, delimiter).to_list()
    cleaned = iter(fields.clean(pl.Series([f for row in rows for f in row or []], dtype=pl.String)))
    table = [[next(cleaned) for _ in row or []] for row in rows]
    for row in table:
        while row and not row[-1]:
            row.pop()
    return table


def _has_time(row: list[str]) -> bool:
    return len(row) > 1 and any(re.match(times.LOOKS_LIKE_A_TIME, field) for field in row)


def _delimiter(texts: pl.Series, comments: list[bool], given: LogFormat) -> str:
    """Return the delimiter that the user gave, or else the one that best splits the last lines."""
    allowed = fields.DELIMITERS | {fields.COMMON_LOG: fields.COMMON_LOG}
    if given.delimiter is not None:
        chosen = allowed.get(given.delimiter, given.delimiter.replace("\\t", "\t"))
        if chosen not in allowed.values():
            raise InputError(
                f"--delimiter: {quoted(chosen)} is unknown. {choices(chosen, allowed)}"
            )
        return chosen

    if 3 * fields.split(texts, fields.COMMON_LOG).count() >= max(comments.count(False), 1):
        return fields.COMMON_LOG
    rows = texts.filter(~pl.Series(comments) & texts.str.contains(r"\d")).tail(_SNIFFED_ROWS)
    # The detector knows only single characters as delimiters. The comma that Python's logging
    # module writes before the milliseconds is no delimiter.
    rows = rows.str.replace_all("::", _DOUBLE_COLON)
    rows = rows.str.replace(r"(\d\d:\d\d:\d\d),(\d{3}[\] |])", "$1.$2")
    sniffer = csv.Sniffer()
    sniffer.preferred = _MARKS
    try:
        found = sniffer.sniff("\n".join(rows.str.replace_all(fields.QUOTED, "x")), "".join(_MARKS))
    except csv.Error:  # Only columns that are aligned with spaces vary in number from line to line.
        return " "
    return found.delimiter.replace(_DOUBLE_COLON, "::")


def is_another_header(text: str, layout: Layout) -> bool:
    """Return whether a line is a header whose column names differ from the first header's."""
    (row,) = _table(pl.Series([text]), layout.delimiter)
    same = list(map(plain_name, row)) == list(map(plain_name, layout.names))
    return (
        not same and len(row) == len(layout.names) and _header_row([row], LogFormat()) is not None
    )


def is_number(field: str) -> bool:
    return re.fullmatch(r"\d+([.,]\d+)?", field) is not None


def _header_row(table: Rows, given: LogFormat) -> int | None:
    """Return the index of the row that looks most like a header, or None if no row does.

    A header must have known column names for at least two roles, such as time and content. Ties go
    to the last row, because titles come before the header.
    """
    known = ROLE_OF_NAME | {
        plain_name(name): role
        for role, name in given.columns().items()
        if name and not name.isdigit()
    }
    scores = [
        (len({known[n] for n in map(plain_name, row) if n in known}), k)
        for k, row in enumerate(table)
    ]
    roles, row = max(scores, default=(0, 0))
    return row if roles >= 2 else None


def _may_be_header(row: list[str], below: list[str]) -> bool:
    return len(row) >= len(below) and not any(f[:1].isdigit() or f[:1] == "/" for f in row)


def _header_and_first_row(
    table: Rows, comments: list[bool], delimiter: str, given: LogFormat
) -> tuple[int | None, int]:
    """Return the index of the header row, or None, and the index of the first row of data.

    Before the first request, a line with only one field is taken for a title. If the delimiter is a
    space, every line there is taken for a title, except the header.
    """
    rows = [k for k, row in enumerate(table) if len(row) > 1 and not comments[k]]
    if delimiter == fields.COMMON_LOG:
        return None, min(rows, default=0)
    timed = [k for k in rows if _has_time(table[k])]
    header = _header_row(table[: min(timed, default=len(table))], given)
    requests = timed or [k for k in rows if any(re.search(_NUMBER_OR_CLOCK, f) for f in table[k])]
    if header is None and requests:
        above = [k for k in rows if k < requests[0]]
        if above and _may_be_header(table[above[-1]], table[requests[0]]):
            header = above[-1]
    if header is not None:
        return header, header + 1
    return None, min(requests if delimiter == " " else rows, default=0)


def _join_date_and_clock(header: list[str], data: Rows | None) -> list[str]:
    """Merge adjacent `date` and `time` names in the header of a space-separated log.

    This matches the rows, in which a date and the time of day after it are read as one field.
    """
    plain = [plain_name(name) for name in header]
    if plain.count("date") != 1:
        return header
    k = plain.index("date")
    spaced = data is None or " " in "".join(data[0][k : k + 1])
    return header[:k] + header[k + 1 :] if plain[k + 1 : k + 2] == ["time"] and spaced else header
