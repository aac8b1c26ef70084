"""Reading text logs with one row per line: CSV and similar, Common Log Format, W3C and Squid."""

import re
from collections.abc import Callable, Iterator, Mapping

import polars as pl

from hetcast_bench.trace import fields
from hetcast_bench.trace.columns import ROLE_OF_NAME, plain_name
from hetcast_bench.trace.layout import Layout, find_layout, is_another_header, is_number, w3c_names
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import Table
from hetcast_gym import InputError
from hetcast_gym.support import quoted

Lines = Callable[[], Iterator[pl.DataFrame]]
_SQUID = r"\d+\.\d+ -?\d+ \S+ [A-Z_]+/\d{3} "
_SQUID_COLUMNS = {"time": "1", "user": "3", "content": "7"}


def delimited_table(first: pl.DataFrame, lines: Lines, given: LogFormat) -> Table:
    """Return a `Table` for a delimited text log, detecting its layout from the lines `first`."""
    layout = find_layout(first, given)
    width, data = len(layout.names), layout.data
    sample = [[row[k] if k < len(row) else "" for row in data] for k in range(width)]
    word = {mark: name for name, mark in fields.DELIMITERS.items()}
    squid = width >= 7 and 2 * sum(bool(re.match(_SQUID, " ".join(row))) for row in data) > len(
        data
    )

    warnings: list[str] = []

    def chunks(wanted: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        contents = sample[wanted["content"]] if "content" in wanted else []
        numbered = 2 * sum(map(is_number, contents)) >= len(contents)
        for part, names in _parts(lines(), layout):
            if "content" in wanted and not warnings:
                warnings.extend(_unread(names, layout, wanted))
            positions = _positions(part, names, layout, wanted)
            yield _rows(part, layout, len(names), positions, numbered)

    return Table(
        word.get(layout.delimiter, layout.delimiter),
        layout.names,
        sample,
        chunks,
        layout.has_header,
        _SQUID_COLUMNS if squid and not layout.has_header else {},
        lambda text: layout.header is not None and is_another_header(text, layout),
        warnings,
    )


def _unread(names: list[str], layout: Layout, wanted: Mapping[str, int]) -> list[str]:
    """Return warnings about user or cell columns that only a later `#Fields` line declares.

    Columns are chosen from the first `#Fields` line of a W3C log, so later additions are not read.
    """
    roles = {name: ROLE_OF_NAME.get(plain_name(name)) for name in names if name not in layout.names}
    return [
        f"A later #Fields line adds the {role}, {quoted(name)}, which is not read. To use it, "
        "remove the lines before that one."
        for name, role in roles.items()
        if role in ("user", "cell") and role not in wanted
    ]


def _parts(
    chunks: Iterator[pl.DataFrame], layout: Layout
) -> Iterator[tuple[pl.DataFrame, list[str]]]:
    """Yield chunks of lines with their column names, split wherever `#Fields` changes the names."""
    names = layout.names
    is_w3c = re.match(fields.FIELDS, layout.header or "")
    for lines in chunks:
        start, later_on = 0, lines["line"] >= layout.first_line
        for row in (
            (lines["text"].str.contains(fields.FIELDS) & later_on).arg_true() if is_w3c else ()
        ):
            text = lines["text"][row]
            later = layout.names if text == layout.header else w3c_names(text, layout)
            if later != names:
                yield lines[start:row], names
                start, names = row, later
        yield lines[start:], names


def _positions(
    part: pl.DataFrame, names: list[str], layout: Layout, wanted: Mapping[str, int]
) -> Mapping[str, int]:
    """Return the positions of the wanted columns in a part of the log that has columns `names`.

    If the part has no user or cell column, that position is past the last column and reads as null.
    """
    if names == layout.names:
        return wanted
    positions = {}
    for role, k in wanted.items():
        name = layout.names[k]
        if name not in names and role.partition("+")[0] not in ("user", "cell"):
            raise InputError(
                f"The #Fields at or before line {part['line'].min()!s} lack {quoted(name)}, which "
                f"held the {role}."
            )
        positions[role] = names.index(name) if name in names else len(names)
    return positions


def _rows(
    lines: pl.DataFrame, layout: Layout, width: int, positions: Mapping[str, int], numbered: bool
) -> pl.DataFrame:
    """Split lines into the wanted columns, and mark the malformed lines and the comments.

    `numbered` says whether the log's content ids are mostly numbers.
    """
    texts = lines["text"]
    rows = fields.split(texts, layout.delimiter)
    columns = {role: fields.column(rows, k) for role, k in positions.items()}
    surplus = rows.list.len() > width
    if surplus.any():
        surplus = rows.list.slice(width).list.join("").str.strip_chars(' \t"') != ""
    # A short row is malformed if the missing field was not the last, since later fields then land
    # in the wrong columns. That is assumed if the delimiter is a space. With other delimiters, the
    # sign is a number, such as a size, in a content column that normally holds names.
    short = rows.list.len() < width
    if layout.delimiter != " ":
        short &= not numbered and columns["content"].str.contains(r"^\d+$")
    elif not layout.has_header and layout.is_ragged:
        # Free text follows the chosen columns, so a row needs only those.
        short, surplus = rows.list.len() <= max(positions.values()), surplus & False
    common = layout.delimiter == fields.COMMON_LOG
    problem = pl.coalesce(
        pl.when(condition).then(pl.lit(text))
        for condition, text in [
            (rows.is_null(), "not in Common Log Format" if common else "a stray quote"),
            (surplus, f"more than {width} fields (quote ids that hold the delimiter)"),
            (short, f"fewer than {width} fields"),
        ]
    )
    heading = (lines["line"] < layout.first_line) | texts.eq_missing(layout.header)
    return lines.with_columns(
        **columns,
        problem=problem,
        ignored=fields.is_comment(texts) | heading,
        maybe_comment=fields.may_be_comment(texts),
    )
