"""Deciding which column holds the time, content, user, cell and count."""

import re

import numpy as np
import pytest
from log_builders import ADDRESSED, rows

from hetcast_gym import InputError
from sample_logs import HEADER, REQUESTS, START, stamp, table


def with_referrers(row):
    return "".join(
        f"{row(t, user, url)}\thttps://site{k % 7}.example/\n"
        for k, (t, user, url) in enumerate(ADDRESSED)
    )


ZEEK = "#separator \\x09\n#fields\tts\tuid\tid.orig_h\thost\turi\n"


@pytest.mark.parametrize(
    ("content", "option", "fix"),
    [
        (table(time=stamp("03/%m/%Y %H:%M:%S")), "--time-format", {"time_format": "day-first"}),
        (
            table(header=["time", "item", "url"]),
            "--content-column",
            {"content_column": "url", "user_column": "2"},
        ),
        (table(header=None, tail=["x"]), "--user-column", {"user_column": "2"}),
        (table(header=None, tail=[START]), "--time-column", {"time_column": "1"}),
        (
            table(header=["at", "user", "url", "time"], tail=[0.2]),
            "--time-column",
            {"time_column": "at"},
        ),
        (
            table(time=stamp("%Y-%m-%d %H:%M:%S CET")),
            "--time-format",
            {"time_format": "%Y-%m-%d %H:%M:%S CET"},
        ),
    ],
    ids=["dates", "contents", "users", "times", "durations", "zones"],
)
def test_an_ambiguous_file_names_the_option_that_resolves_it(convert, content, option, fix):
    with pytest.raises(InputError, match=option):
        convert(content)
    assert np.array_equal(convert(content, **fix)[1].rates, convert(table())[1].rates)


@pytest.mark.parametrize(
    ("row", "between", "columns"),
    [
        (lambda t, u, c: [u, c, t % 5, t], "::", ("4", "2", "1")),
        (lambda t, u, c: [u, c, t % 5, t], "\t", ("4", "2", "1")),
        (lambda t, u, c: [u, c, t % 9 / 2, t], ",", ("4", "2", "1")),
        (lambda t, u, c: [t - START, c, 512], " ", ("1", "2", "none")),
        (lambda t, u, c: [u, c, stamp("03/02/%Y %H:%M:%S")(t)], ",", ("3", "2", "1")),
    ],
)
def test_a_headerless_file_gets_one_message_with_every_needed_option(
    convert, row, between, columns
):
    numbered = [(t, int(u[3:]), sum(c.encode())) for t, u, c in REQUESTS]
    text = "".join(between.join(map(str, row(*request))) + "\n" for request in numbered)
    with pytest.raises(InputError, match=r"no header.*1: '.*2: '.*3: '") as raised:
        convert(text)
    # Of bare numbers, none can be told for the content or the user.
    assert "--content-column N --user-column N" in str(raised.value)
    time, content, user = columns
    advised = re.search(r"--time-column (\w+)", str(raised.value))[1]
    assert advised in ("N", time)
    options = {"time_column": time, "content_column": content, "user_column": user}
    options |= {"time_format": "day-first"} if "day-first" in str(raised.value) else {}
    result, _ = convert(text, **options)
    assert (result.requests, result.contents, result.slots) == (300, 6, 90)
    del options["user_column"]
    assert convert(text, **options)[0].requests == 300


def test_long_ids_are_not_offered_as_the_time(convert):
    requests = [(t - START, START + sum(c.encode())) for t, _, c in REQUESTS]
    result, _ = convert(table(header=["time", "object_id"], requests=requests))
    assert (result.contents, result.seconds_span) == (6, requests[-1][0])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hits", lambda t: t % 2),
        ("pageviews", str),
        ("count", "1,{}".format),
        ("count", "{}k".format),
    ],
)
def test_a_possible_count_column_is_unread_and_gets_a_warning(convert, name, value):
    rows = [(t, u, c, value(t % 900 + 100)) for t, u, c in REQUESTS]
    result, _ = convert(table(header=[*HEADER, name], requests=rows))
    assert result.requests == 300
    assert "--count-column" in result.warnings[0]


@pytest.mark.parametrize(("name", "warned"), [("pc{}", True), ("user", False)])
def test_a_possible_port_gets_a_warning_if_host_names_differ(convert, name, warned):
    rows = [(t, f"{name.format(k % 9)}:{40_000 + k}", c) for k, (t, _, c) in enumerate(REQUESTS)]
    result, _ = convert(table(requests=rows))
    assert result.users == len(rows)
    assert any("ports" in warning for warning in result.warnings) == warned


def test_a_referrer_is_not_taken_for_the_user(convert):
    result, _ = convert(with_referrers(lambda t, u, c: f"{t}\t{c}"), content_column="2")
    assert result.users is None
    result, _ = convert(with_referrers(lambda t, u, c: f"{t}\t{u}\t{c}"), content_column="3")
    assert result.users == len({user for _, user, _ in ADDRESSED})


def test_a_referrer_taken_for_the_content_gets_a_warning(convert):
    result, _ = convert(with_referrers(lambda t, u, c: f"{t}\t{u}\t{len(c)}"))
    assert any("referrers" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="--content-column N"):
        convert(with_referrers(lambda t, u, c: f"{t}\t{u}\tvideo{len(c)}"))
    assert not convert(with_referrers(lambda t, u, c: f"{t}\t{u}"))[0].warnings


def test_long_ids_with_no_header_are_not_taken_for_the_time(convert):
    rows = [(t - START, START + sum(c.encode())) for t, _, c in REQUESTS]
    with pytest.raises(InputError, match="--time-column N"):
        convert(table(header=None, requests=rows))


def test_no_column_is_both_the_time_and_the_user(convert):
    with pytest.raises(InputError, match="--user-column name the same"):
        convert(table(), time_column="1", user_column="1")


@pytest.mark.parametrize(("sites", "contents"), [(1, 5), (2, 10)])
def test_zeeks_paths_belong_to_their_sites(read, sites, contents):
    result = read(ZEEK + rows(lambda k: f"\tD{k}\t10.0.0.{k % 9}\ts{k % sites}.example\t/f{k % 5}"))
    assert (result.requests, result.contents, result.users) == (120, contents, 9)


def test_another_logs_column_of_sites_gets_a_warning(read):
    result = read("time,user,site,path\n" + rows(lambda k: f",u{k % 9},s{k % 2},/f{k % 5}"))
    assert any("--content-column 3+4" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("column", "options", "warned"),
    [("who", {}, True), ("who", {"user_column": "none"}, False), ("bytes", {}, False)],
)
def test_a_column_that_may_hold_the_users_gets_a_warning(read, column, options, warned):
    result = read(f"timestamp,{column},itemid\n" + rows(lambda k: f",{k % 8},t{k % 5}"), **options)
    assert any("--user-column" in warning for warning in result.warnings) == warned


@pytest.mark.parametrize(("ids", "users"), [(8, 8), (120, None)])
def test_a_sole_column_of_recurring_ids_holds_the_users(read, ids, users):
    log = "timestamp,watcher_id,itemid\n" + rows(lambda k: f",w{k % ids},t{k % 5}")
    assert read(log).users == users
