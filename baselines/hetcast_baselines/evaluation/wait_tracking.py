"""Tracking each simulated request from arrival to service, to measure waiting times.

The requests that join one queue in one slot form a *batch*. Each queue of each run keeps its
batches in a linked list. All lists share one pool of records, so memory grows only with the number
of batches that are waiting.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.evaluation.tally import Watcher
from hetcast_baselines.evaluation.waits import Waits
from hetcast_gym.internal import Network, Slot, State, Traffic, serve
from hetcast_gym.support import Array, kernel

_BATCH = np.dtype([("slot", np.int64), ("requests", np.int64), ("next", np.int64)])
_END = -1  # The index that marks the end of a linked list.


class _Totals(NamedTuple):
    histogram: Array
    served: Array
    """`[queue]`: the number of requests that were served from each queue."""
    slots_waited: Array
    """`[queue]`: the total waiting time, in slots, of the requests served from each queue."""


class WaitWatcher(Watcher):
    """Observes a simulation, and records how long each served request waited."""

    def __init__(self, network: Network, slots: int) -> None:
        """Prepare to record waiting times in runs of at most `slots` slots.

        `slots` excludes the extra slots that empty the queues at the end of a replayed log.
        """
        self._network, self._served_by_cells, self._still_waiting = network, 0, dict[int, int]()
        histogram = np.zeros(slots + network.shape[1] + 1, np.int64)
        self._totals = _Totals(histogram, *np.zeros((2, network.queue_count), np.int64))

    def follow(self, runs: slice, state: State, traffic: Traffic) -> None:
        super().follow(runs, state, traffic)
        self._newest = np.full(self._lengths.shape, _END)
        self._pool, self._first_free, self._free = np.empty(0, _BATCH), _END, 0

    def before_slot(self, slot: int, schedules: Array) -> None:
        network, after = self._network, self._state.copy()
        serve(network, after, schedules)
        self._left = after.lengths[:-1, : after.envs]
        self._first_free, freed = _serve(
            self._pool, self._first_free, self._newest, self._left, slot, self._totals
        )
        self._free += freed
        if slot >= 0:
            sent_by_macro = schedules[:, : network.channels[0], np.newaxis] - 1
            by_macro = (sent_by_macro == network.queues.column).any(axis=1).T
            self._served_by_cells += int((self._lengths - self._left)[~by_macro].sum())

    def after_slot(self, slot: int, played: Slot) -> None:
        if self._free < self._newest.size:
            self._grow()
        admitted = self._lengths - self._left
        self._first_free = _admit(self._pool, self._first_free, self._newest, admitted, slot)
        self._free -= int(np.count_nonzero(admitted))
        self._still_waiting[self._runs.start] = int(self._lengths.sum())

    def _grow(self) -> None:
        size = len(self._pool)
        further = np.zeros(size + self._newest.size, _BATCH)
        further["next"] = np.append(size + np.arange(1, len(further)), self._first_free)
        self._pool, self._first_free = np.concatenate([self._pool, further]), size
        self._free += len(further)

    def waits(self) -> Waits:
        matrices = np.zeros((2, *self._network.shape), np.int64)
        matrices[:, self._network.queues.exists] = self._totals[1:]
        histogram = np.trim_zeros(self._totals.histogram, "b").tolist()
        served, slots_waited = matrices.tolist()
        still_waiting = sum(self._still_waiting.values())
        return Waits(histogram, served, slots_waited, self._served_by_cells, still_waiting)


@kernel()
def _serve(
    pool: Array, first_free: int, newest: Array, left: Array, slot: int, totals: _Totals
) -> tuple[int, int]:
    """Record the waits in each queue just emptied, and free its records, one per arrival slot.

    Return the index of the first free record in `pool`, and the number of records freed.
    """
    freed = 0
    for queue, run in np.ndindex(newest.shape):
        while left[queue, run] == 0 and newest[queue, run] != _END:
            number = int(newest[queue, run])
            batch = pool[number]
            if slot >= 0:
                totals.histogram[slot - batch.slot] += batch.requests
                totals.served[queue] += batch.requests
                totals.slots_waited[queue] += batch.requests * (slot - batch.slot)
            newest[queue, run], batch.next = batch.next, first_free
            first_free, freed = number, freed + 1
    return first_free, freed


@kernel()
def _admit(pool: Array, first_free: int, newest: Array, admitted: Array, slot: int) -> int:
    """Link a record of its new requests to each queue. Return the first free index in `pool`."""
    for queue, run in np.ndindex(newest.shape):
        if admitted[queue, run]:
            number, batch = first_free, pool[first_free]
            first_free = batch.next
            batch.slot, batch.requests, batch.next = slot, admitted[queue, run], newest[queue, run]
            newest[queue, run] = number
    return first_free
