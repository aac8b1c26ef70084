"""A multi-agent view in which all stations have the same observation and action spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces

from hetcast_gym.model.fields import fields_of
from hetcast_gym.model.state import Observation, State, as_options
from hetcast_gym.spaces import MultiDiscrete
from hetcast_gym.support import Array, InputError, quoted
from hetcast_gym.teams.rules import Team


class UniformTeam:
    """Pads and flattens the stations' observations and actions, so that one policy fits all.

    Arrays have a row for each station of each env: the first env's stations, then the second's.

    A station observes its queues and then its `cached` or `power_factor`, each divided by its upper
    limit. With global observation, it sees those of all stations. A one-hot vector follows that
    identifies the station. An action has as many entries as the station with the most channels
    needs, and then a fetch and an eviction if caches change. Entries that do not apply to a station
    are ignored.
    """

    def __init__(self, team: Team) -> None:
        self.team, self.local, network = team, team.local, team.network
        (self._stations, contents), swaps = network.shape, 2 * network.caches_change
        widest = int(network.channels.max())
        self._places = [
            np.r_[:channels, widest : widest + swaps * (n > 0)]
            for n, channels in enumerate(network.channels)
        ]
        self._shape = entries, options = widest + swaps, contents + 1
        self.mask_size = entries * options
        self.action_space: Any = (
            spaces.Discrete(options) if entries == 1 else MultiDiscrete([options] * entries)
        )
        self._highest = {
            field.name: field.highest(network).astype(np.float32) for field in fields_of(network)
        }
        size = sum(part[0].size if team.local else part.size for part in self._highest.values())
        self.observation_space = spaces.Box(0, 1, (size + self._stations,), np.float32)

    def show(self, whole: Observation, masks: Any = None) -> Array:
        fields = as_options(whole)
        runs = len(fields["queues"])
        parts = [
            (fields[name] / highest).reshape(runs, self._stations, -1)
            for name, highest in self._highest.items()
        ]
        if not self.local:
            parts = [part.reshape(runs, 1, -1).repeat(self._stations, axis=1) for part in parts]
        parts.append(np.tile(np.eye(self._stations), (runs, 1, 1)))
        return np.concatenate(parts, axis=2, dtype=np.float32).reshape(runs * self._stations, -1)

    def masks(self, state: State) -> Array:
        masks = np.zeros((state.envs, self._stations, *self._shape), np.int8)
        masks[..., 0] = 1
        for n, own in enumerate(self.team.masks(state).values()):
            masks[:, n, self._places[n]] = own.reshape(state.envs, -1, self._shape[1])
        return masks.reshape(state.envs * self._stations, -1)

    def decode(self, actions: Any, batch: int, state: State) -> Array:
        given, rows = np.asarray(actions), batch * self._stations
        fits = given.dtype.kind in "iu" and given.shape[:1] == (rows,)
        fits = fits and given.size == rows * self._shape[0]
        if not fits or given.min() < 0 or given.max() >= self._shape[1]:
            raise InputError(
                f"The actions must be a batch of {rows} from {self.action_space}, not "
                f"{quoted(given.tolist())}."
            )
        given = given.reshape(batch, self._stations, -1)
        own = {name: given[:, n, self._places[n]] for n, name in enumerate(self.team.names)}
        return self.team.decode(own, batch, state)
