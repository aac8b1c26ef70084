"""A buffer that lets some envs of a vector env skip a draw of arrivals without losing it."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from hetcast_gym.support import Array
from hetcast_gym.traffic.churning import Churning
from hetcast_gym.traffic.process import Traffic
from hetcast_gym.traffic.stationary import Multinomial

_Direct = Multinomial | Churning


class Paced:
    """Wraps an arrival process so that a stream (one env's arrivals) can pause for a step.

    An env pauses while it spends a step on an autoreset. It then gets the arrivals that it skipped,
    so it sees the same sequence as a single env with its seed.
    """

    def __init__(self, process: Traffic) -> None:
        self._process = process

    def start(self, rngs: Sequence[Generator]) -> None:
        self._process.start(rngs)
        # The arrivals of slots that are drawn, but that some stream has not used yet.
        self._kept: list[Array] = []
        # The index in `_kept` of each stream's next arrivals.
        self._next = np.zeros(len(rngs), dtype=np.int64)

    def branched(self, rngs: Sequence[Generator]) -> "Paced":
        branch = Paced(self._process.branched(rngs))
        branch._kept, branch._next = [], np.zeros(len(rngs), dtype=np.int64)
        return branch

    def can_add_to(self, counts: Array) -> bool:
        """Return whether the faster `add_to` can be used instead of `draw` for the next slot.

        To rule out overflow, the values in `counts` must be under half of their dtype's maximum.
        """
        process = self._process
        return isinstance(process, _Direct) and not self._kept and process.can_add_to(counts)

    def add_to(self, counts: Array, places: Array) -> None:
        """Draw a slot's requests, adding them to `counts[places[area, content] + stream]`.

        This avoids building the arrival matrices that `draw` returns.
        """
        assert isinstance(self._process, _Direct)
        self._process.add_to(counts, places)

    def draw(self, resting: Array | None = None) -> Array:
        """Return each stream's next arrivals, with zeros for the streams that `resting` pauses.

        At least one stream must not be paused.
        """
        if resting is None and not self._kept:
            return self._process.draw()
        taking = np.ones(len(self._next), dtype=bool) if resting is None else ~resting
        if self._next[taking].max() == len(self._kept):
            self._kept.append(self._process.draw())
        arrivals = np.zeros_like(self._kept[0])
        for place in np.unique(self._next[taking]):
            streams = taking & (self._next == place)
            arrivals[streams] = self._kept[place][streams]
        self._next += taking
        done = self._next.min()
        self._kept, self._next = self._kept[done:], self._next - done
        return arrivals
