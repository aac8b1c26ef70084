"""`VectorReward`, also under MO-Gymnasium's own wrappers."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from mo_gymnasium import wrappers
from mo_gymnasium.wrappers import vector

from hetcast_gym import VectorReward, load_scenario


@pytest.mark.parametrize("name", ["small", "caching", "fading", "dense"])
def test_a_linear_reward_at_the_weight_is_the_envs_own(name):
    plain = gym.make("HetCast-v0", scenario=name, max_episode_steps=30)
    split = wrappers.MORecordEpisodeStatistics(VectorReward(copy.deepcopy(plain)))
    weights = np.array([1, load_scenario(name).network.weight])
    joined = wrappers.LinearReward(copy.deepcopy(split), weights)
    plain.action_space.seed(0)
    for env in (plain, split, joined):
        env.reset(seed=0)
    total = 0
    for _ in range(30):
        action = plain.action_space.sample()
        _, reward, _, _, info = split.step(action)
        assert reward in split.unwrapped.reward_space
        assert reward[1] == pytest.approx(-info["power_cost"])
        scalar = plain.step(action)[1]
        assert joined.step(action)[1] == pytest.approx(scalar, rel=1e-6)
        total += scalar
    assert info["episode"]["r"] @ weights == pytest.approx(total, rel=1e-5)
    assert gym.make(VectorReward(plain).spec).unwrapped.reward_dim == 2


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_form_gives_each_envs_reward_through_resets(mode):
    made = {"num_envs": 3, "max_episode_steps": 4, "autoreset_mode": mode}
    plain = gym.make_vec("HetCast-v0", **made)
    split = VectorReward(gym.make_vec("HetCast-v0", **made))
    others = vector.MOSyncVectorEnv(
        [lambda: VectorReward(gym.make("HetCast-v0", max_episode_steps=4))] * 3
    )
    recorded = vector.MORecordEpisodeStatistics(split) if mode == "NextStep" else split
    for env in (plain, recorded, others):
        env.reset(seed=0)
    for slot in range(11):
        actions = np.full(3, slot % 5)
        rewards = recorded.step(actions)[1]
        np.testing.assert_allclose(rewards @ [1, 3], plain.step(actions)[1])
        if mode == "NextStep":
            np.testing.assert_equal(rewards, others.step(actions)[1])
