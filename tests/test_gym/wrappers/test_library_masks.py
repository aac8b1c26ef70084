"""Envs offer their masks in the form that other RL libraries need, or warn if they do not."""

import sys

import gymnasium as gym
import numpy as np
import pytest

from hetcast_gym import MaskInObservation, parallel_env


def test_a_uniform_team_can_show_its_masks_in_the_observations(monkeypatch):
    env = parallel_env("caching", uniform=True, mask_in_observation=True)
    seen, infos = env.reset(seed=0)
    for agent in env.agents:
        assert env.observation_space(agent).contains(seen[agent])
        np.testing.assert_equal(seen[agent]["action_mask"], infos[agent]["action_mask"].ravel())
    monkeypatch.setitem(sys.modules, "tianshou", None)
    with pytest.warns(UserWarning, match="mask_in_observation=True"):
        parallel_env("tiny", uniform=True)


def test_torchrl_is_pointed_to_flat_observations():
    with pytest.warns(UserWarning, match="FlatObservation first"):
        MaskInObservation(gym.make("HetCast-Caching-v0"), "torchrl")
