"""The relaxation by queue, which solves each queue as a separate threshold problem.

The price of each content's macro send is split into *shares*, one for each of the content's queues.
A queue can then be cleared either for its share or for the price of its own cell's send. Its best
policy is to clear at a threshold length, and the cost of that policy has a closed form. So the time
is linear in the number of queues.
"""

import copy
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds import _queue_kernels
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.prices import best_prices
from hetcast_baselines.exact.distributions import drop_costs, queue_distributions
from hetcast_gym import Scenario
from hetcast_gym.internal import with_rates
from hetcast_gym.support import Array

PRICE_TRIALS = 200
"""The most vectors of air-time prices to try when approximate prices are good enough."""
_PRICE_TOLERANCE = 1e-8  # The price search stops when it can raise the bound by only this fraction.
_NO_CELL_SEND = 1e300  # A queue with no cell send of its own gets this prohibitive price for one.


@dataclass(frozen=True, eq=False)
class Split:
    """The division of each macro send's price among its queues that gives the highest bound."""

    shares: Array
    """`[queue]`: the amount that the queue pays towards a macro send of its content."""
    paid: Array
    """`[queue]`: the price of clearing the queue, by the cheaper of the macro station and its cell.
    """
    costs: Array
    """`[queue]`: the queue's least average cost per slot at these prices."""
    macro_use: Array
    """`[content]`: the macro station's sends of the content per slot."""
    own_use: Array
    """`[queue]`: the sends per slot by the queue's own small cell."""


class ByQueue:
    """The relaxed problem in which each queue is scheduled alone, and pays to be cleared."""

    def __init__(self, scenario: Scenario) -> None:
        self.network = network = scenario.network
        self.air_time = AirTime(network)
        self.distributions = queue_distributions(scenario)
        self.drop_costs = drop_costs(scenario, self.distributions)
        self.rates = network.queues.routed(scenario.rates)
        self.stations, self.contents = network.queues.station, network.queues.column
        frequency, price, cost = np.empty((3, network.queue_count, network.queue_limit + 1))
        self._rules = frequency, price, cost
        _queue_kernels.thresholds(
            self.distributions, self.drop_costs, network.queues.limit, *self._rules
        )

    def at_send_costs(self, send_costs: Array) -> "ByQueue":
        """Return a copy of this problem in which sends cost `send_costs[station, content]`."""
        other = copy.copy(self)
        other.air_time = copy.copy(self.air_time)
        other.air_time.send_costs = send_costs
        return other

    def split(self, prices: Array) -> Split:
        """Solve every queue at air-time `prices`, splitting each macro send's price optimally."""
        price = self.air_time.send_prices(prices)
        own = np.where(self.stations > 0, price[self.stations, self.contents], _NO_CELL_SEND)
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
        """Return the lower bound at these air-time `prices`, and its supergradient in them."""
        split = self.split(prices)
        sends = self.sends(split, np.ones(len(self.distributions), dtype=bool))
        return split.costs.sum() - prices.sum(), self.air_time.violation(sends)

    def sends(self, split: Split, chosen: Array) -> Array:
        """Return each station's sends per slot, counting only the queues in the mask `chosen`."""
        use = np.where(self.stations > 0, split.own_use, split.macro_use[self.contents])
        return np.bincount(self.stations, use * chosen, self.network.shape[0])

    def certify(self, prices: Array) -> tuple[Array, Array]:
        """Return a proven lower bound on each queue's cost, and its afterstate values by length.

        Each bound is the queue's least Bellman residual at the air-time `prices`.
        """
        split = self.split(prices)
        expected, lower = np.empty_like(self._rules[0]), np.empty(len(split.paid))
        limits = self.network.queues.limit
        _queue_kernels.priced_values(
            self.distributions, self.drop_costs, limits, split.paid, split.costs, expected, lower
        )
        return lower, expected

    def cost_alone(self, paid: Array) -> Array:
        """Return each queue's least average cost, if clearing the queue costs `paid[queue]`.

        This cost is also roughly the length at which the queue is cleared, unless drops add to it.
        """
        _, price, cost = self._rules
        return np.array([np.interp(*each) for each in zip(paid, price, cost, strict=True)])

    def drop_rate(self, prices: Array) -> float:
        """Return the share of the requests that the relaxed solution at `prices` drops, at least.

        A queue cannot serve more than its limit in each of its sends.
        """
        split = self.split(prices)
        most_served = (split.macro_use[self.contents] + split.own_use) * self.network.queues.limit
        return float((self.rates - most_served).clip(0).sum() / (self.rates.sum() or 1))

    def best_prices(self, trials: int) -> Array:
        """Return the air-time prices with the highest bound, after trying about `trials` vectors.

        The search starts from equal prices, which are doubled for as long as air time stays
        overused.
        """
        start = np.ones(self.air_time.cliques)
        while self.dual(2 * start)[1].sum() > 0:
            start *= 2
        return best_prices(self.dual, start, trials, _PRICE_TOLERANCE)


def snapshot_prices(model: Scenario, rates: Array, surcharge: float = np.inf) -> Array:
    """Return the air-time prices that would be best if the request rates stayed at `rates`.

    If caches can change, each cell is assumed to hold the contents that its users request most. If
    `surcharge` is finite, a cell that can swap may also send any other content, at that extra cost
    for each send.
    """
    network = model.network
    cached = np.argsort(np.argsort(-rates, kind="stable")) < network.cache_sizes[:, np.newaxis]
    cached = cached if network.caches_change else network.cached
    on_demand = network.can_swap[:, np.newaxis] & ~cached & (surcharge < np.inf)
    queues = ByQueue(with_rates(model, rates, fixed_caches=cached | on_demand))
    send_costs = queues.air_time.send_costs + np.where(on_demand, surcharge, 0)
    return queues.at_send_costs(send_costs).best_prices(PRICE_TRIALS)
