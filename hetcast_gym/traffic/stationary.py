"""Traffic whose every slot has the same law."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hetcast_gym.support import Array
from hetcast_gym.support.splitmix import STEP
from hetcast_gym.traffic import _traffic_kernels

_MOST_SLOTS_AHEAD = 64
_MOST_ENTRIES_AHEAD = 2**16


@dataclass(frozen=True, eq=False)
class Demand:
    distribution: str
    """`multinomial`, `binomial`, `poisson` or `pmf`."""
    users: Array
    """`[N+1]`, by area."""
    popularity: Array
    """`[M]`."""
    rates: Array
    """`[N+1, M]`: mean requests a slot."""
    pmf: Array | None = None
    """`[N+1, M, k]`: the probability of k requests in a slot, if the law is `pmf`."""


class Stationary:
    """Each stream's only state is one 64-bit counter, its entry in `states`."""

    def __init__(self, demand: Demand) -> None:
        self._distribution, self._shape = demand.distribution, demand.rates.shape
        self._users, self._popularity = demand.users, demand.popularity
        if self._distribution == "multinomial":
            cuts, picks = _traffic_kernels.alias_table(self._popularity)
            self._tables = cuts, picks, _traffic_kernels.guide_table(cuts, picks)
            self._in_matrix = np.arange(demand.rates.size).reshape(self._shape)
        elif self._distribution == "poisson":
            self._pieces = _traffic_kernels.poisson_pieces(demand.rates)
        elif demand.pmf is not None:
            # Dividing by the total makes the last entry exactly 1, which ends every search.
            at_most = demand.pmf.cumsum(axis=2)
            self._at_most = at_most / at_most[..., -1:]

    def start(self, rngs: Sequence[Generator]) -> None:
        self.states = np.array([rng.integers(2**64, dtype=np.uint64) for rng in rngs])

    def branched(self, rngs: Sequence[Generator]) -> "Stationary":
        branch = copy.copy(self)
        branch.start(rngs)
        return branch

    def draw(self) -> Array:
        states = self.states
        arrivals = np.zeros((len(states), *self._shape), np.int32)
        if self._distribution == "multinomial":
            self.count(arrivals.reshape(-1), self._in_matrix, stride=arrivals[0].size)
        elif self._distribution == "binomial":
            _traffic_kernels.binomial(states, self._users, self._popularity, arrivals)
        elif self._distribution == "poisson":
            _traffic_kernels.poisson(states, self._pieces, arrivals)
        else:
            _traffic_kernels.tabulated(states, self._at_most, arrivals)
        return arrivals

    def count(self, counts: Array, places: Array, stride: int) -> None:
        """Add a slot of multinomial requests to flat `counts`, with streams `stride` apart.

        `places[N+1, M]` has the place of stream 0's count for each area and content.
        """
        _traffic_kernels.multinomial(
            self.states, self._users, *self._tables, places, stride, counts
        )


class Multinomial:
    """The very arrivals of multinomial `Stationary` traffic, drawn faster.

    Many streams can be counted straight into their queues. For a lone stream, calling a kernel
    costs more than drawing one slot. But a slot takes one random number for each
    user, and each number adds `STEP` to the counter, so every later slot's counter is known now.
    With 4 users and the counter at s, the slots start at s, s + 4 STEP, s + 8 STEP and so on.
    We draw from those counters side by side, as if they were streams, and hand them out in turn.
    """

    def __init__(self, demand: Demand) -> None:
        self._sampler, self._load = Stationary(demand), int(demand.users.sum())
        slots = np.clip(_MOST_ENTRIES_AHEAD // demand.rates.size, 1, _MOST_SLOTS_AHEAD)
        numbers_before = np.arange(slots, dtype=np.uint64) * np.uint64(self._load)
        self._slot_offsets = numbers_before * STEP

    def start(self, rngs: Sequence[Generator]) -> None:
        self._sampler.start(rngs)
        self._alone = len(rngs) == 1
        self._coming: list[Array] = []  # the next slot is last

    def branched(self, rngs: Sequence[Generator]) -> "Multinomial":
        branch = copy.copy(self)
        branch._sampler = copy.copy(self._sampler)
        branch.start(rngs)
        return branch

    def draw(self) -> Array:
        if not self._alone:
            return self._sampler.draw()
        if not self._coming:
            self._coming = self._draw_ahead()[::-1]
        return self._coming.pop()

    def can_add_to(self, counts: Array) -> bool:
        return not self._alone and self._load < 2 ** (8 * counts.itemsize - 2)

    def add_to(self, counts: Array, places: Array) -> None:
        """As `Paced.add_to`."""
        self._sampler.count(counts, places, stride=1)

    def _draw_ahead(self) -> list[Array]:
        # The last counter is where the slots drawn so far end.
        self._sampler.states = self._sampler.states[-1] + self._slot_offsets
        return list(self._sampler.draw()[:, np.newaxis])
