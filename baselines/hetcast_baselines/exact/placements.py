"""The numbering of *placements*. A placement says which contents each station's cache holds."""

import math
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from hetcast_gym.internal import Network
from hetcast_gym.support import Array


@lru_cache(maxsize=4)
def placements(network: Network) -> Array:
    """Return every way to fill the caches, as 0/1 flags `[placement, station, content]`.

    The last cell's choice changes fastest. Each cell's choices are in colexicographic order:
    {1, 2}, {1, 3}, {2, 3}, {1, 4} and so on.
    """
    contents = range(network.shape[1])
    by_station = [
        [np.isin(contents, held) for held in sorted(combinations(contents, size), key=_reversed)]
        for size in network.cache_sizes
    ]
    return np.array(list(product(*by_station)), np.int8)


def _reversed(held: tuple[int, ...]) -> tuple[int, ...]:
    return held[::-1]


def placement_of(network: Network, cached: Array) -> Array:
    """Return the index in `placements` of each set of caches in `cached[batch, station, content]`.

    The index is computed directly, by the combinatorial number system.
    """
    contents, numbers = network.shape[1], np.zeros(len(cached), np.int64)
    for cell in np.flatnonzero(network.can_swap):
        held, size = cached[:, cell], network.cache_sizes[cell]
        ways = np.array([[math.comb(m, k) for k in range(size + 1)] for m in range(contents)])
        ranks = (ways[np.arange(contents), held.cumsum(axis=1)] * held).sum(axis=1)
        numbers = numbers * math.comb(contents, size) + ranks
    return numbers
