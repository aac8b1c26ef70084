import numpy as np

from hetcast_baselines.evaluation.drift import BLOCKS, changing_cost


def test_drift_is_found_in_all_runs_or_in_a_few_and_seldom_by_chance():
    samples = np.random.default_rng(0).normal(100, 5, (400, 32, BLOCKS))
    assert sum(changing_cost(costs) is not None for costs in samples) <= 3
    collapsing = np.zeros((32, BLOCKS))
    collapsing[0, 4:] = collapsing[1, 6:] = 900
    for costs in samples[:20]:
        assert changing_cost(costs + np.arange(BLOCKS))
        assert changing_cost(costs - np.arange(BLOCKS))
        assert changing_cost(costs + collapsing)
