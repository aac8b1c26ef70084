import itertools

import numpy as np
import pytest

from hetcast_baselines import evaluate_exactly, lower_bound, solve
from hetcast_baselines.bounds import regimes
from hetcast_baselines.bounds.box import Box, count_states, neighbours, numbering
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.group import Effort, Members
from hetcast_baselines.bounds.regimes import regimes_of
from hetcast_baselines.bounds.relaxation import Relaxation
from hetcast_baselines.bounds.statistics import statistics_by_queue
from hetcast_gym import InputError, load_scenario, random_scenario
from obvious import Obvious, keys_of, optimum_when_told, random_keys
from obvious_fading import station_keys

THOROUGH = Effort(200, 1e-11)


def relaxed(scenario, members, prices):
    regimes = regimes_of(scenario)
    return Relaxation(regimes, members, statistics_by_queue(regimes.by_queue, prices))


def arbitrary_bound(scenario, rng):
    """Random groups, caps, prices and shares, solved for a random while."""
    queues, limits, members = ByQueue(scenario), scenario.network.queues.limit, []
    for content in range(scenario.network.shape[1]):
        own = queues.network.queues.of_content(content)
        hand_of = rng.integers(2, size=len(own))
        for hand in (own[hand_of == hand] for hand in set(hand_of)):
            caps = rng.integers(1, limits[hand] + 1)
            members.append(Members(content, hand, Box(caps, int(rng.integers(1, caps.sum() + 1)))))
    rankings = len(regimes_of(scenario))
    prices = rng.exponential(0.5, (rankings, queues.air_time.cliques))
    relaxation = relaxed(scenario, members, prices)
    at = relaxation.multipliers(prices, rng.random((rankings, len(members))))
    relaxation.solve_subproblems(at, Effort(int(rng.integers(1, 4)), rng.choice([10, 1e-9])))
    return relaxation.certify(at)


@pytest.mark.parametrize("first", range(0, 250, 50))
def test_no_bound_is_above_the_optimum_however_the_groups_are_split(first):
    closest = 0
    for seed in range(first, first + 50):
        scenario = load_scenario(random_keys(seed, most_states=5000))
        optimum, rng = solve(scenario).upper, np.random.default_rng(seed)
        bounds = [arbitrary_bound(scenario, rng) for _ in range(3)]
        assert max(bounds) <= optimum + 1e-9, seed
        closest = max(closest, max(bounds) / (optimum + 1e-9))
    assert closest > 0.98


@pytest.mark.parametrize("first", range(0, 40, 20))
def test_queue_then_group_then_content_then_optimum_then_index(first):
    for seed in range(first, first + 20):
        keys = random_keys(seed, most_states=5000)
        optimum = solve(keys)
        bounds = [lower_bound(keys, "queue"), lower_bound(keys, "group", budget=40)]
        queue, group, content = (b.lower_bound for b in [*bounds, lower_bound(keys, "content")])
        assert queue <= group + 1e-8 <= content * 1.0001 + 2e-8, seed
        assert max(group, content, lower_bound(keys, trials=1).lower_bound) <= optimum.upper + 1e-9
        for bound in bounds:
            assert optimum.lower <= evaluate_exactly(keys, bound.policy).average_cost + 1e-8


@pytest.mark.parametrize("seed", range(24))
def test_groups_of_one_queue_give_the_closed_form(seed):
    scenario = load_scenario(random_keys(seed, 5000))
    queues, limit = ByQueue(scenario), scenario.network.queue_limit
    prices = np.random.default_rng(seed).exponential(2, (1, queues.air_time.cliques))
    box = Box(np.array([limit]), limit)
    members = [Members(m, np.array([q]), box) for q, m in enumerate(queues.contents)]
    relaxation = relaxed(scenario, members, prices)
    at = relaxation.multipliers(prices, queues.split(prices[0]).shares[None])
    closed_form = queues.dual(prices[0])[0]
    assert queues.certify(prices[0])[0].sum() - prices.sum() == pytest.approx(closed_form)
    assert relaxation.solve_subproblems(at, THOROUGH).value == pytest.approx(closed_form, abs=1e-6)
    assert relaxation.certify(at) == pytest.approx(max(closed_form, 0), abs=1e-6)


@pytest.mark.parametrize("distribution", ["multinomial", "binomial", "poisson"])
@pytest.mark.parametrize("cells", [0, 2])
@pytest.mark.parametrize("weight", [0, 0.7, 2, 50])
def test_with_one_content_nothing_is_relaxed(distribution, cells, weight):
    small_cells = [{"users": n + 1, "cache": [1], "power": 1 + n} for n in range(cells)]
    keys = keys_of(
        "periodic", arrivals=distribution, weight=weight, queue_limit=4, small_cells=small_cells
    )
    assert lower_bound(keys).lower_bound == pytest.approx(Obvious(keys).optimum(), abs=1e-6)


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


