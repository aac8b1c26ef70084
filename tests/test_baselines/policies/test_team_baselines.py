import numpy as np
import pytest

from hetcast_baselines import Simulation, simulate
from hetcast_bench import load_policy
from hetcast_gym import load_scenario


@pytest.mark.usefixtures("rough_baselines")
def test_local_leaves_alone_what_nobody_asks_for():
    macro, cell = {"rates": [0.3, 0], "power": 4}, {"rates": [0.5, 0], "cache": [1, 2], "power": 1}
    keys = {"contents": 2, "weight": 1, "queue_limit": 20, "arrivals": "poisson"}
    team = load_policy(keys | {"macro": macro, "small_cells": [cell]}, "local")
    assert not any(2 in team(np.zeros((1, 2, 2))) for _ in range(300))


@pytest.mark.usefixtures("short_tuning")
def test_guessing_the_cells_queues_pays():
    scenario, plan = load_scenario("large"), Simulation(8, 400, 200)
    local, naive, index = (
        simulate(scenario, load_policy(scenario, name), plan).average_cost
        for name in ("local", "naive", "index")
    )
    assert index < local < min(naive, 1.06 * index)
