import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecMonitor,
)

from hetcast_agents import HetCastVecEnv, NetworksVecEnv, TeamVecEnv
from hetcast_gym import FlatObservation, InputError


@pytest.mark.parametrize("env_id", ["HetCast-v0", "HetCast-City-v0"])
def test_sb3s_checker_is_silent(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(FlatObservation(gym.make(env_id)))


def test_the_adapter_matches_sb3s_own_vec_env():
    ours = HetCastVecEnv(3, flat=True, max_episode_steps=4)
    theirs = DummyVecEnv([lambda: FlatObservation(gym.make("HetCast-v0", max_episode_steps=4))] * 3)
    for env in (ours, theirs):
        env.seed(3)
        env.set_options({"queues": [[1, 2, 3], [4, 0, 0]]})
    np.testing.assert_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(5, size=(12, 3)):
        np.testing.assert_equal(step := ours.step(actions), theirs.step(actions))
        np.testing.assert_equal(get_action_masks(ours), get_action_masks(theirs))
    assert step[3][0]["TimeLimit.truncated"]
    assert step[3][0]["terminal_observation"].any()


def test_factored_masks_train_and_evaluation_ends():
    env = VecMonitor(HetCastVecEnv(4, "city", flat=True, max_episode_steps=10))
    model = MaskablePPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0).learn(64)
    assert evaluate_policy(model, env, 4, return_episode_rewards=True)[1] == [10] * 4


@pytest.mark.parametrize("make", [HetCastVecEnv, TeamVecEnv, lambda: NetworksVecEnv(["small"])])
def test_a_misspelled_reset_option_is_refused(make):
    env = make()
    env.set_options({"queue": [[1, 2, 3], [4, 0, 0]]})
    with pytest.raises(InputError, match="Did you mean 'queues'"):
        env.reset()
