from collections import OrderedDict

import numpy as np
import pytest

from hetcast_baselines import Simulation, evaluate_exactly, index, simulate
from hetcast_baselines.policies.caching.rules import CacheRule
from hetcast_bench import load_policy
from hetcast_gym import HetCastEnv, InputError, Scenario, load_scenario, random_scenario
from hetcast_gym.internal import rows_of
from obvious import Scripted
from obvious_caching import CACHING, SOLVED

CHURN = CACHING["churn"]
SHORT = Simulation(32, 1200, 300)


def lru(size, requests):
    cache = list(range(1, size + 1))
    for m in requests:
        evicted = 0 if m in cache else cache[0]
        cache.remove(evicted or m)
        cache.append(m)
        yield evicted


def lfu(size, requests):
    counts = OrderedDict.fromkeys(range(1, size + 1), 1)
    for m in requests:
        evicted = 0 if m in counts else min(counts, key=counts.get)
        counts.pop(evicted, None)
        counts[m] = counts.pop(m, 0) + 1
        yield evicted


def s3_fifo(size, requests):
    small, main, ghost = list(range(1, size + 1)), [], []
    hits = dict.fromkeys(small, 0)

    def evict():
        from_small = len(small) >= size / 10
        while from_small and small:
            m = small.pop(0)
            if hits[m] <= 1:
                ghost.append(m)
                del ghost[: -max(int(0.9 * size), 1)]
                return m
            main.append(m)
            hits[m] = 0
        while hits[m := main.pop(0)]:
            main.append(m)
            hits[m] -= 1
        return m

    for m in requests:
        if m in small or m in main:
            hits[m] = min(hits[m] + 1, 3)
            yield 0
            continue
        if known := m in ghost:
            ghost.remove(m)
        yield evict()
        (main if known else small).append(m)
        hits[m] = 0


def one_cell(contents, size, fetch_cost):
    cell = {"users": 1, "cache": list(range(1, size + 1)), "power": 1}
    return load_scenario("caching").replace(
        contents=contents, small_cells=[cell], fetch_cost=fetch_cost, queue_limit=999
    )


def evictions(scenario, rule, requests):
    """With no sends at all, so that queues only grow."""
    arrivals = np.zeros((len(requests) + 1, 1, *scenario.network.shape), int)
    arrivals[np.arange(len(requests)), 0, 1, np.subtract(requests, 1)] = 1
    env = HetCastEnv(scenario, action_mode="factored", traffic=Scripted(arrivals))
    seen, evicted = env.reset(seed=0)[0], []
    for _ in arrivals:
        schedule = rule.with_swaps(rows_of(seen, None), np.zeros((1, 2), int))[0]
        seen = env.step(np.append(0, schedule))[0]
        evicted.append(schedule[-1])
    return evicted[1:]


@pytest.mark.parametrize("size", [1, 3, 20])
@pytest.mark.parametrize("textbook", [lru, lfu, s3_fifo])
def test_with_no_threshold_a_rule_is_the_textbooks(textbook, size):
    scenario = one_cell(3 * size, size, 5)
    requests = np.random.default_rng(size).choice(3 * size, 900, p=scenario.popularity) + 1
    rule = CacheRule(scenario.network, textbook.__name__.replace("_", "-"), 0)
    assert evictions(scenario, rule, requests) == list(textbook(size, requests.tolist()))


def test_a_miss_is_admitted_once_enough_requests_wait():
    scenario = one_cell(3, 1, 6)
    rule = CacheRule(scenario.network, "lru", 3)
    assert evictions(scenario, rule, [2, 3, 2, 2, 3, 3]) == [0, 0, 0, 1, 0, 2]


@pytest.mark.parametrize("name", SOLVED[:2])
@pytest.mark.usefixtures("short_tuning")
def test_index_is_near_the_optimum(name):
    keys, optimum = CACHING[name]["scenario"], CACHING[name]["optimal"]
    assert 1 - 1e-7 < evaluate_exactly(keys, index(keys)).average_cost / optimum < 1.03


