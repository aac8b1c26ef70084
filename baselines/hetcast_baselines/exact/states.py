"""Conversions between observations and the flat indices, or *numbers*, of a network's states.

An array over states has an axis for each queue. If the observation includes more than the queues, a
*leading* axis comes first. It indexes either the joint state of the fading channels or the
*placement*, which says what each station's cache holds.
"""

import math
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from hetcast_gym.internal import Network, Observation, State, fading_in, held_in, queue_lengths
from hetcast_gym.support import Array


def state_shape(network: Network) -> tuple[int, ...]:
    queues = tuple((network.queues.limit + 1).tolist())
    if network.fading:
        return int(network.fading.sizes.prod()), *queues
    return (network.placement_count, *queues) if "cached" in network.observed else queues


def numbers_of(network: Network, state: State) -> Array:
    """Return the flat index of each env's current state."""
    strides = _strides(network)
    numbers = strides[1:] @ state.lengths[:-1, : state.envs]
    if network.fading:
        numbers += strides[0] * network.fading.joint_states(state.fading, network.fading.stations)
    elif "cached" in network.observed:
        cached = state.held[:-1, : state.envs].T.reshape(-1, *network.shape)
        numbers += strides[0] * placement_of(network, cached)
    return numbers


@lru_cache(maxsize=4)
def _strides(network: Network) -> Array:
    """Return a state index's stride for the fading or cache state, and then for each queue."""
    return np.cumprod([1, *(network.queues.limit[::-1] + 1)], dtype=np.int64)[::-1]


def coordinates_of(network: Network, observations: Observation) -> tuple[Array, ...]:
    """Return the indices of a batch of observations in an array over states, one array per axis."""
    lengths = tuple(queue_lengths(network, observations).T)
    if fading := network.fading:
        return fading.joint_states(fading_in(network, observations), fading.stations), *lengths
    if "cached" in network.observed:
        cached = held_in(network, observations).reshape(-1, *network.shape)
        return placement_of(network, cached), *lengths
    return lengths


def state_numbers(network: Network, observations: Observation) -> Array:
    """Return the flat state index of each observation. This is the inverse of `observations_of`."""
    return np.ravel_multi_index(coordinates_of(network, observations), state_shape(network))


def observations_of(network: Network, states: Array) -> Observation:
    """Return the batch of observations for the states with these flat indices."""
    coordinates = np.unravel_index(states, state_shape(network))
    queues = np.zeros((len(states), *network.shape), dtype=np.float32)
    queues[:, network.queues.exists] = np.transpose(coordinates[-network.queue_count :])
    if fading := network.fading:
        factors = np.tile(fading.factors[:, 0].astype(np.float32), (len(states), 1))
        if fading.stations:
            by_station = np.unravel_index(coordinates[0], fading.sizes[list(fading.stations)])
            for station, own in zip(fading.stations, by_station, strict=True):
                factors[:, station] = fading.factors[station, own]
        return {"queues": queues, "power_factor": factors}
    if "cached" in network.observed:
        return {"queues": queues, "cached": placements(network)[coordinates[0]]}
    return queues


@lru_cache(maxsize=4)
def placements(network: Network) -> Array:
    """Return every way to fill the caches, as 0/1 flags `[placement, station, content]`.

    The last cell's choice changes fastest. Each cell's choices are in colexicographic order:
    {1, 2}, {1, 3}, {2, 3}, {1, 4} and so on.
    """
    contents = range(network.shape[1])
    # Sorting choices that list their highest content first gives that order.
    by_station = [
        [np.isin(contents, held) for held in sorted(combinations(contents[::-1], size))]
        for size in network.cache_sizes
    ]
    return np.array(list(product(*by_station)), np.int8)


def placement_of(network: Network, cached: Array) -> Array:
    """Return the index of each `cached[batch, station, content]` among the ways to fill caches.

    The index is computed directly, by the combinatorial number system.
    """
    contents, numbers = network.shape[1], np.zeros(len(cached), np.int64)
    for cell in np.flatnonzero(network.can_swap):
        held, size = cached[:, cell], network.cache_sizes[cell]
        ways = np.array([[math.comb(m, k) for k in range(size + 1)] for m in range(contents)])
        ranks = (ways[np.arange(contents), held.cumsum(axis=1)] * held).sum(axis=1)
        numbers = numbers * math.comb(contents, size) + ranks
    return numbers
