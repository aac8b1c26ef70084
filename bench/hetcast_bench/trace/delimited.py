"""Reading text logs whose lines split into fields: finding the header, and checking each row."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from hetcast_bench.trace import line_forms, times
from hetcast_bench.trace.columns import NUMBER, ROLE_OF_NAME, plain_name
from hetcast_bench.trace.line_forms import COMMENT, MAYBE_COMMENT, W3C_FIELDS, LineForm
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import IGNORED, Table, first_problem
from hetcast_gym import InputError

# Every request has a time, so only a line in which no word starts with a digit may be a header.
_HAS_NUMBER = r"(?:^|[^A-Za-z0-9_])[0-9]"
_TIME = rf"{times.LOOKS_LIKE_A_TIME}|{NUMBER}|.*\d:\d\d"


@dataclass(frozen=True)
class _Layout:
    """The delimiter, column names and header of a text log, as inferred from its first lines."""

    form: str
    names: list[str]
    first_line: int
    """The number of the first line of data. Earlier lines are titles or the header."""
    has_header: bool
    joins_clock: bool
    """Whether a date and the time of day after it are one field, despite the space between them."""
    ends_in_text: bool
    """Whether free text follows the columns, so that rows may have any number of fields."""
    worded: set[int]
    """The positions of the columns that seldom hold a number."""


def delimited_table(
    first: pl.DataFrame,
    lines: Callable[[], Iterator[pl.DataFrame]],
    form: LineForm,
    given: LogFormat,
) -> Table:
    """Return a reader of a delimited log, with the header inferred from its `first` lines."""
    chosen = {name: role for role, name in given.columns().items() if name and not name.isdigit()}
    known = ROLE_OF_NAME | {plain_name(name): role for name, role in chosen.items()}
    layout = _layout(first, form, known)
    later_headers: dict[int, list[str]] = {}

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yield the log's rows in chunks, following any later header that reorders the columns."""
        names = layout.names
        for chunk in lines():
            texts, below = chunk["text"], chunk["line"] >= layout.first_line
            names_of = _headers(texts.filter(below), layout, known) if layout.has_header else {}
            is_header = texts.is_in(list(names_of))
            chunk, parts, start = chunk.with_columns(heading=is_header | ~below), [], 0
            for row in (is_header & below).arg_true():
                if names_of[texts[row]] != names:
                    parts.append(_rows(chunk[start:row], layout, names, positions))
                    start, names = row, names_of[texts[row]]
                    later_headers[chunk["line"][row]] = names
            yield pl.concat([*parts, _rows(chunk[start:], layout, names, positions)])

    has_names = layout.has_header or bool(form.columns)
    return Table(form.name, layout.names, chunks, has_names, later_headers)


def _fields(texts: pl.Series, form: str, joins_clock: bool) -> list[list[str]]:
    """Split possible header lines into fields, without comment marks or trailing empty fields."""
    bare = texts.str.replace(rf"{W3C_FIELDS}|^\s*(?:#+|//)[ \t]*", "")
    if joins_clock:
        bare = bare.str.replace(r"(?i)((?:^| )date) +time( |$)", "$1$2")
    # Even in a tab-separated W3C log, spaces separate the names.
    words = bare.str.extract_all(r"[^\s,;|]+")
    rows = words.zip_with(texts.str.contains(W3C_FIELDS), line_forms.split(bare, form)).to_list()
    rows = [[field.strip().strip('"').strip() for field in row or []] for row in rows]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return rows


def _roles(names: list[str], known: dict[str, str]) -> int:
    """Count how many of the time, content, user, cell and count columns `names` seems to name."""
    return len({known[name] for name in map(plain_name, names) if name in known})


def _headers(texts: pl.Series, layout: _Layout, known: dict[str, str]) -> dict[str, list[str]]:
    """Find header lines that recur among a log's data, and map each to its column names."""
    texts = texts.filter(texts.str.contains(W3C_FIELDS) | ~texts.str.contains(_HAS_NUMBER)).unique()
    if texts.is_empty():
        return {}
    headers = {}
    for text, row in zip(texts, _fields(texts, layout.form, layout.joins_clock), strict=True):
        is_alike = len(row) == len(layout.names) and _roles(row, known) >= 2
        is_certain = _labels(row) == layout.names or re.match(W3C_FIELDS, text)
        if is_certain or (is_alike and not re.match(MAYBE_COMMENT, text)):
            headers[text] = _labels(row)
    return headers


def _labels(names: list[str]) -> list[str]:
    return [name or f"column {k + 1}" for k, name in enumerate(names)]


