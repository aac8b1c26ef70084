"""The `residual-ppo` agent, which trains the shared policy with sb3-contrib's MaskablePPO.

It minimises the long-run average cost, on one radio network or across many generated ones. *Twins*
are envs that receive identical arrivals (common random numbers), which lets an action be compared
with the actions taken in the other twins.
"""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import gymnasium as gym
import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveInt
from pydantic.dataclasses import dataclass
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableDictRolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from hetcast_agents.common.agent import FINITE, MakeEnv, Share, Width, require_room
from hetcast_agents.common.ppo_settings import PPOSettings
from hetcast_agents.common.saving import (
    module_state,
    optimizer_state,
    restore_module,
    restore_optimizer,
)
from hetcast_agents.shared.envs import NetworksVecEnv
from hetcast_agents.shared.families import FAMILIES
from hetcast_agents.shared.playing import TWINS_REMARK, EstimatingPolicy
from hetcast_agents.shared.policy import SharedQueuePolicy
from hetcast_gym import HetCastVectorEnv, Policy
from hetcast_gym.internal import IGNORES_FADING, Network
from hetcast_gym.support import Array

# Training restarts its envs after each checkpoint. No gradient steps are made for up to this many
# slots, while the queues fill and the rate estimates converge.
_WARM_UP_SLOTS = 128
# An observation has up to this many `[station, content]` matrices: queues, caches, prices, and two
# of rates.
_OBSERVED_MATRICES = 5
# The queue matrix's size in the largest generated network, of 17 stations and 100 contents.
_LARGEST_MATRIX = 17 * 100


@dataclass(frozen=True, config=FINITE)
class SharedSettings(PPOSettings):
    """The hyperparameters that `residual-ppo` and `team-ppo` both have."""

    steps: PositiveInt = 250_000
    envs: Width = 32
    gae_lambda: Share = 0.96
    hidden: Width = 24
    twins: Width = 8
    """The size of each group of envs that receive identical arrivals to reduce variance, lowered to
    its greatest common divisor with `envs`."""
    entropy: NonNegativeFloat = 0.0
    """The weight of the entropy bonus, which covers only the choice between the macro station and
    the small cells."""


@dataclass(frozen=True, config=FINITE)
class Settings(SharedSettings):
    """The hyperparameters of `residual-ppo`."""

    networks: Literal["own", "generated", "wider", "widest"] = "own"
    """What to train on: `own` for the given scenario, or `generated`, `wider` or `widest` for
    increasingly varied random networks, which are redrawn at each stage."""


_ACROSS_NETWORKS = {
    "steps": 600_000,
    "envs": 128,
    "rollout_slots": 32,
    "gae_lambda": 0.9,
}
"""The default settings for training across generated networks, tuned on such networks only."""


