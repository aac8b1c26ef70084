"""Deciding which column of a log plays each *role*: time, content, user, cell and count."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from hetcast_bench.trace import fields, ids, times
from hetcast_bench.trace.columns import OPTIONAL, URL, Columns, untyped
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import Table
from hetcast_gym import InputError


@dataclass(frozen=True)
class Roles:
    """Which log columns hold the time, content, user, cell and count, and how to parse them."""

    positions: dict[str, int]
    """The column index for `time` and `content`, and for `user`, `cell` and `count` if present.

    If a time spans several columns, the later ones have the keys `clock1`, `clock2` and so on. If
    an id does, they have keys such as `content+1` and `content+2`.
    """
    time_format: str
    epoch: bool
    """Whether numeric times are taken to count from 1970, so that implausible dates are rejected.
    """
    request_lines: bool
    """Whether most contents are written as HTTP request lines, such as `GET /a HTTP/1.1`."""
    urls: set[str]
    """The keys in `positions` of the content columns that hold URLs."""
    warnings: list[str]


def find_roles(table: Table, given: LogFormat) -> Roles:
    """Choose the log's time, content, user, cell and count columns, and its time format.

    Choices that the user did not give are guessed. If some cannot be guessed, a single `InputError`
    asks for all of them.
    """
    columns = Columns(table.names, table.sample, table.has_header)
    defaults = _zeek_columns(table) if "id.orig_h" in table.names else table.defaults
    chosen = {role: name or defaults.get(role) for role, name in given.columns().items()}
    for role, name in chosen.items():
        if name is not None and not (name == "none" and role in OPTIONAL):
            parts = [name] if name in table.names else name.split("+")
            columns.taken[role] = [columns.position(role, part) for part in parts]
    for role in ("time", "content", "cell", "count", "user"):
        if chosen[role] is None and (found := columns.guess(role)):
            columns.taken[role] = found
    taken, warnings = columns.taken, []
    if (
        not table.has_header
        and given.content_column is not None
        and list(columns.ambiguous) == ["user"]
    ):
        # Only the user column is unclear. It is optional, so warn instead of refusing the log.
        del columns.ambiguous["user"]
        warnings.append("No column was taken for the user. Choose one with --user-column, or none.")
    if columns.ambiguous:
        raise InputError(" ".join([columns.question(), *_time_questions(table, columns, given)]))
    for role, found in taken.items():
        if role != "time" and set(taken["time"]) & set(found):
            raise InputError(f"--time-column and --{role}-column name the same column.")
    if len(taken.get("count", [])) > 1:
        raise InputError("--count-column takes one column: counts cannot be joined with +.")
    if table.has_header and not {"user", "cell"} & set(taken) and given.user_column is None:
        warnings += columns.possible_users()
    if given.content_column is None:
        warnings += columns.possible_sites()
    if "count" not in taken and given.count_column is None:
        warnings += columns.unread_counts()
    if not table.has_header and chosen["content"] is None:
        warnings += columns.possible_referrers()
    warnings += columns.possible_ports()
    positions = _time_parts(taken["time"])
    for role in [role for role in taken if role != "time"]:
        positions |= {f"{role}+{k}" if k else role: each for k, each in enumerate(taken[role])}
    form, epoch = _time_form(table, taken["time"], given)
    request_lines = bool(columns.holding(fields.REQUEST_LINE, taken["content"][:1]))
    urls = {key for key in parts_of("content", positions) if columns.holding(URL, [positions[key]])}
    return Roles(positions, form, epoch, request_lines, urls, warnings)


def parts_of(role: str, positions: Iterable[str]) -> list[str]:
    """Return the keys of all columns that form one id, such as `content` and `content+1`."""
    return [key for key in positions if key.partition("+")[0] == role]


def _zeek_columns(table: Table) -> dict[str, str]:
    """Return the default user and content columns for a log from the Zeek network monitor.

    The usual guesses would be wrong, because Zeek's `uid` is a connection and its `host` is a web
    site. If the log has several sites, a content is identified by both its site and its path.
    """
    if {"host", "uri"} <= set(table.names):
        sites: set[str] = set()
        for rows in table.chunks({"content": table.names.index("host")}):
            named = rows.filter(~pl.col("ignored") & ~ids.no_content(pl.col("content"), True))
            sites.update(named["content"].unique().head(2))
            if len(sites) > 1:
                return {"user": "id.orig_h", "content": "host+uri"}
    return {"user": "id.orig_h"}


def _time_parts(time: list[int]) -> dict[str, int]:
    return {"time" if k == 0 else f"clock{k}": position for k, position in enumerate(time)}


def written_time(rows: pl.DataFrame) -> pl.Series:
    """Return each row's timestamp as text, joining any separate date and clock columns."""
    return rows.select(pl.concat_str("time", "^clock.*$", separator=" ")).to_series()


def _time_form(table: Table, time: list[int], given: LogFormat) -> tuple[str, bool]:
    parts = _time_parts(time)
    sample = written_time(pl.DataFrame({part: table.sample[k] for part, k in parts.items()}))
    whole = (written_time(rows.filter(~pl.col("ignored"))) for rows in table.chunks(parts))
    form = given.time_format or table.defaults.get("time_format")
    return times.detect(sample, untyped(table.names[time[0]]), form, whole)


def _time_questions(table: Table, columns: Columns, given: LogFormat) -> list[str]:
    """Return any error about the time format, so that it is reported along with column errors."""
    if time := columns.taken.get("time"):
        try:
            _time_form(table, time, given)
        except InputError as error:
            return [str(error)]
    return []
