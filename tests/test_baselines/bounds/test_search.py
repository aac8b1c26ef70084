import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    greedy,
    hindsight_bound,
    lower_bound,
    randomized,
    simulate,
    solve,
    ssa,
    tabulate,
)
from hetcast_gym import InputError, load_scenario, random_scenario
from obvious import Obvious, keys_of, random_keys, wider_keys


@pytest.mark.parametrize("first", [0, 12])
def test_bounds_rise_from_queue_to_group_to_content_and_stay_below_the_optimum(first):
    for seed in range(first, first + 12):
        keys = random_keys(seed, most_states=5000)
        optimum = solve(keys)
        bounds = [lower_bound(keys, "queue"), lower_bound(keys, "group", budget=40)]
        queue, group, content = (b.lower_bound for b in [*bounds, lower_bound(keys, "content")])
        assert queue <= group + 1e-8 <= content * 1.0001 + 2e-8, seed
        assert max(group, content, lower_bound(keys, trials=1).lower_bound) <= optimum.upper + 1e-9
        for bound in bounds:
            assert optimum.lower <= evaluate_exactly(keys, bound.policy).average_cost + 1e-8


@pytest.mark.parametrize("distribution", ["multinomial", "binomial", "poisson"])
@pytest.mark.parametrize("cells", [0, 2])
@pytest.mark.parametrize("weight", [0, 0.7, 2, 50])
def test_with_one_content_nothing_is_relaxed(distribution, cells, weight):
    small_cells = [{"users": n + 1, "cache": [1], "power": 1 + n} for n in range(cells)]
    keys = keys_of(
        "periodic", arrivals=distribution, weight=weight, queue_limit=4, small_cells=small_cells
    )
    assert lower_bound(keys).lower_bound == pytest.approx(Obvious(keys).optimum(), abs=1e-6)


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


@pytest.mark.parametrize("seed", range(21))
def test_bounds_and_policies_against_a_linear_program_with_channels_and_interference(seed):
    keys = wider_keys(seed, 260)
    obvious, scenario = Obvious(keys), load_scenario(keys)
    optimum = obvious.optimum()
    assert solve(scenario).average_cost == pytest.approx(optimum, abs=1e-6)
    assert obvious.optimum(masked=True) == pytest.approx(optimum, abs=1e-6)
    for method, budget in [("queue", None), ("group", 12), ("content", None)]:
        bound = lower_bound(scenario, method, budget=budget)
        assert bound.lower_bound <= optimum + 1e-6
    assert bound.lower_bound >= 0.75 * optimum - 1e-6
    assert evaluate_exactly(scenario, bound.policy).average_cost <= 1.05 * optimum + 1e-6

    plan = Simulation(runs=2, slots=40, burn_in=0)
    played = simulate(scenario, bound.policy, plan).average_cost
    assert hindsight_bound(scenario, plan) <= played + 1e-9

    scores = np.array(
        [[obvious.cost(obvious.after(s, u), u) for u in obvious.actions] for s in obvious.states]
    )
    chosen = tabulate(scenario, greedy(scenario)).table.ravel()
    np.testing.assert_allclose(scores[np.arange(len(scores)), chosen], scores.min(axis=1))
    base, improved = (evaluate_exactly(scenario, p(scenario)) for p in (randomized, ssa))
    assert improved.average_cost <= base.average_cost + 1e-8
