"""Detecting the format of a log's timestamps, and parsing them into microseconds.

A time without a time zone is taken as UTC.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from hetcast_bench.trace.columns import mostly
from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted


class TimeFormat(NamedTuple):
    """The format of a log's times: a name such as "iso" or "seconds", or a strftime pattern."""

    name: str
    is_dated: bool = False
    """Whether numeric times are calendar dates, so that one in an implausible year is rejected."""


class _Unit(NamedTuple):
    """The unit and epoch of numeric timestamps. They are guessed if times fall within `years`."""

    microseconds: float
    count_at_1970: int = 0
    # These years span a factor of 1,000, so no number fits both seconds and milliseconds.
    years: tuple[float, float] = (1973.17, 5138.8)


_UNITS = {
    # These count ticks of 100 ns: Windows from 1601, and .NET from the year 1.
    "filetime": _Unit(0.1, 116_444_736 * 10**9, (1980, 2100)),
    "dotnet": _Unit(0.1, 621_355_968 * 10**9, (1980, 2100)),
    "ticks": _Unit(0.1, 0, (2014, 2100)),
    "seconds": _Unit(1e6),
    "milliseconds": _Unit(1e3),
    "microseconds": _Unit(1),
    "nanoseconds": _Unit(1e-3),
    "days": _Unit(86_400e6),
}
# The endings of column names that give a unit. Many words end in "us" or "ns", so those two need a
# separator or a word for time before them.
_UNIT_SUFFIXES = {
    "milliseconds": "ms|millis|milliseconds",
    "microseconds": r"(?:[\W_]|time|stamp|^ts|^)us|µs|usec|micros|microseconds",
    "nanoseconds": r"(?:[\W_]|time|stamp|^ts|^)ns|nsec|nanos|nanoseconds",
}
# Matches a numeric timestamp. Scientific notation needs at least six decimals, because a value such
# as 1.7E+09 means that a spreadsheet has rounded the time away.
_NUMBER = r"^\+?(?:\d+(?:[.,]\d*)?|\d[.,]\d{6,}[eE]\+?\d+)$"
_YEAR = 31_556_952e6  # This is an average year, in microseconds.

# Each written date is respelled with no weekday, hyphens between its parts and a space after it.
_DATE = r"^(?:[A-Z]{3}, )?([A-Z0-9]{1,9})[-/. ]([A-Z0-9]{1,9}),?[-/. ] ?([0-9]{1,4})(?:[ T:,]+|$)"
# The fraction of a second is optional, but polars is much faster with a pattern that has none.
_CLOCKS = ["%H:%M:%S", "%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"]
_CLOCKS = [f" {clock}{zone}" for clock in _CLOCKS for zone in ("", " %#z")] + [" %H", " "]
_PATTERNS = {
    "iso": [f"%Y-%m-%d{clock}" for clock in _CLOCKS] + ["%Y%m%dT%H%M%S%.f", "%Y%m%dT%H%M%S%.f%#z"],
    "compact": ["%Y%m%d%H%M%S%.f"],
    "clf": [day + clock for day in ("%d-%B-%Y", "%d-%B-%y", "%B-%d-%Y") for clock in _CLOCKS]
    + [f"%a-%b-%d %H:%M:%S%.f {zone}%Y" for zone in ("", "%#z ")],
    "day-first": [f"%d-%m-%Y{clock}" for clock in _CLOCKS],
    "month-first": [f"%m-%d-%Y{clock}" for clock in _CLOCKS],
    "date": ["%Y-%m-%d "],
}
_FORMATS = [*_UNITS, *_PATTERNS]
# The hours by which each named zone is ahead of UTC. CST and BST have their American and British
# meanings. Where they mean China or Bangladesh, all times move alike, since neither has summer
# time.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

LOOKS_LIKE_A_TIME = (
    r"^(?:\[?\d{9,20}(?:[.,]\d+)?\]?$|\d{8}T\d|\w{3} \w{3} +\d+ \d\d:\d\d|"
    r"\[?\d\d? [A-Za-z]{3,9} \d{2,4}\b|[A-Za-z]{3,9} \d\d?, \d{4}\b|"
    r"\[?\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}(?:[ T:][\d:.,]+"
    r"(?i: ?(?:Z|UTC|GMT|[AP]M|[-+][\d:]+))?)?\]?$)"
)


def joined(columns: pl.DataFrame) -> pl.Series:
    """Join columns such as a date and a time of day into one timestamp string for each row."""
    return columns.select(pl.concat_str(pl.all(), separator=" ")).to_series()


