"""`Table`, the common interface for reading a request log of any file format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

SAMPLE_ROWS = 2000  # A log's layout and the roles of its columns are guessed from this many rows.
MOST_REQUESTS = 200_000_000  # To limit memory, a log with more requests or lines is refused.
IGNORED = "ignored"
"""The `problem` of a title, header, comment or empty row, which is no request but no fault."""


@dataclass(frozen=True)
class Table:
    """A log's column names, and a function that reads its rows."""

    form: str
    """The file format: a delimiter's name, "clf", "json", "parquet", "oracleGeneral" or "frame"."""
    names: list[str]
    chunks: Callable[[Sequence[int]], Iterator[pl.DataFrame]]
    """A function that yields all rows in data frames, given the positions of the wanted columns.

    The first frame is short, because it is read several times to make guesses. Each frame has the
    wanted columns as text, named "0", "1" and so on by their positions, and:

    - `line`: the row's line number, from 1.
    - `text`: the row as it was written.
    - `problem`: why the row is no request, or null.
    """
    has_header: bool = True
    """Whether the columns have real names, from a header or from the log's format."""
    later_headers: dict[int, list[str]] = field(default_factory=dict)
    """The column names of each mid-log header that changes them, by line. Reading fills this in."""

    def values(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yield the columns at `positions` in chunks, without titles, headers and comments."""
        for rows in self.chunks(positions):
            yield rows.filter(pl.col("problem").ne_missing(IGNORED)).select(map(str, positions))


def first_problem(rows_with: dict[str, pl.Series]) -> pl.Expr:
    """Return each row's first problem or null, given for each problem the rows that have it."""
    return pl.coalesce(pl.when(has).then(pl.lit(problem)) for problem, has in rows_with.items())
