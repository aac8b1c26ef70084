"""Cleaning and hashing user ids."""

import polars as pl
import pytest

from hetcast_bench.trace import ids
from sample_logs import REQUESTS, table


@pytest.mark.parametrize("missing", ["NA", "NULL", "\\N", "None", "n/a", "#N/A", "<NIL>", "?"])
def test_a_missing_user_is_no_user(parse, missing):
    log = parse(table(requests=[(t, missing if t % 4 else u, c) for t, u, c in REQUESTS]))
    assert log.requests["user"].to_list() == [None if t % 4 else u for t, u, _ in REQUESTS]


def test_a_name_that_most_requests_share_gets_a_warning(convert):
    requests = [(t, "guest" if t % 4 else u, c) for t, u, c in REQUESTS]
    (warning,) = convert(table(requests=requests))[0].warnings
    assert "same user, 'guest'" in warning


@pytest.mark.parametrize(
    ("written", "user"),
    [
        ("2001:db8::7:40001", "2001:db8::7"),
        ("1:2:3:4:5:6:7:8:80", "1:2:3:4:5:6:7:8"),
        ("[fe80::1%eth0]:40001", "fe80::1%eth0"),
        ("10.0.0.7#40001", "10.0.0.7"),
        ("10.0.0.7.40001", "10.0.0.7"),
        ("/10.0.0.7:40001", "10.0.0.7"),
        ("2001:db8::7:4000", "2001:db8::7:4000"),
        ("user:40001", "user:40001"),
        ("nancy", "nancy"),
    ],
)
def test_a_port_is_no_part_of_a_user(written, user):
    assert ids.users(pl.Series([written])).item() == user


def test_a_users_hash_is_the_same_in_every_release():
    names = pl.Series(["123456789"])  # The CRC-32 of this text is the standard's check value.
    expected = (0xCBF43926 * 0x9E3779B97F4A7C15 % 2**64) >> 32
    assert ids.spread(names, names, pl.Series([1])).item() == expected
