"""The conversion of env actions, `Discrete` or `MultiDiscrete`, to and from schedules.

A *schedule* gives the content that each channel sends, or 0 for idle, followed by any cache swaps
(see `Network`). The feasible schedules are the paper's set U.
"""

import itertools
from functools import lru_cache
from typing import Any, Literal, get_args, overload

import numpy as np
from gymnasium import spaces

from hetcast_gym.model import _action_kernels
from hetcast_gym.model.checks import within_caches, without_clashes
from hetcast_gym.model.masks import idle_row, macro_tier_row, masks_of, swap_rows
from hetcast_gym.model.network import Network
from hetcast_gym.model.state import State
from hetcast_gym.spaces import MultiDiscrete
from hetcast_gym.support import Array, InputError, counted, quoted, require_choice
from hetcast_gym.support.limits import MAX_JOINT_ACTIONS, MAX_TABLE_ENTRIES

ActionMode = Literal["joint", "factored"]
_INTEGERS = (np.integer, int)
# The table of joint actions has a column per channel. To bound its memory, the limit on joint
# actions is divided by the number of whole groups of this many channels.
_CHANNELS_PER_GROUP = 200


def joint_actions_fit(network: Network) -> bool:
    """Return whether the feasible schedules are few enough to list as one `Discrete` space."""
    groups = max(len(network.station_of) // _CHANNELS_PER_GROUP, 1)
    return network.action_count <= MAX_JOINT_ACTIONS // groups


def fits_a_table(network: Network) -> bool:
    """Return whether a Q-table over all states and joint actions is within the size limit."""
    return (
        joint_actions_fit(network)
        and network.state_count <= MAX_TABLE_ENTRIES // network.action_count
    )


class _Encoding:
    space: spaces.Space[Any]
    mask_size: int
    mask_sends: Array
    """The table `[mask_size, k]` that defines the action mask. An entry of the mask is 1 if all its
    k conditions hold, such as "this queue is not empty". `masks.py` numbers the conditions."""

    def __init__(self, network: Network) -> None:
        self.network, self._station_of = network, network.station_of

    def masks(self, state: State) -> Array:
        """Return int8 action masks `[env, mask_size]`, with 0 for choices that would be useless."""
        return masks_of(self.network, state, self.mask_sends)

    def _allowed_by_caches(self, schedules: Array, state: State | None) -> Array:
        """Remove the sends and swaps that the caches in `state` rule out, if a state is given."""
        if state is None or not self.network.caches_change:
            return schedules
        return within_caches(self.network, state, schedules)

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
    """The encoding as a `Discrete` space, with one action for each feasible schedule.

    A station's options are ordered as idle, single contents, pairs of contents and so on, each in
    increasing order. In the numbering of actions, the macro station's option varies fastest, and
    then the last cell's. So on a shared band the actions are idle, the macro station's sends, and
    then the cells' combinations. If caches change, that list is repeated for each combination of
    swaps, with the last cell's swap varying fastest.
    """

    def __init__(self, network: Network) -> None:
        if not joint_actions_fit(network):
            count = network.action_count
            many = counted(count) if isinstance(count, int) else "over a million"
            raise InputError(
                f"This network has {many} joint actions, past the limit of {MAX_JOINT_ACTIONS:,} "
                '(the limit is lower with 400 channels or more). Use action_mode="factored".'
            )
        super().__init__(network)
        self.mask_size = network.action_count
        self.space = spaces.Discrete(network.action_count)
        self.table = _with_every_swap(network, _feasible_sends(network))
        swaps = swap_rows(network)
        by_entry = np.vstack([network.queues.of_send[self._station_of], swaps])
        rows = by_entry[np.arange(len(by_entry)), self.table]
        # Idling needs no mask condition. Move each action's idle entries to the end, so that the
        # columns that are idle in every action can be cut.
        rows = np.take_along_axis(rows, np.argsort(self.table == 0, kind="stable"), 1)
        self.mask_sends = rows[:, : max((self.table > 0).sum(axis=1).max(), 1)].copy()
        # `encode` looks a schedule up by its hash, the sum of a random code for each of its sends.
        # A sum does not depend on which of a station's channels carries which content.
        self._owners = np.append(self._station_of, network.shape[0] + np.arange(len(swaps)))
        shape = network.shape[0] + len(swaps), network.shape[1] + 1
        self._codes = np.random.default_rng(0).integers(2**62, size=shape)
        sums = self._code_sums(self.table)
        self._order = np.argsort(sums)
        self._sorted_sums = sums[self._order]
        assert np.diff(self._sorted_sums).all()

    def _code_sums(self, schedules: Array) -> Array:
        return self._codes[self._owners, schedules].sum(axis=1)

    def decode(self, actions: Any, batch: int, state: State | None = None) -> Array:
        given = self._integers(actions, batch)
        schedules = np.empty((batch, self.network.schedule_size), dtype=np.int64)
        if not _action_kernels.look_up(given, self.table, schedules):
            raise self._outside(given)
        return self._allowed_by_caches(schedules, state)

    def decode_one(self, action: Any, state: State | None = None) -> Array:
        if isinstance(action, _INTEGERS) and 0 <= (index := int(action)) < self.mask_size:
            schedule = self.table[index : index + 1]
            return (
                self._allowed_by_caches(schedule, state) if self.network.caches_change else schedule
            )
        return self.decode([action], 1, state)

    def encode(self, schedules: Array) -> Array:
        # A swap that is impossible whatever the cell holds, such as fetching the evicted content,
        # has no action. It is encoded as no swap.
        if self.network.caches_change:
            schedules = schedules.copy()
            swaps = schedules[:, len(self._station_of) :].reshape(len(schedules), 2, -1)
            whole = swaps.all(axis=1) & (swaps[:, 0] != swaps[:, 1]) & self.network.can_swap[1:]
            schedules[:, len(self._station_of) :] *= np.tile(whole, 2)
        return self._order[self._sorted_sums.searchsorted(self._code_sums(schedules))]


def _feasible_sends(network: Network) -> Array:
    """List every feasible combination of sends, as a table `[action, channel]` of contents.

    The table grows one station at a time: each row is repeated for each of that station's options.
    """
    table = np.zeros((1, len(network.station_of)), dtype=np.int64)
    for station in [*range(1, network.shape[0]), 0]:
        contents, channels = (
            np.flatnonzero(network.queues.exists[station]) + 1,
            network.channels[station],
        )
        if not len(contents):
            continue
        options = [
            (*sent, *(0,) * (channels - count))
            for count in range(channels + 1)
            for sent in itertools.combinations(contents.tolist(), count)
        ]
        silenced = table[:, network.first_channel[list(network.conflicts[station])]].any(axis=1)
        counts = np.where(silenced, 1, len(options))
        table = table.repeat(counts, axis=0)
        option = np.arange(len(table)) - (counts.cumsum() - counts).repeat(counts)
        table[:, network.station_of == station] = np.array(options)[option]
    return table


def _with_every_swap(network: Network, sends: Array) -> Array:
    if not network.caches_change:
        return sends
    contents = range(1, network.shape[1] + 1)
    by_cell = [
        [(0, 0), *itertools.permutations(contents, 2)] if can_swap else [(0, 0)]
        for can_swap in network.can_swap[1:]
    ]
    # Reorder each row from one (fetch, eviction) pair per cell to all fetches and then all
    # evictions.
    swaps = np.array([np.ravel(each, "F") for each in itertools.product(*by_cell)], np.int64)
    return np.hstack([np.tile(sends, (len(swaps), 1)), swaps.repeat(len(sends), axis=0)])


class FactoredActions(_Encoding):
    """The action encoding as a `MultiDiscrete` space, in which every sample is feasible.

    The first entry chooses the *tier* that sends: 0 for the small cells, 1 for the macro station.
    Then each channel has an entry, which chooses idle or one of its station's contents. The other
    tier's entries are ignored, so a uniform policy gives each tier half of the slots however many
    cells there are. On separate bands both tiers send, and the first entry is ignored.

    A channel stays idle if it repeats a content of its station, or if an interfering cell with a
    lower number sends. If caches change, the action ends with each cell's fetch and then each
    cell's eviction, and sends and swaps that the caches do not allow are dropped.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        # A channel's options are idle and then its station's contents, in increasing order.
        offered = np.pad(network.queues.exists, ((0, 0), (1, 0)), constant_values=True)
        swaps = swap_rows(network)
        self.sizes = np.append(
            offered.sum(axis=1)[network.station_of], [len(row) for row in swaps]
        ).astype(np.int64)
        self._options, self._option_of = np.argsort(~offered, kind="stable"), offered.cumsum(1) - 1
        self._shared = network.shared_band
        self._can_clash = bool(network.interference) or network.channels.max() > 1
        self.mask_size = 2 + int(self.sizes.sum())
        self.space = MultiDiscrete([2, *self.sizes])
        sends = network.queues.of_send[self._station_of][offered[self._station_of]]
        tiers = [idle_row(network), macro_tier_row(network)]
        self.mask_sends = np.concatenate([tiers, sends, swaps.ravel()]).reshape(-1, 1)

    def decode(self, actions: Any, batch: int, state: State | None = None) -> Array:
        given = self._integers(actions, batch)
        schedules = np.empty((batch, len(self.sizes)), dtype=np.int64)
        if not _action_kernels.decode_factored(
            given, self._options, self.sizes, self._station_of, self._shared, schedules
        ):
            raise self._outside(given)
        schedules = self._allowed_by_caches(schedules, state)
        return without_clashes(self.network, schedules) if self._can_clash else schedules

    def decode_one(self, action: Any, state: State | None = None) -> Array:
        return self.decode(np.asarray(action)[None], 1, state)

    def encode(self, schedules: Array) -> Array:
        actions = np.empty((len(schedules), 1 + len(self.sizes)), dtype=np.int64)
        actions[:, 0] = schedules[:, : self.network.channels[0]].any(axis=1) & self._shared
        actions[:, 1:], channels = schedules, len(self._station_of)
        actions[:, 1 : 1 + channels] = self._option_of[self._station_of, schedules[:, :channels]]
        return actions


Actions = JointActions | FactoredActions


def make_actions(network: Network, mode: str) -> Actions:
    """Create a converter between actions and schedules. Its space is new, so may be seeded."""
    require_choice("action_mode", mode, get_args(ActionMode))
    return JointActions(network) if mode == "joint" else FactoredActions(network)


def mode_of(space: spaces.Space[Any]) -> str:
    return "joint" if isinstance(space, spaces.Discrete) else "factored"


@overload
def actions_of(network: Network, mode: Literal["joint"]) -> JointActions: ...
@overload
def actions_of(network: Network, mode: Literal["factored"]) -> FactoredActions: ...
@overload
def actions_of(network: Network, mode: str) -> Actions: ...
@lru_cache(maxsize=8)
def actions_of(network: Network, mode: str) -> Actions:
    """Return the cached converter between env actions and the contents that channels send.

    Its action space is shared, so do not seed or sample from it.
    """
    return make_actions(network, mode)
