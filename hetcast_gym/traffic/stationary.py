"""Arrival processes whose distribution is the same in every slot.

A *stream* is the arrivals of one env. Area n is cell n's users, and area 0 is all other users.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hetcast_gym.support import Array
from hetcast_gym.support.splitmix import STEP
from hetcast_gym.traffic import _traffic_kernels

# For a single stream, `Multinomial` draws arrivals in advance, up to this many slots and this many
# array entries. Both limits are heuristic.
_MOST_SLOTS_AHEAD = 64
_MOST_ENTRIES_AHEAD = 2**16


@dataclass(frozen=True, eq=False)
class Demand:
    """The parameters of the arrival distribution."""

    distribution: str
    """The distribution's name, which is "multinomial", "binomial", "poisson" or "pmf"."""
    users: Array
    """The number of users in each area, with shape `[N+1]`."""
    popularity: Array
    """Each content's share of the requests, with shape `[M]`."""
    rates: Array
    """The mean requests per slot from each area for each content, with shape `[N+1, M]`."""
    pmf: Array | None = None
    """For the "pmf" distribution, the probability of k requests in a slot, as `[N+1, M, k]`."""


class Stationary:
    """Draws independent, identically distributed arrivals in every slot.

    `states` holds each stream's random generator state, which is one SplitMix64 counter.
    """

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
            # Dividing by the total makes the last cumulative probability exactly 1, so the
            # sampler's search cannot run past the end.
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
        """Draw one slot of multinomial requests, and add them to the flat array `counts`.

        Stream b's requests from area n for column m go to `counts[places[n, m] + b * stride]`.
        """
        _traffic_kernels.multinomial(
            self.states, self._users, *self._tables, places, stride, counts
        )


class Multinomial:
    """A faster sampler that gives exactly the same multinomial arrivals as `Stationary`.

    With many streams, it can add the requests directly to the queues. With a single stream, calling
    a kernel takes longer than drawing one slot, so it draws many slots in advance. That is possible
    because a slot uses one random number per user, and each number adds `STEP` to the generator's
    counter. With 4 users and the counter at s, the slots start at s, s + 4 STEP, s + 8 STEP and so
    on. We draw from those counters in one call, as if they were streams, and return the slots one
    at a time.
    """

    def __init__(self, demand: Demand) -> None:
        self._sampler, self._load = Stationary(demand), int(demand.users.sum())
        slots = np.clip(_MOST_ENTRIES_AHEAD // demand.rates.size, 1, _MOST_SLOTS_AHEAD)
        numbers_before = np.arange(slots, dtype=np.uint64) * np.uint64(self._load)
        self._slot_offsets = numbers_before * STEP

    def start(self, rngs: Sequence[Generator]) -> None:
        self._sampler.start(rngs)
        self._alone = len(rngs) == 1
        self._coming: list[Array] = []  # The arrivals drawn in advance, with the next slot's last.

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
        """Draw a slot's requests, adding them to `counts[places[area, content] + stream]`."""
        self._sampler.count(counts, places, stride=1)

    def _draw_ahead(self) -> list[Array]:
        # There is one SplitMix64 counter per slot drawn in advance. Continue from the last slot's.
        self._sampler.states = self._sampler.states[-1] + self._slot_offsets
        return list(self._sampler.draw()[:, np.newaxis])
