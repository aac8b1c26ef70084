"""Reading a log into columns of numbers. Ids are hashed, so their length costs no memory."""

import os
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from hetcast_bench.trace import fields, structured, times
from hetcast_bench.trace.columns import Roles, find_roles, written_time
from hetcast_bench.trace.containers import LogFile
from hetcast_bench.trace.delimited import delimited_table
from hetcast_bench.trace.lines import read_lines
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import Table
from hetcast_gym import InputError
from hetcast_gym.support import quoted, task

_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Log:
    table: Table
    roles: Roles
    requests: pl.DataFrame
    """`time` in microseconds; `content` and, if known, `cell`, hashed; `spread`, a stable hash."""
    ignored: int
    """Titles, headers, comments and empty rows."""
    skipped: int
    examples: list[dict[str, Any]]
    """The first broken rows: `line`, `problem` and `text`."""
    look_alikes: dict[str, list[list[int]]]
    """By role, the groups of hashes whose ids differ only by case, spacing or Unicode form."""

    def labels(self, column: str, hashes: list[int]) -> list[str]:
        """The ids behind some hashes. Popular ones turn up in the first chunk."""
        found: dict[int, str] = {}
        for rows in _parsed(self.table, self.roles):
            ids = rows[column].drop_nulls().unique()
            ids = ids.filter(ids.hash().is_in(pl.Series(hashes, dtype=pl.UInt64).implode()))
            found |= dict(zip(ids.hash(), ids, strict=True))
            if len(found) == len(hashes):
                break
        return [found[each] for each in hashes]

    def read_as(self) -> dict[str, str | None]:
        names = {role: self.table.names[k] for role, k in self.roles.positions.items()}
        clocks = [name for role, name in names.items() if role.startswith("clock")]
        return {
            "delimiter": self.table.form,
            "time": "+".join([names["time"], *clocks]),
            "time_format": self.roles.time_format,
            **{role: names.get(role) for role in ("content", "user", "cell")},
        }


def _table_of(log: Any, given: LogFormat) -> Table:
    if not isinstance(log, str | os.PathLike):
        return structured.frame_table(log)
    file = LogFile(Path(log), given.member)
    if file.head.startswith(b"PAR1\x15"):
        return structured.parquet_table(file)
    lines = partial(read_lines, file, given.encoding)
    with closing(lines()) as chunks:
        first = next(chunks, None)
    if first is None:
        raise InputError(f"{log} is empty.")
    if given.delimiter is None and structured.is_json(first["text"]):
        return structured.json_table(first, lines)
    return delimited_table(first, lines, given)


def read_log(log: Any, given: LogFormat) -> Log:
    """`log` is a path or a data frame."""
    table = _table_of(log, given)
    roles = find_roles(table, given)
    parts, lines, skipped = [], 0, 0
    examples: list[dict[str, Any]] = []
    named = ["content", "cell" if "cell" in roles.positions else "user"]
    spellings: dict[str, list[pl.DataFrame]] = {r: [] for r in named if r in roles.positions}
    with task("reading, line") as report:
        for rows in _parsed(table, roles):
            lines += len(rows)
            broken = rows.filter(~pl.col("ignored") & pl.col("problem").is_not_null())
            skipped += len(broken)
            shown = broken.select("line", "problem", pl.col("text").str.slice(0, 200))
            examples += shown.head(_SHOWN - len(examples)).to_dicts()
            good = rows.filter(~pl.col("ignored") & pl.col("problem").is_null())
            parts.append(_as_numbers(good))
            for role, seen in spellings.items():
                seen.append(_spellings(good[role]))
            report(lines)
    requests = pl.concat(parts)
    _refuse_if_misread(table, len(requests), skipped, examples)
    look_alikes = {role: _look_alikes(seen) for role, seen in spellings.items()}
    ignored = lines - skipped - len(requests)
    return Log(table, roles, requests, ignored, skipped, examples, look_alikes)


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
    content = pl.col("content")
    is_request_line = content.str.contains(fields.REQUEST_LINE) | roles.request_lines
    content = pl.when(is_request_line).then(fields.url_of(content)).otherwise(content)
    problem = pl.coalesce(
        "problem",
        pl.when(pl.col("time").is_null()).then(pl.lit(f"no time in {roles.time_format} form")),
        pl.when(pl.col("content").fill_null("") == "").then(pl.lit("no content")),
    )
    for rows in table.chunks(roles.positions):
        time = times.parse(written_time(rows), roles.time_format, roles.epoch)
        rows = rows.with_columns(time=time, content=content).with_columns(problem=problem)
        comment = pl.col("aside") & pl.col("problem").is_not_null()
        yield rows.with_columns(ignored=pl.col("ignored") | comment)


def _spellings(ids: pl.Series) -> pl.DataFrame:
    """Each distinct id's hash, beside its hash without case, spacing or Unicode variants."""
    ids = ids.drop_nulls().unique(maintain_order=True)
    folded = ids.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\p{Cf}]", "")
    return pl.DataFrame({"id": ids.hash(), "folded": folded.hash()})


def _look_alikes(spellings: list[pl.DataFrame]) -> list[list[int]]:
    """In order of appearance, so that the first group's ids are soon found again."""
    every = pl.concat(spellings)
    altered = every.filter(pl.col("id") != pl.col("folded"))["folded"].unique()
    near = every.filter(pl.col("folded").is_in(altered.implode())).unique(maintain_order=True)
    groups = near.filter(pl.col("folded").is_duplicated()).group_by("folded", maintain_order=True)
    return groups.agg("id")["id"].to_list()


def _as_numbers(rows: pl.DataFrame) -> pl.DataFrame:
    numbers = rows.select("time", pl.col("content").hash())
    if "cell" in rows.columns:
        outside = pl.col("cell").fill_null("").str.to_lowercase().is_in(["", "macro"])
        return numbers.hstack(
            rows.select(pl.when(~outside).then(pl.col("cell").hash()).alias("cell"))
        )
    # A request with no known user stands for a user of its own.
    user = pl.col("user") if "user" in rows.columns else pl.lit(None, dtype=pl.String)
    anonymous = user.fill_null("").is_in(["", "-"])
    keys = rows.select(
        key=pl.when(anonymous).then("content").otherwise(user), salt=pl.col("time") * anonymous
    )
    distinct = keys["key"].unique()
    checksums = pl.Series([zlib.crc32(key.encode()) for key in distinct.to_list()], dtype=pl.UInt64)
    spread = keys["key"].replace_strict(distinct, checksums, return_dtype=pl.UInt64).to_numpy()
    mixed = (spread + keys["salt"].to_numpy().astype("uint64")) * 0x9E3779B97F4A7C15
    return numbers.with_columns(spread=pl.Series((mixed >> 32).astype("uint32")))
