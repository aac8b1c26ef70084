"""The choice of a log's kept contents and slot length."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from log_builders import LONG_TAIL, rng

from hetcast_bench import LogNetwork
from sample_logs import START, table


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
