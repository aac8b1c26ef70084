"""`Table`, the common interface through which every format of log is read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import polars as pl

SAMPLE_ROWS = 2000  # A log's layout and the meaning of its columns are guessed from this many rows.


@dataclass(frozen=True)
class Table:
    """A log's column names, a sample of its rows, and a function that reads all rows in chunks."""

    form: str
    """The log's format: a delimiter's name, "json", "parquet", "oracleGeneral" or "frame"."""
    names: list[str]
    sample: list[list[str]]
    """The values in the log's first rows, as one list for each column."""
    chunks: Callable[[Mapping[str, int]], Iterator[pl.DataFrame]]
    """A function that reads the whole log, and yields its rows in data frames.

    Its argument maps output names to column positions. Each frame has those columns as text, and:

    - `line`: the row's line number, from 1.
    - `text`: the row as it was written.
    - `problem`: why the row is malformed, or null.
    - `ignored`: true for a title, header, comment or empty row.
    - `maybe_comment`: true for a row that counts as a comment unless it parses as a request.
    """
    has_header: bool = True
    defaults: Mapping[str, str] = field(default_factory=dict)
    """Defaults that the log's format implies: the column for each role, and the `time_format`."""
    is_another_header: Callable[[str], bool] = lambda text: False
    warnings: list[str] = field(default_factory=list)
    """Warnings about the log, which `chunks` appends while it reads."""


def as_rows(columns: pl.DataFrame, first_line: int) -> pl.DataFrame:
    """Add the bookkeeping columns of `Table.chunks` to rows from a binary file or a data frame.

    Such rows are never malformed, and are never comments.
    """
    return columns.with_row_index("line", first_line).with_columns(
        text=pl.concat_str(columns.columns, separator=", ", ignore_nulls=True),
        problem=pl.lit(None, pl.String),
        ignored=False,
        maybe_comment=False,
    )
