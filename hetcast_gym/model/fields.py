"""The fields (parts) that an observation may have: `queues`, `cached` and `power_factor`.

`Network.observed` lists a network's fields. Observation spaces, flat observations, input checks and
the options of `reset` are all derived from the classes here. A `State` stores each field as *rows*,
with shape `[row, env]`, and an observation has it with shape `[env, *shape]`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from hetcast_gym.model._transposing import transpose_rows
from hetcast_gym.model.network import Network
from hetcast_gym.support import Array, InputError, kernel, quoted

EVERY_STATION = slice(None)
_FACTOR_TOLERANCE = 1e-6  # Observations round the fading's power factors to float32.


class Field:
    """One part of an observation, with its shape, range and input checks."""

    name: str
    """The field's key in a dict observation and in the `options` of `reset`."""
    attribute: str
    """The name of the attribute that holds this part of the observation in a simulator `State`."""
    dtype: type = np.float32
    restarts = True
    """Whether a reset that empties the queues also takes this part from `empty_state`."""

    def shape(self, network: Network) -> tuple[int, ...]:
        """Return the shape of this part of one observation. The first axis is the station."""
        return network.shape

    def highest(self, network: Network) -> Array:
        """Return each entry's upper limit, a positive number that flat observations divide by."""
        raise NotImplementedError

    def in_flat(self, network: Network) -> Array:
        """Return a mask of the entries of this part that a flattened observation keeps."""
        raise NotImplementedError

    def space(self, network: Network, station: int | slice = EVERY_STATION) -> spaces.Space[Any]:
        """Return the Gymnasium space of this part of the observation, for all stations or one."""
        highest = np.atleast_1d(self.highest(network)[station]).astype(np.float32)
        return spaces.Box(0, highest, highest.shape, np.float32)

    def to_rows(self, network: Network, values: Array) -> Array:
        return values[:, network.queues.exists].T

    def reader(self, network: Network, rows: Array, batch: tuple[int, ...]) -> Callable[[], Array]:
        """Return a function that copies `rows[row, env]` to a new observation, batch first."""
        shape, dtype, queues = (*batch, *network.shape), self.dtype, network.queues
        at_entry, no_queue = queues.at_entry, queues.size

        def read() -> Array:
            values: Array = np.empty(shape, dtype)
            # Each number of axes would be compiled anew, so a batch is passed as one tall matrix.
            matrix = values.reshape(-1, shape[-1]) if batch else values
            transpose_rows(rows, at_entry, no_queue, matrix)
            return values

        return read

    def checked(self, network: Network, given: Any, batch: int | None) -> Array:
        """Validate a user's values for this part of the observation, and return them batched.

        If `batch` is given, a single unbatched value is repeated for every env.
        """
        shape = self.shape(network)
        try:
            values = np.asarray(given)
        except ValueError:
            raise InputError(f"{self.name} must have shape {shape}; the rows are ragged.") from None
        if batch is not None and values.shape == shape:
            values = np.broadcast_to(values, (batch, *shape))
        if values.shape == shape:
            raise InputError("A policy takes a batch of observations, not one: add a first axis.")
        if values.shape[1:] != shape or batch not in (None, len(values)):
            kind = "matrices" if len(shape) == 2 else "vectors"
            raise InputError(f"{self.name} must be {kind} of shape {shape}, not {values.shape}.")
        self._require_possible(network, values)
        return values

    def _require_possible(self, network: Network, values: Array) -> None:
        raise NotImplementedError


class _Queues(Field):
    """The number of requests waiting in each queue (the paper's Q)."""

    name, attribute = "queues", "lengths"

    def highest(self, network: Network) -> Array:
        return network.queue_limits

    def in_flat(self, network: Network) -> Array:
        return network.queues.exists

    def _require_possible(self, network: Network, values: Array) -> None:
        if not whole_numbers(values) or ((values < 0) | (values > network.queue_limit)).any():
            raise InputError(f"queues must be whole numbers from 0 to {network.queue_limit}.")
        if values[:, ~network.queues.exists].any():
            raise InputError("queues must be 0 where a small cell does not cache the content.")
        if (too_long := values > network.queue_limits).any():
            _, station, column = np.argwhere(too_long)[0]
            raise InputError(
                f"queues: content {column + 1} at {station_label(station)} has a queue_limit of "
                f"{network.queue_limits[station, column]}, so it cannot hold {values[too_long][0]}."
            )


