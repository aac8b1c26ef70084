"""The relaxation by queue: one threshold problem per queue, linear in the network's size.

Cell n's constraint [macro sends] + [n sends] <= 1 has the price `prices[n-1]`. With no small cell
the one price is that of [macro sends] <= 1. Each content's macro price is shared among its queues.
"""

from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds import _queue_kernels
from hetcast_baselines.exact.laws import queue_laws
from hetcast_baselines.policies.lookahead import Group
from hetcast_gym import Scenario
from hetcast_gym.internal import Network
from hetcast_gym.support import Array


def send_prices(network: Network, prices: Array) -> Array:
    """`[N+1, M]`: what a send costs, its weighted power and the air time that it takes."""
    air_time = np.append(prices.sum(), prices)[: network.shape[0]]
    return network.weight * network.power[:, 1:] + air_time[:, None]


def slack(sends: Array) -> Array:
    """From each station's sends a slot, how far each priced constraint is overdrawn."""
    return sends[0] + (sends[1:] if len(sends) > 1 else np.zeros(1)) - 1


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
        self.laws = queue_laws(scenario)
        self.stations, self.contents = np.nonzero(network.cached)
        self._members = np.argsort(self.contents, kind="stable")
        self._starts = np.append(0, network.cached.sum(axis=0).cumsum())
        frequency, price, cost = np.empty((3, network.queue_count, network.queue_limit + 1))
        self._rules = frequency, price, cost
        _queue_kernels.thresholds(self.laws, *self._rules)

    def queues_of(self, content: int) -> Array:
        return self._members[self._starts[content] : self._starts[content + 1]]

    def split(self, prices: Array) -> Split:
        price = send_prices(self.network, prices)
        own = np.where(self.stations > 0, price[self.network.cached], 1e300)
        shares, costs, own_use = np.empty((3, len(own)))
        macro_use = np.empty(self.network.shape[1])
        _queue_kernels.share_prices(
            *(self._members, self._starts, price[0], own, *self._rules),
            *(shares, costs, macro_use, own_use),
        )
        return Split(shares, np.minimum(shares, own), costs, macro_use, own_use)

    def dual(self, prices: Array) -> tuple[float, Array]:
        split = self.split(prices)
        return split.costs.sum() - prices.sum(), slack(self.sends(split, self.contents >= 0))

    def sends(self, split: Split, chosen: Array) -> Array:
        """Each station's sends a slot for the `chosen` queues."""
        use = np.where(self.stations > 0, split.own_use, split.macro_use[self.contents])
        return np.bincount(self.stations, use * chosen, self.network.shape[0])

    def certify(self, prices: Array) -> tuple[Array, list[Group]]:
        """Each queue's lower bracket and its values."""
        split = self.split(prices)
        expected, lower = np.empty_like(self._rules[0]), np.empty(len(split.paid))
        _queue_kernels.priced_values(self.laws, split.paid, split.costs, expected, lower)
        return lower, [Group([queue], table) for queue, table in enumerate(expected)]

    def cost_alone(self, queue: int, paid: float) -> float:
        """A queue's least cost a slot if it pays this for each clearing: about its threshold."""
        _, price, cost = (rule[queue] for rule in self._rules)
        return float(np.interp(paid, price, cost))
