"""The paper's greedy policy: send what clears the most requests, net of its weighted power."""

import numpy as np

from hetcast_baselines.lookahead import by_queue
from hetcast_gym.network import Policy
from hetcast_gym.scenario import ScenarioLike, load_scenario


def greedy(scenario: ScenarioLike) -> Policy:
    network = load_scenario(scenario).network
    return by_queue(network, np.zeros((network.queue_count, 1)))
