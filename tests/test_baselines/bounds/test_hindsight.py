import itertools

import numpy as np
import pytest

from hetcast_baselines import Simulation, greedy, hindsight_bound, simulate
from hetcast_baselines.bounds._queue_kernels import clear_in_hindsight
from obvious import Obvious, Scripted, keys_of, random_keys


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


@pytest.mark.parametrize("seed", range(3))
def test_it_meets_the_very_arrivals_that_are_scored(seed):
    keys = keys_of("periodic", arrivals="poisson", weight=1000, queue_limit=100)  # nothing is sent
    plan = Simulation(runs=3, slots=12, burn_in=0, seed=10 * seed)
    played = simulate(keys, greedy(keys), plan).average_cost
    assert hindsight_bound(keys, plan) == pytest.approx(played, abs=0.05)
