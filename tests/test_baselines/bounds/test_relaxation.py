import numpy as np
import pytest

from hetcast_baselines import evaluate_exactly, lower_bound, solve
from hetcast_baselines.bounds.box import Box
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.group import Effort, Members
from hetcast_baselines.bounds.regimes import regimes_of
from hetcast_baselines.bounds.relaxation import Relaxation
from hetcast_baselines.bounds.statistics import statistics_by_queue
from hetcast_gym import load_scenario
from obvious import optimum_when_told, random_keys
from obvious_fading import station_keys

THOROUGH = Effort(200, 1e-11)


def relaxed(scenario, members, prices):
    regimes = regimes_of(scenario)
    statistics = statistics_by_queue(regimes.by_queue, regimes.send_prices(prices))
    return Relaxation(regimes, members, statistics)


def arbitrary_bound(scenario, rng):
    """Random groups, caps, prices and shares, solved for a random while."""
    queues, limits, members = ByQueue(scenario), scenario.network.queues.limit, []
    for content in range(scenario.network.shape[1]):
        own = queues.network.queues.of_content(content)
        group_of = rng.integers(2, size=len(own))
        for group in (own[group_of == number] for number in set(group_of)):
            caps = rng.integers(1, limits[group] + 1)
            members.append(Members(content, group, Box(caps, int(rng.integers(1, caps.sum() + 1)))))
    rankings = len(regimes_of(scenario))
    prices = rng.exponential(0.5, (rankings, queues.air_time.cliques))
    relaxation = relaxed(scenario, members, prices)
    at = relaxation.multipliers(prices, rng.random((rankings, len(members))))
    relaxation.solve_subproblems(at, Effort(int(rng.integers(1, 4)), rng.choice([10, 1e-9])))
    return relaxation.certify(at)


@pytest.mark.parametrize("first", [0, 50])
def test_no_bound_is_above_the_optimum_however_the_groups_are_split(first):
    closest = 0
    for seed in range(first, first + 50):
        scenario = load_scenario(random_keys(seed, most_states=5000))
        optimum, rng = solve(scenario).upper, np.random.default_rng(seed)
        bounds = [arbitrary_bound(scenario, rng) for _ in range(3)]
        assert max(bounds) <= optimum + 1e-9, seed
        closest = max(closest, max(bounds) / (optimum + 1e-9))
    assert closest > 0.98


@pytest.mark.parametrize("seed", range(24))
def test_groups_of_one_queue_give_the_closed_form(seed):
    scenario = load_scenario(random_keys(seed, 5000))
    queues, limit = ByQueue(scenario), scenario.network.queue_limit
    prices = np.random.default_rng(seed).exponential(2, (1, queues.air_time.cliques))
    box = Box(np.array([limit]), limit)
    members = [Members(m, np.array([q]), box) for q, m in enumerate(scenario.network.queues.column)]
    relaxation = relaxed(scenario, members, prices)
    send_prices = queues.air_time.send_prices(prices[0])
    split = queues.split(send_prices)
    at = relaxation.multipliers(prices, split.shares[None])
    closed_form = split.costs.sum() - prices.sum()
    assert queues.certify(send_prices)[0].sum() - prices.sum() == pytest.approx(closed_form)
    assert relaxation.solve_subproblems(at, THOROUGH).value == pytest.approx(closed_form, abs=1e-6)
    assert relaxation.certify(at) == pytest.approx(max(closed_form, 0), abs=1e-6)


def test_sends_are_the_slope_of_the_cost():
    scenario = load_scenario("two-cells")
    queues = ByQueue(scenario)
    members = [
        Members(m, own, Box(np.full(len(own), 5), 8))
        for m, own in enumerate(map(queues.network.queues.of_content, range(3)))
    ]
    prices = np.array([[0.713, 1.319]])
    relaxation = relaxed(scenario, members, prices)
    here, moved = (
        relaxation.solve_subproblems(
            relaxation.multipliers(prices + step, np.ones((1, 3))), THOROUGH
        )
        for step in ([0, 0], [1e-4, 0])
    )
    macro, first_cell, _ = here.sends.sum(axis=0)[0]
    assert min(macro, first_cell) > 0.05
    assert (moved.value - here.value) / 1e-4 == pytest.approx(macro + first_cell - 1, abs=1e-4)


@pytest.mark.parametrize("seed", range(16))
def test_the_bound_for_shifting_traffic_is_below_the_optimum_when_told(seed):
    keys, rng = random_keys(seed, most_states=130), np.random.default_rng(seed)
    rankings = [(rng.permutation(keys["contents"]) + 1).tolist() for _ in range(2 + seed % 2)]
    keys["shifting"] = {"mean_slots": [1, 2.5, 10, 300][seed % 4], "rankings": rankings}
    optimum, bound = optimum_when_told(keys), lower_bound(keys)
    assert bound.method.endswith("told the ranking")
    assert 0.8 * optimum - 1e-6 <= bound.lower_bound <= optimum + 1e-6
    assert arbitrary_bound(load_scenario(keys), rng) <= optimum + 1e-6


def test_limits_pmfs_and_fading_keep_every_bound_below_the_optimum():
    bound_gaps, index_gaps = [], []
    for seed in range(21):
        scenario = load_scenario(station_keys(seed, most_states=3000))
        optimum, rng = solve(scenario).upper, np.random.default_rng(seed)
        best = lower_bound(scenario, trials=8)
        bounds = [best.lower_bound, arbitrary_bound(scenario, rng)]
        assert max(bounds) <= optimum + 1e-8, seed
        bound_gaps.append(1 - (best.lower_bound + 1e-9) / (optimum + 1e-9))
        index_gaps.append(
            evaluate_exactly(scenario, best.policy).average_cost / (optimum + 1e-9) - 1
        )
    assert np.median(bound_gaps) < 0.02
    assert np.median(index_gaps) < 0.005
