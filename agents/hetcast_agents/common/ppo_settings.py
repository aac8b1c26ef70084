"""The hyperparameters that every PPO agent has. Each agent changes the defaults that it needs."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass

from hetcast_agents.common.agent import FINITE, Share, Width

RolloutSlots = Annotated[int, Field(ge=2, le=4096)]
Minibatch = Annotated[int, Field(ge=2)]


@dataclass(frozen=True, config=FINITE)
class PPOSettings:
    steps: PositiveInt = 1_000_000
    """The total number of training steps, summed over all envs."""
    envs: Width = 64
    """The number of envs that are stepped in parallel."""
    rollout_slots: RolloutSlots = 64
    """The number of slots that each env plays in one rollout."""
    minibatch: Minibatch = 256
    """The number of transitions in each gradient step."""
    epochs: PositiveInt = 1
    """The number of passes over each rollout."""
    learning_rate: PositiveFloat = 2e-3
    """Adam's initial learning rate, which falls linearly to 0 during training."""
    gae_lambda: Share = 0.7
    """The lambda of generalised advantage estimation (GAE), which trades bias against variance."""
    clip_range: PositiveFloat = 0.2
    """PPO clips the probability ratio of the new and old policies to within this distance of 1."""
    hidden: Width = 64
    """The number of units in each hidden layer."""
