"""The relaxation by queue: one threshold problem per queue, linear in the network's size.

This is the relaxation by group with one queue in each, in closed form. Each content's macro price
is shared among its queues.
"""

import copy
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds import _queue_kernels
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.prices import best_prices
from hetcast_baselines.exact.distributions import queue_distributions
from hetcast_gym import Scenario
from hetcast_gym.internal import with_rates
from hetcast_gym.support import Array


@dataclass(frozen=True, eq=False)
class Split:
    """The best sharing at some prices. All arrays but `macro_use` have one entry per queue."""

    shares: Array
    paid: Array
    costs: Array
    macro_use: Array
    own_use: Array


class ByQueue:
    def __init__(self, scenario: Scenario) -> None:
        self.network = network = scenario.network
        self.air_time = AirTime(network)
        self.distributions = queue_distributions(scenario)
        self.rates = network.queues.routed(scenario.rates)
        self.stations, self.contents = network.queues.station, network.queues.column
        frequency, price, cost = np.empty((3, network.queue_count, network.queue_limit + 1))
        self._rules = frequency, price, cost
        _queue_kernels.thresholds(self.distributions, network.queues.limit, *self._rules)

    def at_send_costs(self, send_costs: Array) -> "ByQueue":
        """The same queues, with other costs `[N+1, M]` for their sends."""
        other = copy.copy(self)
        other.air_time = copy.copy(self.air_time)
        other.air_time.send_costs = send_costs
        return other

    def split(self, prices: Array) -> Split:
        price = self.air_time.send_prices(prices)
        own = np.where(self.stations > 0, price[self.stations, self.contents], 1e300)
        shares, costs, own_use = np.empty((3, len(own)))
        macro_use = np.empty(self.network.shape[1])
        _queue_kernels.share_prices(
            *(
                self.network.queues.members,
                self.network.queues.first_member,
                price[0],
                own,
                *self._rules,
            ),
            *(shares, costs, macro_use, own_use),
        )
        return Split(shares, np.minimum(shares, own), costs, macro_use, own_use)

    def dual(self, prices: Array) -> tuple[float, Array]:
        split = self.split(prices)
        sends = self.sends(split, np.ones(len(self.distributions), dtype=bool))
        return split.costs.sum() - prices.sum(), self.air_time.violation(sends)

    def sends(self, split: Split, chosen: Array) -> Array:
        """Each station's sends a slot for the `chosen` queues."""
        use = np.where(self.stations > 0, split.own_use, split.macro_use[self.contents])
        return np.bincount(self.stations, use * chosen, self.network.shape[0])

    def certify(self, prices: Array) -> tuple[Array, Array]:
        """Each queue's least Bellman residual, and its values W `[queue, length]`."""
        split = self.split(prices)
        expected, lower = np.empty_like(self._rules[0]), np.empty(len(split.paid))
        limits = self.network.queues.limit
        _queue_kernels.priced_values(
            self.distributions, limits, split.paid, split.costs, expected, lower
        )
        return lower, expected

    def cost_alone(self, paid: Array) -> Array:
        """Each queue's least cost a slot if it pays this for a clearing: about its threshold."""
        _, price, cost = self._rules
        return np.array([np.interp(*each) for each in zip(paid, price, cost, strict=True)])

    def best_prices(self, trials: int) -> Array:
        """From equal prices, doubled until the air time is no longer overused."""
        start = np.ones(self.air_time.cliques)
        while self.dual(2 * start)[1].sum() > 0:
            start *= 2
        return best_prices(self.dual, start, trials, 1e-8)


def snapshot_prices(model: Scenario, rates: Array, surcharge: float = np.inf) -> Array:
    """`[clique]`: of air time, if each cell held what its users want most at these rates.

    A cell that can swap may also send the other contents, for a `surcharge` on each send.
    """
    network = model.network
    cached = np.argsort(np.argsort(-rates, kind="stable")) < network.cache_sizes[:, np.newaxis]
    cached = cached if network.caches_change else network.cached
    on_demand = network.can_swap[:, np.newaxis] & ~cached & (surcharge < np.inf)
    queues = ByQueue(with_rates(model, rates, fixed_caches=cached | on_demand))
    send_costs = queues.air_time.send_costs + np.where(on_demand, surcharge, 0)
    return queues.at_send_costs(send_costs).best_prices(200)
