"""A lower bound by Lagrangian relaxation, which solves each queue as its own threshold problem.

The price of each content's macro send is split into *shares*, one for each of the content's queues.
A queue can then be cleared either for its share or for the price of its own cell's send. Its best
policy is to clear at a threshold length, and the cost of that policy has a closed form. So the time
is linear in the number of queues.
"""

from functools import cached_property

import numpy as np

from hetcast_baselines.bounds import _queue_kernels
from hetcast_baselines.bounds._queue_kernels import Inflow, Split, Thresholds
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.cutting_planes import best_prices
from hetcast_baselines.exact.distributions import drop_costs, queue_distributions
from hetcast_gym import Scenario
from hetcast_gym.internal import with_rates
from hetcast_gym.support import Array

_PRICE_TRIALS = 200  # By default, the search tries at most this many vectors of air-time prices.
# The price search stops when it can raise the bound by only this fraction: first in general, then
# for a snapshot of the rates, whose prices are only a guide.
_TOLERANCE, _SNAPSHOT_TOLERANCE = 1e-8, 1e-4


class ByQueue:
    """The Lagrangian relaxation in which each queue is scheduled alone, and pays to be cleared.

    Its methods take `send_prices[station, content]`, the price of a send's power and air time.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.network = network = scenario.network
        self.air_time, self.rates = AirTime(network), network.queues.routed(scenario.rates)
        self.distributions = queue_distributions(scenario)
        self.drop_costs = drop_costs(scenario, self.distributions)
        self._inflow = Inflow(self.distributions, self.drop_costs, network.queues.limit)

    @cached_property
    def _thresholds(self) -> Thresholds:
        return _queue_kernels.thresholds(self._inflow)

    def split(self, send_prices: Array) -> Split:
        """Schedule each queue alone, dividing macro sends' costs among them for the best bound."""
        queues = self.network.queues
        split = Split(*np.empty((len(Split._fields), queues.size)))
        _queue_kernels.share_prices(queues, self._thresholds, send_prices[queues.exists], split)
        return split

    def sends(self, split: Split, chosen: Array | bool = True) -> Array:
        """Return each station's sends per slot, counting only the queues in the mask `chosen`."""
        stations = self.network.queues.station
        use = np.where(stations > 0, split.own_use, split.macro_use)
        return np.bincount(stations, use * chosen, self.network.shape[0])

    def certify(self, send_prices: Array) -> tuple[Array, Array]:
        """Return a proven lower bound on each queue's cost, and its afterstate values by length."""
        queues, split = self.network.queues, self.split(send_prices)
        paid = np.minimum(split.shares, send_prices[queues.exists])
        return _queue_kernels.priced_values(self._inflow, paid, split.costs)

    def randomly_cleared(self, probabilities: Array) -> Array:
        """Return the afterstate values `[queue, length]` if each queue is cleared at random."""
        return _queue_kernels.randomly_cleared(self._inflow, probabilities)

    def drop_rate(self, send_prices: Array) -> float:
        """Return a low estimate of the share of requests dropped if each queue is scheduled alone.

        It uses the fact that a queue cannot serve more than its limit in each of its sends.
        """
        split = self.split(send_prices)
        most_served = (split.macro_use + split.own_use) * self.network.queues.limit
        return float((self.rates - most_served).clip(0).sum() / (self.rates.sum() or 1))

    def best_prices(
        self,
        trials: int = _PRICE_TRIALS,
        send_costs: Array | None = None,
        tolerance: float = _TOLERANCE,
    ) -> Array:
        """Return the Lagrange multipliers on air time that give the highest lower bound.

        About `trials` vectors are tried. `send_costs[station, content]` replaces the network's
        weighted powers. The search starts from equal prices, which are doubled for as long as air
        time stays overused.
        """

        def dual(prices: Array) -> tuple[float, Array]:
            split = self.split(self.air_time.send_prices(prices, send_costs))
            return split.costs.sum() - prices.sum(), self.air_time.violation(self.sends(split))

        start = np.ones(self.air_time.cliques)
        while dual(2 * start)[1].sum() > 0:
            start *= 2
        return best_prices(dual, start, trials, tolerance)


def snapshot_prices(model: Scenario, rates: Array, surcharge: float = np.inf) -> Array:
    """Return the Lagrange multipliers on air time that would be best for constant `rates`.

    If caches can change, each cell is assumed to hold the contents that its users request most. If
    `surcharge` is finite, a cell that can swap may also send any other content, at that extra cost
    for each send.
    """
    network = model.network
    cached = np.argsort(np.argsort(-rates, kind="stable")) < network.cache_sizes[:, np.newaxis]
    cached = cached if network.caches_change else network.cached
    on_demand = network.can_swap[:, np.newaxis] & ~cached & (surcharge < np.inf)
    queues = ByQueue(with_rates(model, rates, fixed_caches=cached | on_demand))
    send_costs = network.send_costs + np.where(on_demand, surcharge, 0)
    return queues.best_prices(send_costs=send_costs, tolerance=_SNAPSHOT_TOLERANCE)
