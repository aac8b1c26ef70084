"""The feasible set U, in its two encodings, with their masks.

A mask removes a send when none of the queues that it would clear holds a request.
"""

from functools import lru_cache
from typing import Any, Literal, get_args, overload

import numpy as np
from gymnasium import spaces

from hetcast_gym import _step_kernels
from hetcast_gym.dynamics import checked_schedules
from hetcast_gym.network import Network
from hetcast_gym.scenario import Scenario, ScenarioLike, load_scenario
from hetcast_gym.scenario.limits import MAX_JOINT_ACTIONS
from hetcast_gym.scenario.schema import ActionMode
from hetcast_gym.support import Array, InputError, counted, quoted, require_choice

_INTEGERS = (np.integer, int)


def _listable(network: Network) -> bool:
    return network.action_count <= MAX_JOINT_ACTIONS // max(network.shape[0] // 200, 1)


class _Encoding:
    space: spaces.Space[Any]
    mask_size: int

    def __init__(self, network: Network) -> None:
        self.network = network
        # Each station's options are idle and then its contents, in rising order.
        self.sizes = network.cached.sum(axis=1) + 1
        self.options = np.pad(np.argsort(~network.cached, kind="stable") + 1, ((0, 0), (1, 0)))

    def _positions(self, schedules: Array) -> Array:
        position = np.pad(self.network.cached.cumsum(axis=1), ((0, 0), (1, 0)))
        return position[np.arange(len(position)), schedules]

    def _integers(self, actions: Any, batch: int) -> Array:
        given = np.asarray(actions)
        if given.dtype.kind not in "iu" or given.shape != (batch, *(self.space.shape or ())):
            raise self._outside(given)
        return np.ascontiguousarray(given, dtype=np.int64)

    def _outside(self, actions: Array) -> InputError:
        shown = actions[0] if actions.shape[:1] == (1,) else actions
        return InputError(f"The action {quoted(np.array(shown).tolist())} is outside {self.space}.")


class JointActions(_Encoding):
    """One index for each schedule: idle, the macro's contents, then the cells' combinations."""

    def __init__(self, network: Network) -> None:
        if not _listable(network):
            raise InputError(
                f"This network has {counted(network.action_count)} joint actions, past the limit "
                f'of {MAX_JOINT_ACTIONS:,} (fewer from 400 stations). Use action_mode="factored".'
            )
        super().__init__(network)
        stations, contents = network.shape
        self.mask_size = network.action_count
        self.space = spaces.Discrete(network.action_count)
        self._place = np.cumprod(np.append(self.sizes[2:], 1)[::-1])[::-1][: stations - 1]
        self.table = np.zeros((network.action_count, stations), dtype=np.int64)
        self.table[1 : contents + 1, 0] = np.arange(1, contents + 1)
        combination = np.arange(1, network.action_count - contents)
        for n in np.flatnonzero(self.sizes[1:] > 1) + 1:
            digit = combination // self._place[n - 1] % self.sizes[n]
            self.table[contents + 1 :, n] = self.options[n, digit]

    def decode(self, actions: Any, batch: int) -> Array:
        given = self._integers(actions, batch)
        schedules = np.empty((batch, len(self.sizes)), dtype=np.int64)
        if not _step_kernels.look_up(given, self.table, schedules):
            raise self._outside(given)
        return schedules

    def decode_one(self, action: Any) -> Array:
        if isinstance(action, _INTEGERS) and 0 <= (index := int(action)) < self.mask_size:
            return self.table[index : index + 1]
        return self.decode([action], 1)

    def encode(self, schedules: Array) -> Array:
        combination = self._positions(schedules)[:, 1:] @ self._place
        return np.where(combination > 0, combination + self.network.shape[1], schedules[:, 0])

    def masks(self, queues: Array) -> Array:
        masks = np.empty((len(queues), self.mask_size), np.int8)
        _step_kernels.joint_masks(queues, self.table, masks)
        return masks


class FactoredActions(_Encoding):
    """The tier on air (0 small cells, 1 macro), then an option for each station.

    The silent tier's options are ignored, so every sample is feasible, and a uniform policy gives
    each tier half of the slots however many cells there are.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.mask_size = 2 + int(self.sizes.sum())
        self.space = spaces.MultiDiscrete([2, *self.sizes])

    def decode(self, actions: Any, batch: int) -> Array:
        given = self._integers(actions, batch)
        schedules = np.empty((batch, len(self.sizes)), dtype=np.int64)
        if not _step_kernels.decode_factored(given, self.options, self.sizes, schedules):
            raise self._outside(given)
        return schedules

    def decode_one(self, action: Any) -> Array:
        return self.decode(np.asarray(action)[None], 1)

    def encode(self, schedules: Array) -> Array:
        return np.column_stack([schedules[:, 0] > 0, self._positions(schedules)])

    def masks(self, queues: Array) -> Array:
        masks = np.empty((len(queues), self.mask_size), np.int8)
        _step_kernels.factored_masks(queues, self.options, self.sizes, masks)
        return masks


Actions = JointActions | FactoredActions


def make_actions(network: Network, mode: str) -> Actions:
    """A new encoding, with an action space of its own."""
    require_choice("action_mode", mode, get_args(ActionMode))
    return JointActions(network) if mode == "joint" else FactoredActions(network)


def usable_mode(scenario: Scenario) -> str:
    """The scenario's action mode, or the factored one where joint actions cannot be listed."""
    return scenario.action_mode if _listable(scenario.network) else "factored"


@overload
def actions_of(network: Network, mode: Literal["joint"]) -> JointActions: ...
@overload
def actions_of(network: Network, mode: str) -> Actions: ...
def actions_of(network: Network, mode: str) -> Actions:
    """A shared encoding, for callers that only encode, decode and mask."""
    return _remembered_actions(network, mode)


_remembered_actions = lru_cache(maxsize=8)(make_actions)


def _encoding(scenario: Scenario, mode: str | None) -> Actions:
    return actions_of(scenario.network, mode or scenario.action_mode)


def action_to_schedule(
    scenario: ScenarioLike, action: Any, action_mode: str | None = None
) -> Array:
    """What each station sends under an action: its content, from 1, or 0 for idle.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        action: One action, or a batch of them.
        action_mode: "joint" or "factored"; by default the scenario's own.

    Returns:
        The schedule `[N+1]`, or `[batch, N+1]`.

    Raises:
        InputError: If an action is outside the action space.
    """
    actions = _encoding(load_scenario(scenario), action_mode)
    if np.ndim(action) > len(actions.space.shape or ()):
        return actions.decode(action, len(action))
    return actions.decode_one(action)[0].copy()


def schedule_to_action(
    scenario: ScenarioLike, schedule: Any, action_mode: str | None = None
) -> Any:
    """The action that carries out a schedule; the inverse of `action_to_schedule`.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        schedule: Each station's content or 0, as `[N+1]` or `[batch, N+1]`.
        action_mode: "joint" or "factored"; by default the scenario's own.

    Raises:
        InputError: If a schedule is infeasible.
    """
    actions, batch = _encoding(load_scenario(scenario), action_mode), np.atleast_2d(schedule)
    encoded = actions.encode(checked_schedules(actions.network, batch, len(batch)))
    return encoded if np.ndim(schedule) == 2 else encoded[0]
