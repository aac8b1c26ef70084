import gymnasium as gym
import numpy as np
import pytest

from hetcast_baselines import ConvergenceError, evaluate_exactly, export_mdp, solve
from hetcast_gym import InputError, load_scenario, schedule_to_action
from obvious import (
    REFERENCE,
    WIDER,
    Obvious,
    keys_of,
    random_keys,
)

SMALLER = [case for case in REFERENCE if case != "two-cells"]


@pytest.mark.parametrize(
    ("case", "method"),
    [("two-cells", "rvi")] + [(c, m) for c in SMALLER for m in ("rvi", "pia", "spia")],
)
def test_reference_optima(case, method):
    solution, optimum = solve(keys_of(case), method), REFERENCE[case]["optimal"]
    assert solution.lower - 1e-8 <= optimum <= solution.upper + 1e-8
    assert solution.upper - solution.lower <= 1e-8
    assert evaluate_exactly(keys_of(case), solution.policy).average_cost == pytest.approx(
        optimum, abs=1e-6
    )


@pytest.mark.parametrize("seed", range(45))
def test_it_agrees_with_a_linear_program_and_masking_changes_nothing(seed):
    keys = random_keys(seed)
    obvious = Obvious(keys)
    optimum = obvious.optimum()
    assert obvious.optimum(masked=True) == pytest.approx(optimum, abs=1e-6)
    transitions, costs = obvious.explicit()
    for method in ("rvi", "pia", "spia"):
        solution = solve(keys, method)
        assert solution.average_cost == pytest.approx(optimum, abs=1e-6)
        values, table = solution.relative_values.ravel(), solution.policy.table.ravel()
        lookahead = costs + (transitions @ values).T
        np.testing.assert_allclose(lookahead.min(axis=1) - values, optimum, atol=1e-6)
        assert all(
            obvious.allowed(s, obvious.actions[a])
            for s, a in zip(obvious.states, table, strict=True)
        )


@pytest.mark.parametrize("limit", [9, 14, 19])
def test_higher_limits(limit):
    assert solve(keys_of("table2-c", queue_limit=limit)).average_cost == pytest.approx(
        11.10762818, abs=2e-8
    )


@pytest.mark.parametrize("method", ["rvi", "pia", "spia"])
def test_it_says_when_it_has_not_converged(method):
    with pytest.raises(ConvergenceError, match="did not converge in 2 iterations"):
        solve("small", method, max_iterations=2)


def test_slow_value_iteration_switches_to_policy_iteration():
    cell = {"users": 0, "cache": [1], "power": 2}
    assert solve(keys_of("table2-a", weight=1e6, small_cells=[cell])).average_cost == pytest.approx(
        8
    )


@pytest.mark.parametrize("method", ["rvi", "pia", "spia"])
def test_a_long_period(method):
    best = min((k + 1) / 2 + 4 * 3000 / k for k in range(1, 301))
    assert solve(
        keys_of("periodic", queue_limit=300, weight=3000), method
    ).average_cost == pytest.approx(best)


def test_refusals():
    with pytest.raises(InputError, match=r"11\^100,001 states"):
        solve(keys_of("small", contents=100_000))
    with pytest.raises(InputError, match="past the limit"):
        solve(
            keys_of(
                "periodic",
                queue_limit=50_000,
                arrivals="poisson",
                macro={"users": 10**5, "power": 1},
            )
        )
    with pytest.raises(InputError, match=r"1.49e80 states.*hetcast bound"):
        solve("large")
    with pytest.raises(InputError, match="1,004,006,004,001 states"):
        solve(keys_of("small", queue_limit=1000))
    with pytest.raises(InputError, match="not stationary"):
        solve("shifting")
    with pytest.raises(InputError, match="past the limit"):
        export_mdp("two-cells")


@pytest.mark.parametrize("case", WIDER)
def test_reference_optima_with_channels_interference_and_bands_match_the_env(case):
    scenario, optimum = load_scenario(WIDER[case]["scenario"]), WIDER[case]["optimal"]
    for method in ("spia", "pia", "rvi"):
        solution = solve(scenario, method)
        assert solution.average_cost == pytest.approx(optimum, abs=1e-6)
    assert evaluate_exactly(scenario, solution.policy).average_cost == pytest.approx(optimum)
    for mode in ("joint", "factored"):
        env = gym.make_vec("HetCast-v0", 500, scenario=scenario, action_mode=mode)
        queues, costs = env.reset(seed=0)[0], []
        for _ in range(220):
            queues, rewards, *_ = env.step(
                schedule_to_action(scenario, solution.policy(queues), mode)
            )
            costs.append(-rewards)
        by_env = np.mean(costs[20:], axis=0)
        assert abs(by_env.mean() - optimum) < 4 * by_env.std() / 500**0.5 < 0.05
