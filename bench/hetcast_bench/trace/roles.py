"""Deciding which columns of a log play each *role*: time, content, user, cell and count."""

from dataclasses import dataclass

import polars as pl

from hetcast_bench.trace import times
from hetcast_bench.trace.columns import (
    NAMES,
    NUMBER,
    PATH,
    URL,
    WHOLE_URL,
    Column,
    called,
    holding,
    plain_name,
    shown,
    untyped,
)
from hetcast_bench.trace.options import LogFormat
from hetcast_bench.trace.table import SAMPLE_ROWS, Table
from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

_OPTIONAL = "user", "cell", "count"
MAY_COUNT = (
    r"n|num|freq|frequency|weight|qty|quantity|repeats?|occurrences|nreqs?|.*(?<!ac)(?<!dis)count"
    r"|.*(?:cnt|views|plays|clicks|downloads|hits|requests|reqs|accesses)"
)
"""A regex for names of columns that might give the number of requests that a row stands for."""
SITE = r"site|domain|vhost|virtualhost|cshost|httphost|servername|ssitename"
_NO_USERS = (
    r".*(?:size|bytes|length|status|code|method|duration|latency|taken|ttl|referr?er|agent|query"
    rf"|port|protocol|type|rating)|op|operation|response|{MAY_COUNT}|{SITE}"
)
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH"}
_DATE, _CLOCK = r"\d{1,4}[-/. ]\w{1,3}[-/. ]\d{2,4}$", r"\d\d?:\d\d"


@dataclass(frozen=True)
class Roles:
    """Which columns of a log give the time, content, user, cell and count, and which are unread."""

    taken: dict[str, list[Column]]
    unread: list[Column]
    time_format: times.TimeFormat


def find_roles(table: Table, given: LogFormat) -> Roles:
    """Choose the log's time, content, user, cell and count columns, and its time format.

    Choices that the user did not give are guessed. If some cannot be guessed, a single `InputError`
    asks for all of them.
    """
    sample = next(table.values(range(len(table.names))), pl.DataFrame()).head(SAMPLE_ROWS)
    if sample.is_empty():
        raise InputError("The log is empty, or has a header and no requests.")
    columns = [Column(k, table.names[k], each.fill_null("")) for k, each in enumerate(sample)]
    defaults = _zeek_columns(table)
    chosen = {role: name or defaults.get(role) for role, name in given.columns().items()}
    taken = {
        role: _named(role, name, columns)
        for role, name in chosen.items()
        if name is not None and not (name == "none" and role in _OPTIONAL)
    }
    unclear = {}
    for role in [each for each in ("time", "content", "cell", "count", "user") if not chosen[each]]:
        free = [each for each in _unread(columns, taken) if each.distinct]
        found = _guess(role, free, columns, table.has_header, "cell" in taken)
        if len(found) == 1:
            taken[role] = found[0]
        elif found or role not in _OPTIONAL:
            unclear[role] = [column for choice in found for column in choice]
    if not table.has_header and given.content_column is not None and list(unclear) == ["user"]:
        unclear = {}  # The user is optional, so a warning will do.
    questions = _questions(unclear, columns, taken, table.has_header)
    try:
        if "time" in taken:
            time_format = _time_format(table, taken["time"], given)
    except InputError as error:
        questions.append(str(error))
    if questions:
        raise InputError(" ".join(questions))
    for role, parts in taken.items():
        if role != "time" and set(taken["time"]) & set(parts):
            raise InputError(f"--time-column and --{role}-column name the same column.")
    if len(taken.get("count", [])) > 1:
        raise InputError("--count-column takes one column: counts cannot be joined with +.")
    return Roles(taken, _unread(columns, taken), time_format)


def _unread(columns: list[Column], taken: dict[str, list[Column]]) -> list[Column]:
    return [each for each in columns if not any(each in parts for parts in taken.values())]


def _named(role: str, choice: str, columns: list[Column]) -> list[Column]:
    """Return the columns that a user chose by name or by position from 1, maybe joined with +."""
    names, parts = [each.name for each in columns], []
    for name in [choice] if choice in names else choice.split("+"):
        matches = [each for each in columns if name == str(each.position + 1)]
        matches = matches or [each for each in columns if name == each.name]
        matches = matches or called(plain_name(name), columns)
        if not matches:
            raise InputError(f"--{role}-column: no column {quoted(name)}. {choices(name, names)}")
        if len(matches) > 1:
            raise InputError(
                f"--{role}-column: several columns are called {quoted(name)} ({shown(matches)}). "
                "Give a position."
            )
        parts += matches
    return parts


def _zeek_columns(table: Table) -> dict[str, str]:
    """Return the user and content columns if the log is from the Zeek network monitor.

    The usual guesses would be wrong, because Zeek's `uid` is a connection and its `host` is a web
    site. If the log has several sites, a content is identified by both its site and its path.
    """
    names, sites = [name.lower() for name in table.names], set()
    if "id.orig_h" not in names:
        return {}
    if {"host", "uri"} <= set(names):
        for rows in table.values([names.index("host")]):
            sites |= set(rows.to_series().unique().head(5)) - {None, "", "-"}
            if len(sites) > 1:
                return {"user": "id.orig_h", "content": "host+uri"}
    return {"user": "id.orig_h"}


