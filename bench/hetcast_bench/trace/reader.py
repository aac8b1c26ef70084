"""Reading a log of any format into a data frame with one row for each request.

Content, user and cell ids are stored as 64-bit hashes, so that long ids take no extra memory.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hetcast_bench.trace import fields, ids, structured, times
from hetcast_bench.trace.containers import LogFile
from hetcast_bench.trace.delimited import delimited_table
from hetcast_bench.trace.lines import read_lines
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.oracle_general import is_oracle_general, oracle_general_table
from hetcast_bench.trace.roles import Roles, find_roles, parts_of, written_time
from hetcast_bench.trace.table import Table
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
    """One row per request, with its `time` in microseconds and the hash of its `content`.

    There are hashed `user` and `cell` columns if the log has them. If it names no cells, the column
    `spread` holds the hash that assigns each request to an area.
    """
    ignored: int
    """The number of titles, headers, comments and empty rows."""
    skipped: int
    examples: list[dict[str, Any]]
    """The first unreadable rows, each as a dict of its `line` number, `problem` and `text`."""
    look_alikes: dict[str, list[list[int]]]
    """For each id column, groups of hashes whose ids differ only by case, spacing or Unicode form.
    """

    def labels(self, column: str, hashes: list[int]) -> list[str]:
        """Return the original text of hashed ids, by reading the log again until all are found."""
        found: dict[int, str] = {}
        for rows in _parsed(self.table, self.roles):
            names, wanted = rows[column].drop_nulls(), pl.Series(hashes, dtype=pl.UInt64)
            names = names.filter(names.hash().is_in(wanted.implode())).unique()
            found |= dict(zip(names.hash(), names, strict=True))
            if len(found) == len(set(hashes)):
                break
        return [found[each] for each in hashes]

    def read_as(self) -> dict[str, str | None]:
        """Return the delimiter, time format and column names with which the log was read."""
        names = {role: self.table.names[k] for role, k in self.roles.positions.items()}
        clocks = [name for role, name in names.items() if role.startswith("clock")]
        joined = {
            role: "+".join(names[key] for key in parts_of(role, names))
            for role in ("content", "user", "cell")
        }
        return {
            "delimiter": self.table.form,
            "time": "+".join([names["time"], *clocks]),
            "time_format": self.roles.time_format,
            **{role: name or None for role, name in joined.items()},
            **{role: names[role] for role in ["count"] if role in names},
        }


def _table_of(log: Any, given: LogFormat) -> Table:
    if not isinstance(log, str | os.PathLike):
        return structured.frame_table(log)
    file = LogFile(Path(log), given.member)
    if file.head.startswith(b"PAR1\x15"):
        return structured.parquet_table(file)
    if given.delimiter is None and given.encoding is None and is_oracle_general(file):
        return oracle_general_table(file)
    lines = partial(read_lines, file, given.encoding)
    with closing(lines()) as chunks:
        first = next(chunks, None)
    if first is None:
        raise InputError(f"{log} is empty.")
    if given.delimiter is None and structured.is_json(first["text"]):
        return structured.json_table(first, lines)
    return delimited_table(first, lines, given)


def read_log(log: Any, given: LogFormat) -> Log:
    """Parse a log, which is given as a file's path or as a data frame."""
    table = _table_of(log, given)
    roles = find_roles(table, given)
    parts, lines, skipped, read, total = [], 0, 0, 0, 0
    examples: list[dict[str, Any]] = []
    named = ["content", "cell" if "cell" in roles.positions else "user"]
    spellings: dict[str, list[pl.DataFrame]] = {r: [] for r in named if r in roles.positions}
    with progress_bar("reading, line") as report:
        for rows in _parsed(table, roles):
            broken = rows.filter(~pl.col("ignored") & pl.col("problem").is_not_null())
            shown = broken.select("line", "problem", pl.col("text").str.slice(0, 200))
            examples += shown.head(_SHOWN - len(examples)).to_dicts()
            good = rows.filter(~pl.col("ignored") & pl.col("problem").is_null())
            lines, skipped, read = lines + len(rows), skipped + len(broken), read + len(good)
            total += int(good["count"].sum()) if "count" in good.columns else len(good)
            if max(total, lines) > _MOST_REQUESTS:
                raise InputError(
                    f"The log has over {_MOST_REQUESTS:,} requests or lines, which is the limit. "
                    "Give a part of it, or check --count-column."
                )
            parts.append(_as_numbers(good))
            for role, seen in spellings.items():
                seen.append(ids.spellings(good[role]))
            report(lines)
    requests = pl.concat(parts)
    _refuse_if_misread(table, read if total else 0, skipped, examples)
    alike = {r: ids.look_alikes(pl.concat(seen), requests[r]) for r, seen in spellings.items()}
    return Log(table, roles, requests, lines - skipped - read, skipped, examples, alike)


