"""Warnings about logs that may be misread, or that make poor benchmarks."""

import re
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from log_builders import FIELDS, LONG_TAIL, w3c

from hetcast_bench import LogNetwork, evaluate
from hetcast_gym import InputError
from sample_logs import REQUESTS, START, table

NEWS = [(START + k, f"u{k % 9}", f"/story{k // 100}") for k in range(1000)]


def test_a_stray_timestamp_22_years_early_is_reported(convert):
    first = int(datetime(2001, 1, 1, tzinfo=UTC).timestamp())
    text = table(requests=[(first, "u", "/f"), *REQUESTS])
    with pytest.raises(InputError, match="--slot-seconds from 200"):
        convert(text, LogNetwork(slot_seconds=1))
    assert "from 2001-01-01" in convert(text, LogNetwork())[0].warnings[0]
    assert not convert(table())[0].warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (table(requests=[(t, u, "/a") for t, u, _ in REQUESTS]), "same content.*--content-column"),
        (table(requests=[(t, "a.org", c) for t, _, c in REQUESTS]), "same user.*--user-column"),
        (table(time=lambda t: (t - 5 * 10**8) * 10**7), "year 2350.*--time-format"),
        (w3c("date time cs-uri-stem", REQUESTS[:9]) + w3c(FIELDS, REQUESTS[9:]), "adds the user"),
        (table() + table(header=["time", "client", "url"]), "adds the user, 'client'"),
    ],
    ids=range(5),
)
def test_a_likely_misread_gets_a_warning(convert, text, warning):
    (found,) = convert(text)[0].warnings
    assert re.search(warning, found)


def test_a_user_column_of_a_few_sites_gets_a_warning(convert):
    rows = [(t, f"site{k % 3}", c) for k, (t, _, c) in enumerate(REQUESTS)]
    assert (
        "only 3 users"
        in convert(table(header=["time", "host", "url"], requests=rows))[0].warnings[0]
    )


def test_leaving_out_most_requests_warns_and_names_the_fix(convert):
    result, _ = convert(table(requests=LONG_TAIL), LogNetwork())
    (warning,) = result.warnings
    assert f"{result.outside / 6000:.0%} of the requests" in warning and "--contents" in warning
    fixed, _ = convert(table(requests=LONG_TAIL), LogNetwork(coverage=0.8))
    assert not fixed.warnings and f"keeps {fixed.kept_contents}." in warning


def test_scoring_no_requests_warns_and_coverage_fixes_it(convert):
    result, _ = convert(table(requests=NEWS), LogNetwork())
    assert result.scored == 0 and "none is scored" in result.warnings[0]
    fixed, scenario = convert(table(requests=NEWS), LogNetwork(coverage=1))
    assert fixed.scored == 300 and "3 kept contents first appear" in fixed.warnings[0]
    # Contents with no fitted rate are served all the same.
    assert evaluate(scenario, "index").delay_cost < 30


def test_scoring_few_requests_warns(convert):
    result, _ = convert(table(requests=REQUESTS[:25]), LogNetwork())
    assert result.scored < 10 and "--train-share" in result.warnings[0]


@pytest.mark.parametrize(
    "pair",
    [("North", "north"), ("no rth", "no  rth"), ("n\u00f6rd", "no\u0308rd"), ("a", "a\u200b")],
)
@pytest.mark.parametrize("role", ["cell", "content", "user"])
def test_ids_that_look_alike_are_kept_apart_with_a_warning(convert, role, pair):
    other = "content" if role != "content" else "user"
    requests = [(START + k, pair[k % 2] if k % 3 else "other", f"x{k % 5}") for k in range(300)]
    result, _ = convert(table(header=["time", role, other], requests=requests))
    (warning,) = result.warnings
    assert warning.startswith(f"2 {role} ") and all(ascii(name) in warning for name in pair)
    assert result.contents == (3 if role == "content" else 5)


def test_a_short_log_is_told_a_slot_length_that_works(convert):
    log = table(requests=[(START + 2 * k, f"u{k % 9}", f"/{k * k % 59}") for k in range(600)])
    network = LogNetwork(coverage=1, fetch_cost=30, slot_seconds=2)
    (warning,) = convert(log, network)[0].warnings
    seconds = float(re.search(r"--slot-seconds to ([^,]+),", warning)[1])
    result, scenario = convert(log, replace(network, slot_seconds=seconds))
    assert not result.warnings
    assert [len(cell["cache"]) for cell in scenario.to_dict()["small_cells"]] == [2, 2]
