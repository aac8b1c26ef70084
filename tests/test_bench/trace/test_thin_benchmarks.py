import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from hetcast_baselines import simulate
from hetcast_bench import LogNetwork, convert_log, evaluate
from hetcast_gym import InputError
from sample_logs import REQUESTS, START, table

rng = np.random.default_rng(0)
LONG_TAIL = [(START + k, f"u{k % 9}", f"/{rng.integers(300)}") for k in range(6000)]
NEWS = [(START + k, f"u{k % 9}", f"/story{k // 100}") for k in range(1000)]


def test_most_requests_outside_is_said_with_what_mends_it(convert):
    result, _ = convert(table(requests=LONG_TAIL), LogNetwork())
    (warning,) = result.warnings
    assert f"{result.outside / 6000:.0%} of the requests" in warning and "--contents" in warning
    mended, _ = convert(table(requests=LONG_TAIL), LogNetwork(coverage=0.8))
    assert not mended.warnings and f"keeps {mended.kept_contents}." in warning


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9, 1])
def test_coverage_keeps_no_more_than_it_takes(convert, share):
    result, _ = convert(table(requests=LONG_TAIL), LogNetwork(coverage=share, slot_seconds=10))
    early, whole = (Counter(url for _, _, url in part) for part in (LONG_TAIL[:4200], LONG_TAIL))
    kept = [whole[url] for url, _ in early.most_common(result.kept_contents)]
    assert sum(kept[:-1]) < math.ceil(share * 6000) <= sum(kept) == 6000 - result.outside


def test_the_slot_length_follows_the_kept_requests(convert):
    for network in (LogNetwork(contents=10), LogNetwork(contents=300)):
        result, _ = convert(table(requests=LONG_TAIL), network)
        assert 9 < (6000 - result.outside) / result.slots <= 25


def test_nothing_scored_is_said_and_coverage_mends_it(convert):
    result, _ = convert(table(requests=NEWS), LogNetwork())
    assert result.scored == 0 and "none is scored" in result.warnings[0]
    mended, scenario = convert(table(requests=NEWS), LogNetwork(coverage=1))
    assert mended.scored == 300 and "3 kept contents first appear" in mended.warnings[0]
    # Contents with no fitted rate are served all the same.
    assert evaluate(scenario, "index").delay_cost < 30


def test_few_scored_requests_are_said(convert):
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


@pytest.mark.parametrize("keywords", [{"coverage": 80}, {"coverage": 0.5, "contents": 9}])
def test_a_wrong_coverage_is_refused(keywords):
    with pytest.raises(InputError, match="coverage"):
        LogNetwork(**keywords)


@pytest.mark.parametrize("honest", [True, False])
def test_a_deterministic_policy_need_not_play_a_log_32_times(convert, honest):
    _, scenario = convert(table())
    batches = set()

    def policy(queues):
        batches.add(len(queues))
        schedules = np.zeros((len(queues), 3), int)
        schedules[:, 0] = (queues.sum(axis=1).argmax(axis=1) + 1) * (
            honest | (np.arange(len(queues)) > 0)
        )
        return schedules

    in_full = simulate(scenario, policy)
    batches.clear()
    policy.deterministic = True
    assert simulate(scenario, policy).run_costs == in_full.run_costs
    assert batches == ({2} if honest else {2, 32})


@pytest.mark.parametrize("crowd_for", ["/0", "/19"])
def test_the_queue_limit_has_room_for_a_later_flash_crowd(tmp_path, crowd_for):
    rng = np.random.default_rng(0)
    quiet = pl.DataFrame({"time": rng.uniform(0, 1000, 5000), "url": rng.zipf(1.3, 5000) % 20})
    crowd = pl.DataFrame({"time": rng.uniform(850, 950, 50_000), "url": crowd_for})
    log = pl.concat([quiet.with_columns(url=pl.format("/{}", "url")), crowd])
    convert_log(log, tmp_path, LogNetwork(slot_seconds=1))
    assert evaluate(tmp_path / "replay.toml", "fcfs").drop_rate == 0


def test_a_whole_log_gets_slots_that_the_network_keeps_up_with(convert):
    requests = [(START + k / 8, f"u{k % 9}", f"/{rng.zipf(1.2) % 900}") for k in range(3000)]
    network = LogNetwork(coverage=1, fetch_cost=5)
    result, scenario = convert(table(requests=requests), network)
    assert (result.outside, result.warnings, scenario.network.caches_change) == (0, [], True)
    per_stretch = 50 * result.slot_seconds * 8
    asked = [len({url for *_, url in requests[k : k + int(per_stretch)]}) for k in (0, 900, 1800)]
    assert 10 < np.mean(asked) < 40
    hurried, _ = convert(table(requests=requests), replace(network, slot_seconds=2))
    assert ["cannot keep up" in hurried.warnings[0], "too few" in hurried.warnings[1]] == [True] * 2


def test_a_short_log_is_told_a_slot_length_that_works(convert):
    log = table(requests=[(START + 2 * k, f"u{k % 9}", f"/{k * k % 59}") for k in range(600)])
    network = LogNetwork(coverage=1, fetch_cost=30)
    (warning,) = convert(log, network)[0].warnings
    seconds = float(re.search(r"--slot-seconds to ([^,]+),", warning)[1])
    result, scenario = convert(log, replace(network, slot_seconds=seconds))
    assert not result.warnings
    assert [len(cell["cache"]) for cell in scenario.to_dict()["small_cells"]] == [2, 2]


@pytest.mark.parametrize("fetch_cost", [None, 5])
def test_what_waits_at_the_end_is_served_and_paid_for(convert, fetch_cost):
    requests = [(START + k, "u", "/a") for k in range(7)]
    requests += [(START + 8, "u", "/a")] + [(START + 9, "u", "/b")] * 2
    network = LogNetwork(coverage=1, slot_seconds=1, fetch_cost=fetch_cost)
    _, scenario = convert(table(requests=requests), network)
    idle = simulate(scenario, lambda seen: np.zeros((32, 3), int))
    # One request waits in the last slot. Then /b goes while three wait, and /a while one does.
    assert idle.average_cost == pytest.approx((1 + 3 + 1 + 2 * 3 * 30) / 3)
