"""The choice of a log's kept contents and slot length."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from log_builders import LONG_TAIL, rng

from hetcast_bench import LogNetwork, evaluate
from sample_logs import START, table


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9, 1])
def test_coverage_keeps_no_more_than_it_takes(convert, share):
    result, _ = convert(table(requests=LONG_TAIL), LogNetwork(coverage=share, slot_seconds=10))
    early, whole = (Counter(url for _, _, url in part) for part in (LONG_TAIL[:4200], LONG_TAIL))
    kept = [whole[url] for url, _ in early.most_common(result.kept_contents)]
    assert sum(kept[:-1]) < math.ceil(share * 6000) <= sum(kept) == 6000 - result.outside


def test_the_slot_length_follows_the_kept_requests(convert):
    requests = [(START + k / 4, f"u{k % 9}", f"/{k * k % 59}") for k in range(60_000)]
    for network in (LogNetwork(contents=10), LogNetwork(contents=30)):
        result, _ = convert(table(requests=requests), network)
        assert 9 < (60_000 - result.outside) / result.slots <= 25


@pytest.mark.parametrize(("rows", "seconds"), [(400, 3600), (400, 40), (60, 900), (3000, 86_400)])
def test_on_a_short_log_enough_slots_are_scored_and_never_sending_loses(convert, rows, seconds):
    draws = np.random.default_rng(rows)
    times, urls = np.sort(draws.integers(seconds, size=rows)), draws.zipf(1.5, rows) % 30
    requests = [(START + int(t), f"u{k % 9}", f"/{urls[k]}") for k, t in enumerate(times)]
    result, scenario = convert(table(requests=requests), LogNetwork())
    assert result.slots - result.train_slots >= 250
    never = evaluate(scenario, lambda queues: 0 * queues[:, :, 0])
    index = evaluate(scenario, "index")
    assert never.power_cost > 0
    assert index.reference_cost <= index.average_cost < never.average_cost


def test_a_whole_log_gets_slots_that_the_network_keeps_up_with(convert):
    requests = [(START + k / 8, f"u{k % 9}", f"/{rng.zipf(1.2) % 900}") for k in range(3000)]
    network = LogNetwork(coverage=1, fetch_cost=5)
    result, scenario = convert(table(requests=requests), network)
    assert (result.outside, result.warnings, scenario.network.caches_change) == (0, [], True)
    per_window = 50 * result.slot_seconds * 8
    asked = [len({url for *_, url in requests[k : k + int(per_window)]}) for k in (0, 900, 1800)]
    assert 10 < np.mean(asked) < 40
    hurried, _ = convert(table(requests=requests), replace(network, slot_seconds=2))
    assert ["cannot keep up" in hurried.warnings[0], "too few" in hurried.warnings[1]] == [True] * 2
