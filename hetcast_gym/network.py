"""A network without its traffic: all that an agent may know before it interacts.

Notation, as in the paper: N small cells and the macro station 0; M contents, numbered from 1.
A queue matrix Q is `[N+1, M]`, with content m in column m-1. A schedule u is `[N+1]`: the content
that each station sends, or 0 for idle.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hetcast_gym.support import Array, ReadOnlyArrays, read_only

Policy = Callable[[Array], Array]
"""Queue matrices `[batch, N+1, M]` to schedules `[batch, N+1]`."""


@dataclass(frozen=True, eq=False)
class Network(ReadOnlyArrays):
    cached: Array
    """`[N+1, M]`, true where a station holds a content, and so where a queue exists."""
    power: Array
    """p(n, m) as `[N+1, M+1]`; column 0 is idle, and free."""
    weight: float
    """w, the price of power in units of delay."""
    queue_limit: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.cached.shape[0], self.cached.shape[1]

    @cached_property
    def queue_count(self) -> int:
        return int(self.cached.sum())

    @cached_property
    def state_count(self) -> Any:
        """A whole number; infinite past 10,000 digits, which would take long to work out."""
        if self.queue_count * math.log10(self.queue_limit + 1) > 10_000:
            return math.inf
        return (self.queue_limit + 1) ** self.queue_count

    @cached_property
    def action_count(self) -> int:
        """|U|: a macro content, or any combination of the cells' choices, all idle included."""
        return self.shape[1] + math.prod((self.cached[1:].sum(axis=1) + 1).tolist())

    @cached_property
    def exclusive_sets(self) -> Array:
        """`[set, N+1]`: at most one station of each set is on air in a slot."""
        cells = max(self.shape[0] - 1, 1)
        sets = np.eye(cells, self.shape[0], 1, dtype=bool)
        sets[:, 0] = True
        return read_only(sets)

    def by_queue(self, by_area: Array) -> Array:
        """Route per-area amounts `[..., N+1, M]`: what a cell does not cache goes to the macro."""
        routed = by_area * self.cached
        routed[..., 0, :] += (by_area * ~self.cached).sum(axis=-2, dtype=routed.dtype)
        return routed
