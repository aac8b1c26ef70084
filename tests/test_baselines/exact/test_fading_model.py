"""The exact methods with fading, a limit for each queue, and arrivals from a pmf."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    TablePolicy,
    check_structure,
    evaluate_exactly,
    export_mdp,
    greedy,
    hindsight_bound,
    load_solution,
    lower_bound,
    solve,
)
from hetcast_baselines.evaluation.exactly import quick_evaluation
from hetcast_bench import evaluate
from hetcast_gym import InputError, load_scenario, schedule_to_action
from obvious import linear_program
from obvious_fading import REFERENCE, ObviousFading, station_keys


@pytest.mark.parametrize("case", REFERENCE)
def test_every_method_finds_the_reference_optimum_and_the_env_pays_it(case):
    keys, optimum = REFERENCE[case]["scenario"], REFERENCE[case]["optimal"]
    for method in ("spia", "pia", "rvi"):
        solution = solve(keys, method)
        assert solution.average_cost == pytest.approx(optimum, abs=1e-6)
    assert evaluate_exactly(keys, solution.policy).average_cost == pytest.approx(optimum, abs=1e-6)
    envs, scenario = gym.make_vec("HetCast-v0", 256, scenario=keys), solution.policy.scenario
    seen, costs = envs.reset(seed=0)[0], []
    for _ in range(400):
        seen, rewards, *_ = envs.step(schedule_to_action(scenario, solution.policy(seen)))
        costs.append(-rewards)
    by_env = np.mean(costs[50:], axis=0)
    assert abs(by_env.mean() - optimum) < 4 * by_env.std() / 16


@pytest.mark.parametrize("case", [case for case in REFERENCE if "channel_blind" in REFERENCE[case]])
def test_a_policy_that_ignores_the_channel_pays_the_mean_power(case):
    scenario = load_scenario(REFERENCE[case]["scenario"])
    keys, means = scenario.to_dict(), scenario.network.fading.mean_factors
    for station, mean in zip([keys["macro"], *keys["small_cells"]], means, strict=True):
        station |= {"power": station["power"] * mean, "fading": None}
    cost = evaluate_exactly(scenario, solve(keys).policy).average_cost
    assert cost == pytest.approx(REFERENCE[case]["channel_blind"], abs=1e-6)


@pytest.mark.parametrize("seed", range(21))
def test_matrices_optimum_and_values_are_the_obvious_ones(seed):
    keys = station_keys(seed, most_states=250)
    transitions, costs = ObviousFading(keys).explicit()
    mdp, solution = export_mdp(keys), solve(keys, ("rvi", "pia", "spia")[seed % 3])
    np.testing.assert_allclose(
        [each.toarray() for each in mdp.transitions], transitions, atol=1e-12
    )
    np.testing.assert_allclose(mdp.costs, costs, atol=1e-12)
    assert solution.average_cost == pytest.approx(linear_program(transitions, costs), abs=1e-6)
    values = solution.relative_values.ravel()
    best = (costs.T + transitions @ values).min(axis=0)
    np.testing.assert_allclose(best - values, solution.average_cost, atol=1e-6)
    assert values[0] == pytest.approx(0, abs=1e-9)


def with_fading(keys, fading):
    cells = [cell | {"fading": fading} for cell in keys["small_cells"]]
    return keys | {"macro": keys["macro"] | {"fading": fading}, "small_cells": cells}


@pytest.mark.parametrize("switching", [1e-7, 0.3])
def test_slow_queues_and_slow_channels_are_solved(switching):
    moves = [[1 - switching, switching], [switching, 1 - switching]]
    keys = load_scenario("horizon-5").replace(queue_limit=3).to_dict()
    keys = with_fading(keys, {"power_factor": [0.1, 1], "transition": moves})
    solution, mdp = solve(keys), export_mdp(keys)
    values = solution.relative_values.ravel()
    best = np.min(
        [cost + each @ values for cost, each in zip(mdp.costs.T, mdp.transitions, strict=True)], 0
    )
    np.testing.assert_allclose(best - values, solution.average_cost, atol=1e-5)
    cost = evaluate_exactly(keys, solution.policy).average_cost
    assert cost == pytest.approx(solution.average_cost, abs=1e-5)


def test_a_long_run_that_depends_on_the_first_channel_state_is_averaged_over_it():
    """One request comes in every slot. A send at length 1 needs the good channel, and a queue that
    misses it once is never served again. The first slot's channel decides whether that happens."""
    fading = {"power_factor": [1, 2], "transition": [[0, 1], [1, 0]]}
    keys = {"contents": 1, "arrivals": "pmf", "weight": 1, "queue_limit": 5}
    keys["macro"] = {"pmf": [[0, 1]], "power": 1, "fading": fading}
    table = np.zeros((2, 6), int)
    table[0, 2] = 1
    served, trapped = (1 + 2 + 1) / 2, 5
    cost = evaluate_exactly(keys, TablePolicy(keys, table)).average_cost
    assert cost == pytest.approx((served + trapped) / 2)


def test_channels_that_stay_in_step_are_refused_but_still_get_a_bound():
    fading = {"power_factor": [1, 2], "transition": [[0, 1], [1, 0]]}
    keys = with_fading(REFERENCE["analysis"]["scenario"], fading)
    with pytest.raises(InputError, match="periodic"):
        solve(keys)
    assert evaluate(keys, "index", Simulation(8, 500, 100)).reference.startswith("bound")
    # Learning curves take this path, which is exact only where it can be.
    assert not quick_evaluation(load_scenario(keys), greedy(keys), Simulation(2, 20, 0)).exact


def test_small_limits_let_a_larger_network_be_solved():
    keys = {"contents": 8, "zipf": 2, "weight": 1, "queue_limit": 200}
    keys["macro"] = {"users": 2, "power": 3, "queue_limit": [30, 5, 2, 2, 1, 1, 1, 1]}
    solution = solve(keys)
    assert solution.policy.table.shape == (31, 6, 3, 3, 2, 2, 2, 2)
    assert lower_bound(keys).lower_bound <= solution.upper


def test_the_built_in_network_rewards_seeing_the_channel(tmp_path):
    solution, keys = solve("fading"), load_scenario("fading").to_dict()
    assert evaluate_exactly("fading", solution.policy).drop_rate < 0.001
    assert solution.average_cost <= 0.9 * solve(with_fading(keys, None)).average_cost
    solution.save(tmp_path / "fading.npz")
    assert (
        load_solution(tmp_path / "fading.npz", "fading").policy.table == solution.policy.table
    ).all()
    assert hindsight_bound("fading", Simulation(2, 200, 0)) < solution.average_cost
    with pytest.raises(InputError, match="does not support fading"):
        check_structure(solution.policy)
    with pytest.raises(InputError, match="reads the channels"):
        solution.policy(np.zeros((1, 2, 3)))