class _DifferentialBuffer(MaskableDictRolloutBuffer):
    """A rollout buffer that computes undiscounted advantages, for the average-reward criterion.

    Each TD error has the mean over its group of twins (envs with identical arrivals) subtracted.
    That removes the average cost and most of the arrival noise. Without twins, each env's mean over
    time is subtracted instead.
    """

    def __init__(self, *arguments: Any, twins: int, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._twins = twins

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        following = np.vstack([self.values[1:], last_values.numpy().T])
        errors = (self.rewards + following - self.values).reshape(len(following), -1, self._twins)
        advantages = errors - errors.mean(axis=2 if self._twins > 1 else 0, keepdims=True)
        for slot in reversed(range(len(errors) - 1)):
            advantages[slot] += self.gae_lambda * advantages[slot + 1]
        self.returns = self.values + advantages.reshape(following.shape)
        # Scale the advantages within each group of envs that share a radio network and its
        # arrivals, so that costly networks do not dominate the update.
        spread = advantages.std(axis=(0, 2), keepdims=True)
        self.advantages = (advantages / (spread + 1e-6)).reshape(following.shape)


class _PPOWithWarmUp(MaskablePPO):
    """MaskablePPO that makes no update after each of its first `rollouts_to_skip` rollouts."""

    rollouts_to_skip = 0

    def train(self) -> None:
        self.rollouts_to_skip -= 1
        if self.rollouts_to_skip < 0:
            super().train()


@IGNORES_FADING
class SharedPPO:
    any_network: ClassVar[bool] = True
    _policy_class: type[SharedQueuePolicy] = SharedQueuePolicy

    @staticmethod
    def implied(changes: Mapping[str, Any]) -> Mapping[str, Any]:
        return _ACROSS_NETWORKS if changes.get("networks", "own") != "own" else {}

    @staticmethod
    def defaults(network: Network) -> SharedSettings:
        return Settings()

    def __init__(self, network: Network, make_env: MakeEnv, settings: SharedSettings) -> None:
        self._network, self._make_env, self._settings = network, make_env, settings
        self._twins = math.gcd(settings.envs, settings.twins)
        self.stride = settings.envs * settings.rollout_slots
        # The weights' shapes do not depend on the spaces, so placeholder spaces suffice until
        # `learn` creates the envs.
        observed = gym.spaces.Dict(dict.fromkeys(["rates", "levels"], gym.spaces.Box(0, 1)))
        spaces = observed, gym.spaces.MultiDiscrete([2])
        self._policy = self._policy_class(*spaces, lambda _: 0.0, **self._policy_keywords())
        self._twins_remark = TWINS_REMARK if self._twins > 1 else ""

    def _policy_keywords(self) -> dict[str, Any]:
        return {"hidden": self._settings.hidden}

    @cached_property
    def _own_env(self) -> HetCastVectorEnv:
        count, matrix_size = self._settings.envs, self._network.queues.exists.size
        require_room("rollout_slots", _OBSERVED_MATRICES * self.stride * matrix_size)
        return self._make_env(count, action_mode="factored", max_episode_steps=None).native

    def _envs(self, seed: int) -> VecEnv:
        make_vec_env = partial(NetworksVecEnv, twins=self._twins, scale_rewards=True, levels=True)
        family = FAMILIES.get(getattr(self._settings, "networks", "own"))
        if family is None:
            return make_vec_env([self._own_env])
        require_room("rollout_slots", _OBSERVED_MATRICES * self.stride * _LARGEST_MATRIX)
        # Each group of envs with identical arrivals gets its own generated network.
        rng, groups = np.random.default_rng(seed), self._settings.envs // self._twins
        return make_vec_env([family(rng) for _ in range(groups)], copies=self._twins)

    def learn(self, done: int, steps: int, seed: int) -> None:
        settings, env = self._settings, self._envs(seed)
        model = _PPOWithWarmUp(
            self._policy_class,
            env,
            n_steps=settings.rollout_slots,
            batch_size=min(settings.minibatch, self.stride),
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            normalize_advantage=False,
            ent_coef=settings.entropy,
            max_grad_norm=100,
            rollout_buffer_class=_DifferentialBuffer,
            rollout_buffer_kwargs={"twins": self._twins},
            policy_kwargs=self._policy_keywords(),
            device="cpu",
        )
        assert isinstance(model.policy, SharedQueuePolicy)
        model.policy.load_state_dict(self._policy.state_dict())
        model.policy.optimizer.load_state_dict(self._policy.optimizer.state_dict())
        self._policy, whole_run = model.policy, settings.steps + self.stride
        model.lr_schedule = lambda _: (
            settings.learning_rate * max(1 - model.num_timesteps / whole_run, 0)
        )
        model.rollouts_to_skip = min(
            _WARM_UP_SLOTS // settings.rollout_slots, steps // self.stride // 4
        )
        model.num_timesteps = done
        model.set_logger(Logger(None, []))
        env.seed(seed)
        model.learn(steps, reset_num_timesteps=False)

    def policy(self) -> Policy:
        policy = EstimatingPolicy(self._network, self._policy.actor)
        policy.knows += self._twins_remark
        policy.note = "it is the rule `fluid` plus learned corrections"
        return policy

    def state(self, *, training: bool) -> dict[str, Array]:
        state = module_state("network", self._policy)
        return state | optimizer_state(self._policy.optimizer) if training else state

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None:
        restore_module("network", self._policy, state)
        if training:
            restore_optimizer(self._policy.optimizer, state)
