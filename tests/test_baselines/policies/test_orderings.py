"""Orderings of the baselines, on the networks that once broke them and on one more."""

import runpy
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from scipy import stats

from hetcast_baselines import Simulation, evaluate_exactly, lower_bound, simulate, solve
from hetcast_baselines.bounds.box import Box, count_states
from hetcast_baselines.bounds.search import certify
from hetcast_baselines.policies import plug_in
from hetcast_baselines.policies.adaptive import AdaptivePolicy
from hetcast_baselines.policies.index import index_from
from hetcast_baselines.policies.lookahead import Lookahead
from hetcast_baselines.policies.values import Whole
from hetcast_bench import Delegate, LogNetwork, convert_log, evaluate, load_policy
from hetcast_gym import load_scenario, random_scenario
from obvious import slow_keys

BENCHMARK = runpy.run_path(Path(__file__).parents[3] / "bench/speed/orderings.py")
SHORT, POOLED = Simulation(8, 1500, 500), Simulation(32, 450, 550)


def cost(scenario, name, runs=SHORT):
    return simulate(scenario, load_policy(scenario, name), runs).average_cost


@pytest.mark.usefixtures("short_tuning")
def test_a_seeded_part_of_the_benchmark():
    findings = list(BENCHMARK["findings"](BENCHMARK["network"](1003)))
    assert len(findings) >= 2
    assert [finding for finding in findings if not finding.holds] == []


def test_no_relaxed_content_rests_at_its_caps():
    """Such a content's values never reach the price of a send, and `index` starved it."""
    scenario = random_scenario(
        904,
        cells=4,
        contents=200,
        load=20,
        zipf=0.8,
        taste=1.5,
        macro_share=0.1,
        cache_share=0.25,
        weight=3,
        cell_power=1,
        queue_limit=1000,
    )
    found = certify(scenario, "group", 250_000, 200)
    assert len(found.whole) > 50
    assert found.statistics.macro_use[0, list(found.whole)].min() > 1e-4


def test_values_go_on_growing_past_a_table():
    cell = {"rates": [0.1], "cache": [1], "power": 1000}
    network = load_scenario(slow_keys([0.1], 500, 1, 900) | {"small_cells": [cell]}).network
    box = Box(np.array([3, 3]), 3)
    values = Whole(box, np.linspace(0, 60, count_states(box)), macro_price=900)
    queues = np.array([[[10], [0]], [[60], [0]]], np.float32)
    assert Lookahead(network, [[values]], np.full(2, np.inf))(queues)[:, 0].tolist() == [0, 1]


@pytest.mark.parametrize("name", ["index", "plug-in"])
@pytest.mark.usefixtures("short_tuning")
def test_free_fetches_cost_no_more_than_cheap_ones(name):
    free = random_scenario(1, cells=2, contents=10, load=3, fetch_cost=0)
    played = simulate(free, load_policy(free, name), Simulation(2, 300, 200))
    assert played.fetches > 0.5
    assert played.average_cost < 0.9 * cost(free.replace(fetch_cost=None), "index")


@pytest.mark.parametrize("sends", ["optimal", "index", "plug-in"])
@pytest.mark.usefixtures("short_tuning")
def test_delegated_sends_count_on_no_swap(sends):
    scenario = load_scenario("caching").replace(queue_limit=5)
    env = Delegate(gym.make("HetCast-v0", scenario=scenario), sends=sends)
    never = env.policy(lambda seen, masks: np.zeros((len(masks), 2), int))
    fixed = solve(scenario.replace(fetch_cost=None)).average_cost
    assert simulate(scenario, never, SHORT).average_cost == pytest.approx(fixed, rel=0.03)


def test_index_is_within_half_a_percent_on_caching():
    bound = lower_bound("caching", trials=50)
    assert evaluate_exactly("caching", bound.policy).average_cost < 1.005 * 6.5977
    assert 0.98 * 6.5977 < bound.lower_bound < 6.5977


@pytest.mark.usefixtures("short_tuning")
def test_local_beats_naive_where_the_cells_cache_everything():
    scenario = random_scenario(1, cells=3, contents=8, cache_share=1, macro_share=0)
    assert cost(scenario, "local") < 0.95 * cost(scenario, "naive")


def test_index_clears_a_full_queue_whose_content_may_have_gone_off():
    keys = slow_keys([25.0], 6, 30, 1) | {"churn": {"mean_on": 30, "mean_off": 900}}
    assert cost(keys, "index") < 0.6  # It would be 6 if the queue stayed full.


@pytest.mark.parametrize("name", ["index", "plug-in"])
@pytest.mark.usefixtures("short_tuning")
def test_a_content_that_fills_its_queue_at_once_is_not_taken_for_quiet(name):
    """The best policy pays 1 a slot while the content is on, and a little to see it go off."""
    keys = slow_keys([100.0], 1, 30, 1) | {"churn": {"mean_on": 200, "mean_off": 400}}
    runs = Simulation(64, 1500, 500)
    assert cost(keys, name, runs) < 1.1 * cost(keys, "lwf", runs)