class _Cached(Field):
    """A 0/1 matrix of the contents that each station currently holds."""

    name, attribute, dtype = "cached", "held", np.int8

    def highest(self, network: Network) -> Array:
        return np.ones(network.shape)

    def in_flat(self, network: Network) -> Array:
        return np.indices(network.shape)[0] > 0  # The macro station always holds everything.

    def space(self, network: Network, station: int | slice = EVERY_STATION) -> spaces.Space[Any]:
        return spaces.MultiBinary(network.cached[station].shape)

    def _require_possible(self, network: Network, values: Array) -> None:
        if values.dtype.kind not in "biuf" or ((values != 0) & (values != 1)).any():
            raise InputError("cached must be 1 where a station holds a content, and 0 elsewhere.")
        if self.name not in network.observed and (values != network.cached).any():
            raise InputError("cached must match the scenario, since it has no fetch_cost.")
        if (values.sum(axis=-1) != network.cache_sizes).any():
            sizes = quoted(network.cache_sizes.tolist())
            raise InputError(f"The rows of cached must sum to {sizes}, because caches stay full.")


class _PowerFactor(Field):
    """The fading multiplier of each station's power in this slot.

    A `State` stores the number of each station's fading state instead of the multiplier.
    """

    name, attribute, restarts = "power_factor", "fading", False

    def shape(self, network: Network) -> tuple[int, ...]:
        return network.shape[:1]

    def highest(self, network: Network) -> Array:
        assert network.fading is not None
        return np.full(network.shape[0], max(network.fading.factors.max(), 1))

    def in_flat(self, network: Network) -> Array:
        return np.ones(network.shape[0], bool)

    def to_rows(self, network: Network, values: Array) -> Array:
        assert network.fading is not None
        return network.fading.nearest_states(values)

    def reader(self, network: Network, rows: Array, batch: tuple[int, ...]) -> Callable[[], Array]:
        assert network.fading is not None
        shape, factors = (*batch, -1), network.fading.factors.astype(np.float32)
        return lambda: _factors_of(rows, factors).reshape(shape)

    def _require_possible(self, network: Network, values: Array) -> None:
        if values.dtype.kind not in "iuf":
            raise InputError(f"power_factor must be numbers, not {quoted(values.tolist())}.")
        allowed = network.fading.factors if network.fading else np.ones((network.shape[0], 1))
        known = np.abs(values[..., np.newaxis] - allowed) <= _FACTOR_TOLERANCE * allowed + 1e-37
        if (unknown := ~known.any(axis=2)).any():
            station = np.argwhere(unknown)[0, 1]
            raise InputError(
                f"power_factor: {station_label(station)} has the factors "
                f"{np.unique(allowed[station]).tolist()}, not {values[unknown][0]:g}."
            )


@kernel()
def _factors_of(states: Array, factors: Array) -> Array:
    """Convert fading `states[N+1, env]` to power factors `[env, N+1]`."""
    shown = np.empty(states.shape[::-1], np.float32)
    for n in range(len(states)):
        for b in range(len(shown)):
            shown[b, n] = factors[n, np.uint64(states[n, b])]
    return shown


QUEUES, CACHED, POWER_FACTOR = _Queues(), _Cached(), _PowerFactor()
FIELDS = {field.name: field for field in (QUEUES, CACHED, POWER_FACTOR)}


def fields_of(network: Network) -> list[Field]:
    return [FIELDS[name] for name in network.observed]


def observation_space(network: Network, station: int | slice = EVERY_STATION) -> spaces.Space[Any]:
    """Return the space of a whole observation, or of the part that one station sees.

    It is a `Box` if only the queues are observed, and otherwise a `Dict`.
    """
    parts = {field.name: field.space(network, station) for field in fields_of(network)}
    return spaces.Dict(parts) if len(parts) > 1 else parts["queues"]


def station_label(station: int) -> str:
    return f"cell {station}" if station else "the macro station"


def whole_numbers(array: Array) -> bool:
    if array.dtype.kind == "f":
        return bool((np.abs(array) < 2**31).all() and (array == array.round()).all())
    return array.dtype.kind in "iu"