def parse(texts: pl.Series, form: TimeFormat) -> pl.Series:
    """Parse timestamps into microseconds, with null for those that do not fit the format."""
    if form.name in _UNITS:
        return _from_numbers(texts, _UNITS[form.name], form.is_dated)
    # Text is slow to parse, and a busy log has long runs of one time, so each run is parsed once.
    runs = texts.rle().struct.field("value")
    rewritten = _respelled if form.name in _PATTERNS else _for_polars
    return _from_text(*rewritten(runs, form.name)).gather(texts.rle_id())


def _respelled(texts: pl.Series, name: str) -> tuple[pl.Series, list[str]]:
    """Normalise timestamps for a format such as "iso", and also return its strftime patterns."""
    texts = texts.str.strip_chars("[]").str.to_uppercase()
    if name == "compact":
        texts = texts.str.replace(" ", "", literal=True).str.extract(r"^(\d{14}.*)")
        texts = texts.str.replace(r"^((?:19|20)\d{12})(\d{3}|\d{6})$", "$1.$2")
    # The regex is slow, and the dates of ISO 8601 and the Common Log Format can do without it.
    if texts.str.contains(r"^\d{4}-\d\d-\d\d[ T]\d[^T]*$").all():
        texts = texts.str.replace("T", " ", literal=True)
    elif texts.str.contains(r"^\d\d/[A-Z]{3}/\d{4}:").all():
        texts = texts.str.replace_all("/", "-", literal=True).str.replace(":", " ", literal=True)
    else:
        texts = texts.str.replace(_DATE, "$1-$2-$3 ")
    texts = texts.str.replace_many([" UTC", " GMT", " Z", "UTC", "GMT", "Z"], [""])
    texts = texts.str.replace(",", ".", literal=True)
    return texts, _PATTERNS[name]


def _from_numbers(texts: pl.Series, unit: _Unit, is_dated: bool) -> pl.Series:
    # Integers are exact, and quick to read. Clean the text only if some values are not integers.
    whole = texts.cast(pl.Int64, strict=False)
    counts = (whole - unit.count_at_1970).cast(pl.Float64)
    if whole.null_count() > texts.null_count():
        texts = texts.str.strip_chars("[]").str.replace(",", ".", literal=True)
        numbers = texts.cast(pl.Float64, strict=False) - float(unit.count_at_1970)
        counts = counts.fill_null(_where(texts.str.contains(_NUMBER), numbers))
    micros = counts * unit.microseconds
    first, last = unit.years if is_dated else (1970, unit.years[1])
    return _where((1970 + micros / _YEAR).is_between(first, last), micros.round()).cast(pl.Int64)


def _from_text(texts: pl.Series, patterns: list[str]) -> pl.Series:
    """Parse each text by the first of the patterns that fits it."""
    times = pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
    for pattern in patterns:
        if (left := (times.is_null() & texts.is_not_null()).arg_true()).is_empty():
            break
        written = texts.gather(left)
        if re.search("%-?[HIkl]", pattern) and not re.search("%-?M", pattern):
            written, pattern = written + " 00", pattern + " %M"  # polars needs the minute.
        moments = written.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
        micros = moments.dt.epoch("us")
        # Before the year 1000, %Y must have read a year of two digits.
        times = times.scatter(left, _where(micros > -970 * _YEAR, micros))
    return times


def _where(condition: pl.Series, values: pl.Series) -> pl.Series:
    return values.set(~condition.fill_null(False), None)


def _for_polars(texts: pl.Series, pattern: str) -> tuple[pl.Series, list[str]]:
    """Rewrite texts and their strftime pattern, so that polars reads them as Python would."""
    # Syslog pads a day with a space.
    texts, pattern = texts.str.replace_all(" +", " "), re.sub(" +", " ", pattern)
    if re.search("%-?[mbB]", pattern) and not re.search("%[Yy]", pattern):
        texts, pattern = "2000 " + texts, "%Y " + pattern  # A leap year has every day.
    if "%Z" in pattern:
        texts, pattern = _with_offsets(texts), pattern.replace("%Z", "%z")
    if "%f" not in pattern:
        return texts, [pattern]
    # %f is a fraction of a second in Python, but a count of nanoseconds in polars.
    texts = texts.str.replace(r"(\d\d:\d\d:\d\d)[,:](\d)", "$1.$2")
    fraction = re.sub(r"[.,:]%f", "%.f", pattern).replace("%f", "%6f")
    return texts, [fraction, *(pattern.replace("%f", f"%{digits}f") for digits in (3, 6, 9))]


