"""Detecting and parsing the format of timestamps."""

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
    [("time_ms:int", 10**3), ("time (us)", 10**6), ("timestampNanos", 10**9), ("time", 1)],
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
