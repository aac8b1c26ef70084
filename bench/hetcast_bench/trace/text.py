"""Decoding a text log into lines, and reading those that hold JSON."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from pydantic_core import from_json

from hetcast_bench.trace.delimited import delimited_table
from hetcast_bench.trace.line_forms import COMMENT, form_of
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import IGNORED, SAMPLE_ROWS, Table, first_problem
from hetcast_gym import InputError
from hetcast_gym.support import encoding_of, quoted

_CHUNK = 4_000_000  # Text is read this many characters at a time.
_MOST_KEYS = 1000  # At most this many distinct JSON keys become columns.
# Without these characters at its ends, each line of a JSON array is an object.
_AROUND_JSON = " \t[],\x1e"


def text_table(path: Path, given: LogFormat) -> Table:
    with path.open("rb") as file:
        head = bytearray(file.read(2**16))
        # Do not end inside a character of UTF-8, UTF-16 or UTF-32.
        while not head[-1:].isascii() and (more := file.read(4)):
            head += more
    if not (encoding := given.encoding or encoding_of(bytes(head))):
        raise InputError(
            "The log is not a text file. Save it as CSV, give --encoding, or load it yourself and "
            "give the data frame to hetcast_bench.convert_log."
        )
    # Later bytes that do not fit a detected encoding are escaped, so that ids stay different.
    lines = partial(_lines, path, encoding, "strict" if given.encoding else "backslashreplace")
    if (first := next(lines(), None)) is None:
        raise InputError("The log is empty.")
    first = first.filter(pl.col("text").str.contains(r"\w")).head(SAMPLE_ROWS)
    form = form_of(first["text"], given.delimiter)
    if form.name == "json":
        return _json_table(first, lines)
    return delimited_table(first, lines, form, given)


def _lines(path: Path, encoding: str, errors: str) -> Iterator[pl.DataFrame]:
    """Yield a file's lines in data frames with the columns `line` (counted from 1) and `text`."""
    try:
        with path.open(encoding=encoding, errors=errors) as file:
            first = 1
            while text := file.read(_CHUNK if first > 1 else _CHUNK // 10) + file.readline():
                whole = pl.Series([text.replace("\ufeff", "").removesuffix("\n")])
                lines = whole.str.split("\n")[0]
                yield lines.to_frame("text").with_row_index("line", first)
                first += len(lines)
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is not a known text encoding.") from None
    except UnicodeError as error:
        raise InputError(f"The log cannot be decoded ({error}). Give its --encoding.") from None


def _json_table(first: pl.DataFrame, lines: Callable[[], Iterator[pl.DataFrame]]) -> Table:
    """Return a `Table` for a log with one JSON object on each line.

    Nested keys become columns with dotted names, such as `request.url`.
    """
    rows = map(_object, first["text"].str.strip_chars(_AROUND_JSON))
    paths = list(dict.fromkeys(keys for row in rows for keys in _leaves(row)))[:_MOST_KEYS]
    if not paths:
        raise InputError(
            "This JSON does not have one object on each line. Load it yourself, as with "
            "polars.read_json, and give the data frame to hetcast_bench.convert_log."
        )

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        for chunk in lines():
            texts = chunk["text"].str.strip_chars(_AROUND_JSON)
            objects = [_object(text) for text in texts.to_list()]
            malformed = pl.Series([each is None for each in objects])
            problem = first_problem({IGNORED: texts.str.contains(COMMENT), "not JSON": malformed})
            columns = {str(k): _values_at(objects, paths[k]) for k in positions}
            yield chunk.with_columns(**columns, problem=problem)

    return Table("json", [".".join(keys) for keys in paths], chunks)


def _object(text: str) -> Any:
    try:
        return from_json(text)
    except ValueError:
        return None


def _leaves(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield the path of keys to each scalar in a nested JSON object. Lists are skipped."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, (*keys, key))
    elif keys and not isinstance(value, list):
        yield keys


def _values_at(values: list[Any], keys: Sequence[str]) -> pl.Series:
    for key in keys:
        values = [each.get(key) if isinstance(each, dict) else None for each in values]
    texts = [None if each is None else str(each) for each in values]
    return pl.Series(texts, dtype=pl.String).str.strip_chars()
