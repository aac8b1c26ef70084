"""The `mlp-ppo` agent: sb3-contrib's MaskablePPO with a multilayer perceptron (MLP).

Observations are flattened and standardised. Rewards are centred and scaled, since costs are far
from zero and vary little. Episodes never end. The settings are the same on every network.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass
from sb3_contrib import MaskablePPO

from hetcast_agents.common.action_choice import MASKED, ActionChoice, NetworkPolicy, Play
from hetcast_agents.common.agent import FINITE, MakeEnv, Share, require_room
from hetcast_agents.common.ppo_settings import Minibatch, PPOSettings
from hetcast_agents.common.saving import restore_array
from hetcast_agents.sb3.agent import SB3Agent, Scaled
from hetcast_gym.internal import USES_EVERYTHING, Flat, Network
from hetcast_gym.support import Array

# The epsilon for standardising observations. It is tiny because observations are fractions of the
# queue limit, whose variance can be very small.
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True, config=FINITE)
class Settings(PPOSettings):
    """The hyperparameters of `mlp-ppo`."""

    minibatch: Minibatch = 1024
    epochs: PositiveInt = 5
    learning_rate: PositiveFloat = 1.5e-3
    gamma: Share = 0.999
    """The discount factor."""
    entropy: NonNegativeFloat = 0.01
    """The weight of the entropy bonus in the loss."""
    actor_layers: Annotated[int, Field(ge=0, le=8)] = 2
    """The number of hidden layers in the actor (the critic always has two)."""
    play: Play = "trial"
    """How the trained policy acts: `sampled`, `most-likely`, or `trial`, which tests both at the
    end of training and keeps the cheaper."""


def _model(env: Scaled, settings: Settings) -> MaskablePPO:
    rollout = settings.envs * settings.rollout_slots
    inputs = gym.spaces.flatdim(env.observation_space)
    require_room("rollout_slots", rollout * (inputs + env.action_masks().shape[1]))
    layers = {"pi": [settings.hidden] * settings.actor_layers, "vf": [settings.hidden] * 2}
    # Avoid a final minibatch of one sample, whose advantage cannot be standardised.
    minibatch = min(settings.minibatch, rollout)
    while rollout % minibatch == 1:
        minibatch += 1
    return MaskablePPO(
        "MlpPolicy",
        env,
        n_steps=settings.rollout_slots,
        batch_size=minibatch,
        n_epochs=settings.epochs,
        gamma=settings.gamma,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        ent_coef=settings.entropy,
        policy_kwargs={"net_arch": layers},
        device="cpu",
    )


@USES_EVERYTHING
class MlpPPO(SB3Agent):
    @staticmethod
    def defaults(network: Network) -> Settings:
        return Settings()

    def __init__(self, network: Network, make_env: MakeEnv, settings: Settings) -> None:
        self.stride = settings.envs * settings.rollout_slots
        self._choice = ActionChoice(settings.play, settings.steps, self.stride)
        flat = make_env(settings.envs, flat=True, max_episode_steps=None)
        self._native, self._flat = flat.native, Flat(network)
        env = Scaled(flat, settings.gamma, _LEAST_VARIANCE)
        super().__init__(network, _model(env, settings), env)
        schedule_steps = self._choice.training_steps + self.stride
        self.model.lr_schedule = self.decaying(settings.learning_rate, 0, schedule_steps)

    def learn(self, done: int, steps: int, seed: int) -> None:
        super().learn(done, self._choice.training_part(done, steps), seed)
        if self._choice.is_due(done + steps):
            self._choice.run_trial(self._native, self._native.reset()[0], self._logits, seed)

    @torch.no_grad()
    def _logits(self, observations: Any, masks: Array) -> Array:
        policy: Any = self.model.policy
        inputs = torch.as_tensor(self._scaling.normalize_obs(self._flat.show(observations)))
        logits = policy.action_net(policy.mlp_extractor.forward_actor(inputs))
        return np.where(masks, logits.numpy(), MASKED)

    def policy(self) -> NetworkPolicy:
        return self._choice.policy(self._network, self._native.action_mode, self._logits)

    def state(self, *, training: bool) -> dict[str, Array]:
        return super().state(training=training) | {"trial": self._choice.results}

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None:
        super().restore(state, training=training)
        restore_array(self._choice.results, state, "trial")
