"""Reading logs that have named and typed columns: JSON lines, Parquet and data frames."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from hetcast_bench.trace import fields
from hetcast_bench.trace.containers import LogFile
from hetcast_bench.trace.table import SAMPLE_ROWS, Table, as_rows
from hetcast_gym import InputError
from hetcast_gym.support import quoted

_CHUNK = 500_000  # Parquet files and data frames are read this many rows at a time.
# A Parquet file inside an archive must be unpacked in memory, so it is limited to this many bytes.
_MOST_PACKED_PARQUET = 2**30
_MOST_KEYS = 1000  # At most this many distinct JSON keys become columns.
Keys = tuple[str, ...]


def _objects(texts: pl.Series) -> pl.Series:
    """Strip brackets and commas from each line, so that a JSON array can be read as JSON lines."""
    return texts.str.strip_chars(" \t[],\x1e")


def _strict(objects: pl.Series) -> pl.Series:
    """Replace NaN and Infinity, which Python writes but JSON forbids, by null.

    The regex also matches quoted strings, so that the same words inside a string are left alone.
    """
    if not objects.str.contains_any(["NaN", "Infinity"]).any():
        return objects
    marked = objects.str.replace_all(r'("(?:[^"\\]|\\.)*")|-?Infinity|-?NaN', "$1\x01")
    return marked.str.replace_all('"\x01', '"').str.replace_all("\x01", "null")


def is_json(texts: pl.Series) -> bool:
    rows = texts.filter(~fields.is_comment(texts)).head(SAMPLE_ROWS)
    opening = _objects(rows).str.contains(r'^\{\s*(?:"|$)')
    return bool(opening.head(2).any() or 2 * opening.sum() > len(rows))


def _leaves(value: Any, keys: Keys = ()) -> Iterator[Keys]:
    """Yield the path of keys to each scalar in a nested JSON object. Lists are skipped."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, (*keys, key))
    elif keys and not isinstance(value, list):
        yield keys


def json_table(first: pl.DataFrame, lines: Callable[[], Iterator[pl.DataFrame]]) -> Table:
    """Return a `Table` for a log with one JSON object per line.

    Nested keys become columns with dotted names, such as `request.url`.
    """
    found: dict[Keys, None] = {}
    rows = []
    for text in _objects(first["text"].head(SAMPLE_ROWS)):
        with suppress(ValueError, RecursionError):
            leaves = dict.fromkeys(_leaves(row := json.loads(text)))
            found |= leaves
            rows += [row] if leaves else []
    if not found:
        raise InputError(
            "This JSON does not have one object on each line. Load it yourself, as with "
            "polars.read_json, and give the data frame to hetcast_bench.convert_log."
        )
    paths = list(found)[:_MOST_KEYS]

    def chunks(wanted: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        for k in wanted.values():
            if any(_is_too_wide(_value_at(row, paths[k])) for row in rows):
                raise InputError(
                    f"{quoted('.'.join(paths[k]))} holds integers of over 64 bits, which JSON "
                    "readers round. Write them as strings."
                )
        for chunk in lines():
            objects = _strict(_objects(chunk["text"]))
            columns = {name: _member(objects, paths[k]) for name, k in wanted.items()}
            # A row whose timestamp was found is valid JSON, so check only the other rows' syntax.
            suspect = objects.set(columns["time"].is_not_null(), None)
            malformed = suspect.is_not_null() & suspect.str.json_path_match("$").is_null()
            yield chunk.with_columns(
                **columns,
                problem=pl.when(malformed).then(pl.lit("not JSON")),
                ignored=fields.is_comment(objects),
                maybe_comment=fields.may_be_comment(objects),
            )

    sample = [[_text_at(row, path) for row in rows] for path in paths]
    return Table("json", [".".join(path) for path in paths], sample, chunks)


def _member(objects: pl.Series, keys: Keys) -> pl.Series:
    escaped = (key.replace("\\", "\\\\").replace("'", "\\'") for key in keys)
    path = "$" + "".join(f"['{key}']" for key in escaped)
    return objects.str.json_path_match(path).str.strip_chars()


def _value_at(value: Any, keys: Keys) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _is_too_wide(value: Any) -> bool:
    return isinstance(value, int) and not -(2**63) <= value < 2**64


def _text_at(row: Any, keys: Keys) -> str:
    value = _value_at(row, keys)
    return "" if value is None else str(value).strip().encode(errors="replace").decode()


def parquet_table(log: LogFile) -> Table:
    with log.path.open("rb") as plain:
        packed = plain.read(4) != b"PAR1"
    source: Any = log.path.absolute()
    if packed:
        with log.open() as binary:
            source = binary.read(_MOST_PACKED_PARQUET + 1)
        if len(source) > _MOST_PACKED_PARQUET:
            raise InputError(f"{log.path} holds over 1 GB of Parquet. Unpack it first.")
    return _typed_table("parquet", pl.scan_parquet(source, glob=False), str(log.path))


def frame_table(frame: Any) -> Table:
    try:
        rows = _as_polars(frame)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"The data frame cannot be read: {error}") from None
    return _typed_table("frame", rows.lazy(), "The data frame")


