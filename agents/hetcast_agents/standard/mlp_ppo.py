"""The `mlp-ppo` agent: sb3-contrib's MaskablePPO with a multilayer perceptron (MLP).

Observations are flattened and standardised. Rewards are centred and scaled, since costs are far
from zero and vary little. Episodes never end. The settings are the same on every network.
"""

from typing import Annotated, Any

import gymnasium as gym
import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass
from sb3_contrib import MaskablePPO

from hetcast_agents.common.action_choice import Play, Probabilities, StochasticAgent
from hetcast_agents.common.saving import Parts
from hetcast_agents.common.settings import Minibatch, PPOSettings, Share, require_room
from hetcast_agents.sb3.training import Scaled, linear, train_model
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_gym import HetCastVectorEnv
from hetcast_gym.internal import MODEL_FREE, Flat, Network
from hetcast_gym.support import Array

# The epsilon for standardising observations. It is tiny because observations are fractions of the
# queue limit, whose variance can be very small.
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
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


@MODEL_FREE
class MlpPPO(StochasticAgent):
    default_settings = Settings()

    def __init__(self, network: Network, env: HetCastVectorEnv, settings: Settings) -> None:
        super().__init__(network, env, settings)
        self._flat, rollout = Flat(network), settings.stride
        row = gym.spaces.flatdim(self._flat.space) + env.action_masks().shape[1]
        require_room("rollout_slots", rollout * row)
        layers = {"pi": [settings.hidden] * settings.actor_layers, "vf": [settings.hidden] * 2}
        # Avoid a final minibatch of one sample, whose advantage cannot be standardised.
        minibatch = min(settings.minibatch, rollout)
        while rollout % minibatch == 1:
            minibatch += 1
        self._scaling = Scaled(HetCastVecEnv(env, flat=True), settings.gamma, _LEAST_VARIANCE)
        self.model = model = MaskablePPO(
            "MlpPolicy",
            self._scaling,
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
        model.lr_schedule = linear(model, settings.learning_rate, 0, self.training_steps + rollout)

    def train(self, done: int, steps: int, seed: int) -> None:
        train_model(self.model, done, steps, seed)

    def probabilities(self) -> Probabilities:
        policy: Any = self.model.policy
        sizes = np.array(getattr(policy.action_space, "nvec", [policy.action_net.out_features]))
        starts = sizes.cumsum() - sizes

        @torch.no_grad()
        def softmaxes(observations: Any, masks: Array) -> Array:
            inputs = torch.as_tensor(self._scaling.normalize_obs(self._flat.show(observations)))
            logits = policy.action_net(policy.mlp_extractor.forward_actor(inputs)).numpy()
            logits = np.where(masks, logits, -np.inf)
            largest = np.maximum.reduceat(logits, starts, axis=1)
            weights = np.exp(logits - largest.repeat(sizes, axis=1)).astype(float)
            return weights / np.add.reduceat(weights, starts, axis=1).repeat(sizes, axis=1)

        return softmaxes

    def weights(self) -> Parts:
        return super().weights() | self._scaling.statistics() | {"network": self.model.policy}

    def training_state(self) -> Parts:
        return {"optimizer": self.model.policy.optimizer}
