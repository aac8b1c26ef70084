"""Reading logs that are not text: Parquet, data frames, and libCacheSim's oracleGeneral traces."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import polars.selectors as cs

from hetcast_bench.trace.table import IGNORED, MOST_REQUESTS, Table
from hetcast_gym import InputError

_CHUNK = 250_000  # These logs are read this many rows at a time.
_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next_access", "<i8")])


def is_oracle_general(head: bytes) -> bool:
    """Guess from its first bytes whether a file is a binary oracleGeneral trace of libCacheSim.

    The format has no signature. The test is that each `next_access` field is a plausible request
    number, or a code for "never".
    """
    following = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)["next_access"]
    plausible = ((following >= -2) & (following < 2**40)) | (following == 2**63 - 1)
    return len(following) > 1 and bool(plausible.all() and following.any())


def oracle_general_table(path: Path) -> Table:
    if path.stat().st_size % _RECORD.itemsize:
        raise InputError("The log is cut short: it ends inside a record.")
    # One record past the limit is enough for the log to be refused.
    records = np.memmap(path, _RECORD, "r")[: MOST_REQUESTS + 1]
    # `next_access` would reveal the future, and all contents have the same size in HetCast.
    rows = pl.DataFrame({name: np.array(records[name]) for name in ("time", "id")})
    # libCacheSim ignores records of size 0, so they become empty rows.
    is_request = pl.Series(records["size"] > 0)
    return typed_table("oracleGeneral", rows.select(pl.when(is_request).then(pl.all())).lazy())


def frame_table(frame: Any) -> Table:
    if type(frame).__module__.startswith("pandas") and hasattr(frame, "columns"):
        frame = _from_pandas(frame)
    elif isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    elif isinstance(frame, dict) or hasattr(frame, "__arrow_c_stream__"):
        frame = frame if isinstance(frame, pl.DataFrame) else pl.DataFrame(frame, strict=False)
    else:
        raise InputError(f"A log is a path or a data frame, not a {type(frame).__name__}.")
    return typed_table("frame", frame.lazy())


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


def typed_table(form: str, rows: pl.LazyFrame) -> Table:
    """Read a typed data frame as a log. Struct fields become columns, and lists are dropped."""
    while cs.expand_selector(rows, cs.struct()):
        rows = rows.unnest(cs.struct(), separator=".")
    rows = rows.drop(cs.nested() | cs.object()).with_columns(
        cs.datetime().dt.epoch("us").cast(pl.Datetime("us")).dt.to_string("iso:strict"),
        cs.duration().dt.total_microseconds() / 1e6,
        cs.time().dt.to_string("%H:%M:%S%.6f"),
        cs.float().fill_nan(None),
        # Binary columns hold text from older Parquet writers, or binary ids.
        cs.binary().map_elements(lambda raw: raw.decode(errors="backslashreplace"), pl.String),
    )
    rows = rows.with_columns((~cs.numeric()).cast(pl.String).str.strip_chars())

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        texts = rows.select(pl.nth(k).cast(pl.String).alias(str(k)) for k in positions)
        length = texts.select(pl.len()).collect().item()
        for start, end in pairwise([0, *range(_CHUNK // 50, length, _CHUNK), length]):
            chunk = texts[start:end].collect()
            chunk = chunk.with_columns(text=pl.concat_str("*", separator=", ", ignore_nulls=True))
            problem = pl.when(pl.col("text") == "").then(pl.lit(IGNORED))
            yield chunk.with_columns(problem=problem).with_row_index("line", start + 1)

    return Table(form, rows.collect_schema().names(), chunks)