def _as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if type(frame).__module__.startswith("pandas") and hasattr(frame, "columns"):
        return _from_pandas(frame)
    if isinstance(frame, dict) or hasattr(frame, "__arrow_c_stream__"):
        return pl.DataFrame(frame, strict=False)
    raise InputError(f"A log is a path or a data frame, not a {type(frame).__name__}.")


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Convert a pandas frame to polars. `polars.from_pandas` would need pyarrow for text."""
    if frame.index.dtype.kind in "Mm" or any(frame.index.names):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    columns = []
    for name, column in frame.items():
        if getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_convert(None)
        if column.dtype.kind in "Mm":
            values = column.dt.as_unit("us").to_numpy()
        else:
            values = column.astype("string").to_numpy(object, na_value=None).tolist()
        columns.append(pl.Series(str(name), values))
    return pl.DataFrame(columns)


def _as_text(column: pl.Expr, kind: Any, name: str) -> Iterator[tuple[str, pl.Expr]]:
    """Yield a column's name and an expression that converts its values to text.

    A struct yields one pair for each of its fields, and a list column yields nothing.
    """
    if isinstance(kind, pl.Struct):
        for inner in kind.fields:
            yield from _as_text(column.struct[inner.name], inner.dtype, f"{name}.{inner.name}")
    elif isinstance(kind, pl.Datetime):
        in_utc = column.dt.epoch("us").cast(pl.Datetime("us"))
        yield name, in_utc.dt.to_string("%Y-%m-%dT%H:%M:%S%.6f")
    elif isinstance(kind, pl.Duration):
        yield name, (column.dt.total_microseconds() / 1e6).cast(pl.String)
    elif kind == pl.Binary:  # Binary columns hold text from older Parquet writers, or binary ids.
        yield (
            name,
            column.map_elements(lambda raw: raw.decode(errors="backslashreplace"), pl.String),
        )
    elif kind == pl.Time:
        yield name, column.dt.to_string("%H:%M:%S%.6f")
    elif not (kind.is_nested() or kind == pl.Object):
        column = column.fill_nan(None) if kind.is_float() else column
        yield name, column.cast(pl.String).str.strip_chars()


def _typed_table(form: str, rows: pl.LazyFrame, label: str) -> Table:
    def collected(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{label} cannot be read, or is cut short: {error}") from None

    first = collected(rows.head(SAMPLE_ROWS))
    columns = [
        each
        for k, (name, kind) in enumerate(first.schema.items())
        for each in _as_text(pl.nth(k), kind, name)
    ]
    if first.is_empty() or not columns:
        raise InputError(f"{label} is empty.")

    def chunks(wanted: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        chosen = {name: columns[k][1] for name, k in wanted.items()}
        for start in range(0, collected(rows.select(pl.len())).item(), _CHUNK):
            chunk = collected(rows.slice(start, _CHUNK).select(**chosen))
            yield as_rows(chunk, start + 1)

    texts = collected(
        first.lazy().select(text.alias(str(k)) for k, (_, text) in enumerate(columns))
    )
    sample = [column.fill_null("").to_list() for column in texts]
    return Table(form, [name for name, _ in columns], sample, chunks)