def _layout(first: pl.DataFrame, form: LineForm, known: dict[str, str]) -> _Layout:
    """Find a log's header and its first row of data."""
    texts, is_spaced = first["text"], form.name == "space"
    joins_clock = is_spaced and bool(texts.str.contains(line_forms.DATE_AND_CLOCK).any())
    fields = _fields(texts, form.name, joins_clock)
    rows = {k: fields[k] for k in (~texts.str.contains(COMMENT)).arg_true() if len(fields[k]) > 1}
    if not rows:
        raise InputError(
            "The log holds no requests: no row has both a time and a content. Check --delimiter."
        )
    lengths = Counter(map(len, rows.values()))
    usual = [length for length, count in lengths.items() if 4 * count >= max(lengths.values())]
    header = None if form.columns else _header(fields, rows, min(usual), known, is_spaced)
    has_header = header is not None
    if header is not None:
        names, first_line = fields[header], first["line"][header] + 1
    else:
        # Any title has several fields if the delimiter is a space.
        start = min((k for k in rows if not is_spaced or _has(_TIME, rows[k])), default=0)
        names = [*form.columns, *[""] * (max(usual) - len(form.columns))]
        first_line = first["line"][start]
    numbers = Counter(
        k for row in rows.values() for k, it in enumerate(row) if re.match(NUMBER, it)
    )
    worded = {k for k in range(len(names)) if 2 * numbers[k] < len(rows)}
    ends_in_text = is_spaced and not has_header and max(lengths.values()) < 0.9 * len(rows)
    names = _labels(names)
    return _Layout(form.name, names, first_line, has_header, joins_clock, ends_in_text, worded)


def _has(pattern: str, row: list[str]) -> bool:
    return any(re.match(pattern, field) for field in row)


def _header(
    fields: list[list[str]],
    rows: dict[int, list[str]],
    width: int,
    known: dict[str, str],
    is_spaced: bool,
) -> int | None:
    """Return the index of the header among the split lines `fields`, or None.

    The header is the last of the lines above the data that name the most of the time, content,
    user, cell and count columns, and at least two. Failing that, it is the line just above the
    data, if that has a word for every column. `rows` holds the lines that are not comments. One
    with fewer fields than `width` may be a dated title.
    """
    roles, header = 0, 0
    for k, names in enumerate(fields):
        is_dated = len(names) >= width and _has(times.LOOKS_LIKE_A_TIME, names)
        if k in rows and (is_dated or (roles >= 2 and _has(_TIME, names))):
            break
        roles, header = max((roles, header), (_roles(names, known), k))
    if roles >= 2:
        return header
    for above, below in pairwise(rows):
        if len(rows[above]) >= width and _has(_TIME, rows[above]):
            break
        if len(rows[above]) >= len(rows[below]) >= width and _has(_TIME, rows[below]):
            # Spaces cannot set off an empty field, so a header is as wide as its rows.
            is_wider = is_spaced and len(rows[above]) > len(rows[below])
            return None if is_wider or _has(r"[\d/]", rows[above]) else above
    return None


def _rows(
    lines: pl.DataFrame, layout: _Layout, names: list[str], positions: Sequence[int]
) -> pl.DataFrame:
    """Split log lines into fields, keep the columns at `positions`, and flag malformed rows."""
    texts, width = lines["text"], len(names)
    rows = line_forms.split(texts, layout.form)
    place_of = {plain_name(name): k for k, name in enumerate(names)}
    columns = {}
    for k in positions:
        # A column that a later header lacks is read from past the row's end, and so is null.
        place = k if names == layout.names else place_of.get(plain_name(layout.names[k]), width)
        columns[str(k)] = line_forms.unquoted(rows.list.get(place, null_on_oob=True))
    surplus, short = rows.list.len() > width, rows.list.len() < width
    if layout.ends_in_text:
        surplus, short = surplus & False, rows.list.len() <= max(positions)
    if surplus.any():
        surplus = rows.list.slice(width).list.join("").str.strip_chars(' \t"') != ""
    # A short row is malformed if the missing field was not the last, since later fields then land
    # in the wrong columns. That is assumed if the delimiter is a space. With other delimiters, the
    # sign is a number, such as a size, in a column that normally holds words.
    if layout.form != "space" and short.any():
        moved = [columns[str(k)].str.contains(r"^\d+$") for k in layout.worded & set(positions)]
        short &= pl.select(pl.any_horizontal(False, *moved)).to_series()
    problems = {
        IGNORED: texts.str.contains(COMMENT) | lines["heading"],
        "not in Common Log Format" if layout.form == "clf" else "a stray quote": rows.is_null(),
        f"more than {width} fields (quote ids that hold the delimiter)": surplus,
        f"fewer than {width} fields": short,
    }
    return lines.with_columns(**columns, problem=first_problem(problems))
