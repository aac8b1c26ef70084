"""The paper's greedy policy, which maximises the requests cleared minus the weighted power."""

import numpy as np

from hetcast_baselines.policies.lookahead import by_queue
from hetcast_gym import Policy, load_scenario
from hetcast_gym.internal import USES_EVERYTHING, ScenarioLike


@USES_EVERYTHING
def greedy(scenario: ScenarioLike) -> Policy:
    """Return the policy that maximises the requests cleared in a slot minus the weighted power.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
    """
    network = load_scenario(scenario).network
    return by_queue(network, np.zeros((network.queue_count, 1)))