def _with_offsets(texts: pl.Series) -> pl.Series:
    """Replace the names of time zones by their offsets, since polars skips a name."""
    names = texts.str.extract(r"(?i)\b(UTC|GMT|Z|MSK|[A-Z]{2,4}T)\b[\s\d\]]*$").str.to_uppercase()
    if unknown := set(names.drop_nulls().unique()) - _ZONES.keys():
        raise InputError(
            f"The time zone {min(unknown)} is unknown or ambiguous. If every row has it, write it "
            "in --time-format in place of %Z. Otherwise give the times as UTC or with offsets."
        )
    for name in names.drop_nulls().unique():
        texts = texts.str.replace(rf"(?i)\b{name}\b", f"{_ZONES[name]:+03}00")
    return texts


def detect(
    texts: pl.Series, column: str, given: str | None, whole: Iterable[pl.Series]
) -> TimeFormat:
    """Return the format of the sample timestamps `texts`, which is `given` if the user chose it.

    `column` is the time column's name in lower case. `whole` yields the entire column in chunks,
    and is read only to tell days from months.
    """
    texts = texts.filter(texts != "")
    example = quoted(texts[len(texts) // 2] if len(texts) else "")

    def fits(name: str, is_dated: bool = True) -> bool:
        some = texts.sample(min(len(texts), 100), seed=0)
        return 2 * parse(some, TimeFormat(name, is_dated)).count() >= max(len(some), 1)

    if given is not None:
        if given not in _FORMATS and "%" not in given:
            raise InputError(
                f"--time-format: {quoted(given)} is unknown. {choices(given, _FORMATS)} "
                "Or give a pattern such as '%d/%m/%Y %H:%M:%S'."
            )
        try:
            if fits(given, is_dated=False):
                return TimeFormat(given)
        except pl.exceptions.PolarsError as error:
            raise InputError(f"--time-format: {quoted(given)} is not valid: {error}") from None
        raise InputError(f"--time-format: times such as {example} are not {quoted(given)}.")
    for name in filter(fits, ["compact"] if mostly(_NUMBER, texts) else _PATTERNS):
        return TimeFormat(_order_of(whole, example) if name.endswith("-first") else name)
    for pattern, digits in [("%Y%m%d%H%M", 12), ("%Y%m%d%H", 10), ("%Y%m%d", 8)]:
        if mostly(rf"(19|20)\d{{{digits - 2}}}$", texts) and fits(pattern):
            raise InputError(
                f"Times such as {example} may be dates or plain numbers. Give "
                f"--time-format '{pattern}', seconds or milliseconds."
            )
    for name, suffix in _UNIT_SUFFIXES.items():
        if re.search(rf"(?:{suffix})\W*$", column) and fits(name, False):
            return TimeFormat(name, fits(name))
    for name in filter(fits, [name for name in _UNITS if name != "days"]):
        return TimeFormat(name, is_dated=True)
    if not fits("seconds", is_dated=False):
        raise InputError(
            f"Times such as {example} in column {quoted(column)} are ambiguous, or of no known "
            "form. Give --time-format, such as '%d/%m/%Y %H:%M:%S', or --time-column."
        )
    # Spreadsheets write dates as days since 1900, and this range is about 1982 to 2064.
    if parse(texts, TimeFormat("seconds")).is_between(30_000e6, 60_000e6).all():
        raise InputError(
            f"Times such as {example} may be seconds, or a spreadsheet's days. Give "
            "--time-format seconds or days."
        )
    return TimeFormat("seconds")


def _order_of(whole: Iterable[pl.Series], example: str) -> str:
    """Return "day-first" or "month-first" for dates like 03/02/2024, by finding a day over 12."""
    differ = False
    for texts in whole:
        by_day, by_month = (parse(texts, TimeFormat(f"{part}-first")) for part in ("day", "month"))
        only_by_day = (by_day.is_not_null() & by_month.is_null()).any()
        only_by_month = (by_month.is_not_null() & by_day.is_null()).any()
        if only_by_day != only_by_month:
            return "day-first" if only_by_day else "month-first"
        differ |= not by_day.equals(by_month)
        if only_by_day:
            break
    if not differ:
        return "day-first"
    raise InputError(
        f"In times such as {example}, either the day or the month may come first. Give "
        "--time-format day-first or month-first."
    )
