"""Finding a log's delimiter, header and columns from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass

import polars as pl

from hetcast_bench.trace import fields, times
from hetcast_bench.trace.columns import ROLE_OF_NAME, find_roles, plain_name
from hetcast_bench.trace.options import LogFormat
from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

_SAMPLE = 2000
Table = list[list[str]]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: str | None
    first_line: int
    """Lines before this are titles and the header."""
    width: int
    time: list[int]
    """One column, or a date's and a clock's."""
    content: int
    user: int | None
    cell: int | None
    time_format: str
    epoch: bool
    names: list[str]
    numbered_contents: bool

    def describe(self) -> dict[str, str | None]:
        word = {mark: name for name, mark in fields.DELIMITERS.items()}
        roles = {"content": self.content, "user": self.user, "cell": self.cell}
        return {
            "delimiter": word.get(self.delimiter, self.delimiter),
            "time": "+".join(self.names[k] for k in self.time),
            "time_format": self.time_format,
            **{role: None if k is None else self.names[k] for role, k in roles.items()},
        }


def find_layout(lines: pl.DataFrame, given: LogFormat) -> Layout:
    lines = lines.filter(~lines["text"].str.contains(r'^[\s,;|"\x1a]*$')).head(_SAMPLE)
    if lines.is_empty():
        raise InputError("The log is empty.")
    # A header may itself be written as a comment.
    bare = lines["text"].str.replace(r"^\s*(?:#Fields:|#+|//) *", "")
    remarks = fields.is_remark(lines["text"]).to_list()
    delimiter = _delimiter(bare, remarks, given)
    table = _table(bare, delimiter)
    at, first = _header_and_first_row(table, remarks, delimiter, given)
    data = [
        row
        for row, remark in zip(table[first:], remarks[first:], strict=True)
        if len(row) > 1 and not remark
    ]
    if not data:
        raise InputError("The log holds no requests: no row has both a time and a content.")

    header = [] if at is None else table[at]
    if delimiter == fields.COMMON_LOG:
        header = fields.COMMON_LOG_NAMES
    if delimiter == " " and [plain_name(name) for name in header].count("date") == 1:
        header = _join_date_and_clock(header, data)
    lengths = Counter(map(len, data))
    width = len(header) or max(
        n for n, rows in lengths.items() if 4 * rows >= max(lengths.values())
    )
    names = [header[k] if header and header[k] else f"column {k + 1}" for k in range(width)]
    columns = [[row[k] if k < len(row) else "" for row in data] for k in range(width)]
    time, content, user, cell = find_roles(names, columns, given, bool(header))
    sample = pl.Series([" ".join(parts) for parts in zip(*(columns[k] for k in time), strict=True)])
    form, epoch = times.detect(sample, names[time[0]], given.time_format)
    first_line = lines["line"][first] if at is None else lines["line"][at] + 1
    text = None if at is None else lines["text"][at]
    numbered = 2 * sum(map(_is_number, columns[content])) >= len(data)
    roles = time, content, user, cell
    return Layout(delimiter, text, first_line, width, *roles, form, epoch, names, numbered)


def _table(texts: pl.Series, delimiter: str) -> Table:
    """Clean fields, without trailing empty ones."""
    rows = fields.split(texts, delimiter).to_list()
    cleaned = iter(fields.clean(pl.Series([f for row in rows for f in row or []], dtype=pl.String)))
    table = [[next(cleaned) for _ in row or []] for row in rows]
    for row in table:
        while row and not row[-1]:
            row.pop()
    return table


def _has_time(row: list[str]) -> bool:
    return len(row) > 1 and any(re.match(times.LOOKS_LIKE_A_TIME, field) for field in row)


def _delimiter(texts: pl.Series, remarks: list[bool], given: LogFormat) -> str:
    """The one that fits a header, or else leaves a time, or a number, in a field of its own."""
    allowed = fields.DELIMITERS | {fields.COMMON_LOG: fields.COMMON_LOG}
    if given.delimiter is not None:
        chosen = allowed.get(given.delimiter, given.delimiter.replace("\\t", "\t"))
        if chosen not in allowed.values():
            raise InputError(
                f"--delimiter: {quoted(chosen)} is unknown. {choices(chosen, allowed)}"
            )
        return chosen

    def merit(delimiter: str) -> list[bool]:
        table = _table(texts, delimiter)
        rows = [row for row, remark in zip(table, remarks, strict=True) if not remark]
        at = _header_row(table[:50], given)
        fitting = sum(at is not None and len(row) == len(table[at]) for row in rows)
        numbered = sum(len(row) > 1 and any(map(_is_number, row)) for row in rows)
        common = [
            3 * count >= len(rows) for count in (fitting, sum(map(_has_time, rows)), numbered)
        ]
        return [*common, at is not None]

    if 3 * fields.split(texts, fields.COMMON_LOG).count() >= max(remarks.count(False), 1):
        return fields.COMMON_LOG
    merits = {mark: merit(mark) for mark in fields.DELIMITERS.values()}
    best = max(merits, key=lambda mark: merits[mark])
    if not any(merits[best]):
        raise InputError(
            f"No delimiter cuts lines such as {quoted(texts[len(texts) // 2])} into a time and a "
            "content. Give --delimiter: comma, tab, semicolon, pipe, space or clf."
        )
    return best


def is_another_header(text: str, layout: Layout) -> bool:
    (row,) = _table(pl.Series([text]), layout.delimiter)
    same = list(map(plain_name, row)) == list(map(plain_name, layout.names))
    return not same and len(row) == layout.width and _header_row([row], LogFormat()) is not None


def _is_number(field: str) -> bool:
    return re.fullmatch(r"\d+([.,]\d+)?", field) is not None


def _header_row(table: Table, given: LogFormat) -> int | None:
    """The row that names the most roles, if any names two; the last such, as titles come first."""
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
    table: Table, remarks: list[bool], delimiter: str, given: LogFormat
) -> tuple[int | None, int]:
    """Above the first request, a line with one field is a title; between spaces, any line is."""
    rows = [k for k, row in enumerate(table) if len(row) > 1 and not remarks[k]]
    if delimiter == fields.COMMON_LOG:
        return None, min(rows, default=0)
    timed = [k for k in rows if _has_time(table[k])]
    header = _header_row(table[: min(timed, default=len(table))], given)
    requests = timed or [k for k in rows if any(map(_is_number, table[k]))]
    if header is None and requests:
        above = [k for k in rows if k < requests[0]]
        if above and _may_be_header(table[above[-1]], table[requests[0]]):
            header = above[-1]
    if header is not None:
        return header, header + 1
    return None, min(requests if delimiter == " " else rows, default=0)


def _join_date_and_clock(header: list[str], data: Table) -> list[str]:
    """Between spaces, a date and the clock after it are read as one field."""
    k = [plain_name(name) for name in header].index("date")
    joined = plain_name("".join(header[k : k + 2])) == "datetime" and " " in "".join(
        data[0][k : k + 1]
    )
    return header[:k] + header[k + 1 :] if joined else header
