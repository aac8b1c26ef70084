"""The `residual-ppo` agent, which trains the shared policy with sb3-contrib's MaskablePPO.

It minimises the long-run average cost, on one radio network or across many generated ones. *Twins*
are envs that receive identical arrivals (common random numbers), which lets an action be compared
with the actions taken in the other twins.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import gymnasium as gym
import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableDictRolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from hetcast_agents.common.agent import FINITE, Agent, MakeEnv, Share, Width, require_room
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
from hetcast_gym import InputError, Policy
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
class Settings:
    """The hyperparameters of `residual-ppo`, and of `ppo` with the shared or the team policy."""

    policy: Literal["shared", "team"] = "shared"
    """`shared` trains one central scheduler, and `team` (for `ppo` only) trains stations that each
    decide from their own queues."""
    networks: Literal["own", "generated", "wider", "widest"] = "own"
    """What to train on: `own` for the given scenario, or `generated`, `wider` or `widest` for
    increasingly varied random networks, which are redrawn at each stage."""
    steps: PositiveInt = 250_000
    """The total number of training steps, summed over all envs."""
    envs: Width = 32
    """The number of envs that are stepped in parallel."""
    twins: Width = 8
    """The size of each group of envs that receive identical arrivals to reduce variance, lowered to
    its greatest common divisor with `envs`."""
    rollout_slots: Annotated[int, Field(ge=2, le=4096)] = 64
    """The number of slots that each env plays in one rollout."""
    minibatch: Annotated[int, Field(ge=2)] = 256
    """The number of transitions in each gradient step."""
    epochs: PositiveInt = 1
    """The number of passes over each rollout."""
    learning_rate: PositiveFloat = 2e-3
    """Adam's initial learning rate, which falls linearly to 0 during training."""
    gae_lambda: Share = 0.96
    """The lambda of generalised advantage estimation (GAE), which trades bias against variance."""
    clip_range: PositiveFloat = 0.2
    """PPO clips the probability ratio of the new and old policies to within this distance of 1."""
    entropy: NonNegativeFloat = 0.0
    """The weight of the entropy bonus, which covers only the choice between the macro station and
    the small cells."""
    hidden: Width = 24
    """The number of units in each hidden layer."""
    levels: bool = True
    """Whether the policy observes each content's current level of demand, without which it uses a
    simpler design that never changes the caches."""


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
    def variant(
        network: Network, changes: Mapping[str, Any]
    ) -> tuple[type[Agent], Mapping[str, Any]]:
        """Return this class and `changes`, plus `_ACROSS_NETWORKS` if `networks` is not `own`."""
        if changes.get("policy", "shared") != "shared":
            raise InputError("Setting policy: residual-ppo supports only policy=shared. Use ppo.")
        across = changes.get("networks", "own") != "own"
        return SharedPPO, {**_ACROSS_NETWORKS, **changes} if across else changes

    @staticmethod
    def defaults(network: Network) -> Settings:
        return Settings()

    def __init__(self, network: Network, make_env: MakeEnv, settings: Settings) -> None:
        self._network, self._make_env, self._settings = network, make_env, settings
        self._twins = math.gcd(settings.envs, settings.twins)
        self.stride = settings.envs * settings.rollout_slots
        # The weights' shapes do not depend on the spaces, so placeholder spaces suffice until
        # `learn` creates the envs.
        keys = ["rates", "levels"] if settings.levels else ["rates"]
        observed = gym.spaces.Dict(dict.fromkeys(keys, gym.spaces.Box(0, 1)))
        spaces = observed, gym.spaces.MultiDiscrete([2])
        self._policy = self._policy_class(*spaces, lambda _: 0.0, **self._policy_keywords())
        self._twins_remark = TWINS_REMARK if self._twins > 1 else ""

    def _policy_keywords(self) -> dict[str, Any]:
        return {"hidden": self._settings.hidden}

    def _envs(self, seed: int) -> VecEnv:
        settings, rng = self._settings, np.random.default_rng(seed)
        own_caches_change = settings.networks == "own" and self._network.caches_change
        if not settings.levels and (own_caches_change or settings.networks == "widest"):
            raise InputError("Setting levels: must be true to train where caches change.")
        make_vec_env = partial(
            NetworksVecEnv, twins=self._twins, scale_rewards=True, levels=settings.levels
        )
        if settings.networks == "own":
            matrix_size = self._network.queues.exists.size
            require_room("rollout_slots", _OBSERVED_MATRICES * self.stride * matrix_size)
            own = self._make_env(settings.envs, action_mode="factored", max_episode_steps=None)
            return make_vec_env([own.native])
        require_room("rollout_slots", _OBSERVED_MATRICES * self.stride * _LARGEST_MATRIX)
        # Each group of envs with identical arrivals gets its own generated network.
        networks = [FAMILIES[settings.networks](rng) for _ in range(settings.envs // self._twins)]
        return make_vec_env(networks, copies=self._twins)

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
        formula = "the rule `fluid`" if self._settings.levels else "a formula of ours"
        policy.note = f"it uses the shared network, which is {formula} plus learned corrections"
        return policy

    def state(self, *, training: bool) -> dict[str, Array]:
        state = module_state("network", self._policy)
        return state | optimizer_state(self._policy.optimizer) if training else state

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None:
        restore_module("network", self._policy, state)
        if training:
            restore_optimizer(self._policy.optimizer, state)
