"""The line formats of text logs, such as CSV or Common Log Format, and how each is split.

Unlike in standard CSV, a row never spans lines, so a stray quote can spoil only its own row.
"""

import csv
import re
from typing import NamedTuple

import polars as pl

from hetcast_bench.trace.columns import ROLE_OF_NAME, mostly, plain_name
from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "::": "::", "comma": ",", "space": " "}
"""The field delimiters by name. If several fit, earlier ones are less likely to be data."""
W3C_FIELDS = r"^#(?i:fields)[:\t,;|]\s*"
"""A regex for the start of the line that names the columns in a W3C or Zeek log."""
COMMENT = (
    r'^(?:[\s,;|"\x1a]*$|\s*"?(?:#+|//)(?:\s|$)'
    r"|#(?i:software|version|date|start-date|end-date|remark|fields): |#(?i:types|fields)[\t,;|]"
    r"|#(?i:separator |(?:set_separator|empty_field|unset_field|path|open|close)\t))"
)
"""A regex for blank lines, comments and W3C or Zeek directives. `#tag,123` may be data."""
MAYBE_COMMENT = r'^\s*"?(?:#|//|%|--)'
"""A regex for lines that are comments unless they can be read as requests."""
DATE_AND_CLOCK = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4} +\d\d?:\d\d[\d:.,]*(?:Z| ?[-+]\d\d:?\d\d| UTC)?(?:\s|$)"
)
_TITLE_LINES = 10  # A header shows the delimiter if it is among this many first lines.
_QUOTED, _WORD = r'"(?:[^"]|"")*"', r"[^\s,;|\x1f]+"
_COMMON_LOG = (
    r'^\s*(\S+ +\S+ +[^"]*?)\[([^\[\]]+)\] +"((?:[^"\\]|\\.|"[^ ])*)" +(?:\d{3}|-)(?:\s|$)'
)
# The client of a Common Log Format line, which a virtual host or syslog's prefix may precede.
_CLIENTS = (
    r"^([\d.]+|[\da-f]*:\S*:\S*|\S+,) ",
    r" ([^\s-]\S*) +- +\S+ +$",
    r"^\S+ +(\d+(?:\.\d+){3}\S*|[\da-f]*:\S*:\S*) ",
    r" (\S*[.:]\S*) +\S+ +\S+ +$",
    r"^(\S+)",
)


class LineForm(NamedTuple):
    """How a log's lines are split, and the names of its columns if the format fixes them."""

    name: str
    """The line format: a delimiter's name, such as "comma", "clf" (Common Log Format) or "json"."""
    columns: tuple[str, ...] = ()


_CLF = LineForm("clf", ("host", "time", "url"))
_SQUID = LineForm("space", ("time", "elapsed", "client", "code", "bytes", "method", "url"))
# What servers and applications write. A log has the first form that most of its lines match.
_FORM_OF_PATTERN = {
    r'^[\s\[,\x1e]*(?:\{\s*(?:"|$)|"[^"]*":[^:])': LineForm("json"),
    _COMMON_LOG: _CLF,
    r"^\s*\d+\.\d+\s+-?\d+\s+\S+\s+(?:[A-Z_]+|tcp_\w+)/\d{3}\s+\d+\s+\S+\s+\S": _SQUID,
    # An application writes a time and then words, which may end in a message with any punctuation.
    rf"^(?: |{_WORD})*(?:\d\d:\d\d:\d\d(?:,\d{{3}})?|\d{{6}})(?:{_WORD})?"
    rf"(?: +{_WORD}){{2}}(?: *$| +{_WORD})": LineForm("space"),
    # These are columns of words, which may be aligned with several spaces.
    rf"^ *(?:(?:{_QUOTED}|{DATE_AND_CLOCK}|{_WORD}) +)+(?:{_QUOTED}|{_WORD}) *$": LineForm("space"),
}


