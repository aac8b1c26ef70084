"""Playing a Stable-Baselines3 model as a HetCast policy.

A policy receives the env's raw observations. A list of *transforms*, one for each wrapper used in
training, converts those into the inputs that the model expects.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from hetcast_agents.common.seeding import one_thread
from hetcast_baselines.internal import ActingPolicy
from hetcast_gym.internal import (
    Network,
    Observation,
    UniformTeam,
    actions_of,
    empty_state,
    mode_of,
    observation,
)
from hetcast_gym.support import Array

Transform = Callable[[Any, Array], Any]
"""A function that maps a batch of observations and action masks to what one wrapper would output.
"""


def transformed(transforms: Sequence[Transform], seen: Observation, masks: Array) -> Any:
    """Apply the functions that reproduce a model's training wrappers to a batch of observations."""
    for transform in transforms:
        seen = transform(seen, masks)
    return seen


class FrameStack:
    """Reproduces `VecFrameStack` on flat observations: oldest frame first, and zeros initially."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self.reset()

    def reset(self) -> None:
        self._stacked = np.empty(0)

    def __call__(self, seen: Array, masks: Array) -> Array:
        if len(self._stacked) != len(seen):
            self._stacked = np.tile(np.zeros_like(seen), self._frames)
        self._stacked = np.hstack([self._stacked[:, seen.shape[1] :], seen])
        return self._stacked


class Predictor:
    """Maps raw observations to a model's most likely actions, passing masks if it accepts them."""

    def __init__(self, model: BaseAlgorithm, transforms: Sequence[Transform]) -> None:
        self._model, self._transforms = model, transforms
        self._stacks = [transform for transform in transforms if isinstance(transform, FrameStack)]
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self.stationary = not (self._stacks or hasattr(model.policy, "lstm_actor"))
        self.reset(0)

    def reset(self, seed: int) -> None:
        self.state: Any = None
        self._batch = 0
        for stack in self._stacks:
            stack.reset()

    def __call__(self, queues: Any, masks: Array) -> Any:
        keywords: dict[str, Any] = {"action_masks": masks} if self._takes_masks else {}
        if self.state is not None and len(masks) == self._batch:
            keywords["state"] = self.state
        with one_thread():
            seen = transformed(self._transforms, queues, masks)
            actions, self.state = self._model.predict(seen, deterministic=True, **keywords)
        self._batch = len(masks)
        return actions


class ModelPolicy(ActingPolicy):
    """A policy in which an SB3 model chooses the sends of all stations.

    If `team` is given, the model is run once per station, on that station's observation. A
    recurrent model or a frame stack has memory between slots, so its policy is not stationary.
    """

    def __init__(
        self,
        network: Network,
        model: BaseAlgorithm,
        transforms: Sequence[Transform],
        team: UniformTeam | None = None,
    ) -> None:
        super().__init__(network, team or actions_of(network, mode_of(model.action_space)))
        self._predictor = Predictor(model, [team.show, *transforms] if team else transforms)
        if team:
            self.knows = f"a team, with {'local' if team.local else 'global'} observations"
        # A test call reveals whether the model returns a recurrent state.
        self(observation(network, empty_state(network, 1)))
        self.stationary = self._predictor.stationary and self._predictor.state is None
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._predictor.reset(seed)

    def act(self, queues: Any, masks: Array) -> Any:
        return self._predictor(queues, masks)
