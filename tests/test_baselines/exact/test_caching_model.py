import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    TablePolicy,
    check_structure,
    evaluate_exactly,
    export_mdp,
    greedy,
    idle_region,
    randomized,
    simulate,
    solve,
    ssa,
    ssa_table,
    thresholds,
)
from hetcast_gym import HetCastVectorEnv, InputError, load_scenario
from hetcast_gym.internal import actions_of
from obvious_caching import CACHING, SOLVED, ObviousCaching, caching_keys

ONE_CELL = CACHING["one-cell"]["scenario"]
KIOSK = {"contents": 2, "zipf": 0.75, "arrivals": "multinomial", "queue_limit": 2} | {
    "macro": {"users": 0, "power": 9},
    "small_cells": [{"users": 2, "cache": [1], "power": 0.3}],
}


@pytest.mark.parametrize("name", SOLVED)
def test_the_reference_optima_and_stepping_the_env_under_them(name):
    scenario, optimum = load_scenario(CACHING[name]["scenario"]), CACHING[name]["optimal"]
    solution = solve(scenario)
    assert solution.average_cost == pytest.approx(optimum, abs=1e-6)
    exact = evaluate_exactly(scenario, solution.policy)
    assert exact.average_cost == pytest.approx(optimum, abs=1e-6)
    envs, steps = HetCastVectorEnv(300, scenario, max_episode_steps=None), []
    seen = envs.reset(seed=0)[0]
    for _ in range(600):
        actions = actions_of(scenario.network, "joint").encode(solution.policy(seen))
        seen, rewards, _, _, info = envs.step(actions)
        steps.append((-rewards.mean(), info["fetches"].mean()))
    assert np.mean(steps[100:], axis=0) == pytest.approx(
        [optimum, exact.fetches], rel=0.01, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_against_a_linear_program(seed):
    keys = caching_keys(seed)
    assert solve(keys).average_cost == pytest.approx(ObviousCaching(keys).optimum(), abs=1e-6)


@pytest.mark.parametrize("fetch_cost", [1e3, 1e6])
def test_a_costly_fetch_gives_the_best_fixed_caches_in_few_sweeps(fetch_cost):
    case = CACHING["dear-fetch"]
    solution = solve(case["scenario"] | {"fetch_cost": fetch_cost})
    assert solution.average_cost == pytest.approx(case["with_the_best_fixed_caches"], abs=1e-6)
    assert solution.iterations < 500
    cost = evaluate_exactly(solution.policy.scenario, solution.policy).average_cost
    assert cost == pytest.approx(solution.average_cost, abs=1e-5)


def test_the_built_in_gains_by_swapping_and_hardly_drops():
    scenario = load_scenario("caching")
    result = evaluate_exactly(scenario, solve(scenario).policy)
    cell = scenario.to_dict()["small_cells"][0]
    fixed = min(
        solve(scenario.replace(fetch_cost=None, small_cells=[cell | {"cache": [m]}])).average_cost
        for m in (1, 2, 3)
    )
    assert result.drop_rate < 0.001 and result.average_cost < 0.9 * fixed


@pytest.mark.parametrize("make", [greedy, ssa, randomized])
def test_a_scheduler_alone_leaves_the_caches(make):
    exact = evaluate_exactly(ONE_CELL, make(ONE_CELL))
    played = simulate(ONE_CELL, make(ONE_CELL), Simulation(64, 1500, 100))
    assert exact.fetches == played.fetches == 0
    assert played.average_cost == pytest.approx(exact.average_cost, abs=2 * played.half_width)


def test_a_table_that_sends_an_uncached_content_is_refused():
    table = np.ones_like(solve(ONE_CELL).policy.table) * 4
    with pytest.raises(InputError, match="sends only what it caches"):
        evaluate_exactly(ONE_CELL, TablePolicy(ONE_CELL, table))


@pytest.mark.parametrize(
    "work",
    [
        lambda policy: solve(policy.scenario, "spia"),
        lambda policy: export_mdp(policy.scenario),
        lambda policy: ssa_table(policy.scenario),
        lambda policy: thresholds(policy, 1, 0, 1),
        check_structure,
        idle_region,
    ],
)
def test_what_needs_fixed_caches_says_so(work):
    with pytest.raises(InputError, match=r"fetch_cost.*needs fixed caches"):
        work(solve(ONE_CELL).policy)


def test_churn_has_no_exact_optimum():
    with pytest.raises(InputError, match="contents that churn"):
        solve(CACHING["churn"]["scenario"])


@pytest.mark.parametrize("fetch_cost", [0, 0.4, 1e4])
@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_power_so_costly_that_nothing_is_ever_sent(weight, fetch_cost):
    solution = solve(KIOSK | {"queue_limit": 4, "weight": weight, "fetch_cost": fetch_cost})
    assert solution.average_cost == pytest.approx(2 * 4, abs=1e-6)


@pytest.mark.parametrize("fetch_cost", [0, 3, 300])
def test_slow_traffic_with_changing_caches_against_a_linear_program(fetch_cost):
    keys = KIOSK | {"zipf": None, "popularity": [0.999, 0.001], "weight": 5}
    keys |= {"fetch_cost": fetch_cost}
    assert solve(keys).average_cost == pytest.approx(ObviousCaching(keys).optimum(), abs=1e-6)