def _refuse_if_misread(
    table: Table, read: int, skipped: int, examples: list[dict[str, Any]]
) -> None:
    for row in examples:
        if table.is_another_header(row["text"]):
            raise InputError(
                f"Line {row['line']} is a second header with other columns, "
                f"{quoted(row['text'])}. Give every part of the log the same columns."
            )
    if skipped > read or not read:
        example = (
            " Line {line}: {problem}: ".format(**examples[0]) + quoted(examples[0]["text"])
            if examples
            else ""
        )
        raise InputError(
            f"{skipped:,} of the log's {skipped + read:,} rows cannot be read.{example} "
            "Check --delimiter, --time-column, --time-format and --content-column."
        )


def _parsed(table: Table, roles: Roles) -> Iterator[pl.DataFrame]:
    """Yield the log's rows in chunks, with times and ids parsed, and unreadable rows marked."""
    problems = {
        f"no time in {roles.time_format} form": pl.col("time").is_null(),
        "no content": ids.no_content(pl.col("content"), bool(roles.urls)),
    }
    # In a log of free text, a status message has some word where a request has its URL.
    is_free_text = roles.request_lines or table.form == "space"
    if is_free_text and roles.urls == {"content"} and not parts_of("content", roles.positions)[1:]:
        problems["no URL"] = ~pl.col("content").str.contains(_REQUEST_TARGET)
    if "count" in roles.positions:
        problems["no whole count"] = pl.col("count").is_null()
    problem = pl.coalesce(
        "problem", *(pl.when(it).then(pl.lit(why)) for why, it in problems.items())
    )
    for rows in _read_ahead(table.chunks(roles.positions)):
        tidy = {"time": times.parse(written_time(rows), roles.time_format, roles.epoch)}
        is_request_line = rows["content"].str.contains(fields.REQUEST_LINE) | roles.request_lines
        if is_request_line.any():
            url = (
                pl.when(is_request_line).then(fields.url_of(pl.col("content"))).otherwise("content")
            )
            tidy["content"] = rows.select(url).to_series()
        for role, read in [("user", ids.users), ("cell", ids.cells), ("count", _counts)]:
            if role in rows.columns:
                tidy[role] = read(rows[role])
        rows = _with_joined_ids(rows.with_columns(**tidy), roles).with_columns(problem=problem)
        comment = pl.col("maybe_comment") & pl.col("problem").is_not_null()
        yield rows.with_columns(ignored=pl.col("ignored") | comment)


def _with_joined_ids(rows: pl.DataFrame, roles: Roles) -> pl.DataFrame:
    """Combine each id that spans several columns into one column, with + between its parts.

    The combined id is null if all its parts are missing, or if a part that holds a URL is missing.
    """
    for role in ("content", "user", "cell"):
        if len(keys := parts_of(role, roles.positions)) > 1:
            absent = {key: ids.no_content(pl.col(key), are_urls=True) for key in keys}
            missing = pl.any_horizontal(
                pl.all_horizontal(*absent.values()),
                *(absent[key] for key in keys if key in roles.urls),
            )
            # Escape + and backslash, so that different parts never join into the same id.
            parts = (pl.col(key).fill_null("").str.replace_all(r"[\\+]", r"\$0") for key in keys)
            rows = rows.with_columns(
                pl.when(~missing).then(pl.concat_str(parts, separator="+")).alias(role)
            )
    return rows


def _read_ahead(chunks: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the chunks, while a background thread reads the next one.

    polars processes a text column on a single core, so this puts a second core to use.
    """
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, None)
        while (rows := coming.result()) is not None:
            coming = pool.submit(next, chunks, None)
            yield rows


def _counts(texts: pl.Series) -> pl.Series:
    numbers = texts.cast(pl.Float64, strict=False)
    whole = numbers.is_finite() & (numbers >= 0) & (numbers == numbers.floor())
    return numbers.set(~whole.fill_null(False), None).clip(0, _MOST_REQUESTS + 1).cast(pl.UInt64)


def _as_numbers(rows: pl.DataFrame) -> pl.DataFrame:
    """Replace the ids in parsed rows by their hashes, and repeat each row by its count, if any."""
    named = pl.col(role for role in ("content", "user", "cell") if role in rows.columns)
    numbers = rows.select("time", pl.when(named.is_not_null()).then(named.hash()))
    if "cell" not in rows.columns:
        user = rows.get_column("user", default=rows["content"].clear(len(rows)))
        numbers = numbers.with_columns(spread=ids.spread(user, rows["content"], rows["time"]))
    if "count" in rows.columns:
        return numbers[np.arange(len(rows)).repeat(rows["count"].to_numpy().astype(np.int64))]
    return numbers