@pytest.mark.parametrize("name", ["index", "plug-in"])
def test_free_sends_in_light_traffic_favour_rare_contents(name):
    """The relaxation's prices are all 0 here, and at those prices `index` was 25% behind."""
    scenario = BENCHMARK["network"](51).replace(fetch_cost=None)
    assert cost(scenario, name) < 0.85 * cost(scenario, "lwf")


@pytest.mark.parametrize(
    ("seed", "reference"),
    [
        (14, lambda scenario: cost(scenario, "adaptive", Simulation(128, 1000, 500))),
        (99, lambda scenario: lower_bound(scenario, "queue").lower_bound),
    ],
)
def test_plug_in_does_not_take_full_queues_for_moving_demand(seed, reference, monkeypatch):
    """Clearing queues that are best left full, only to look behind them, costs over 30% more."""
    monkeypatch.setattr(plug_in, "BUDGET", 5000)  # The test of demand does not use the relaxation.
    scenario = BENCHMARK["network"](seed).replace(fetch_cost=None)
    # The runs of one batch share their estimates, so only separate batches average out the noise.
    costs = [cost(scenario, "plug-in", replace(POOLED, seed=100 * batch)) for batch in range(4)]
    # On network 14 it is about 9% behind, and batches differ by 4%, so the test allows for noise.
    assert np.mean(costs) - 2 * stats.sem(costs) < 1.1 * reference(scenario)


def test_index_sends_during_a_long_spell_of_bad_channel():
    """With plans at the average power, a content that was split waited for the good channel."""
    fading = {"power_factor": [0.1, 5], "transition": [[0.99, 0.01], [0.01, 0.99]]}
    cell = {"rates": [0.01], "cache": [1], "power": 1}
    macro = {"rates": [1.0], "power": 90, "fading": fading}
    scenario = load_scenario(
        slow_keys([1.0], 1000, 1, 90) | {"macro": macro, "small_cells": [cell]}
    )
    certificate = certify(scenario, "queue", 1000, 50)
    seen = {"queues": np.array([[[60], [0]]], np.float32), "power_factor": np.array([[5.0, 1]])}
    assert not certificate.whole
    assert index_from(scenario, certificate)(seen)[0, 0] == 1


def test_pairs_are_tuned_on_a_logs_training_part_alone(tmp_path):
    """Each content is wanted for a while and never again, which the fitted model cannot show."""

    def pair_on(later_urls, folder):
        times = np.arange(3000)
        urls = np.where(times < 2100, times // 60, later_urls)
        frame = pl.DataFrame({"time": times, "url": [f"/{url}" for url in urls]})
        network = LogNetwork(slot_seconds=1, coverage=1, fetch_cost=60, cells=1, cache_size=1)
        convert_log(frame, tmp_path / folder, network)
        scenario = load_scenario(tmp_path / folder / "replay.toml")
        return scenario, load_policy(scenario, "lwf+lru")

    scenario, pair = pair_on(np.arange(3000) // 60, "moving")
    score = evaluate(scenario, "lwf+lru")
    assert score.knows == "costs; tuned on the log's training part"
    assert score.fetches > 0
    assert score.average_cost < 0.95 * cost(scenario, "lwf")
    _, other = pair_on(35 + np.arange(3000) % 15, "scattered")
    assert (other.rule.admission, other.scheduler.threshold) == (
        pair.rule.admission,
        pair.scheduler.threshold,
    )


@pytest.mark.usefixtures("short_tuning")
def test_adaptive_does_not_chase_rankings_that_last_a_few_slots():
    scenario = load_scenario("small").replace(
        contents=6,
        zipf=1.5,
        fetch_cost=1,
        weight=1,
        queue_limit=4,
        macro={"users": 1, "power": 2},
        small_cells=[{"users": 1, "cache_size": 2, "power": 0}],
        shifting={"mean_slots": 3, "rankings": [[1, 2, 3, 4, 5, 6], [6, 5, 4, 3, 2, 1]]},
    )
    chasing = simulate(scenario, AdaptivePolicy(scenario), Simulation(8, 1500, 300)).average_cost
    assert cost(scenario, "adaptive") < 0.98 * chasing


def test_plug_in_stops_clearing_full_queues_once_it_has_seen_their_arrivals():
    """Never sending is optimal, at a cost of 6, and shows nothing of the rates."""
    macro = {"rates": [1.3, 1.3], "power": 1, "channels": 3}
    cell = {"rates": [0.12, 0.12], "cache": [1, 2], "power": 40, "count": 2}
    keys = {"contents": 2, "arrivals": "poisson", "weight": 30, "queue_limit": 1}
    scenario = load_scenario(keys | {"macro": macro, "small_cells": [cell]})
    plan = Simulation(8, 1500, 1500)
    assert simulate(scenario, load_policy(scenario, "plug-in"), plan).average_cost < 6.2
