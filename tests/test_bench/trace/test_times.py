"""Detecting and parsing the format of timestamps."""

from datetime import UTC, datetime, timedelta

import pytest

from hetcast_bench import LogNetwork
from hetcast_gym import InputError
from sample_logs import START, table


def test_a_late_day_above_12_decides_the_date_order(convert):
    days = [f"{3 + k // 1000:02}/02/2024 10:00" for k in range(2500)] + ["13/02/2024 10:00"]
    text = "time,url\n" + "".join(f"{day},/a\n" for day in days)
    result, _ = convert(text, LogNetwork(slot_seconds=86_400))
    assert (result.read_as["time_format"], result.slots) == ("day-first", 11)
    with pytest.raises(InputError, match="day or the month"):
        convert(text + "02/14/2024 10:00,/a\n")


@pytest.mark.parametrize(
    ("name", "per_second"),
    [
        ("time_ms:int", 10**3),
        ("time (us)", 10**6),
        ("timestampNanos", 10**9),
        ("time", 1),
        ("elapsedusec", 10**6),
    ],
)
def test_a_columns_name_gives_the_unit_of_times_from_zero(convert, name, per_second):
    text = table(header=[name, "user", "url"], time=lambda t: (t - START) * per_second)
    assert convert(text, time_column="1")[1] == convert(table())[1]


@pytest.mark.parametrize("mark", [".", ",", ":"])
def test_pythons_fraction_is_a_fraction(convert, mark):
    text = "time;url\n" + "".join(
        f"14/03/2024 09:00:00{mark}{k:03}000;/a{k % 3}\n" for k in range(379)
    )
    pattern = f"%d/%m/%Y %H:%M:%S{mark}%f"
    assert convert(text, LogNetwork(), time_format=pattern)[0].seconds_span == 0.378


def hours(pattern, count=110, between=","):
    when = (datetime(2021, 3, 8) + timedelta(hours=k) for k in range(count))
    rows = [("time", "url"), *((f"{each:{pattern}}", f"/{each.hour % 5}") for each in when)]
    return "".join(between.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("between", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("written", "given"),
    [
        ("%Y-%m-%d %H", None),
        ("%Y-%m-%d %H", "%Y-%m-%d %H"),
        ("%Y%m%d%H", "%Y%m%d%H"),
        ("%d.%m.%Y %I %p", "%d.%m.%Y %I %p"),
        ("%d %b %y %H:%M:%S", None),
        ("%d-%b-%y %H:%M", None),
        ("%d/%b/%y:%H:%M:%S", None),
        ("%d %b %Y %H:%M:%S", None),
    ],
)
def test_hours_without_minutes_and_years_of_two_digits(parse, written, given, between):
    log = parse(hours(written, between=between), time_format=given)
    first = datetime(2021, 3, 8, tzinfo=UTC).timestamp()
    assert log.requests["time"].to_list() == [(first + 3600 * k) * 1e6 for k in range(110)]


def test_digits_that_may_be_hours_or_a_short_year_for_a_long_one_are_refused(read):
    for last_row in ("", "Total,110\n"):
        with pytest.raises(InputError, match="%Y%m%d%H'"):
            read(hours("%Y%m%d%H") + last_row)
    with pytest.raises(InputError, match="are not"):
        read(hours("%d.%m.%y %H:%M"), time_format="%d.%m.%Y %H:%M")


@pytest.mark.parametrize(("summer", "winter", "utc"), [("EDT", "EST", 5), ("cest", "cet", -1)])
def test_named_zones_are_applied_when_the_clocks_go_back(read, summer, winter, utc):
    def log(*zones):
        rows = (f"2021-11-07 01:{k:02}:00 {zone},/{k % 5}\n" for zone in zones for k in range(60))
        return "time,url\n" + "".join(rows)

    result = read(log(summer, winter), time_format="%Y-%m-%d %H:%M:%S %Z")
    first = datetime(2021, 11, 7) + timedelta(hours=utc)
    assert (result.first_time, result.seconds_span) == (first.isoformat(), 119 * 60)
    with pytest.raises(InputError, match="IST is unknown or ambiguous"):
        read(log(summer, "IST"), time_format="%Y-%m-%d %H:%M:%S %Z")


def test_syslogs_days_have_no_year_and_may_be_padded_with_a_space(read):
    days = "Feb 28", "Feb 29", "Mar  1"
    log = "time,url\n" + "".join(
        f"{day} 12:00:{k:02},/{k % 5}\n" for day in days for k in range(40)
    )
    result = read(log, time_format="%b %d %H:%M:%S")
    assert (result.requests, result.seconds_span) == (120, 2 * 86_400 + 39)
