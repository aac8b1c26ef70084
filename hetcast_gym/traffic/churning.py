"""Poisson arrivals under *churn*, in which each content switches on and off at random.

Requests are drawn as if every content were on, and those for contents that are off are discarded
(thinning). So a slot's work is proportional to its number of requests, not to the size of the queue
matrix.
"""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from hetcast_gym.scenario.definition import Churn
from hetcast_gym.support import Array
from hetcast_gym.traffic import _traffic_kernels

# The distribution of a slot's total requests is tabulated to this many standard deviations from its
# mean, plus a fixed number of further counts for the long upper tail of a small Poisson mean.
_TAIL_DEVIATIONS, _EXTRA_TAIL_COUNTS = 10, 25


class Churning:
    def __init__(self, rates: Array, churn: Churn) -> None:
        from scipy.special import pdtr

        self._shape, self._churn = rates.shape, churn
        load = rates.sum() / churn.share_on
        self._fewest = max(int(load - _TAIL_DEVIATIONS * load**0.5), 0)
        counts = np.arange(self._fewest, load + _TAIL_DEVIATIONS * load**0.5 + _EXTRA_TAIL_COUNTS)
        self._most, self._at_most = counts[-1], pdtr(counts[:-1], load)
        shares = rates.ravel() / rates.sum() if load else np.full(rates.size, 1 / rates.size)
        self._cuts, picks = _traffic_kernels.alias_table(shares)
        self._entries, self._columns = (
            picks.ravel(),
            (picks.ravel() % rates.shape[1]).astype(np.uint32),
        )
        # `conditions` weights each content by the square root of its share of requests, and by the
        # share itself. A content's cost grows roughly as the former if it is scheduled well, and as
        # the latter if it is sent no more often than other contents.
        self._importance = shares.reshape(rates.shape).sum(axis=0)[:, np.newaxis] ** [0.5, 1]

    def start(self, rngs: Sequence[Generator]) -> None:
        self._seed(rngs)
        self._on = np.array([rng.random(self._shape[1]) < self._churn.share_on for rng in rngs])

    def branched(self, rngs: Sequence[Generator]) -> "Churning":
        branch = copy.copy(self)
        branch._on = self._on.copy()
        branch._seed(rngs)
        return branch

    def _seed(self, rngs: Sequence[Generator]) -> None:
        self._states = np.array([rng.integers(2**64, dtype=np.uint64) for rng in rngs])

    @property
    def on(self) -> Array:
        """Booleans `[stream, M]` that mark the contents that can be requested in the next slot."""
        return self._on

    def conditions(self) -> Array:
        """Return two control variates per stream, for reducing the variance of a simulated cost.

        Each is a weighted count of the contents that are on, minus its long-run mean. The weights
        are the square roots of the contents' shares of requests, and the shares themselves.
        """
        return (self._on - self._churn.share_on) @ self._importance

    def draw(self) -> Array:
        arrivals = np.zeros((len(self._states), *self._shape), np.int32)
        self._count(arrivals.reshape(-1), self._entries, stride=arrivals[0].size)
        return arrivals

    def can_add_to(self, counts: Array) -> bool:
        return bool(self._most < 2 ** (8 * counts.itemsize - 2))

    def add_to(self, counts: Array, places: Array) -> None:
        """Draw a slot's requests, adding them to `counts[places[area, content] + stream]`."""
        self._count(counts, places.ravel()[self._entries].astype(np.uint64), stride=1)

    def _count(self, counts: Array, targets: Array, stride: int) -> None:
        distribution = self._fewest, self._at_most, self._cuts, self._columns
        _traffic_kernels.thinned_poisson(
            self._states, self._on, *distribution, targets, stride, counts
        )
        _traffic_kernels.churn(self._states, self._on, *(1 / mean for mean in self._churn))
