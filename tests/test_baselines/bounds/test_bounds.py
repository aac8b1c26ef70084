import itertools

import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    greedy,
    hindsight_bound,
    index,
    lower_bound,
    simulate,
    solve,
)
from hetcast_baselines.bounds._queue_kernels import clear_in_hindsight
from hetcast_baselines.bounds.by_content import ByContent
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_gym import InputError, load_scenario
from obvious import REFERENCE, Obvious, Scripted, keys_of, random_keys


@pytest.mark.parametrize("first", range(0, 300, 30))
def test_bound_then_optimum_then_index(first):
    for seed in range(first, first + 30):
        keys = random_keys(seed, most_states=5000)
        optimum = solve(keys)
        for method in ("queue", "content"):
            bound = lower_bound(keys, method)
            assert bound.lower_bound <= optimum.upper + 1e-9, (seed, method)
            assert optimum.lower <= evaluate_exactly(keys, bound.policy).average_cost + 1e-8


@pytest.mark.parametrize("seed", range(30))
def test_any_prices_and_lower_limits_are_valid(seed):
    scenario, rng = load_scenario(random_keys(seed, 5000)), np.random.default_rng(seed)
    queues, optimum = ByQueue(scenario), solve(scenario).upper
    shared = np.flatnonzero(scenario.network.cached[1:].any(axis=0))
    limits = {m: int(rng.integers(1, scenario.network.queue_limit + 1)) for m in shared}
    prices = rng.exponential(2, max(scenario.network.shape[0] - 1, 1))
    for relaxation in (queues, ByContent(queues, limits)):
        assert relaxation.certify(prices)[0].sum() - prices.sum() <= optimum + 1e-9
    assert queues.certify(prices)[0].sum() - prices.sum() == pytest.approx(queues.dual(prices)[0])
    assert lower_bound(scenario, trials=1).lower_bound <= optimum + 1e-9


@pytest.mark.parametrize("law", ["multinomial", "binomial", "poisson"])
@pytest.mark.parametrize("weight", [0, 0.7, 2, 50])
def test_with_one_queue_nothing_is_relaxed(law, weight):
    keys = keys_of("periodic", arrivals=law, weight=weight)
    assert lower_bound(keys, "queue").lower_bound == pytest.approx(
        Obvious(keys).optimum(), abs=1e-6
    )


def test_small():
    assert lower_bound("small").lower_bound >= 17.797
    assert (
        evaluate_exactly("small", index("small")).average_cost
        < 1.001 * REFERENCE["small"]["optimal"]
    )


@pytest.mark.parametrize(
    ("name", "method", "least", "gap"),
    [("large", "content", 359, 0.01), ("city", "queue", 14_750, 0.025)],
)
def test_large_networks(name, method, least, gap):
    bound = lower_bound(name)
    assert bound.method == method
    assert (
        least
        <= bound.lower_bound
        < simulate(name, bound.policy).average_cost
        < bound.lower_bound * (1 + gap)
    )


def test_unequal_cells_get_their_own_prices():
    cells = [{"users": users, "cache_size": 20, "power": 1} for users in (2, 40)]
    quiet, busy = lower_bound(load_scenario("large").replace(small_cells=cells), "queue").prices
    assert busy > 2 * quiet


def test_the_index_by_queue_does_not_neglect_the_macro_station():
    cells = [{"count": 4, "users": 12, "cache_size": 10, "power": 3}]
    scenario = load_scenario("large").replace(small_cells=cells)
    bound = lower_bound(scenario)
    assert bound.method == "queue"
    assert simulate(scenario, bound.policy).average_cost < 1.05 * bound.lower_bound


def test_refusals():
    with pytest.raises(InputError, match="Use the bound by queue"):
        lower_bound("city", "content")
    with pytest.raises(InputError, match="not stationary"):
        lower_bound("shifting")


@pytest.mark.parametrize("seed", range(30))
def test_one_queue_in_hindsight_against_every_plan(seed):
    rng = np.random.default_rng(seed)
    arrivals, prices, limit = (
        rng.poisson(1.2, 9).astype(np.int32),
        rng.uniform(0, 9, 9),
        1 + seed % 6,
    )

    def cost(plan):
        length = total = 0
        for clear, price, arrived in zip(plan, prices, arrivals, strict=True):
            total += length + price * clear
            length = min(length * (not clear) + arrived, limit)
        return total

    clears = np.empty((1, 9), dtype=bool)
    least = clear_in_hindsight(arrivals[None], prices[None], limit, clears)
    assert least == pytest.approx(min(map(cost, itertools.product([False, True], repeat=9))))
    assert least == pytest.approx(cost(clears[0]))


def test_the_hindsight_bound_against_brute_force():
    ratios = []
    for seed in range(25):
        keys = random_keys(seed)
        obvious = Obvious(keys)
        empty = (0,) * len(obvious.queues)
        arrivals = np.random.default_rng(seed).poisson(0.8, (7, 1, *obvious.matrix(empty).shape))
        best = {empty: 0.0}
        for slot in arrivals:
            reached = {}
            for (state, paid), action in itertools.product(best.items(), obvious.actions):
                following = obvious.step(state, action, slot[0])[0]
                reached[following] = min(
                    reached.get(following, np.inf), paid + obvious.cost(state, action)
                )
            best = reached
        plan, traffic = Simulation(runs=2, slots=7, burn_in=0), Scripted(arrivals.repeat(2, axis=1))
        bound = hindsight_bound(keys, plan, traffic=traffic)
        assert bound <= min(best.values()) / 7 + 1e-9
        assert bound <= simulate(keys, greedy(keys), plan, traffic=traffic).average_cost + 1e-9
        ratios.append(bound / (min(best.values()) / 7))
    assert np.median(ratios) > 0.97


def test_the_hindsight_bound_is_on_the_scored_slots_and_not_the_burn_in():
    keys = keys_of("periodic", weight=1000, queue_limit=100)  # no send is worth its power
    arrivals = np.zeros((10, 2, 1, 1), dtype=int)
    arrivals[:5], arrivals[5] = 9, 1
    plan = Simulation(runs=2, slots=5, burn_in=5)
    assert hindsight_bound(keys, plan, traffic=Scripted(arrivals)) == pytest.approx(4 / 5, abs=0.05)
