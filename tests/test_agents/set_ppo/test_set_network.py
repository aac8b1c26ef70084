import numpy as np
import torch

from hetcast_agents.common.seeding import seeded
from hetcast_agents.set_ppo.network import SetNetwork, inputs_of
from hetcast_gym import (
    action_masks,
    load_scenario,
)


def test_the_set_network_is_equivariant():
    """Renumbering the contents and the cells renumbers its outputs, and keeps its value."""
    keys = {
        "contents": 3,
        "zipf": 1,
        "weight": 1,
        "queue_limit": 9,
        "macro": {"users": 1, "power": 1},
    }
    cells = [{"users": 1, "power": 1, "cache": cache} for cache in ([1, 2], [3], [2], [1, 3])]
    # The second network has the cells in the other order, and contents 1, 2, 3 as 3, 1, 2.
    first, second = (load_scenario(keys | {"small_cells": each}) for each in (cells[:2], cells[2:]))
    queues = np.array([[[4, 0, 2], [1, 5, 0], [0, 0, 3]]], np.float32)
    moved = queues[:, [0, 2, 1]][..., [1, 2, 0]]
    outputs = []
    for scenario, seen in [(first, queues), (second, moved)]:
        with seeded(0):
            model = SetNetwork(scenario.network, 8)
        masks = action_masks(scenario, seen, "factored")
        outputs.append(model(inputs_of(scenario.network, seen, masks)))
    order = [0, 1, 2, 4, 5, 3, 9, 10, 6, 8, 7]
    torch.testing.assert_close(outputs[0][0][order], outputs[1][0])
    torch.testing.assert_close(outputs[0][1], outputs[1][1])
    assert len(outputs[0][0].unique()) == len(order)
