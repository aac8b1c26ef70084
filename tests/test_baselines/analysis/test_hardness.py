"""`hardness`, against its definitions on explicit matrices."""

import numpy as np
import pytest

from hetcast_baselines import analyse, hardness
from hetcast_baselines.exact.states import observations_of
from obvious_analysis import explicit, small_keys


@pytest.mark.parametrize("seed", [0, 1, 5, 8])
def test_hardness_follows_its_definitions(seed):
    scenario, transitions, costs, start = explicit(small_keys(seed))
    found, truth = hardness(scenario), analyse(scenario)
    seen = observations_of(scenario.network, np.arange(len(costs)))
    shares = truth.distribution.ravel()
    assert found.bias_span == pytest.approx(np.ptp(truth.values(seen)))
    if "cached" not in scenario.network.observed:
        ordered = np.sort(costs + (transitions @ truth.values(seen)).T)
        assert found.action_gap == pytest.approx(shares @ (ordered[:, 1] - ordered[:, 0]), abs=1e-7)
    chain = transitions[truth.policy.table.ravel(), np.arange(len(costs))]
    distances = [
        np.abs(start @ np.linalg.matrix_power(chain, t) - shares).sum() / 2
        for t in range(found.mixing_time + 1)
    ]
    assert distances[-1] <= 0.25 < min(distances[:-1], default=1)
    near = [
        analyse(scenario, discount=d).average_cost <= 1.01 * truth.average_cost + 1e-8
        for d in (found.least_discount, 2 * found.least_discount - 1)
    ]
    assert near == [True, False] or found.least_discount == 0.5
