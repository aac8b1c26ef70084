import numpy as np

from hetcast_baselines.evaluation.drift import BLOCKS, Trace, drift_in


def drift(costs):
    return drift_in(Trace(costs, np.zeros(1), np.ones(1), np.zeros(1)), queues=None)


def test_drift_is_found_in_all_runs_or_in_a_few_and_seldom_by_chance():
    samples = np.random.default_rng(0).normal(100, 5, (400, 32, BLOCKS))
    assert sum(drift(costs) is not None for costs in samples) <= 3
    collapsing = np.zeros((32, BLOCKS))
    collapsing[0, 4:] = collapsing[1, 6:] = 900
    for costs in samples[:20]:
        assert drift(costs + np.arange(BLOCKS))
        assert drift(costs - np.arange(BLOCKS))
        assert drift(costs + collapsing)
