"""The shared actor and critic as a policy class for sb3-contrib's MaskablePPO."""

from typing import Any

import gymnasium as gym
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from hetcast_agents.shared import networks
from hetcast_agents.shared.choices import Choices
from hetcast_agents.shared.first import networks as first_networks
from hetcast_gym import InputError


class SharedQueuePolicy(MaskableActorCriticPolicy):
    """A MaskablePPO policy whose weights all queues share, so that they fit a network of any size.

    Give the class to `MaskablePPO`, on an env with factored actions under `RateEstimates` with
    `levels=True`. Its `state_dict()` loads into the policy of any other such env. Without levels it
    has its first design, which is slower, has other weights and never swaps. It is tested on the
    CPU only.

    Args:
        observation_space: That of `RateEstimates`, not normalised.
        action_space: Factored.
        lr_schedule: From the algorithm.
        hidden: The width of every layer; pass it in `policy_kwargs`.

    Raises:
        InputError: If a space is of another kind.
    """

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        lr_schedule: Schedule,
        hidden: int = 24,
    ) -> None:
        estimated = (
            isinstance(observation_space, gym.spaces.Dict) and "rates" in observation_space.spaces
        )
        if not (estimated and isinstance(action_space, gym.spaces.MultiDiscrete)):
            raise InputError(
                "SharedQueuePolicy needs hetcast_gym.RateEstimates(gym.make(ID, "
                'action_mode="factored"), levels=True).'
            )
        # Not the parent's own, which would build networks of the observation's size.
        BasePolicy.__init__(self, observation_space, action_space)
        self._hidden, self._sizes = hidden, torch.as_tensor(action_space.nvec)
        self.actor, self.critic = self._networks(observation_space, hidden)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-8, fused=True)

    def _networks(self, observed: Any, hidden: int) -> tuple[Any, torch.nn.Module]:
        design: Any = networks if "levels" in observed.spaces else first_networks
        return design.Actor(hidden), design.Critic(hidden)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | {"lr_schedule": self._dummy_schedule, "hidden": self._hidden}

    def forward(self, obs: Any, deterministic: bool = False, action_masks: Any = None) -> Any:
        """Actions, values and log-probabilities."""
        features = self.actor.features_of(obs)
        choices = Choices(self.actor(features, obs), obs, self._sizes, action_masks)
        actions, log_probability = choices.sample(deterministic=deterministic)
        return actions, self.critic(features)[:, None], log_probability

    def evaluate_actions(self, obs: Any, actions: Tensor, action_masks: Any = None) -> Any:
        """Values, log-probabilities, and the entropy of the choice between the tiers."""
        features = self.actor.features_of(obs)
        choices = Choices(self.actor(features, obs), obs, self._sizes, action_masks)
        return self.critic(features)[:, None], choices.log_prob(actions), choices.tier_entropy()

    def predict_values(self, obs: Any) -> Tensor:
        """`[batch, 1]`, in units of about a slot's worth."""
        return self.critic(self.actor.features_of(obs))[:, None]

    def _predict(
        self, observation: Any, deterministic: bool = False, action_masks: Any = None
    ) -> Tensor:
        logits = self.actor(self.actor.features_of(observation), observation)
        choices = Choices(logits, observation, self._sizes, action_masks)
        return choices.sample(deterministic=deterministic)[0]
