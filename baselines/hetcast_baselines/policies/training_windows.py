"""The windows of a request log's training part on which rules are tuned."""

from collections.abc import Iterator

import numpy as np

from hetcast_gym import Scenario
from hetcast_gym.support import Array


class TrainingWindows:
    """Evenly spaced, equal stretches of a log's training part. The last one ends with that part."""

    def __init__(self, scenario: Scenario, count: int, slots: int) -> None:
        assert scenario.replay is not None
        self._network, self._log = scenario.network, scenario.replay.requests
        self._slots, self._train_slots = slots, scenario.replay.train_slots
        spacing = self._train_slots // count
        self._firsts = [self._train_slots - slots - spacing * window for window in range(count)]

    def arrivals(self) -> Iterator[Array]:
        """Yield each slot's requests, `[window, N+1, M]`."""
        for slot in range(self._slots):
            now = (first + slot for first in self._firsts)
            yield np.array([self._requests(t, t + 1) for t in now], np.int32)

    def first_caches(self) -> Array:
        """Return caches `[N+1, M]` of the contents most requested in training slots not tuned on.

        The scenario's own caches were chosen from data that includes the slots played in tuning.
        They would do better there than on the scored part, and so understate the use of swaps.
        """
        inside = [self._requests(first, first + self._slots) for first in self._firsts]
        outside = self._requests(0, self._train_slots) - np.sum(inside, axis=0)
        ranks = np.argsort(np.argsort(-outside, kind="stable"))
        return ranks < self._network.cache_sizes[:, np.newaxis]

    def _requests(self, first: int, end: int) -> Array:
        """Return the log's requests `[N+1, M]`, summed over the slots in `range(first, end)`."""
        log = self._log
        span = slice(log.starts[first], log.starts[end])
        totals = np.bincount(log.entries[span], log.counts[span], log.shape[0] * log.shape[1])
        return totals.reshape(log.shape)
