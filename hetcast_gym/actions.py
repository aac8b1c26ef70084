"""The feasible set U, in its two encodings, with their masks.

A mask removes a send when none of the queues that it would clear holds a request.
"""

import itertools
from functools import lru_cache
from typing import Any, Literal, get_args, overload

import numpy as np
from gymnasium import spaces

from hetcast_gym import _step_kernels
from hetcast_gym.dynamics import checked_queues, checked_schedules, is_one_matrix, without_clashes
from hetcast_gym.network import Network
from hetcast_gym.scenario import Scenario, ScenarioLike, load_scenario
from hetcast_gym.scenario.limits import MAX_JOINT_ACTIONS
from hetcast_gym.scenario.schema import ActionMode
from hetcast_gym.spaces import MultiDiscrete
from hetcast_gym.support import Array, InputError, counted, quoted, require_choice

_INTEGERS = (np.integer, int)


def _listable(network: Network) -> bool:
    return network.action_count <= MAX_JOINT_ACTIONS // max(len(network.station_of) // 200, 1)


class Needs:
    """Numbers for the conditions on which an entry of a mask is 1.

    Condition k, below the number of queues, is that a send to queue k would clear a request. For
    the macro station's queues that may be a request at any station. Three more conditions follow.
    """

    def __init__(self, network: Network) -> None:
        self.always, self.any_request, self.never = range(
            network.queue_count, network.queue_count + 3
        )
        self.of_send = np.pad(network.queue_of, ((0, 0), (1, 0)), constant_values=self.always)
        self.of_send = self.of_send.astype(np.uint32)  # [N+1, 1 + M], with idle first


