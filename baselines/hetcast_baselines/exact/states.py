"""Conversions between observations and the flat indices, or *numbers*, of a network's states.

An array over states has an axis for each queue. If the observation includes more than the queues, a
*leading* axis comes first. It indexes either the contents of the caches or the joint state of the
fading channels.
"""

import numpy as np

from hetcast_baselines.exact.placements import placement_of, placements
from hetcast_gym.internal import Network, Observation, State, fading_in, held_in, queue_lengths
from hetcast_gym.support import Array


def state_shape(network: Network) -> tuple[int, ...]:
    queues = tuple((network.queues.limit + 1).tolist())
    if network.fading:
        return int(network.fading.sizes.prod()), *queues
    return (network.placement_count, *queues) if "cached" in network.observed else queues


def leading_axis(network: Network, state: State) -> Array:
    """Return the index of each env's fading state or cache contents, or 0 if neither varies."""
    if network.fading:
        return network.fading.joint_states(state.fading, network.fading.stations)
    if "cached" in network.observed:
        return placement_of(network, state.held[:-1, : state.envs].T.reshape(-1, *network.shape))
    return np.zeros(state.envs, np.int64)


def numbers_of(network: Network, state: State) -> Array:
    """Return the flat index of each env's current state."""
    numbers = leading_axis(network, state)
    for lengths, limit in zip(state.lengths[:-1, : state.envs], network.queues.limit, strict=True):
        numbers = numbers * (limit + 1) + lengths
    return numbers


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