def form_of(texts: pl.Series, delimiter: str | None) -> LineForm:
    """Detect a log's line format from its first lines, using the user's `delimiter` if given."""
    # The sniffer knows only single characters as delimiters, so \x1f stands for two colons.
    rows = texts.filter(~texts.str.contains(COMMENT) & texts.str.contains(r"\d")).tail(200)
    rows = rows.str.replace_all("::", "\x1f")
    known = [form for pattern, form in _FORM_OF_PATTERN.items() if mostly(pattern, rows)]
    name_of = {mark: name for name, mark in DELIMITERS.items()} | {"\\t": "tab", "\x1f": "::"}
    if delimiter is not None:
        name, allowed = name_of.get(delimiter, delimiter), [*DELIMITERS, "clf"]
        if name not in allowed:
            raise InputError(f"--delimiter: {quoted(name)} is unknown. {choices(name, allowed)}")
        return next((form for form in [*known, _CLF] if form.name == name), LineForm(name))
    # A header holds no data, so it shows the delimiter best.
    headers = [line for line in texts.head(_TITLE_LINES) if _is_header(line)]
    if known and not headers:
        return known[0]
    return LineForm(name_of[_sniffed(pl.Series(headers[-1:]) if headers else rows)])


def _is_header(line: str) -> bool:
    """Return whether this line has at least two known column names, and is no title or comment."""
    names = map(plain_name, re.split(r"[\t;|,]", line))
    return not re.search("[:#]", line) and sum(name in ROLE_OF_NAME for name in names) >= 2


def _sniffed(rows: pl.Series) -> str:
    """Guess the delimiter character that separates the fields of these rows."""
    sniffer, marks = csv.Sniffer(), "\t;|\x1f,"
    sniffer.preferred = list(marks)
    # The sniffer needs rows of one length, with no marks in quotes or in a browser's description.
    rows = rows.str.replace_all(rf"{_QUOTED}|\([^()]*\)|[\"']", "x")
    counts = rows.str.count_matches(f"[{marks}]")
    rows = rows.filter(counts == (counts.filter(counts > 0).quantile(0.1) or 0))
    try:
        return sniffer.sniff("\n".join(rows), marks).delimiter
    except csv.Error:
        raise InputError(
            "The log has no requests, or its delimiter is unclear. Give --delimiter: comma, "
            "tab, semicolon, pipe, space, :: or clf."
        ) from None


def split(texts: pl.Series, form: str) -> pl.Series:
    """Split each line into a list of raw fields. A malformed line gives null."""
    if form == "clf":
        parts = texts.str.extract_groups(_COMMON_LOG).struct.unnest()
        before, time, request = map(pl.col, parts.columns)
        host = pl.coalesce(before.str.extract(pattern) for pattern in _CLIENTS)
        row = pl.concat_list(host, time, url_of(request))
        return parts.select(pl.when(time.is_not_null()).then(row)).to_series()
    if form == "space":
        return texts.str.extract_all(rf"{_QUOTED}|\[[^\]]*\]|{DATE_AND_CLOCK}|\S+")
    delimiter = DELIMITERS[form]
    if form == "::" or not texts.str.contains('"', literal=True).any():
        return texts.str.split(delimiter)
    mark = re.escape(delimiter)
    field = rf'(?: *{_QUOTED} *| *(?:[^" {mark}][^{mark}]*)?)'
    whole = texts.str.contains(rf"^{field}(?:{mark}{field})*$")
    fields = (texts + delimiter).str.extract_all(rf"{field}{mark}")
    fields = fields.list.eval(pl.element().str.strip_suffix(delimiter))
    return pl.select(pl.when(whole).then(fields)).to_series()


def unquoted(fields: pl.Series) -> pl.Series:
    """Strip the surrounding spaces and CSV quotes from each field."""
    fields = fields.str.strip_chars()
    is_quoted = fields.str.starts_with('"') & fields.str.ends_with('"')
    if not is_quoted.any():
        return fields
    inner = fields.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"')
    return inner.str.strip_chars().zip_with(is_quoted.fill_null(False), fields)


def url_of(request_lines: pl.Expr) -> pl.Expr:
    """Extract the URL from HTTP request lines, so that `GET /a HTTP/1.1` becomes `/a`."""
    url = request_lines.str.replace(r"^[A-Z]+ +", "").str.replace(r" +HTTP/\S*$", "")
    return url.replace("-", "")
