"""Reading a log of any form into a data frame with one row for each request."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hetcast_bench.trace import binary, ids, times
from hetcast_bench.trace.columns import REQUEST_LINE, URL, holding, plain_name
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.roles import Roles, find_roles
from hetcast_bench.trace.table import Table
from hetcast_bench.trace.text import text_table
from hetcast_bench.trace.unpacking import unpacked
from hetcast_gym import InputError
from hetcast_gym.support import progress_bar, quoted

_SHOWN = 20  # This many unreadable rows are kept as examples for the user.
_REQUEST_TARGET = r"^(?:/|\w+://|\*$|[\w.-]+:\d+$)"
_MOST_REQUESTS = 200_000_000  # To limit memory, a log with more requests or lines is refused.


@dataclass(frozen=True, eq=False)
class Log:
    """A parsed log: its requests, how it was read, and the rows that were left out."""

    table: Table
    roles: Roles
    requests: pl.DataFrame
    """Each request's `time` in microseconds, `content`, and `user` and `cell` if the log has them.

    The ids are categorical, so that a long id is stored only once.
    """
    ignored: int
    """The number of titles, headers, comments and empty rows."""
    skipped: int
    examples: list[dict[str, Any]]
    """The first unreadable rows, each as a dict of its `line` number, `problem` and `text`."""

    def read_as(self) -> dict[str, str | None]:
        """Return the delimiter, time format and column names with which the log was read."""
        names = {role: "+".join(c.name for c in parts) for role, parts in self.roles.taken.items()}
        form = {
            "delimiter": self.table.form,
            "time": None,
            "time_format": self.roles.time_format.name,
        }
        return form | dict.fromkeys(["content", "user", "cell"]) | names


def read_log(log: Any, given: LogFormat) -> Log:
    """Parse a log, which is given as a file's path or as a data frame."""
    try:
        if not isinstance(log, str | os.PathLike):
            return _read(binary.frame_table(log), given)
        with unpacked(Path(log), given.member) as path:
            return _read(_table_in(path, given), given)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"The log cannot be read, or is cut short: {error}") from None


def _table_in(path: Path, given: LogFormat) -> Table:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"PAR1\x15"):
        return binary.typed_table("parquet", pl.scan_parquet(path.absolute(), glob=False))
    if given.delimiter is None and given.encoding is None and binary.is_oracle_general(head):
        return binary.oracle_general_table(path)
    return text_table(path, given)


def _read(table: Table, given: LogFormat) -> Log:
    roles = find_roles(table, given)
    positions = sorted({each.position for parts in roles.taken.values() for each in parts})
    id_roles = [role for role in ("content", "user", "cell") if role in roles.taken]
    categorical = pl.Categorical(pl.Categories.random())
    parts, lines, skipped, read, total = [], 0, 0, 0, 0
    examples: list[dict[str, Any]] = []
    with progress_bar("reading, line") as report:
        for chunk in _read_ahead(table.chunks(positions)):
            rows = _parsed(chunk, roles, table.form)
            broken = rows.filter(pl.col("problem").is_not_null() & ~pl.col("remark"))
            shown = broken.select("line", "problem", pl.col("text").str.slice(0, 200))
            examples += shown.head(_SHOWN - len(examples)).to_dicts()
            good = rows.filter(pl.col("problem").is_null())
            lines, skipped, read = lines + len(rows), skipped + len(broken), read + len(good)
            total += int(good["count"].sum()) if "count" in roles.taken else len(good)
            if max(total, lines) > _MOST_REQUESTS:
                raise InputError(
                    f"The log has over {_MOST_REQUESTS:,} requests or lines, which is the limit. "
                    "Give a part of it, or check --count-column."
                )
            requests = pl.DataFrame([good["time"], *(good[r].cast(categorical) for r in id_roles)])
            if "count" in roles.taken:
                requests = requests[np.arange(len(good)).repeat(good["count"].to_numpy())]
            parts.append(requests)
            report(lines)
    _require_columns(table, roles)
    if skipped > read or not total:
        example = "".join(
            f" Line {row['line']}: {row['problem']}: {quoted(row['text'])}" for row in examples[:1]
        )
        raise InputError(
            f"{skipped:,} of the log's {skipped + read:,} rows cannot be read.{example} "
            "Check --delimiter, --time-column, --time-format and --content-column."
        )
    return Log(table, roles, pl.concat(parts), lines - skipped - read, skipped, examples)


def _read_ahead(chunks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the chunks, while a background thread reads the next one.

    polars processes a text column on a single core, so this puts a second core to use.
    """
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, None)
        while (rows := coming.result()) is not None:
            coming = pool.submit(next, chunks, None)
            yield rows


def _parsed(rows: pl.DataFrame, roles: Roles, form: str) -> pl.DataFrame:
    """Parse a chunk of a `Table` into a column for each role, and mark the unreadable rows."""
    written = {
        role: [rows[str(each.position)] for each in parts] for role, parts in roles.taken.items()
    }
    content = roles.taken["content"]
    urls = [bool(holding(URL, [each])) for each in content]
    stamps = times.joined(pl.DataFrame(written["time"])).set(rows["problem"].is_not_null(), None)
    parsed = {"time": times.parse(stamps, roles.time_format)}
    tidy = {
        "content": lambda texts: ids.contents(texts, content[0]),
        "user": ids.users,
        "cell": ids.cells,
        "count": _counts,
    }
    for role in tidy.keys() & written.keys():
        first, *others = written[role]
        parsed[role] = tidy[role](first)
        if others:
            parsed[role] = ids.joined([parsed[role], *others], urls if role == "content" else [])
    problems = {
        f"no time in {roles.time_format.name} form": parsed["time"].is_null(),
        "no content": parsed["content"].is_null(),
    }
    # In a log of free text, a status message has some word where a request has its URL.
    if urls == [True] and (form == "space" or holding(REQUEST_LINE, content)):
        problems["no URL"] = ~parsed["content"].str.contains(_REQUEST_TARGET)
    if "count" in parsed:
        problems["no whole count"] = parsed["count"].is_null()
    found = (pl.when(it).then(pl.lit(why)) for why, it in problems.items())
    return rows.select("line", "text", "remark", **parsed, problem=pl.coalesce("problem", *found))


def _counts(texts: pl.Series) -> pl.Series:
    numbers = texts.cast(pl.Float64, strict=False)
    whole = numbers.is_finite() & (numbers >= 0) & (numbers == numbers.floor())
    return numbers.set(~whole.fill_null(False), None).clip(0, _MOST_REQUESTS + 1).cast(pl.Int64)


def _require_columns(table: Table, roles: Roles) -> None:
    """Raise an error if a later header lacks a column without which a row is no request."""
    for line, names in table.later_headers.items():
        for role in ("time", "content", "count"):
            for column in roles.taken.get(role, []):
                if plain_name(column.name) not in map(plain_name, names):
                    raise InputError(
                        f"Line {line} is a second header. Its columns lack {quoted(column.name)}, "
                        f"which held the {role}. Give every part of the log the same columns."
                    )