def test_under_churn_none_beats_the_told_optimum_and_inferring_pays():
    keys, names = CHURN["scenario"], ("index", "lwf+lru", "randomized+s3-fifo", "lwf")
    results = {name: simulate(keys, load_policy(keys, name), SHORT) for name in names}
    assert all(r.average_cost + r.half_width > CHURN["told_optimal"] for r in results.values())
    costs = {name: result.average_cost for name, result in results.items()}
    assert costs["index"] <= min(costs["lwf+lru"], 1.1 * CHURN["told_optimal"])
    assert costs["lwf+lru"] < 0.9 * costs["lwf"]


def test_with_fixed_caches_index_follows_the_churn():
    churn = {"mean_on": 100, "mean_off": 400}
    scenario = random_scenario(0, cells=2, contents=12, load=2, queue_limit=60, churn=churn)
    following, fitted = (simulate(scenario, index(s), SHORT) for s in (scenario, scenario.fitted()))
    assert following.average_cost < 0.97 * fitted.average_cost


@pytest.mark.usefixtures("short_tuning")
def test_plug_in_learns_to_swap():
    case = CACHING["one-cell"]
    result = simulate(
        case["scenario"], load_policy(case["scenario"], "plug-in"), Simulation(2, 900, 600)
    )
    assert result.average_cost < 1.1 * case["optimal"] < case["with_the_best_fixed_caches"]


@pytest.mark.parametrize(
    ("scenario", "name", "cause"),
    [
        ("small", "lwf+lru", "has no fetch_cost"),
        ("caching", "lru", "pair it with a scheduler"),
        ("caching", "local+lru", "is a team"),
        ("caching", "lwf+lrv", "Unknown cache rule.*lru"),
    ],
)
def test_wrong_pairs_are_named(scenario, name, cause):
    with pytest.raises(InputError, match=cause):
        load_policy(scenario, name)


@pytest.mark.parametrize("fetch_cost", [None, 0.4])
@pytest.mark.usefixtures("short_tuning")
def test_quick_churn_and_full_queues_do_not_mislead_index(fetch_cost):
    keys = {"contents": 2, "zipf": 0.75, "arrivals": "poisson", "weight": 1, "queue_limit": 2}
    keys |= {"fetch_cost": fetch_cost, "churn": {"mean_on": 5, "mean_off": 10}}
    keys |= {"macro": {"users": 1, "power": 4}}
    scenario = load_scenario(keys | {"small_cells": [{"users": 2, "cache": [1], "power": 0.3}]})
    following, fitted = (simulate(scenario, index(s), SHORT) for s in (scenario, scenario.fitted()))
    assert following.average_cost <= fitted.average_cost + fitted.half_width


@pytest.mark.parametrize(
    ("cached", "cause"), [([[1, 1], [1, 1]], "stay full"), ([[1, 1], [2, -1]], "must be 1")]
)
@pytest.mark.usefixtures("rough_baselines")
def test_a_policy_checks_the_caches_that_it_is_shown(cached, cause):
    policy = index(CACHING["one-cell"]["scenario"])
    queues = np.ones((1, 2, 2), np.float32)
    with pytest.raises(InputError, match=cause):
        policy({"queues": queues, "cached": np.array([cached], np.int8)})
    with pytest.raises(InputError, match="batch"):
        policy({"queues": queues[0], "cached": np.array([[1, 1], [1, 0]])})
    with pytest.raises(InputError, match="has no cached"):
        policy(queues)


def test_between_plans_plug_in_keeps_what_has_become_popular():
    """Its last plan came before any request, and content 1 has since had many."""
    cell = {"rates": [0.0] * 4, "cache": [1, 2], "power": 1}
    keys = {"contents": 4, "arrivals": "poisson", "weight": 1, "queue_limit": 50, "fetch_cost": 2}
    scenario = Scenario(keys | {"macro": {"rates": [0.0] * 4, "power": 500}, "small_cells": [cell]})
    policy, cached = load_policy(scenario, "plug-in"), scenario.network.cached[np.newaxis]

    def decide(*waiting):
        queues = np.array([[[0, 0, 0, 0], waiting]], np.float32)
        return policy({"queues": queues, "cached": cached.astype(np.int8)})[0]

    for _ in range(300):
        decide(0, 0, 0, 0)
    for _ in range(10):
        assert decide(9, 0, 0, 0)[1] == 1
    assert decide(0, 0, 9, 0)[2:].tolist() == [3, 2]
