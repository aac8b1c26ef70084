"""Playing a Stable-Baselines3 model as a HetCast policy.

A policy receives the env's raw observations. A list of *transforms*, one for each wrapper used in
training, converts those into the inputs that the model expects.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from hetcast_agents.common.agent import LONGEST_RUN
from hetcast_agents.common.seeding import torch_seeded
from hetcast_baselines.internal import ActingPolicy
from hetcast_gym import Policy
from hetcast_gym.internal import Estimates, Network, Observation, actions_of, declare_like
from hetcast_gym.support import Array

Transform = Callable[[Any, Array], Any]
"""A function that maps a batch of observations and action masks to what one wrapper would output.
"""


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


class RateTracker:
    """Adds estimated request rates to observations. Its `schedules` must be set in each slot."""

    def __init__(self, network: Network, levels: bool) -> None:
        self._network, self._levels = network, levels
        self.reset()

    def reset(self) -> None:
        self.schedules: Array = np.empty(0)

    def __call__(self, seen: Observation, masks: Array) -> Any:
        if len(self.schedules) != len(masks):
            self._estimates = Estimates(self._network, len(masks), levels=self._levels)
            self._estimates.follow_reset(seen, seeded=True)
        else:
            actions = actions_of(self._network, "factored").encode(self.schedules)
            self._estimates.follow_step(actions, seen, {}, played=True)
        return self._estimates.show(seen)


def tracking(policy: Policy, transforms: Sequence[Transform]) -> Policy:
    """Wrap `policy` so that its sends are reported to the estimator of request rates, if any.

    The estimator is among the `transforms` of the policy's observations. It needs the sends to tell
    how many requests arrived.
    """
    tracker = next((each for each in transforms if isinstance(each, RateTracker)), None)
    if tracker is None:
        return policy

    def tracked(observations: Observation) -> Array:
        tracker.schedules = policy(observations)
        return tracker.schedules

    declare_like(tracked, policy)
    return tracked


class Predictor:
    """Maps raw observations to a model's actions, passing masks if it accepts them."""

    longest_run = LONGEST_RUN
    knows: str | None = None

    def __init__(
        self, model: BaseAlgorithm, transforms: Sequence[Transform], sampled: bool = False
    ) -> None:
        self._model, self._transforms, self._sampled = model, transforms, sampled
        self._memories = [each for each in transforms if isinstance(each, FrameStack | RateTracker)]
        self.takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        self.is_recurrent = hasattr(model.policy, "lstm_actor")
        self.stationary = not (sampled or self._memories or self.is_recurrent)
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._state, self._batch, self._rng = None, 0, np.random.default_rng(seed)
        for memory in self._memories:
            memory.reset()

    def __call__(self, seen: Any, masks: Array) -> Any:
        keywords: dict[str, Any] = {"action_masks": masks} if self.takes_masks else {}
        if self._state is not None and len(masks) == self._batch:
            keywords["state"] = self._state
        for transform in self._transforms:
            seen = transform(seen, masks)
        with torch_seeded(int(self._rng.integers(2**62))):
            actions, state = self._model.predict(seen, deterministic=not self._sampled, **keywords)
        self._state, self._batch = state, len(masks)  # type: ignore[assignment]
        return actions


class ModelPolicy(ActingPolicy):
    """A policy that plays an SB3 model, which acts for the whole network or for each station."""

    def __init__(self, network: Network, encoding: Any, predictor: Predictor) -> None:
        super().__init__(network, encoding)
        self._predictor = predictor
        declare_like(self, predictor)

    def act(self, observations: Any, masks: Array) -> Any:
        return self._predictor(observations, masks)
