"""A network without its traffic: all that an agent may know before it interacts.

Notation, as in the paper: N small cells and the macro station 0; M contents, numbered from 1.
A queue matrix Q is `[N+1, M]`, with content m in column m-1. A schedule u has an entry for each
channel, station by station: the content that it sends, or 0 for idle. With one channel each, as in
the paper, it is `[N+1]`.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hetcast_gym.support import Array, ReadOnlyArrays, read_only

Policy = Callable[[Array], Array]
"""Queue matrices `[batch, N+1, M]` to schedules `[batch, channel]`."""


@dataclass(frozen=True, eq=False)
class Network(ReadOnlyArrays):
    cached: Array
    """`[N+1, M]`, true where a station holds a content, and so where a queue exists."""
    power: Array
    """p(n, m) as `[N+1, M+1]`; column 0 is idle, and free."""
    weight: float
    """w, the price of power in units of delay."""
    queue_limit: int
    channels: Array
    """`[N+1]`: how many different contents each station may send in a slot."""
    shared_band: bool
    """Whether the small cells are silent while the macro station sends."""
    interference: tuple[tuple[int, ...], ...]
    """The largest sets of two or more cells of which at most one is on air."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.cached.shape[0], self.cached.shape[1]

    @cached_property
    def queue_count(self) -> int:
        return int(self.cached.sum())

    @cached_property
    def queue_of(self) -> Array:
        """`[N+1, M]`: the queue in which an area's requests for a content wait.

        Queues are numbered station by station, so the macro station's are 0 to M-1.
        """
        own = self.cached.cumsum().reshape(self.shape) - 1
        return read_only(np.where(self.cached, own, own[0]))

    @cached_property
    def state_count(self) -> Any:
        """A whole number; infinite past 10,000 digits, which would take long to work out."""
        if self.queue_count * math.log10(self.queue_limit + 1) > 10_000:
            return math.inf
        return (self.queue_limit + 1) ** self.queue_count

    @cached_property
    def station_of(self) -> Array:
        """`[channel]`: whose it is."""
        return read_only(np.repeat(np.arange(self.shape[0]), self.channels))

    @cached_property
    def first_channel(self) -> Array:
        """`[N+2]`: where each station's entries begin in a schedule, and last its length."""
        return read_only(np.append(0, self.channels.cumsum()))

    @cached_property
    def exclusive_sets(self) -> tuple[tuple[int, ...], ...]:
        """The largest sets of stations of which at most one is on air. Each station is in some."""
        contested = set(itertools.chain(*self.interference))
        alone = [(cell,) for cell in range(1, self.shape[0]) if cell not in contested]
        cells = sorted([*self.interference, *alone])
        if self.shared_band and cells:
            return tuple((0, *each) for each in cells)
        return ((0,), *cells)

    @cached_property
    def rivals(self) -> tuple[tuple[int, ...], ...]:
        """For each station, those that cannot be on air with it."""
        found: list[set[int]] = [set() for _ in range(self.shape[0])]
        for stations in self.exclusive_sets:
            for station in stations:
                found[station].update(stations)
        return tuple(tuple(sorted(others - {own})) for own, others in enumerate(found))

    @cached_property
    def rivals_end_to_end(self) -> tuple[Array, Array]:
        """For kernels: where each station's rivals begin, `[N+2]`, and the rivals."""
        first = np.cumsum([0, *map(len, self.rivals)])
        return read_only(first), read_only(np.fromiter(itertools.chain(*self.rivals), np.int64))

    @cached_property
    def is_the_papers(self) -> bool:
        """Whether it has one channel a station, one band and no interference."""
        one_band = self.shared_band or self.shape[0] == 1
        return bool((self.channels == 1).all() and one_band and not self.interference)

    @cached_property
    def action_count(self) -> Any:
        """|U|, the feasible schedules. With interference, infinite past a million."""
        sends = [
            sum(math.comb(size, count) for count in range(1, channels + 1))
            for size, channels in zip(
                self.cached.sum(axis=1).tolist(), self.channels.tolist(), strict=True
            )
        ]
        by_cells = self._cells_choices(sends)
        if by_cells == math.inf:
            return math.inf
        return sends[0] + by_cells if self.shared_band else (sends[0] + 1) * by_cells

    def _cells_choices(self, sends: list[int]) -> Any:
        """Count them cell by cell, apart for each set of later cells that they silence."""
        if not self.interference:
            return math.prod(count + 1 for count in sends[1:])
        ways = Counter({frozenset[int](): 1})
        for cell in range(1, self.shape[0]):
            before, ways = ways, Counter()
            later = {rival for rival in self.rivals[cell] if rival > cell}
            for silenced, count in before.items():
                ways[silenced - {cell}] += count
                if sends[cell] and cell not in silenced:
                    ways[silenced | later] += count * sends[cell]
            if ways.total() > 10**6:
                return math.inf
        return ways.total()

    def acts_like(self, other: "Network") -> bool:
        """Whether it has the same queues and the same actions."""
        return (
            np.array_equal(self.cached, other.cached)
            and np.array_equal(self.channels, other.channels)
            and self.exclusive_sets == other.exclusive_sets
        )

    def by_queue(self, by_area: Array) -> Array:
        """Route per-area amounts `[..., N+1, M]`: what a cell does not cache goes to the macro."""
        routed = by_area * self.cached
        routed[..., 0, :] += (by_area * ~self.cached).sum(axis=-2, dtype=routed.dtype)
        return routed