def _guess(
    role: str, free: list[Column], columns: list[Column], has_header: bool, has_cell: bool
) -> list[list[Column]]:
    """Guess which unassigned columns may hold `role`, such as "time", by their names and values."""
    found = called(NAMES[role], free)
    if role == "time":
        if pair := _date_and_clock(found, free):
            return [pair]
        found = _times(found, free, columns, has_header)
    elif role == "content":
        found = _contents(found, free, has_header and len(columns) > 2)
    elif role == "count":
        # A column of hits that has zeros counts cache hits, and each of its rows is one request.
        found = holding(r"\+?\d+(\.0*|(\.\d+)?[eE]\+?\d+)?$", found)
        found = [each for each in found if not (each.is_called(".*hit.*") and "0" in each.distinct)]
    elif role == "user" and not found and not has_cell:
        return _unnamed_users(free, has_header)
    return [[each] for each in found]


def _date_and_clock(named: list[Column], free: list[Column]) -> list[Column]:
    """Return the two columns that hold the date and the time of day, or an empty list."""
    dates = holding(_DATE, free) or holding(r"\d{8}$", called("date", free))
    clocks = holding(_CLOCK, free) or holding(r"\d{1,6}$", named)
    # If the log also has a full timestamp, the date and clock columns may be something else, such
    # as a video's release date and its length.
    if set(holding(times.LOOKS_LIKE_A_TIME, named)) - set(dates) and not holding(_CLOCK, named):
        return []
    return dates + clocks if len(dates) == len(clocks) == 1 else []


def _times(
    named: list[Column], free: list[Column], columns: list[Column], has_header: bool
) -> list[Column]:
    unnamed = [each for each in free if each.role_by_name in (None, "time")]
    stamps = holding(times.LOOKS_LIKE_A_TIME, unnamed)
    # Long numbers that keep coming back are ids, if another column grows as a time would.
    numbers = [each.values.cast(pl.Float64, strict=False) for each in holding(NUMBER, columns)]
    if any(each.drop_nulls().is_sorted() and each.n_unique() > 1 for each in numbers):
        long = holding(r"\d+$", set(stamps) - set(named))
        ids = [each for each in long if 4 * len(each.distinct) < 3 * len(each.values.rle())]
        stamps = [each for each in stamps if each not in ids]
    if not has_header:  # Prefer formatted dates, because a long number could be an id.
        stamps = holding(r".*[-/:T ]", stamps) or stamps
    # A column that is named "time" may hold durations, so consider columns of timestamps too.
    return named if set(named) & set(stamps) else named + (stamps or called("date", free))


def _contents(named: list[Column], free: list[Column], needs_a_name: bool) -> list[Column]:
    urls = [each for each in holding(URL, free) if not each.is_called(".*refer.*")]
    # Distrust a nested key whose value never changes: `log.file.path` names the log's own file.
    if any("." not in each.name or len(each.distinct) > 1 for each in named):
        return named
    if named or urls:
        return [each for each in free if each in named or each in urls]
    others = [each for each in free if each.role_by_name in (None, "content")]
    return others if called("id name", others) or not needs_a_name else []


def _unnamed_users(free: list[Column], has_header: bool) -> list[list[Column]]:
    if has_header:
        # Beside the time and the content, a sole column of recurring ids names the users.
        left = may_hold_users(free)
        ids = [c for c in left if c.is_called(".*id") and 2 * len(c.distinct) < len(c.values)]
        return [ids] if ids and len(left) == 1 else []
    left = [each for each in free if each.distinct - _METHODS and not holding(WHOLE_URL, [each])]
    words = [each for each in left if not holding(f"{NUMBER}|-$", [each])]
    if len(words) == 1:
        return [words]
    # Numbers may be file sizes rather than users, so taking no column is a choice too.
    return [[each] for each in left] + [[]] if left else []


def may_hold_users(columns: list[Column]) -> list[Column]:
    unknown = [each for each in columns if not each.is_called(_NO_USERS) and not each.role_by_name]
    return [each for each in unknown if each.values.n_unique() > 1]


def _questions(
    unclear: dict[str, list[Column]],
    columns: list[Column],
    taken: dict[str, list[Column]],
    has_header: bool,
) -> list[str]:
    """Return error sentences that ask the user to choose the columns that could not be guessed."""
    if has_header or not unclear:
        return [
            f"{'Several columns could hold' if candidates else 'No column is known to hold'} the "
            f"{role} ({shown(candidates or columns)}). Choose with --{role}-column: a name or a "
            f"position from 1{', or none' if role in _OPTIONAL else ''}."
            for role, candidates in unclear.items()
        ]
    # Only times and paths can be recognised by their values, so only those are suggested.
    time, content = (
        "+".join(str(each.position + 1) for each in parts) or "N"
        for parts in (taken.get("time", []), holding(PATH, taken.get("content", [])))
    )
    return [
        f"The log has no header. Its columns are ({shown(columns, with_names=False)}). Say what "
        f"each holds: --time-column {time} --content-column {content} --user-column N (or none). "
        "Add --cell-column if a column names the cell, and --delimiter if the columns are wrong."
    ]


def _time_format(table: Table, parts: list[Column], given: LogFormat) -> times.TimeFormat:
    sample = times.joined(pl.DataFrame([each.values for each in parts]))
    whole = map(times.joined, table.values([each.position for each in parts]))
    implied = "seconds" if table.form == "oracleGeneral" else None
    return times.detect(sample, untyped(parts[0].name), given.time_format or implied, whole)
