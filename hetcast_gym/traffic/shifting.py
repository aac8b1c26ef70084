"""Traffic whose popularity ranking switches at random times, unseen by the scheduler."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from hetcast_gym.support import Array
from hetcast_gym.traffic import _traffic_kernels
from hetcast_gym.traffic.stationary import Demand, Stationary


class ShiftingRanks:
    """Draws stationary arrivals, and permutes the contents by each stream's current ranking.

    Under ranking r, column m gets the requests drawn for column `orders[r, m]`. After each slot,
    the ranking switches with probability `1 / mean_slots`.
    """

    def __init__(self, demand: Demand, orders: Array, mean_slots: float) -> None:
        self._sampler = Stationary(demand)
        self._orders, self._probability = orders.copy(), 1 / mean_slots

    def start(self, rngs: Sequence[Generator]) -> None:
        self._sampler.start(rngs)
        self._rankings = np.array([rng.integers(len(self._orders)) for rng in rngs])

    def branched(self, rngs: Sequence[Generator]) -> "ShiftingRanks":
        branch = copy.copy(self)
        branch._sampler, branch._rankings = self._sampler.branched(rngs), self._rankings.copy()
        return branch

    def conditions(self) -> Array:
        """Return control variates `[stream, ranking]`, for reducing a simulated cost's variance.

        They are the one-hot vector of the current ranking, minus its long-run mean.
        """
        return np.eye(len(self._orders))[self._rankings] - 1 / len(self._orders)

    def draw(self) -> Array:
        arrivals, states = self._sampler.draw(), self._sampler.states
        _traffic_kernels.shift(states, self._rankings, self._probability, self._orders, arrivals)
        return arrivals
