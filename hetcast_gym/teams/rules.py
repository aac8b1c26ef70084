"""The rules of a team (one agent per station): what each agent sees, and how its action is used.

A station's action is the content that it sends, counted from 1, or 0 for idle. A station with
several channels gives one such number per channel. Every station chooses among all M contents, so
that the agents can share a neural network's weights. If caches change, a cell's action ends with
the content that it fetches and the content that it evicts.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from hetcast_gym.model.checks import within_caches, without_clashes
from hetcast_gym.model.fields import EVERY_STATION, observation_space
from hetcast_gym.model.masks import idle_row, masks_of, never_row, swap_rows
from hetcast_gym.model.network import Network
from hetcast_gym.model.state import Observation, State, each_part
from hetcast_gym.spaces import MultiDiscrete
from hetcast_gym.support import Array, InputError, quoted, require_choice


class Team:
    """Splits observations and masks among the stations, and merges their actions into schedules.

    The methods work on batches, with the env on the first axis of every array.
    """

    def __init__(self, network: Network, observe: str) -> None:
        require_choice("observe", observe, ["local", "global"])
        self.network, self.local = network, observe == "local"
        self.names = ["macro", *(f"cell_{n}" for n in range(1, network.shape[0]))]
        exists, swaps = network.queues.exists, swap_rows(network)
        sends = network.queues.of_send.copy()
        sends[:, 1:][~exists] = never_row(network)
        # The macro station cannot see the cells' queues, so it may always send a content that has a
        # queue at a cell.
        if self.local:
            sends[0, 1:][exists[1:].any(axis=0)] = idle_row(network)
        self._mask_sends = np.vstack([sends[network.station_of], swaps]).reshape(-1, 1)
        owners = np.append(network.station_of, np.resize(range(1, len(exists)), len(swaps)))
        self._entries = [np.flatnonzero(owners == n) for n in range(len(exists))]
        """For each station, the indices of its entries in a schedule."""

    def action_space(self, station: int) -> spaces.Space[Any]:
        options, entries = self.network.shape[1] + 1, len(self._entries[station])
        return spaces.Discrete(options) if entries == 1 else MultiDiscrete([options] * entries)

    def observation_space(self, station: int) -> spaces.Dict:
        network = self.network
        seen = observation_space(network, station if self.local else EVERY_STATION)
        mask_size = len(self._entries[station]) * (network.shape[1] + 1)
        return spaces.Dict({"observation": seen, "action_mask": spaces.MultiBinary(mask_size)})

    def observations(self, whole: Observation) -> dict[str, Observation]:
        """Return each station's view: its own row if observation is local, or else everything."""

        def seen_by(station: int, part: Array) -> Array:
            rows = part.reshape(len(part), len(self.names), -1)
            return (rows[:, station] if self.local else part).copy()

        return {name: each_part(partial(seen_by, n), whole) for n, name in enumerate(self.names)}

    def masks(self, state: State) -> dict[str, Array]:
        """Return each station's action mask, using only what that station can observe.

        A mask allows idling, the sends that might serve a request, and the possible cache swaps.
        """
        by_entry = masks_of(self.network, state, self._mask_sends)
        by_entry = by_entry.reshape(state.envs, self.network.schedule_size, -1)
        return {
            name: by_entry[:, entries].reshape(state.envs, -1)
            for name, entries in zip(self.names, self._entries, strict=True)
        }

    def decode(self, actions: Mapping[str, Any], batch: int, state: State) -> Array:
        """Merge the stations' actions into feasible schedules.

        Impossible or conflicting sends and swaps are dropped, and cost nothing.
        """
        network = self.network
        self.require_one_each(actions)
        chosen = np.empty((batch, network.schedule_size), np.int64)
        for n, name in enumerate(self.names):
            chosen[:, self._entries[n]] = self._checked(n, actions[name], batch)
        return without_clashes(network, within_caches(network, state, chosen))

    def require_one_each(self, actions: Any) -> None:
        if not isinstance(actions, Mapping) or set(actions) != set(self.names):
            given = list(actions) if isinstance(actions, Mapping) else actions
            raise InputError(
                f"Give a dict with an action for each of {quoted(self.names)}, not {quoted(given)}."
            )

    def _checked(self, station: int, actions: Any, batch: int) -> Array:
        given, entries = np.asarray(actions), len(self._entries[station])
        fits = given.dtype.kind in "iu" and given.shape[:1] == (batch,)
        fits = fits and given.size == batch * entries
        if not fits or given.min() < 0 or given.max() > self.network.shape[1]:
            raise InputError(
                f"The actions of {self.names[station]} must be a batch of {batch} from "
                f"{self.action_space(station)}, not {quoted(given.tolist())}."
            )
        return given.reshape(batch, entries)
