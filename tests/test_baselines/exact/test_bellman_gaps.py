import pytest

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    greedy,
    solve,
)
from hetcast_baselines.evaluation.simulation import play
from hetcast_baselines.internal import bellman_gaps
from hetcast_gym import load_scenario
from obvious_caching import CACHING

ONE_CELL = CACHING["one-cell"]["scenario"]


def test_bellman_gaps_add_up_to_a_policys_excess():
    scenario = load_scenario(ONE_CELL)
    gaps, plan = bellman_gaps(scenario), Simulation(64, 1000, 100)
    excess = evaluate_exactly(scenario, greedy(scenario)).average_cost - gaps.optimum
    measured = play(scenario, greedy(scenario), plan, gaps=gaps).mean_gaps.mean()
    assert measured == pytest.approx(excess, rel=0.02)
    assert not play(scenario, solve(scenario).policy, plan, gaps=gaps).mean_gaps.any()
