"""Reading a log of any form into a data frame with one row for each request."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hetcast_bench.trace import binary, ids, times
from hetcast_bench.trace.columns import REQUEST_LINE, URL, holding, plain_name
from hetcast_bench.trace.line_forms import MAYBE_COMMENT
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.roles import Roles, find_roles
from hetcast_bench.trace.table import IGNORED, MOST_REQUESTS, Table, first_problem
from hetcast_bench.trace.text import text_table
from hetcast_bench.trace.unpacking import unpacked
from hetcast_gym import InputError
from hetcast_gym.support import progress_bar, quoted

_SHOWN = 20  # This many unreadable rows are kept as examples for the user.
_REQUEST_TARGET = r"^(?:/|\w+://|\*$|[\w.-]+:\d+$)"


@dataclass(frozen=True, eq=False)
class Log:
    """A parsed log: its requests, how it was read, and the rows that were left out."""

    table: Table
    given: LogFormat
    roles: Roles
    requests: pl.DataFrame
    """Each request's `time` in microseconds, `content`, and `user` and `cell` if the log has them.

    The ids are 64-bit hashes, so that long ids take no extra memory. If the log names no cells, the
    column `spread` holds the hash that assigns each request to a small cell or to the macro station
    alone.
    """
    ignored: int
    """The number of lines that were ignored as titles, headers, comments or blanks."""
    skipped: int
    examples: list[dict[str, Any]]
    """The first unreadable rows, each as a dict of its `line` number, `problem` and `text`."""
    look_alikes: dict[str, list[list[int]]]
    """Groups of hashed ids that differ only by case, spacing or Unicode form, by kind of id."""

    def labels(self, role: str, hashes: list[int]) -> list[str]:
        """Return the original text of hashed ids, by reading the log again until all are found."""
        found: dict[int, str] = {}
        wanted = pl.Series(hashes, dtype=pl.UInt64).implode()
        for rows in _parsed_chunks(self.table, self.roles):
            names = rows[role].filter(rows[role].hash().is_in(wanted)).drop_nulls().unique()
            found |= dict(zip(names.hash(), names, strict=True))
            if len(found) == len(set(hashes)):
                break
        return [found[each] for each in hashes]

    def read_as(self) -> dict[str, str | None]:
        """Return the delimiter, time format and column names with which the log was read."""
        names = {role: "+".join(c.name for c in parts) for role, parts in self.roles.taken.items()}
        form = {
            "delimiter": self.table.form,
            "time": None,
            "time_format": self.roles.time_format.name,
        }
        return form | dict.fromkeys(["content", "user", "cell"]) | names


@contextmanager
def read_log(log: Any, given: LogFormat) -> Iterator[Log]:
    """Yield a log parsed from a path or data frame. Its file can be reread inside the block."""
    with ExitStack() as stack:
        try:
            if isinstance(log, str | os.PathLike):
                table = _table_in(stack.enter_context(unpacked(Path(log), given.member)), given)
            else:
                table = binary.frame_table(log)
            read = _read(table, given)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"The log cannot be read, or is cut short: {error}") from None
        yield read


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
    named: list[str] = [role for role in ("content", "user", "cell") if role in roles.taken]
    # If a log names its cells, the spelling of its users does not matter.
    spellings: dict[str, list[pl.DataFrame]] = {named[0]: [], named[-1]: []}
    parts, lines, skipped, read, total = [], 0, 0, 0, 0
    examples: list[dict[str, Any]] = []
    with progress_bar("reading the log, line") as report:
        for rows in _parsed_chunks(table, roles):
            broken = rows.filter(pl.col("problem") != IGNORED)
            broken = broken.filter(~pl.col("text").str.contains(MAYBE_COMMENT))
            shown = broken.select("line", "problem", pl.col("text").str.slice(0, 200))
            examples += shown.head(_SHOWN - len(examples)).to_dicts()
            good = rows.filter(pl.col("problem").is_null())
            lines, skipped, read = lines + len(rows), skipped + len(broken), read + len(good)
            total += int(good["count"].sum()) if "count" in roles.taken else len(good)
            if max(total, lines) > MOST_REQUESTS:
                raise InputError(
                    f"The log has over {MOST_REQUESTS:,} requests or lines, which is the limit. "
                    "Give a part of it, or check --count-column."
                )
            parts.append(_as_numbers(good, named))
            for role, seen in spellings.items():
                seen.append(ids.spellings(good[role]))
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
    requests = pl.concat(parts)
    alike = {r: ids.look_alikes(pl.concat(seen), requests[r]) for r, seen in spellings.items()}
    return Log(table, given, roles, requests, lines - skipped - read, skipped, examples, alike)


def _parsed_chunks(table: Table, roles: Roles) -> Iterator[pl.DataFrame]:
    """Yield the log's rows in parsed chunks, while a background thread reads the next one.

    polars processes a text column on a single core, so this puts a second core to use.
    """
    chunks = table.chunks(sorted({c.position for parts in roles.taken.values() for c in parts}))
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, chunks, None)
        while (rows := coming.result()) is not None:
            coming = pool.submit(next, chunks, None)
            yield _parsed(rows, roles, table.form)


def _parsed(rows: pl.DataFrame, roles: Roles, form: str) -> pl.DataFrame:
    """Parse a chunk's times, contents, users, cells and counts, and mark the unreadable rows."""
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
    problem = pl.coalesce("problem", first_problem(problems))
    return rows.select("line", "text", **parsed, problem=problem)


def _counts(texts: pl.Series) -> pl.Series:
    numbers = texts.cast(pl.Float64, strict=False)
    whole = numbers.is_finite() & (numbers >= 0) & (numbers == numbers.floor())
    return numbers.set(~whole.fill_null(False), None).clip(0, MOST_REQUESTS + 1).cast(pl.Int64)


def _as_numbers(rows: pl.DataFrame, named: list[str]) -> pl.DataFrame:
    """Hash the ids in a log's `named` columns, and repeat each row by its request count."""
    numbers = rows.select("time", pl.when(pl.col(named).is_not_null()).then(pl.col(named).hash()))
    if "cell" not in named:
        user = rows.get_column("user", default=rows["content"].clear(len(rows)))
        numbers = numbers.with_columns(spread=ids.spread(user, rows["content"], rows["time"]))
    if "count" in rows:
        return numbers[np.arange(len(rows)).repeat(rows["count"].to_numpy())]
    return numbers


def _require_columns(table: Table, roles: Roles) -> None:
    """Raise `InputError` if a header partway through the log lacks the time, content or count."""
    for line, names in table.later_headers.items():
        for role in ("time", "content", "count"):
            for column in roles.taken.get(role, []):
                if plain_name(column.name) not in map(plain_name, names):
                    raise InputError(
                        f"Line {line} is a second header. Its columns lack {quoted(column.name)}, "
                        f"which held the {role}. Give every part of the log the same columns."
                    )
