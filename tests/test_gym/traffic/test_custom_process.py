"""A user's own arrival process."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_baselines import Simulation, greedy, simulate
from hetcast_gym import InputError
from obvious import Scripted


def test_the_simulator_takes_a_users_process():
    arrivals = np.zeros((12, 2, 2, 3), dtype=int)
    # The cell does not cache content 3, and greedy never sends it, so the macro queue fills up.
    arrivals[..., 1, 2] = 1
    plan = Simulation(runs=2, slots=12, burn_in=0)
    result = simulate("small", greedy("small"), plan, traffic=Scripted(arrivals))
    assert (result.average_cost, result.drop_rate) == pytest.approx((65 / 12, 2 / 12))


@pytest.mark.parametrize(
    "slot", [np.zeros((2, 3), int), np.ones((1, 2, 3)), -np.ones((1, 2, 3), int)]
)
def test_a_faulty_process_is_named(slot):
    env = gym.make("HetCast-v0", traffic=Scripted([slot]))
    env.reset()
    with pytest.raises(InputError, match=r"traffic.draw\(\) must"):
        env.step(0)
