import numpy as np
import pytest

from hetcast_agents.afterstate.agent import AfterstatePolicy, ContentValues, by_content
from hetcast_gym import load_scenario
from obvious import Obvious, keys_of


@pytest.mark.parametrize("case", ["two-cells", "content-sizes", "periodic"])
def test_afterstate_finds_its_best_action_without_enumerating_actions(case):
    keys = keys_of(case, weight=0.5)
    obvious, network = Obvious(keys), load_scenario(keys).network
    values = ContentValues(network, 8)
    values.size *= 10
    values.by_queue.data.zero_(), values.first_bias.data.zero_()
    for layer in (values.by_total, values.second, values.last):
        # This makes the value concave in the total queue, as learned values are.
        layer.data.fill_(0.4)
    for state in np.random.default_rng(0).integers(0, 5, (100, len(obvious.queues))):
        after = np.array([obvious.matrix(obvious.after(state, u)) for u in obvious.actions])
        costs = values(by_content(after)).sum(0).detach().numpy() + [
            0.5 * obvious.power(u) for u in obvious.actions
        ]
        (chosen,) = AfterstatePolicy(network, values)(obvious.matrix(state)[None])
        assert costs[obvious.actions.index(tuple(chosen))] == pytest.approx(costs.min(), abs=1e-4)
