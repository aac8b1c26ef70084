"""Converting a network and its observations to the arrays from which kernels choose sends."""

import numpy as np

from hetcast_baselines.policies._send_kernels import Choice, Seen, Stations, clear_served
from hetcast_baselines.policies.independent_sets import conflicts_of
from hetcast_gym.internal import Network, Observation, QueueTable, fading_in, held_in, queue_lengths
from hetcast_gym.support import Array, kernel


def stations_of(network: Network) -> Stations:
    queues, conflicts = network.queues, conflicts_of(network)
    costs = network.send_costs[queues.exists]
    return Stations(queues, network.first_channel, costs, network.shared_band, conflicts)


def blank_choice(stations: Stations) -> Choice:
    count = len(stations.first_channel) - 1
    return Choice(
        gains=np.zeros(stations.queues.size),
        picks=np.full(stations.first_channel[-1], -1),
        weights=np.zeros(count),
        on_air=np.ones(count, dtype=bool),
        best_from=np.empty(stations.conflicts.first_node[-1] + 1),
    )


def read(network: Network, observations: Observation) -> Seen:
    lengths = queue_lengths(network, observations)
    runs, queues = len(lengths), network.queues
    held = held_in(network, observations) if network.caches_change else np.empty((runs, 0), np.int8)
    if network.fading is None:
        return Seen(lengths, held, np.empty((0, runs), np.int8), np.empty((runs, 0)))
    fading = np.ascontiguousarray(fading_in(network, observations), np.int8)
    factors = np.take_along_axis(network.fading.factors, fading, axis=1).T
    unfaded = network.weight * network.power[:, 1:][queues.exists]
    return Seen(lengths, held, fading, np.multiply(factors[:, queues.station], unfaded, order="C"))


def lengths_after(network: Network, lengths: Array, schedules: Array) -> Array:
    """Return the `lengths[run, queue]` that feasible schedules leave.

    Whatever the next slot's queues hold beyond these has arrived in between. The simulator's
    `look_ahead` gives the same lengths, but it needs a whole `State`, which is slow to build.
    """
    return _served(network.queues, network.first_channel, schedules, lengths.copy())


@kernel()
def _served(queues: QueueTable, first_channel: Array, schedules: Array, lengths: Array) -> Array:
    for b in range(len(lengths)):
        clear_served(queues, first_channel, schedules[b], lengths[b])
    return lengths
