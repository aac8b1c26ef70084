"""Many envs' queues, laid out for speed. The dynamics are those of `dynamics`."""

import numpy as np

from hetcast_gym import _batch_kernels
from hetcast_gym.dynamics import Outcome
from hetcast_gym.network import Network
from hetcast_gym.support import Array
from hetcast_gym.traffic.paced import Paced

_PADDING = 16  # envs; rows that lie a power of two apart would evict each other from the cache


class QueueBatch:
    """Only the real queues are kept, as `[queue, env]`. A spare last row stays empty."""

    def __init__(self, network: Network, size: int) -> None:
        self._network, self._size = network, size
        width = size + _PADDING if size > _PADDING else size
        self._lengths = np.zeros((network.queue_count + 1, width), np.int32)
        # Copies, because numba takes read-only arrays more slowly.
        self._station_of, self._power = network.station_of.copy(), network.power.copy()
        self._queue_of = network.queue_of.copy()
        self._row_starts = (network.queue_of * width).astype(np.uint64)
        self._entry_of = np.flatnonzero(network.cached).astype(np.uint64)
        self._column_of = np.flatnonzero(network.cached) % network.shape[1]
        own = np.where(network.cached, network.queue_of, network.queue_count)
        self._cleared_by = np.pad(own, ((0, 0), (1, 0)), constant_values=network.queue_count)
        self._cleared_by = self._cleared_by.astype(np.uint64)

    def empty(self, chosen: Array) -> None:
        self._lengths[:, : self._size] *= ~chosen

    def fill(self, chosen: Array, matrices: Array) -> None:
        """Set the `chosen` envs' queues from `matrices[env, N+1, M]`."""
        self._lengths[:-1, np.flatnonzero(chosen)] = matrices[:, self._network.cached][chosen].T

    def advance(self, schedules: Array, traffic: Paced, resting: Array | None) -> Array:
        """Play a slot, and return the outcome. Envs that are `resting` take no arrivals."""
        lengths, weight, limit = self._lengths, self._network.weight, self._network.queue_limit
        outcome = np.empty((5, self._size))
        _batch_kernels.serve(
            lengths, schedules, self._station_of, self._cleared_by, self._power, weight, outcome
        )
        dropped = outcome[Outcome.DROPPED]
        if resting is None and traffic.add_to(lengths.reshape(-1), self._row_starts):
            _batch_kernels.cut(lengths, limit, dropped)
        else:
            _batch_kernels.admit(lengths, traffic.draw(resting), self._queue_of, limit, dropped)
        return outcome

    def matrices(self) -> Array:
        """float32 `[env, N+1, M]`, as new memory."""
        flat = np.empty((self._size, self._queue_of.size), np.float32)
        _batch_kernels.observe(self._lengths, self._entry_of, flat)
        return flat.reshape(self._size, *self._queue_of.shape)

    def masks(self, needs: Array) -> Array:
        """int8 `[env, entry]`, for an encoding's `needs`."""
        allowed = np.empty((self._size, len(needs)), np.int8)
        _batch_kernels.masks(self._lengths, self._column_of, needs, allowed)
        return allowed