@pytest.mark.parametrize(("caps", "total"), [([1, 2], 2), ([3, 1, 2], 4), ([2, 2], 9), ([4], 3)])
def test_a_box_numbers_its_states_in_order(caps, total):
    box = Box(np.array(caps), total)
    states = [s for s in itertools.product(*(range(c + 1) for c in caps)) if sum(s) <= total]
    lengths, up, down = neighbours(box, numbering(box))
    assert (count_states(box), list(map(tuple, lengths.T))) == (len(states), states)
    for (number, state), j in itertools.product(enumerate(states), range(len(caps))):
        longer = (*state[:j], state[j] + 1, *state[j + 1 :])
        assert up[j, number] == (states.index(longer) if longer in states else number)
        assert states[down[j, number]] == (*state[:j], 0, *state[j + 1 :])


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_for_shifting_traffic_is_below_the_optimum_when_told(seed):
    keys, rng = random_keys(seed, most_states=130), np.random.default_rng(seed)
    rankings = [(rng.permutation(keys["contents"]) + 1).tolist() for _ in range(2 + seed % 2)]
    keys["shifting"] = {"mean_slots": [1, 2.5, 10, 300][seed % 4], "rankings": rankings}
    optimum, bound = optimum_when_told(keys), lower_bound(keys)
    assert bound.method.endswith("told the ranking")
    assert 0.8 * optimum - 1e-6 <= bound.lower_bound <= optimum + 1e-6
    assert arbitrary_bound(load_scenario(keys), rng) <= optimum + 1e-6


@pytest.mark.parametrize("mean_slots", [1.5, 4, 50])
def test_where_air_time_is_spare_the_told_bound_is_the_optimum(mean_slots):
    shifting = {"mean_slots": mean_slots, "rankings": [[1, 2], [2, 1]]}
    keys = keys_of("periodic", contents=2, zipf=3, weight=3, queue_limit=9, shifting=shifting)
    assert lower_bound(keys).lower_bound == pytest.approx(optimum_when_told(keys), rel=2e-3)


def test_a_larger_budget_is_tighter():
    scenario = random_scenario(5, cells=8, contents=20, load=1, taste=0, cache_share=0.5)
    bounds = [lower_bound(scenario, budget=budget) for budget in (1, 2000, 50_000)]
    assert [bound.method for bound in bounds[:2]] == ["queue", "group"]
    assert (np.diff([bound.lower_bound for bound in bounds]) > 0.005 * bounds[0].lower_bound).all()


def test_unequal_cells_get_their_own_prices():
    cells = [{"users": users, "cache_size": 20, "power": 1} for users in (2, 40)]
    quiet, busy = lower_bound(load_scenario("large").replace(small_cells=cells), "queue").prices
    assert busy > 2 * quiet


def test_refusals():
    with pytest.raises(InputError, match="Use the bound by queue"):
        lower_bound("city", "content")
    for budget in (0, 10**9):
        with pytest.raises(InputError, match="budget"):
            lower_bound("small", budget=budget)
    rankings = [[*range(1, 101)]] * 5
    with pytest.raises(InputError, match="hindsight"):
        lower_bound(load_scenario("city").replace(shifting={"mean_slots": 9, "rankings": rankings}))


def test_limits_pmfs_and_fading_keep_every_bound_below_the_optimum():
    bound_gaps, index_gaps = [], []
    for seed in range(35):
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


def test_cells_outside_the_regime_keep_the_bound_valid_and_tighten_it(monkeypatch):
    monkeypatch.setattr(regimes, "_MOST_WITH_CELL_CHANNELS", 0)
    channel = {"power_factor": [0.2, 3], "probabilities": [0.6, 0.4]}
    gains = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cell = {"users": 6, "cache": [1, 2], "power": rng.uniform(0.1, 1), "fading": channel}
        keys = {"contents": 3, "zipf": 0.3, "weight": 1, "queue_limit": 7, "small_cells": [cell]}
        keys["macro"] = {"users": seed % 3, "power": 3, "fading": channel if seed % 2 else None}
        keys["macro"]["channels"], cell["channels"] = 1 + (seed == 9), 1 + (seed == 10)
        least = keys | {"small_cells": [cell | {"power": 0.2 * cell["power"], "fading": None}]}
        bound, plain = (lower_bound(each, trials=10).lower_bound for each in (keys, least))
        assert bound <= solve(keys).upper + 1e-8, seed
        gains.append(bound - plain)
    assert np.median(gains) > 0.01


@pytest.mark.parametrize("switching", [1e-6, 0.01, 0.5, 1])
def test_the_bound_for_one_fading_queue_is_the_optimum_at_any_speed_of_the_channel(switching):
    moves = [[1 - switching, switching], [switching / 2, 1 - switching / 2]]
    fading = {"power_factor": [0.3, 4], "transition": moves}
    keys = {"contents": 1, "arrivals": "poisson", "weight": 10, "queue_limit": 25}
    keys["macro"] = {"rates": [0.05], "power": 5, "fading": fading}
    assert lower_bound(keys).lower_bound == pytest.approx(solve(keys).average_cost, rel=1e-6)
