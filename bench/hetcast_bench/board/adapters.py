"""Policies from functions that speak the envs' language: observations, masks and actions."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike, Team, actions_of, checked_queues, flat_queues
from hetcast_gym.support import Array


class _Adapter:
    """What the function says of itself holds for its policy."""

    def __init__(self, function: Any, stationary: bool) -> None:
        self._function, self.stationary = function, stationary
        self.reset = getattr(function, "reset", lambda seed: None)
        for name in ("knows", "training_steps", "deterministic"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))


class _PerObservation(_Adapter):
    one_run_at_a_time = True

    def __init__(
        self, scenario: Scenario, function: Callable[[Array], Any], stationary: bool
    ) -> None:
        super().__init__(function, stationary)
        self._scenario = scenario

    def __call__(self, queues: Array) -> Array:
        return np.array([self._schedule(self._function(observation)) for observation in queues])

    def _schedule(self, answer: Any) -> Any:
        network = self._scenario.network
        if np.shape(answer) == network.station_of.shape:
            return answer
        mode = "factored" if np.ndim(answer) else "joint"
        return actions_of(network, mode).decode_one(answer)[0]


def per_observation(
    scenario: ScenarioLike, function: Callable[[Array], Any], *, stationary: bool = False
) -> Policy:
    """A policy from a function of one observation.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        function: From a queue matrix `[N+1, M]` to an env action or a schedule. It is simulated one
            run after another, so it may keep state.
        stationary: Declare that it is deterministic and keeps none, so that it is scored exactly.
    """
    return _PerObservation(load_scenario(scenario), function, stationary)


def _without_gradients() -> AbstractContextManager[Any]:
    """So that a torch network's answer can be read as an array."""
    return sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext()


def _as_array(answer: Any) -> Any:
    try:
        return np.asarray(answer.cpu() if hasattr(answer, "cpu") else answer)
    except ValueError:
        raise InputError(
            "The function must return one array of actions. Of a pair such as (actions, state), "
            "return the first."
        ) from None


class _PerBatch(_Adapter):
    def __init__(
        self, scenario: Scenario, function: Any, flat: bool, mode: str | None, stationary: bool
    ) -> None:
        super().__init__(function, stationary)
        self._network, self._flat = scenario.network, flat
        self._actions = actions_of(scenario.network, mode or scenario.action_mode)

    def __call__(self, queues: Array) -> Array:
        counts = checked_queues(self._network, queues)
        seen = flat_queues(self._network, counts) if self._flat else counts.astype(np.float32)
        with _without_gradients():
            actions = self._function(seen, self._actions.masks(counts).astype(bool))
        return self._actions.decode(_as_array(actions), len(counts))


def per_batch(
    scenario: ScenarioLike,
    function: Callable[[Array, Array], Any],
    *,
    flat: bool = False,
    action_mode: str | None = None,
    stationary: bool = False,
) -> Policy:
    """A policy from a batched function, such as your network, of observations and masks.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        function: From float32 observations `[batch, N+1, M]` and boolean masks `[batch, mask]` to
            the env's actions, as an array or a tensor. If it has memory, row i is always run i
            after its `reset(seed)`.
        flat: Observe as `FlatObservation` does, `[batch, queues]`.
        action_mode: "joint" or "factored"; by default the scenario's own.
        stationary: Declare it deterministic and without memory, so that it is scored exactly.
    """
    return _PerBatch(load_scenario(scenario), function, flat, action_mode, stationary)


class _PerStation(_Adapter):
    def __init__(self, scenario: Scenario, function: Any, observe: str, stationary: bool) -> None:
        self.knows = f"a team, with {observe} observations"
        super().__init__(function, stationary)
        self._network, self._team = scenario.network, Team(scenario.network, observe)

    def __call__(self, queues: Array) -> Array:
        counts = checked_queues(self._network, queues)
        seen, masks = self._team.observations(counts), self._team.masks(counts)
        with _without_gradients():
            actions = {
                name: _as_array(self._function(name, seen[name], masks[name].astype(bool)))
                for name in self._team.names
            }
        return self._team.schedules(actions, len(counts))


def per_station(
    scenario: ScenarioLike,
    function: Callable[[str, Array, Array], Any],
    *,
    observe: str = "local",
    stationary: bool = False,
) -> Policy:
    """A policy from a team whose stations decide apart, by the rules of `parallel_env`.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        function: Called for each station in each slot, with the agent's name, a batch of its
            observations and a batch of its masks, as booleans. It returns that agent's actions.
        observe: "local" or "global".
        stationary: Declare it deterministic and without memory, so that it is scored exactly.
    """
    return _PerStation(load_scenario(scenario), function, observe, stationary)
