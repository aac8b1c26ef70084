"""A log's columns, and how to recognise those with the time, content, user, cell or count."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from hetcast_gym.support import printable, quoted

# The usual names of the time, content, user, cell and count columns, as `plain_name` gives them.
NAMES = {
    "time": "time timestamp ts datetime epoch unixtime unixtimestamp timems timestampms times "
    "timesec requesttime eventtime timelocal timeutc timestamputc timeiso8601 createdat when t",
    "content": "content contentid url uri path object objectid objid item itemid video videoid "
    "movie movieid file fileid filename resource page request requesturi csuristem csuri key "
    "requestline requesturl cachekey objectkey objkey asset assetid",
    "user": "user userid host client clientid clientip ip ipaddress remoteaddr remotehost cip uid "
    "ue ueid username remoteip remoteaddress clientaddr clientaddress srcip sourceip srcaddr "
    "viewer visitor customer subscriber listener",
    "cell": "cell cellid station stationid basestation bs bsid sector ap",
    "count": "count opcount requestcount reqcount hitcount requests numrequests hits cnt nrequests "
    "totalrequests nreq reqcnt numops accesscount",
}
ROLE_OF_NAME = {name: role for role in NAMES for name in NAMES[role].split()}
# These names are too vague to decide a role while another column has a usual name.
ROLE_OF_NAME |= {"date": "time", "id": "content", "name": "content"}
# Matches a data type at the end of a column name, as in `user_id:token` or `time (int64)`.
_TYPE = (
    r"\s*[:(\[<]\s*(?:token|float|double|real|decimal|(?:u|big|small)?int|integer|long|number"
    r"|numeric|str|string|text|utf|n?(?:var)?char|object|category|categorical|id|uuid|datetime"
    r"|timestamp|date)\d*(?:_seq|\([\d, ]+\))?\s*[)\]>]?$"
)
_METHOD = "GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|TRACE|PURGE|PROPFIND"
REQUEST_LINE = rf"^(?:(?:{_METHOD}) +(?:/|https?://)|[A-Z]+ +.* HTTP/\d)"
PATH = f"/|{REQUEST_LINE}"
WHOLE_URL = "https?://"  # A column of whole URLs may hold either contents or HTTP referrers.
URL = f"{PATH}|{WHOLE_URL}"
NUMBER = r"\d+([.,]\d+)?$"
_MOST_SHOWN = 40  # A message lists at most this many columns.


def untyped(name: str) -> str:
    """Return a column name in lower case, without a type suffix such as `:token`."""
    return re.sub(_TYPE, "", name.lower().strip())


def plain_name(name: str) -> str:
    """Return a column name in lower case, without any type suffix, punctuation or spaces."""
    return re.sub(r"[\W_]", "", untyped(name))


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a log, with its position counted from 0, and the values in its first rows."""

    position: int
    name: str
    values: pl.Series

    @property
    def role_by_name(self) -> str | None:
        return ROLE_OF_NAME.get(plain_name(self.name))

    @property
    def distinct(self) -> set[str]:
        return set(self.values) - {"", "-"}

    def is_called(self, pattern: str) -> bool:
        return re.fullmatch(pattern, plain_name(self.name)) is not None


def called(names: str, columns: list[Column]) -> list[Column]:
    """Return the columns with one of the space-separated `names`, or else ending in `.name`."""
    whole = [each for each in columns if plain_name(each.name) in names.split()]
    return whole or [c for c in columns if plain_name(c.name.split(".")[-1]) in names.split()]


def mostly(pattern: str, texts: pl.Series) -> bool:
    """Return whether most of the texts start with the regex `pattern`."""
    return 2 * texts.str.contains(f"^(?:{pattern})").sum() > len(texts)


def holding(pattern: str, columns: Iterable[Column]) -> list[Column]:
    """Return the columns in which most of the sampled values start with the regex `pattern`."""
    return [each for each in columns if mostly(pattern, each.values)]


def shown(columns: list[Column], with_names: bool = True) -> str:
    """List columns for a message, each with its position from 1 and its first value."""
    entries = (
        f"{each.position + 1}: {f'{each.name} ' * with_names}{quoted(each.values[0], 40)}"
        for each in columns[:_MOST_SHOWN]
    )
    return printable("; ".join(entries))
