"""The `residual-ppo` agent, which trains the shared policy with sb3-contrib's MaskablePPO.

It minimises the long-run average cost, on one radio network or across many generated ones. *Twins*
are envs that receive identical arrivals (common random numbers), which lets an action be compared
with the actions taken in the other twins.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveInt
from pydantic.dataclasses import dataclass
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableDictRolloutBuffer
from stable_baselines3.common.vec_env import VecEnv

from hetcast_agents.common.agent import Agent
from hetcast_agents.common.saving import Parts
from hetcast_agents.common.settings import PPOSettings, Share, Width, require_room
from hetcast_agents.sb3.training import linear, train_model
from hetcast_agents.shared.envs import NetworksVecEnv
from hetcast_agents.shared.families import FAMILIES
from hetcast_agents.shared.networks import Actor, Critic
from hetcast_agents.shared.playing import EstimatingPolicy, knowledge
from hetcast_agents.shared.policy import SharedQueuePolicy
from hetcast_gym import HetCastVectorEnv, Policy
from hetcast_gym.internal import IGNORES_FADING, Network
from hetcast_gym.support import Array

# Training restarts its envs at each stage. No gradient steps are made for up to this many slots,
# while the queues fill and the rate estimates converge.
_WARM_UP_SLOTS = 128
# An observation has up to this many `[station, content]` matrices: queues, caches, prices, and two
# of rates.
_OBSERVED_MATRICES = 5
# The queue matrix's size in the largest generated network, of 17 stations and 100 contents.
_LARGEST_MATRIX = 17 * 100


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Settings(SharedSettings):
    """The hyperparameters of `residual-ppo`."""

    networks: Literal["own", "generated", "wider", "widest"] = "own"
    """What to train on: `own` for the given scenario, or `generated`, `wider` or `widest` for
    increasingly varied random networks, which are redrawn at each stage."""

    def implied_by(self, changes: Mapping[str, Any]) -> Mapping[str, Any]:
        if changes.get("networks", "own") == "own":
            return {}
        # These defaults were tuned on generated networks only.
        return {"steps": 600_000, "envs": 128, "rollout_slots": 32, "gae_lambda": 0.9}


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
class SharedPPO(Agent):
    action_mode, any_network = "factored", True
    default_settings: ClassVar[SharedSettings] = Settings()

    def __init__(self, network: Network, env: HetCastVectorEnv, settings: SharedSettings) -> None:
        super().__init__(network, env, settings)
        self._twins = math.gcd(settings.envs, settings.twins)
        self.actor, self._critic = self._new_actor(), Critic(settings.hidden)
        parameters = [*self.actor.parameters(), *self._critic.parameters()]
        self._optimizer = torch.optim.Adam(parameters, fused=True)

    def _new_actor(self) -> Any:
        return Actor(self.settings.hidden)

    def _envs(self, seed: int) -> VecEnv:
        make_vec_env = partial(NetworksVecEnv, twins=self._twins, scale_rewards=True, levels=True)
        family = FAMILIES.get(getattr(self.settings, "networks", "own"))
        matrix_size = _LARGEST_MATRIX if family else self.network.queues.exists.size
        require_room("rollout_slots", _OBSERVED_MATRICES * self.settings.stride * matrix_size)
        if family is None:
            return make_vec_env([self.env])
        # Each group of envs with identical arrivals gets its own generated network.
        rng, groups = np.random.default_rng(seed), self.settings.envs // self._twins
        return make_vec_env([family(rng) for _ in range(groups)], copies=self._twins)

    def learn(self, done: int, steps: int, seed: int) -> None:
        settings, stride = self.settings, self.settings.stride
        model = _PPOWithWarmUp(
            SharedQueuePolicy,
            self._envs(seed),
            n_steps=settings.rollout_slots,
            batch_size=min(settings.minibatch, stride),
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            normalize_advantage=False,
            ent_coef=settings.entropy,
            max_grad_norm=100,
            rollout_buffer_class=_DifferentialBuffer,
            rollout_buffer_kwargs={"twins": self._twins},
            device="cpu",
        )
        # Each stage has new envs, and so a new model. The weights fit any envs, and carry over.
        model.policy.actor, model.policy.critic = self.actor, self._critic
        model.policy.optimizer = self._optimizer
        model.lr_schedule = linear(model, settings.learning_rate, 0, settings.steps + stride)
        model.rollouts_to_skip = min(_WARM_UP_SLOTS // settings.rollout_slots, steps // stride // 4)
        train_model(model, done, steps, seed)

    def policy(self) -> Policy:
        note = "it is the rule `fluid` plus learned corrections"
        return EstimatingPolicy(self.network, self.actor, knowledge(self._twins), note)

    def weights(self) -> Parts:
        return {"network.actor": self.actor, "network.critic": self._critic}

    def training_state(self) -> Parts:
        return {"optimizer": self._optimizer}
