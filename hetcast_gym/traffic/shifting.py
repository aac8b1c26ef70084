"""Traffic whose ranking of the contents switches at hidden, memoryless moments."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from hetcast_gym.support import Array
from hetcast_gym.traffic import _traffic_kernels
from hetcast_gym.traffic.stationary import Demand, Stationary


class ShiftingRanks:
    """Under ranking r, content column m gets the requests drawn for column `orders[r, m]`."""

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
        """`[stream, k]`: which ranking is on, less its long-run share of the slots."""
        return np.eye(len(self._orders))[self._rankings] - 1 / len(self._orders)

    def draw(self) -> Array:
        arrivals, states = self._sampler.draw(), self._sampler.states
        _traffic_kernels.shift(states, self._rankings, self._probability, self._orders, arrivals)
        return arrivals
