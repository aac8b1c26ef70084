"""The correction of simulated costs for unusually high or low demand."""

import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
)
from hetcast_baselines.evaluation.demand import corrected_run_costs
from hetcast_baselines.evaluation.tally import half_width
from hetcast_bench import evaluate
from obvious import slow_keys


def always_send(queues):
    return np.ones((len(queues), 1), int)


def churning(mean_on, mean_off):
    """With one content and free power, sending in every slot is optimal, and costs the rate."""
    return slow_keys([1.0], 100, 0, 1) | {"churn": {"mean_on": mean_on, "mean_off": mean_off}}


@pytest.mark.parametrize("seed", [1_000_000, 500])
def test_slow_churn_is_scored_at_its_long_run_demand(seed):
    score = evaluate(churning(2000, 20_000), always_send, Simulation(seed=seed))
    assert score.demand_corrected
    assert score.average_cost == pytest.approx(1, abs=0.01)
    assert -0.005 < score.gap < 0.05


def test_churn_too_slow_to_sample_is_compared_on_the_same_sample(monkeypatch):
    monkeypatch.setattr("hetcast_baselines.evaluation.hindsight._BUDGET", 0)
    score = evaluate(churning(1000, 200_000), always_send, Simulation(400, 2000, 10, seed=7))
    assert (score.reference, score.demand_corrected) == ("hindsight bound", False)
    assert score.average_cost > 0
    assert score.gap == pytest.approx(0, abs=0.01)


def test_a_corrected_interval_covers_the_long_run_cost():
    covered = []
    for rng in map(np.random.default_rng, range(400)):
        conditions = rng.normal(0, 1, (8, 1, 1)) + rng.normal(0, 0.3, (8, 10, 1))
        noise = rng.normal(0, 1, (8, 1)) + rng.normal(0, 1, (8, 10))
        costs = corrected_run_costs(50 + 10 * conditions[..., 0] + noise, conditions)
        covered.append(abs(costs.mean() - 50) < half_width(costs) < 4)
    assert 0.92 < np.mean(covered) < 0.99
