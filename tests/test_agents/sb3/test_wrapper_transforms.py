"""A model's wrappers and memory are reproduced when it is scored, or the model is refused."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecFrameStack,
)

from hetcast_baselines import Simulation
from hetcast_bench import evaluate, load_policy
from hetcast_gym import FlatObservation, InputError, MaskInObservation, action_to_schedule


def make():
    return gym.make("hetcast_gym:HetCast-v0")


def trained(env, kind="MlpPolicy", algorithm=MaskablePPO):
    return algorithm(kind, env, n_steps=64, n_epochs=2, seed=0).learn(128)


def acts_as_in_training(model, env):
    """Play the single env that the model was trained on, beside the model as a policy."""
    policy, state = load_policy("small", model), None
    seen, _ = env.reset(seed=1)
    taken = set()
    for _ in range(60):
        masks = {"action_masks": env.unwrapped.action_masks()} if type(model) is MaskablePPO else {}
        action, state = model.predict(seen, state, deterministic=True, **masks)
        assert (policy(env.unwrapped._seen[None])[0] == action_to_schedule("small", action)).all()
        taken.add(int(action))
        seen, *_ = env.step(env.action_space.sample())
    return len(taken) > 1


class Logarithm(gym.ObservationWrapper):
    def observation(self, observation):
        return np.log1p(observation)


class Shaped(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, reward / 10, *rest


class Reversed(gym.ActionWrapper):
    def action(self, action):
        return 4 - action


class Peeking(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped.action_masks().sum()


@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.NormalizeObservation,
        lambda env: gym.wrappers.NormalizeObservation(Shaped(FlatObservation(Logarithm(env)))),
        lambda env: gym.wrappers.FlattenObservation(MaskInObservation(env)),
        lambda env: gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)),
    ],
)
def test_a_model_is_scored_through_its_own_wrappers(wrap):
    env = wrap(make())
    model = trained(env)
    env.update_running_mean = False
    assert acts_as_in_training(model, env)
    assert "assumed" not in (evaluate("small", model).note or "")


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda env: gym.wrappers.FrameStackObservation(env, 2), "FrameStackObservation"),
        (gym.wrappers.TimeAwareObservation, "TimeAwareObservation"),
        (lambda env: gym.wrappers.DelayObservation(env, 1), "DelayObservation"),
        (Reversed, "Reversed"),
        (Peeking, "Peeking"),
        (lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 2), "VecFrameStack"),
    ],
)
def test_wrappers_that_cannot_be_replayed_are_refused_with_a_workaround(wrap, cause):
    with pytest.raises(InputError, match=f"{cause}.*per_observation"):
        evaluate("small", PPO("MlpPolicy", wrap(make())))


def test_a_recurrent_model_keeps_its_state_and_is_simulated():
    env = FlatObservation(make())
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8}, seed=1)
    for weights in model.policy.parameters():
        weights.data.normal_(std=0.7)
    assert acts_as_in_training(model, env)
    assert not evaluate("small", model, Simulation(2, 50, 0)).exact
