"""Preparing the tables, working memory and observations that `_send_kernels` takes."""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.policies._send_kernels import Choice, Stations
from hetcast_baselines.policies.independent_sets import search_plan
from hetcast_gym.internal import Network, Observation, fading_in, held_in, queue_lengths
from hetcast_gym.support import Array


def stations_of(network: Network) -> Stations:
    queues = network.queues
    costs = network.send_costs[queues.exists]
    return Stations(queues, network.first_channel, costs, network.shared_band, search_plan(network))


def blank_choice(stations: Stations) -> Choice:
    count = len(stations.first_channel) - 1
    return Choice(
        gains=np.zeros(stations.queues.size),
        picks=np.full(stations.first_channel[-1], -1),
        weights=np.zeros(count),
        on_air=np.ones(count, dtype=bool),
        best_from=np.empty(stations.plan.first_node[-1] + 1),
    )


class Seen(NamedTuple):
    """A batch of validated observations, in the form that the kernels take."""

    lengths: Array
    """`[run, queue]`: the number of waiting requests."""
    held: Array
    """`[run, queue]`: whether the station holds the content; no columns if caches are fixed."""
    fading: Array
    """`[N+1, run]`: each station's channel state. It has no rows without fading."""
    send_costs: Array
    """`[run, queue]`: the weighted power of a send in this slot; no columns without fading."""


def read(network: Network, observations: Observation) -> Seen:
    lengths = queue_lengths(network, observations)
    runs, queues = len(lengths), network.queues
    held = held_in(network, observations) if network.caches_change else np.empty((runs, 0), np.int8)
    if network.fading is None:
        return Seen(lengths, held, np.empty((0, runs), np.int8), np.empty((runs, 0)))
    fading = fading_in(network, observations)
    factors = np.take_along_axis(network.fading.factors, fading, axis=1).T
    unfaded = network.weight * network.power[:, 1:][queues.exists]
    return Seen(lengths, held, fading, np.multiply(factors[:, queues.station], unfaded, order="C"))
