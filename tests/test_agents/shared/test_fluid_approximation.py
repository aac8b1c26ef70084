import gymnasium as gym
import numpy as np
import pytest

from hetcast_agents import NetworksVecEnv
from hetcast_agents.shared.fluid_approximation import fluid_approximation_of
from hetcast_gym import (
    VectorRateEstimates,
    load_scenario,
)
from obvious import keys_of


def test_the_value_of_a_single_queue_matches_the_formula():
    keys = {"contents": 1, "weight": 1, "queue_limit": 50, "arrivals": "poisson"}
    scenario = load_scenario(keys | {"macro": {"rates": [0.5], "power": 100}})
    env = VectorRateEstimates(gym.make_vec("HetCast-v0", 12, scenario=scenario), levels=True)
    seen, waiting = env.reset(seed=0)[0], np.arange(1, 13)
    seen["queues"][:, 0, 0], seen["rates"][:] = waiting, 0.5
    contents = fluid_approximation_of(seen).contents[:, 0]
    price, waits = contents["price"][0], np.linspace(1, 40, 4000)[:, np.newaxis]
    cycle = np.sqrt(2 * price / 0.5)
    least = (price * (1 - waits / cycle) ** 2 + waiting * waits).min(axis=0)
    assert price == pytest.approx(100, rel=0.01)  # The price of air time is nearly 0 at this load.
    np.testing.assert_allclose(contents["value"], least, rtol=1e-3)


def test_a_free_send_beside_very_costly_ones_has_a_price():
    keys = keys_of("tiny", macro={"users": 2, "power": [0, 1e9]})
    envs = NetworksVecEnv([keys], levels=True)
    envs.seed(0), envs.reset()
    contents = fluid_approximation_of(envs.step(np.zeros((1, 3), int))[0]).contents
    assert (contents["price"] > 0).all() and np.isfinite(contents["value"]).all()
