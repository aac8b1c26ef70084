"""Detecting the format of a log's timestamps, and parsing them into microseconds.

A time without a time zone is taken as UTC.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted


class _TickFormat(NamedTuple):
    """A timestamp format that counts ticks of 100 ns from some origin."""

    ticks_at_1970: int
    first_year: int
    """The earliest year for which this format is guessed. Smaller numbers fit other units too."""


# The number of microseconds in each unit of a numeric timestamp.
_UNITS = {"seconds": 1e6, "milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}
_PATTERNS = {
    "iso": [
        f"{day}{clock}{zone}"
        for day, clock in [
            ("%Y-%m-%d", "T%H:%M:%S%.f"),
            ("%Y-%m-%d", "T%H:%M"),
            ("%Y%m%d", "T%H%M%S%.f"),
            ("%Y-%m-%d", "T%I:%M:%S%.f%p"),
            ("%Y-%m-%d", "T%I:%M%p"),
        ]
        for zone in ("", "%#z")
    ],
    "compact": ["%Y%m%d%H%M%S%.f"],
    "clf": [
        *(f"%d/%b/{year}:%H:%M:%S%.f{zone}" for year in ("%Y", "%y") for zone in (" %z", "")),
        *(
            f"%d{mark}%b{mark}{year}{clock}"
            for mark in " -"
            for year in ("%Y", "%y")
            for clock in (" %H:%M:%S%.f", " %H:%M", "")
        ),
        *(f"%a %b %e %H:%M:%S%.f{zone} %Y" for zone in (" %z", "", " UTC", " GMT")),
    ],
    "date": ["%Y-%m-%d"],
}
# The hours by which each named zone is ahead of UTC. CST and BST have their American and British
# meanings. Where they mean China or Bangladesh, all times move alike, since neither has summer
# time.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_YEAR_1000 = -30_610_224_000 * 10**6  # An earlier time means that %Y has read a year of two digits.
# Windows counts ticks from 1601, .NET from the year 1, and plain "ticks" count from 1970.
_TICKS = {
    "filetime": _TickFormat(ticks_at_1970=116_444_736 * 10**9, first_year=1980),
    "dotnet": _TickFormat(ticks_at_1970=621_355_968 * 10**9, first_year=1980),
    "ticks": _TickFormat(ticks_at_1970=0, first_year=2014),
}
_TICKS_A_YEAR = 31_556_952 * 10**7
_YEAR_LAST = r"^\[?(\d\d?)[-/.](\d\d?)[-/.](\d{4})\b,?"
_ORDERS = {"day-first": "$3-$2-$1", "month-first": "$3-$1-$2"}
_UNIT_SUFFIXES = {
    "milliseconds": "ms|millis|milliseconds",
    "microseconds": "us|µs|usec|micros|microseconds",
    "nanoseconds": "ns|nsec|nanos|nanoseconds",
}
_ALL_UNITS = _UNITS | {"days": 86_400e6}
FORMATS = [*_ALL_UNITS, *_TICKS, *_PATTERNS, *_ORDERS]
# Matches a numeric timestamp. Scientific notation needs at least six decimals, because a value such
# as 1.7E+09 means that a spreadsheet has rounded the time away.
_NUMBER = r"^\+?(?:\d+(?:[.,]\d*)?|\d[.,]\d{6,}[eE]\+?\d+)$"
# A time in 1973, in microseconds since 1970. Unix times are accepted from this value up to 1,000
# times it. Successive units differ by a factor of 1,000, so only one unit fits any number.
_FROM_1973 = 1e14

LOOKS_LIKE_A_TIME = (
    r"^(?:\[?\d{9,20}(?:[.,]\d+)?\]?$|\d{8}T\d|\w{3} \w{3} +\d+ \d\d:\d\d|"
    r"\[?\d\d? [A-Za-z]{3} \d{2,4}\b|"
    r"\[?\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}(?:[ T:][\d:.,]+"
    r"(?i: ?(?:Z|UTC|GMT|[AP]M|[-+][\d:]+))?)?\]?$)"
)


def parse(texts: pl.Series, form: str, epoch: bool = False) -> pl.Series:
    """Parse timestamps of the format `form` into microseconds, with null for those that do not fit.

    If `epoch` is True, a number must also be a plausible date, which rules out the wrong unit.
    """
    if form in _ALL_UNITS:
        plain = texts.cast(pl.UInt64, strict=False).cast(pl.Float64)
        # Clean the text only if the fast cast to integers failed for some values.
        if plain.null_count() > texts.null_count():
            texts = texts.str.strip_chars("[]")
            plain = texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
            plain = plain.set(~texts.str.contains(_NUMBER).fill_null(False), None)
        micros = plain * _ALL_UNITS[form]
        good = micros.is_between(_FROM_1973 * epoch, _FROM_1973 * 1000)
        return pl.select(pl.when(good).then(micros.round()).cast(pl.Int64)).to_series()
    if form in _TICKS:
        counts = texts.cast(pl.Int64, strict=False)
        counts = counts.fill_null(texts.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False))
        since_1970 = counts - _TICKS[form].ticks_at_1970
        first_year = _TICKS[form].first_year if epoch else 1970
        good = (since_1970 / _TICKS_A_YEAR + 1970).is_between(first_year, 2100)
        return (since_1970 // 10).set(~(good & texts.str.contains(_NUMBER)).fill_null(False), None)
    if form in _ORDERS:
        texts = texts.set(~texts.str.contains(_YEAR_LAST).fill_null(False), None)
        texts = texts.str.replace(_YEAR_LAST, _ORDERS[form])
        return parse(texts, "iso").fill_null(parse(texts, "date"))
    if form in _PATTERNS:
        texts = texts.str.strip_chars("[]").str.replace(",", ".", literal=True)
    if form == "iso":
        texts = texts.str.to_uppercase().str.replace(" ", "T", literal=True)
        texts = texts.str.replace(r"T(\d\d)$", "T$1:00")
        texts = texts.str.replace_many([" ", "/", "UTC", "GMT"], ["", "-", "Z", "Z"])
        texts = texts.set(~texts.str.contains(r"^\d{4}").fill_null(False), None)
    if form == "date":
        texts = texts.set(~texts.str.contains(r"^\d{4}-").fill_null(False), None)
    if form == "compact":
        texts = texts.str.replace(" ", "", literal=True)
        texts = texts.str.replace(r"^((?:19|20)\d{12})(\d{3}|\d{6})$", "$1.$2")
        texts = texts.set(~texts.str.contains(r"^\d{14}").fill_null(False), None)
    if "%" in form:  # Syslog pads a day with a space.
        texts, form = texts.str.replace_all(" +", " "), re.sub(" +", " ", form)
    if re.search("%-?[mbB]", form) and not re.search("%[Yy]", form):  # A leap year has every day.
        texts, form = "2000 " + texts, "%Y " + form
    if "%Z" in form:
        texts, form = _with_offsets(texts), form.replace("%Z", "%z")
    if re.search("%-?[HIkl]", form) and not re.search("%-?M", form):  # polars needs the minute.
        texts, form = texts + " 00", form + " %M"
    patterns = _PATTERNS.get(form, [form])
    # Translate %f, which is a fraction of a second in Python but a count of nanoseconds in polars.
    if "%f" in form:
        texts = texts.str.replace(r"(\d\d:\d\d:\d\d)[,:](\d)", "$1.$2")
        patterns = [re.sub(r"[.,:]%f", "%.f", form).replace("%f", "%6f")]
        patterns += [form.replace("%f", f"%{digits}f") for digits in (3, 6, 9)]
    times = pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
    for pattern in patterns:
        left = (times.is_null() & texts.is_not_null()).arg_true()
        if len(left):
            moments = texts.gather(left).str.to_datetime(pattern, time_unit="us", strict=False)
            micros = moments.dt.epoch("us")
            if "%Y" in pattern:
                micros = micros.set((micros < _YEAR_1000).fill_null(False), None)
            times = times.scatter(left, micros)
    return times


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


def _order_of(whole: Iterable[pl.Series], example: str) -> str:
    """Return "day-first" or "month-first" for dates like 03/02/2024, by finding a day over 12."""
    differ = False
    for texts in whole:
        numbers = texts.str.extract_groups(_YEAR_LAST).struct.unnest().cast(pl.Int32, strict=False)
        first, second, _ = numbers
        # An invalid date, such as 99/01, is not evidence for either order.
        days_first = (first.is_between(13, 31) & second.is_between(1, 12)).any()
        days_second = (second.is_between(13, 31) & first.is_between(1, 12)).any()
        if days_first != days_second:
            return "day-first" if days_first else "month-first"
        differ |= bool((first != second).any())
        if days_first:
            break
    if not differ:
        return "day-first"
    raise InputError(
        f"In times such as {example}, either the day or the month may come first. Give "
        "--time-format day-first or month-first."
    )


def detect(
    texts: pl.Series, column: str, given: str | None, whole: Iterable[pl.Series]
) -> tuple[str, bool]:
    """Return the format of the sample timestamps `texts`, and whether numbers count from 1970.

    `column` is the time column's name in lower case, and `given` is the user's format, if any.
    `whole` yields the entire column in chunks, and is read only to tell days from months.
    """
    texts = texts.filter(texts.fill_null("") != "")
    example = quoted(texts[len(texts) // 2] if len(texts) else "")

    def fits(form: str, epoch: bool = True) -> bool:
        return 2 * parse(texts, form, epoch).count() >= max(len(texts), 1)

    if given is not None:
        if given not in FORMATS and "%" not in given:
            raise InputError(
                f"--time-format: {quoted(given)} is unknown. {choices(given, FORMATS)} "
                "Or give a pattern such as '%d/%m/%Y %H:%M:%S'."
            )
        try:
            if fits(given, epoch=False):
                return given, False
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"--time-format: {quoted(given)} is not a valid pattern: {error}"
            ) from None
        raise InputError(f"--time-format: times such as {example} are not {quoted(given)}.")
    for form in [*_PATTERNS, *_TICKS]:
        if fits(form):
            return form, True
    if any(map(fits, _ORDERS)):
        return _order_of(whole, example), True
    for pattern, digits in [("%Y%m%d%H%M", 12), ("%Y%m%d%H", 10), ("%Y%m%d", 8)]:
        if texts.str.contains(rf"^(19|20)\d{{{digits - 2}}}$").all() and fits(pattern):
            raise InputError(
                f"Times such as {example} may be dates or plain numbers. Give "
                f"--time-format '{pattern}', seconds or milliseconds."
            )
    for form, suffix in _UNIT_SUFFIXES.items():
        if re.search(rf"(?:[\W_]|time|stamp|^ts|^)(?:{suffix})\W*$", column) and fits(form, False):
            return form, fits(form)
    for form in _UNITS:
        if fits(form):
            return form, True
    if fits("seconds", epoch=False):
        # Spreadsheets write dates as days since 1900, and this range is about 1982 to 2064.
        if parse(texts, "seconds").is_between(30_000e6, 60_000e6).all():
            raise InputError(
                f"Times such as {example} may be seconds, or a spreadsheet's days. Give "
                "--time-format seconds or days."
            )
        # The unit may end a column's name with no separator, as in `elapsedms`.
        in_milliseconds = column.endswith(("ms", "millis", "milliseconds"))
        return "milliseconds" if in_milliseconds else "seconds", False
    raise InputError(
        f"Times such as {example} in column {quoted(column)} are ambiguous, or of no known form. "
        "Give --time-format, such as '%d/%m/%Y %H:%M:%S', or --time-column."
    )
