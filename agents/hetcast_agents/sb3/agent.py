"""The base class and env wrappers of the agents that are built on Stable-Baselines3 (SB3)."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from hetcast_agents.common.saving import (
    module_state,
    optimizer_state,
    restore_array,
    restore_module,
    restore_optimizer,
)
from hetcast_gym.internal import Network
from hetcast_gym.support import Array

# The running mean and variance of the rewards cover about this many recent steps (a heuristic).
_REWARD_WINDOW = 20_000


class Scaled(VecNormalize):
    """A `VecNormalize` that standardises observations, and both centres and scales rewards.

    HetCast's rewards are far from zero and vary little, and SB3's own scaling does not centre them.
    """

    def __init__(self, venv: VecEnv, gamma: float, epsilon: float = 1e-6) -> None:
        keys = ["observation"] if isinstance(venv.observation_space, gym.spaces.Dict) else None
        super().__init__(venv, gamma=gamma, epsilon=epsilon, norm_obs_keys=keys)
        self.reward_moments = np.zeros(3)  # The count, mean and variance of the rewards so far.

    def _update_reward(self, reward: Array) -> None:
        seen, mean, variance = self.reward_moments
        share = max(len(reward) / (seen + len(reward)), len(reward) / _REWARD_WINDOW)
        mean += min(share, 1) * (reward.mean() - mean)
        variance += min(share, 1) * (np.square(reward - mean).mean() - variance)
        self.reward_moments[:] = seen + len(reward), mean, variance

    def normalize_reward(self, reward: Array) -> Array:
        _, mean, variance = self.reward_moments
        scale = (variance / (1 - self.gamma)) ** 0.5 + 1e-3 * abs(mean) + 1e-8
        return ((reward - mean) / scale).clip(-10, 10).astype(np.float32)

    def statistics(self) -> dict[str, Array]:
        """Return the running moments of observations and rewards, to save or to overwrite."""
        moments = self.obs_rms["observation"] if isinstance(self.obs_rms, dict) else self.obs_rms
        moments.count = np.array(moments.count)  # type: ignore[assignment]
        arrays = {"mean": moments.mean, "variance": moments.var, "count": moments.count}
        return {f"scaling.{key}": array for key, array in arrays.items()} | {  # type: ignore[return-value]
            "scaling.reward": self.reward_moments
        }


class SB3Agent:
    """The base class of agents that train an SB3 model on normalised observations and rewards."""

    any_network: ClassVar[bool] = False

    def __init__(self, network: Network, model: BaseAlgorithm, scaling: Scaled) -> None:
        self._network, self.model, self._scaling = network, model, scaling
        model.set_logger(Logger(None, []))

    def decaying(self, start: float, end: float, steps: float) -> Callable[[float], float]:
        """Return a hyperparameter schedule, linear from `start` to `end` over `steps` steps.

        SB3's own schedules would restart at each call to `learn`, which follows every checkpoint.
        """
        return lambda _: end + (start - end) * max(1 - self.model.num_timesteps / steps, 0)

    def learn(self, done: int, steps: int, seed: int) -> None:
        self.model.num_timesteps, self.model._last_obs = done, None
        self._scaling.seed(seed)
        self.model.learn(steps, reset_num_timesteps=False)

    def state(self, *, training: bool) -> dict[str, Array]:
        state = module_state("network", self.model.policy) | self._scaling.statistics()
        return state | optimizer_state(self.model.policy.optimizer) if training else state

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None:
        restore_module("network", self.model.policy, state)
        for key, array in self._scaling.statistics().items():
            restore_array(array, state, key)
        if training:
            restore_optimizer(self.model.policy.optimizer, state)
