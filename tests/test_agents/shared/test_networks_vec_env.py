import numpy as np
import pytest

from hetcast_agents import NetworksVecEnv
from hetcast_gym import (
    HetCastVectorEnv,
    InputError,
    load_scenario,
)


def test_twins_meet_the_same_arrivals_and_others_do_not():
    envs = NetworksVecEnv(["large"], copies=4, twins=2)
    envs.seed(0)
    envs.reset()
    queues = envs.step(np.zeros((4, 4), int))[0]["queues"]
    assert (queues[0] == queues[1]).all() and (queues[2] == queues[3]).all()
    assert (queues[0] != queues[2]).any()


def test_twins_need_no_seed_and_wrong_networks_are_refused():
    envs = NetworksVecEnv(["large"], copies=2, twins=2)
    envs.reset()
    np.testing.assert_equal(*envs.step(np.zeros((2, 4), int))[0]["queues"])
    for wrong in ("large", load_scenario("large"), [], [HetCastVectorEnv(2, "tiny")]):
        with pytest.raises(InputError, match="NetworksVecEnv needs"):
            NetworksVecEnv(wrong)
    envs = NetworksVecEnv(
        [HetCastVectorEnv(1, "tiny", action_mode="factored", max_episode_steps=1)]
    )
    envs.reset()
    with pytest.raises(InputError, match="max_episode_steps"):
        envs.step(np.zeros((1, 3), int))