class _Encoding:
    space: spaces.Space[Any]
    mask_size: int
    needs: Array
    """`[mask_size, k]`: the conditions that must all hold for each entry."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._station_of = network.station_of.copy()  # numba takes read-only arrays more slowly
        self._places = np.ascontiguousarray(np.argwhere(network.cached))

    def masks(self, queues: Array) -> Array:
        masks = np.empty((len(queues), self.mask_size), np.int8)
        _step_kernels.masks(queues, self._places, self.needs, masks)
        return masks

    def _integers(self, actions: Any, batch: int) -> Array:
        given = np.asarray(actions)
        shape = (batch, *(self.space.shape or ()))
        if batch > 1 and given.shape != shape:
            raise InputError(
                f"A batch of {batch:,} actions has the shape {shape}, so one of shape "
                f"{given.shape} is outside {self.space}."
            )
        if given.dtype.kind not in "iu" or given.shape != shape:
            raise self._outside(given)
        return np.ascontiguousarray(given, dtype=np.int64)

    def _outside(self, actions: Array) -> InputError:
        shown = actions[0] if actions.shape[:1] == (1,) else actions
        return InputError(f"The action {quoted(np.array(shown).tolist())} is outside {self.space}.")


class JointActions(_Encoding):
    """One index for each feasible schedule.

    A station's options are idle, its single contents, its pairs and so on, each in rising order.
    The macro station's option changes fastest, then the last cell's. So on one band the actions
    are idle, the macro station's sends, and then the cells' combinations.
    """

    def __init__(self, network: Network) -> None:
        if not _listable(network):
            count = network.action_count
            many = counted(count) if isinstance(count, int) else "over a million"
            raise InputError(
                f"This network has {many} joint actions, past the limit of {MAX_JOINT_ACTIONS:,} "
                '(fewer from 400 channels). Use action_mode="factored".'
            )
        super().__init__(network)
        self.mask_size = network.action_count
        self.space = spaces.Discrete(network.action_count)
        self.table = _feasible_schedules(network)
        self.needs = Needs(network).of_send[self._station_of, self.table]
        # To find a schedule's index, whatever the order of a station's channels, each send has a
        # random code, and a schedule has their sum.
        self._codes = np.random.default_rng(0).integers(2**62, size=network.power.shape)
        sums = self._code_sums(self.table)
        self._order = np.argsort(sums)
        self._sorted_sums = sums[self._order]
        assert np.diff(self._sorted_sums).all()

    def _code_sums(self, schedules: Array) -> Array:
        return self._codes[self._station_of, schedules].sum(axis=1)

    def decode(self, actions: Any, batch: int) -> Array:
        given = self._integers(actions, batch)
        schedules = np.empty((batch, len(self._station_of)), dtype=np.int64)
        if not _step_kernels.look_up(given, self.table, schedules):
            raise self._outside(given)
        return schedules

    def decode_one(self, action: Any) -> Array:
        if isinstance(action, _INTEGERS) and 0 <= (index := int(action)) < self.mask_size:
            return self.table[index : index + 1]
        return self.decode([action], 1)

    def encode(self, schedules: Array) -> Array:
        return self._order[self._sorted_sums.searchsorted(self._code_sums(schedules))]


def _feasible_schedules(network: Network) -> Array:
    """`[action, channel]`. Each station in turn extends every schedule of those before it."""
    table = np.zeros((1, len(network.station_of)), dtype=np.int64)
    for station in [*range(1, network.shape[0]), 0]:
        contents, channels = np.flatnonzero(network.cached[station]) + 1, network.channels[station]
        if not len(contents):
            continue
        options = [
            (*sent, *(0,) * (channels - count))
            for count in range(channels + 1)
            for sent in itertools.combinations(contents.tolist(), count)
        ]
        silenced = table[:, network.first_channel[list(network.rivals[station])]].any(axis=1)
        counts = np.where(silenced, 1, len(options))
        table = table.repeat(counts, axis=0)
        option = np.arange(len(table)) - (counts.cumsum() - counts).repeat(counts)
        table[:, network.station_of == station] = np.array(options)[option]
    return table


class FactoredActions(_Encoding):
    """The tier on air (0 small cells, 1 macro), then an option for each channel.

    The silent tier's options are ignored, so a uniform policy gives each tier half of the slots
    however many cells there are. On separate bands the tier is ignored instead. A send that
    repeats a content, or meets an interfering cell with a lower number on air, is idle. So every
    sample is feasible.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        # A channel's options are idle and then its station's contents, in rising order.
        self.sizes = (network.cached.sum(axis=1) + 1)[network.station_of]
        self._options = np.pad(np.argsort(~network.cached, kind="stable") + 1, ((0, 0), (1, 0)))
        self._shared = network.shared_band
        self.mask_size = 2 + int(self.sizes.sum())
        self.space = MultiDiscrete([2, *self.sizes])
        needs = Needs(network)
        tiers = [needs.always, needs.any_request if self._shared else needs.never]
        offered = np.pad(network.cached, ((0, 0), (1, 0)), constant_values=True)[self._station_of]
        sends = needs.of_send[self._station_of][offered]
        self.needs = np.append(tiers, sends).astype(np.uint32).reshape(-1, 1)

    def decode(self, actions: Any, batch: int) -> Array:
        given = self._integers(actions, batch)
        schedules = np.empty((batch, len(self.sizes)), dtype=np.int64)
        if not _step_kernels.decode_factored(
            given, self._options, self.sizes, self._station_of, self._shared, schedules
        ):
            raise self._outside(given)
        return without_clashes(self.network, schedules)

    def decode_one(self, action: Any) -> Array:
        return self.decode(np.asarray(action)[None], 1)

    def encode(self, schedules: Array) -> Array:
        option_of = np.pad(self.network.cached.cumsum(axis=1), ((0, 0), (1, 0)))
        macro_tier = schedules[:, self._station_of == 0].any(axis=1) & self._shared
        return np.column_stack([macro_tier, option_of[self._station_of, schedules]])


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
def actions_of(network: Network, mode: Literal["factored"]) -> FactoredActions: ...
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
    """What each channel sends under an action: its content, from 1, or 0 for idle.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        action: One action, or a batch of them.
        action_mode: "joint" or "factored"; by default the scenario's own.

    Returns:
        The schedule `[channel]`, station by station, or `[batch, channel]`. With one channel
        each, that is `[N+1]`.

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
        schedule: Each channel's content or 0, as `[channel]` or `[batch, channel]`.
        action_mode: "joint" or "factored"; by default the scenario's own.

    Raises:
        InputError: If a schedule is infeasible.
    """
    actions, batch = _encoding(load_scenario(scenario), action_mode), np.atleast_2d(schedule)
    encoded = actions.encode(checked_schedules(actions.network, batch, len(batch)))
    return encoded if np.ndim(schedule) == 2 else encoded[0]


def action_masks(scenario: ScenarioLike, queues: Any, action_mode: str | None = None) -> Array:
    """The masks that an env gives with these queues: int8, and 1 for each action worth taking.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        queues: One matrix `[N+1, M]`, or `[batch, N+1, M]`.
        action_mode: "joint" or "factored"; by default the scenario's own.

    Raises:
        InputError: If a matrix is no possible state.
    """
    actions = _encoding(load_scenario(scenario), action_mode)
    if is_one_matrix(queues):
        return actions.masks(checked_queues(actions.network, queues, 1))[0]
    return actions.masks(checked_queues(actions.network, queues))
