import numpy as np
import pytest

from hetcast_baselines import Simulation
from hetcast_bench import evaluate, load_policy
from hetcast_gym import load_scenario, random_scenario
from obvious_fading import REFERENCE

SHORT = Simulation(8, 400, 100)
CHANNEL = {"power_factor": [0.2, 4], "transition": [[0.8, 0.2], [0.4, 0.6]]}
ALL_THREE = load_scenario(REFERENCE["bursty"]["scenario"])
ALL_THREE = ALL_THREE.replace(
    macro=ALL_THREE.to_dict()["macro"] | {"fading": CHANNEL, "queue_limit": [9, 7]}
)
IGNORES = "ignores the channel"


@pytest.mark.parametrize(
    "name", ["index", "plug-in", "greedy", "ssa", "lwf", "fluid", "randomized", "naive"]
)
@pytest.mark.usefixtures("rough_baselines")
def test_a_policy_uses_the_channel_or_says_that_it_does_not(name):
    scenario, policy = ALL_THREE, load_policy(ALL_THREE, name)
    queues = np.random.default_rng(0).integers(7, size=(200, 2, 2)) * scenario.network.cached
    answers = []
    for factor in (0.2, 4):
        getattr(policy, "reset", lambda seed: None)(0)
        factors = np.tile(np.float32([factor, 1]), (200, 1))
        answers.append(policy({"queues": queues.astype(np.float32), "power_factor": factors}))
    score = evaluate(scenario.replace(drop_cost=0), policy, SHORT)
    assert (
        (IGNORES in (score.note or ""))
        == np.array_equal(*answers)
        == (name in ("fluid", "randomized", "naive"))
    )
    assert score.gap < 0.02 or name not in ("index", "plug-in")


def test_index_gains_from_the_channel_on_a_network_too_large_to_solve():
    keywords = {"cells": 2, "contents": 14, "weight": 6, "load": 2, "taste": 1.5}
    faded, plain = random_scenario(7, fading=True, **keywords), random_scenario(7, **keywords)
    seeing, blind = (evaluate(faded, load_policy(each, "index"), SHORT) for each in (faded, plain))
    assert seeing.average_cost < 0.93 * blind.average_cost
    assert 0 < seeing.gap < 0.12
