"""Measure the regret of sb3-contrib's MaskablePPO while it learns HetCast-v0."""

from typing import Any

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from hetcast_bench import Task, leaderboard
from hetcast_gym import FlatObservation


def prepared(env: gym.Env) -> gym.Env:
    # Costs here are far from zero; PPO learns much faster from roughly centred rewards.
    return gym.wrappers.TransformReward(FlatObservation(env), lambda r: (float(r) + 20) / 10)


def learn(task: Task) -> MaskablePPO:
    """Train in the task's envs, which start with warmed-up queues and keep them across resets."""
    env = VecNormalize(make_vec_env(task.make_env, 16, wrapper_class=prepared), norm_reward=False)
    rollouts: dict[str, Any] = {"n_steps": 64, "batch_size": 512, "n_epochs": 4, "gae_lambda": 0.7}
    model = MaskablePPO("MlpPolicy", env, learning_rate=3e-3, gamma=0.9, seed=task.seed, **rollouts)
    # The returned model plays the rest of the task's budget of steps without learning.
    return model.learn(30_000)


def main() -> None:
    leaderboard("small", "results", track="learning", learners={"sb3-ppo": learn}).show()


if __name__ == "__main__":
    main()
