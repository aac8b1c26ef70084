"""Splitting the lines of a text log into fields.

Unlike in standard CSV, a row never spans lines, so a stray quote can spoil only its own row.
"""

import re

import polars as pl

COMMON_LOG = "clf"
COMMON_LOG_NAMES = ["host", "time", "url"]
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " ", "::": "::"}

# Matches the metadata lines of W3C extended logs, such as `#Version:`, and those of Zeek logs.
DIRECTIVE = (
    r"#(?:(?:Software|Version|Date|Start-Date|End-Date|Remark): "
    r"|(?:separator |(?:set_separator|empty_field|unset_field|path|open|close|types)\t))"
)
FIELDS = r"^#(?:Fields:|fields\t)\s*"

QUOTED = r'"(?:[^"]|"")*"'
_COMMON_LOG = (
    r'^\s*(\S+ +\S+ +[^"]*?)\[([^\[\]]+)\] +"((?:[^"\\]|\\.|"[^ ])*)" +(?:\d{3}|-)(?:\s|$)'
)
# Patterns that find the client's address in a Common Log Format line that does not start with it.
_LATER_CLIENT = (
    r" (\S*[.:]\S*) +\S+ +\S+ +$",
    r" ([^\s-]\S*) +- +\S+ +$",
    r"^\S+ +(\d+(?:\.\d+){3}\S*|[\da-f]*:\S*:\S*) ",
)
_DATE_AND_CLOCK = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4} \d\d?:\d\d[\d:.,]*(?:Z| ?[-+]\d\d:?\d\d| UTC)?(?:\s|$)"
)
_METHOD = "GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|TRACE|PURGE|PROPFIND"
REQUEST_LINE = rf"^(?:(?:{_METHOD}) +(?:/|https?://)|[A-Z]+ +.* HTTP/\d)"


def url_of(request_lines: pl.Expr) -> pl.Expr:
    """Extract the URL from HTTP request lines, so that `GET /a HTTP/1.1` becomes `/a`."""
    url = request_lines.str.replace(r"^[A-Z]+ +", "").str.replace(r" +HTTP/\S*$", "")
    return url.replace("-", "")


def split(texts: pl.Series, delimiter: str) -> pl.Series:
    """Split each line into a list of raw fields. A malformed line gives null."""
    if delimiter == COMMON_LOG:
        parts = texts.str.extract_groups(_COMMON_LOG).struct.unnest()
        before, time, request = map(pl.col, parts.columns)
        # The client is usually the first field, but a virtual host or a syslog prefix may come
        # before it.
        first = before.str.extract(r"^(\S+)")
        later = (before.str.extract(pattern) for pattern in _LATER_CLIENT)
        host = (
            pl.when(first.str.contains(r"^[\d.]+$|^[\da-f]*:.*:|,$"))
            .then(first)
            .otherwise(pl.coalesce(*later, first))
        )
        row = pl.concat_list(host, time, url_of(request))
        return parts.select(pl.when(time.is_not_null()).then(row)).to_series()
    if delimiter == " ":
        return texts.str.extract_all(rf"{QUOTED}|\[[^\]]*\]|{_DATE_AND_CLOCK}|\S+")
    if delimiter == "::" or not texts.str.contains('"', literal=True).any():
        return texts.str.split(delimiter)
    mark = re.escape(delimiter) if delimiter != "\t" else r"\t"
    field = rf'(?: *{QUOTED} *| *(?:[^" {mark}][^{mark}]*)?)'
    whole = texts.str.contains(rf"^{field}(?:{mark}{field})*$")
    fields = (texts + delimiter).str.extract_all(rf"{field}{mark}")
    fields = fields.list.eval(pl.element().str.strip_suffix(delimiter))
    return pl.select(pl.when(whole).then(fields)).to_series()


def column(rows: pl.Series, position: int) -> pl.Series:
    """Return the field at `position` in each row, trimmed and unquoted; null if it is missing."""
    return clean(rows.list.get(position, null_on_oob=True))


def clean(fields: pl.Series) -> pl.Series:
    """Strip the surrounding spaces and CSV quotes from each field."""
    fields = fields.str.strip_chars()
    is_quoted = fields.str.starts_with('"') & fields.str.ends_with('"')
    if not is_quoted.any():
        return fields
    inner = (
        fields.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
    )
    return inner.str.strip_chars().zip_with(is_quoted.fill_null(False), fields)


def is_comment(texts: pl.Series) -> pl.Series:
    """Return which lines are certainly empty or comments.

    A line such as `#tag,123` is not included, because it could be a request whose id starts with #.
    """
    return texts.str.contains(rf'^(?:[\s,;|"\x1a]*$|\s*"?(?:#+|//)(?:\s|$)|{DIRECTIVE})')


def may_be_comment(texts: pl.Series) -> pl.Series:
    """Return which lines start with a comment marker, but could still be requests."""
    return texts.str.contains(r'^\s*"?(?:#|//|%|--)')
