"""Simulated costs and their confidence intervals."""

import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    greedy,
    randomized,
    simulate,
    solve,
    ssa,
)
from hetcast_gym import InputError
from obvious import REFERENCE, keys_of


@pytest.mark.parametrize("policy", [ssa, greedy, randomized])
def test_simulation_agrees_with_exact_metrics(policy):
    keys = keys_of("poisson")
    exact, simulated = evaluate_exactly(keys, policy(keys)), simulate(keys, policy(keys))
    assert abs(simulated.average_cost - exact.average_cost) < 2 * simulated.half_width < 0.1
    for name in ("delay_cost", "power_cost", "drop_rate", "macro_share", "cell_share"):
        assert getattr(simulated, name) == pytest.approx(getattr(exact, name), rel=0.02)


def test_intervals_cover_95_percent():
    policy = solve("tiny").policy
    results = [simulate("tiny", policy, Simulation(5, 60, 15, seed)) for seed in range(0, 2000, 5)]
    covered = [abs(r.average_cost - REFERENCE["tiny"]["optimal"]) < r.half_width for r in results]
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize(
    ("name", "policy", "cost", "half_width"),
    [
        ("large", ssa, 413.5, 0.2),
        ("large", greedy, 987.8, 0.4),
        ("city", ssa, 18_052, 15),
        ("city", greedy, 18_117, 35),
    ],
)
def test_large_networks_agree_with_independent_simulations(name, policy, cost, half_width):
    result = simulate(name, policy(name))
    assert abs(result.average_cost - cost) < np.hypot(result.half_width, half_width)


@pytest.mark.parametrize("schedule", [[1, 1], [0, 2], [4, 0], [-1, 0], [0.5, 0], [0]])
@pytest.mark.parametrize("method", [simulate, evaluate_exactly])
def test_infeasible_schedules_are_refused(method, schedule):
    with pytest.raises(InputError, match="chedule"):
        method("small", lambda queues: np.tile(schedule, (len(queues), 1)))


def test_neighbouring_seeds_share_no_run_and_more_runs_only_add_to_a_simulation():
    def costs(runs, seed):
        return simulate("large", greedy("large"), Simulation(runs, 60, 0, seed)).run_costs

    assert len({*Simulation(seed=0).run_seeds, *Simulation(seed=1).run_seeds}) == 64
    assert len(set(costs(8, 0)) & set(costs(8, 1))) <= 1
    assert costs(8, 0)[:3] == costs(3, 0)
