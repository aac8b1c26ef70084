"""Reading a log into columns of numbers. Ids are hashed, so their length costs no memory."""

import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from hetcast_bench.trace import fields, times
from hetcast_bench.trace.layout import Layout, find_layout, is_another_header
from hetcast_bench.trace.lines import read_lines
from hetcast_bench.trace.options import LogFormat
from hetcast_gym import InputError
from hetcast_gym.support import quoted, task

_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Log:
    path: Path
    encoding: str | None
    layout: Layout
    requests: pl.DataFrame
    """`time` in microseconds; `content` and, if known, `cell`, hashed; `spread`, a stable hash."""
    ignored: int
    """Titles, headers, comments and empty rows."""
    skipped: int
    examples: list[dict[str, Any]]
    """The first broken rows: `line`, `problem` and `text`."""

    def labels(self, column: str, hashes: list[int]) -> list[str]:
        """The ids behind a few hashes. Popular ones turn up in the first chunk."""
        found: dict[int, str] = {}
        for rows in _parsed(self.path, self.encoding, self.layout):
            ids = rows[column].drop_nulls().unique()
            ids = ids.filter(ids.hash().is_in(pl.Series(hashes, dtype=pl.UInt64).implode()))
            found |= dict(zip(ids.hash(), ids, strict=True))
            if len(found) == len(hashes):
                break
        return [found[each] for each in hashes]


def read_log(path: Path, given: LogFormat) -> Log:
    with closing(read_lines(path, given.encoding)) as chunks:
        first = next(chunks, None)
    if first is None:
        raise InputError(f"{path} is empty.")
    layout = find_layout(first, given)
    parts, lines, skipped = [], 0, 0
    examples: list[dict[str, Any]] = []
    with task("reading, line") as report:
        for rows in _parsed(path, given.encoding, layout):
            lines += len(rows)
            broken = rows.filter(~pl.col("ignored") & pl.col("problem").is_not_null())
            skipped += len(broken)
            shown = broken.select("line", "problem", pl.col("text").str.slice(0, 200))
            examples += shown.head(_SHOWN - len(examples)).to_dicts()
            parts.append(_as_numbers(rows.filter(~pl.col("ignored") & pl.col("problem").is_null())))
            report(lines)
    for row in examples:
        if layout.header and is_another_header(row["text"], layout):
            raise InputError(
                f"Line {row['line']} of {path} is a second header with other columns, "
                f"{quoted(row['text'])}. Give every part of the log the same columns."
            )
    requests = pl.concat(parts)
    if skipped > len(requests) or requests.is_empty():
        example = (
            " Line {line}: {problem}: ".format(**examples[0]) + quoted(examples[0]["text"])
            if examples
            else ""
        )
        raise InputError(
            f"{skipped:,} of the {skipped + len(requests):,} rows of {path} cannot be read."
            f"{example} Check --delimiter, --time-column, --time-format and --content-column."
        )
    ignored = lines - skipped - len(requests)
    return Log(path, given.encoding, layout, requests, ignored, skipped, examples)


def _parsed(path: Path, encoding: str | None, layout: Layout) -> Iterator[pl.DataFrame]:
    for lines in read_lines(path, encoding):
        texts = lines["text"]
        rows = fields.split(texts, layout.delimiter)
        written = fields.column(rows, layout.time[0])
        for position in layout.time[1:]:
            written = written + " " + fields.column(rows, position)
        roles = {"content": layout.content, "user": layout.user, "cell": layout.cell}
        frame = lines.with_columns(
            time=times.parse(written, layout.time_format, layout.epoch),
            **{role: fields.column(rows, k) for role, k in roles.items() if k is not None},
        )
        surplus = rows.list.len() > layout.width
        if surplus.any():
            surplus = rows.list.slice(layout.width).list.join("").str.strip_chars(' \t"') != ""
        # A missing field moves the others along: always between spaces, and elsewhere it shows
        # when a number, such as a size, lands among named contents.
        moved = frame["content"].str.contains(r"^\d+$") & (not layout.numbered_contents)
        short = (rows.list.len() < layout.width) & (moved | (layout.delimiter == " "))
        common = layout.delimiter == fields.COMMON_LOG
        problem = pl.coalesce(
            pl.when(condition).then(pl.lit(text))
            for condition, text in [
                (rows.is_null(), "not in Common Log Format" if common else "a stray quote"),
                (surplus, f"more than {layout.width} fields (quote ids that hold the delimiter)"),
                (short, f"fewer than {layout.width} fields"),
                (frame["time"].is_null(), f"no time in {layout.time_format} form"),
                (frame["content"].fill_null("") == "", "no content"),
            ]
        )
        frame = frame.with_columns(problem=problem)
        remark = fields.is_remark(texts) | (
            fields.may_be_remark(texts) & frame["problem"].is_not_null()
        )
        heading = (lines["line"] < layout.first_line) | texts.eq_missing(layout.header)
        yield frame.with_columns(ignored=remark | heading)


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
