import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from hetcast_agents import HetCastVecEnv
from hetcast_baselines import tabulate
from hetcast_bench import evaluate, load_policy
from hetcast_gym import FlatObservation, InputError, MaskInObservation, action_to_schedule


def make():
    return gym.make("hetcast_gym:HetCast-v0")


@pytest.mark.parametrize("env_id", ["HetCast-v0", "HetCast-City-v0"])
def test_sb3s_checker_is_silent(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(FlatObservation(gym.make(env_id)))


@pytest.mark.parametrize(
    ("kind", "make_env"),
    [
        ("MlpPolicy", make),
        ("MlpPolicy", lambda: VecNormalize(SubprocVecEnv([make, make]))),
        ("MlpPolicy", lambda: VecNormalize(HetCastVecEnv(2, flat=True))),
        ("MlpPolicy", lambda: gym.wrappers.FlattenObservation(make())),
        ("MultiInputPolicy", lambda: MaskInObservation(FlatObservation(make()))),
    ],
)
def test_maskable_ppo_trains_and_enters_with_its_masks_and_scaling(kind, make_env):
    model = MaskablePPO(kind, make_env(), n_steps=64, n_epochs=2, seed=0).learn(256)
    assert model.rollout_buffer.action_masks.min() == 0
    env, policy = model.get_env(), load_policy("small", model)
    env.training = False
    seen = env.reset()
    queues = np.zeros((env.num_envs, 2, 3))
    for _ in range(30):
        actions, _ = model.predict(seen, action_masks=get_action_masks(env), deterministic=True)
        assert (policy(queues) == action_to_schedule("small", actions)).all()
        seen, *_ = env.step(actions)
        raw = env.get_original_obs() if isinstance(env, VecNormalize) else seen
        raw = (raw["observation"] if isinstance(raw, dict) else raw).reshape(len(queues), -1)
        queues.reshape(len(queues), -1)[:, : raw.shape[1]] = (
            raw * (10 if raw.shape[1] == 4 else 1)
        ).round()
    env.close()
    assert tabulate("small", policy).table[0, 0, 0, 0] == 0


def test_other_models_enter_and_other_networks_are_refused():
    model = PPO("MlpPolicy", FlatObservation(make()), seed=0)
    assert evaluate("small", model).gap > 0.05
    with pytest.raises(InputError, match="not this network's"):
        evaluate("tiny", model)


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
