import itertools

import numpy as np
import pytest

from hetcast_baselines import Simulation, greedy, hindsight_bound, simulate
from hetcast_baselines.bounds._hindsight_kernels import Problem, Uses, least_costs
from hetcast_gym.model.queues import queue_table
from obvious import Obvious, Scripted, keys_of, random_keys


@pytest.mark.parametrize("seed", range(40))
def test_one_queue_in_hindsight_against_every_path(seed):
    rng, slots, limit, swaps = np.random.default_rng(seed), 6, 1 + seed % 6, seed % 4 > 0
    arrivals, fractions = np.zeros((2, slots), np.int32), np.ones((2, slots))
    arrivals[1], fractions[1] = rng.poisson(1.5, slots), rng.uniform(0.2, 1, slots)
    air, capacity_prices = rng.uniform(0, 2, (2, slots)), rng.uniform(0, 1.5 * swaps, (2, slots))
    macro, own, fetch = rng.uniform(2, 12), rng.uniform(0, 1), rng.uniform(0, 3)
    drop, clears_at_end = rng.choice([0, rng.uniform(0, 4)]), bool(rng.integers(2))

    def cost(clears, holds):
        length, total = 0, fetch * (np.diff(holds) > 0).sum() + capacity_prices[1] @ holds
        for t in range(slots):
            by_cell = own + air[1, t] if holds[t] else np.inf
            total += length + clears[t] * min(fractions[1, t] * (macro + air[0, t]), by_cell)
            length = length * (not clears[t]) + arrivals[1, t]
            total, length = total + drop * max(length - limit, 0), min(length, limit)
        return total + (clears_at_end and length > 0) * (length + fractions[1, -1] * macro)

    paths = list(itertools.product([0, 1], repeat=slots))
    least = min(itertools.starmap(cost, itertools.product(paths, paths if swaps else paths[-1:])))
    queues = queue_table(np.ones((2, 1), bool), np.full((2, 1), limit))
    can_swap = np.array([False, swaps])
    problem = Problem(
        queues, arrivals, np.array([macro, own]), can_swap, fetch, drop, clears_at_end
    )
    uses = Uses(np.empty((2, slots)), np.empty((2, slots)), np.empty((2, slots), bool))
    assert least_costs(problem, air, capacity_prices, fractions, uses) == pytest.approx(least)
    holds = uses.held[1] if swaps else paths[-1]
    assert cost(uses.by_macro[1] + uses.sends[1], holds) == pytest.approx(least)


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


@pytest.mark.parametrize("seed", range(3))
def test_the_hindsight_bound_uses_the_same_arrivals_as_the_simulation(seed):
    keys = keys_of("periodic", arrivals="poisson", weight=1000, queue_limit=100)  # nothing is sent
    plan = Simulation(runs=3, slots=12, burn_in=0, seed=10 * seed)
    played = simulate(keys, greedy(keys), plan).average_cost
    assert hindsight_bound(keys, plan) == pytest.approx(played, abs=0.05)
