"""Regimes, which are the states of a Markov chain that the scheduler cannot influence.

The relaxation stays valid if its prices depend on the regime. Under shifting traffic, the regime is
the current popularity ranking of the contents, which the relaxed scheduler is told. Under fading,
the regime is the joint state of some stations' channels, and `cell_channels` accounts for the other
stations. Every other scenario has a single regime.
"""

import math
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.cell_channels import surcharges_for
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import FIXED_NETWORK, Feature, Network, Support, phases
from hetcast_gym.support import Array

RELAXATION = Support(
    FIXED_NETWORK | Feature.FADING | Feature.SHIFTING,
    name="The bound by queue, group or content",
    instead="It needs fixed caches. Use the method auto, which picks a bound that applies.",
)
# The time to solve a group of queues grows as the cube of the number of fading regimes.
_MOST_FADING_REGIMES = 12
# Limits on the number of queues times the number of regimes: first where the regimes are popularity
# rankings, then where they are the macro station's channel states.
_MOST_WITH_RANKINGS = 2000
_MOST_WITH_MACRO_CHANNEL = 4000
# The limit on queues times regimes if the regimes include a small cell's channel state. It is low
# because one cell's fading has little effect in a larger network.
_MOST_WITH_CELL_CHANNELS = 100


@dataclass(frozen=True, eq=False)
class Regimes:
    """The Markov chain of popularity rankings or channel states that a lower bound tracks."""

    by_queue: list[ByQueue]
    """The relaxation by queue for each regime, with that regime's arrival rates."""
    send_costs: Array
    """`[regime, station, content]`: the cost of a send, without the price of air time."""
    transition: Array
    """`[regime, next regime]`: the transition probabilities for one slot."""
    stationary: Array
    """`[regime]`: the long-run fraction of slots that is spent in each regime."""
    fading_stations: tuple[int, ...] = ()
    """The stations whose joint channel state defines the regime. It is empty without fading."""
    refund: float = 0.0
    """The constant of the Lagrangian terms for the cells' fading, which the bound subtracts."""

    def __len__(self) -> int:
        return len(self.by_queue)

    def send_prices(self, prices: Array) -> Array:
        """Return each send's power cost plus its Lagrange multiplier, `[regime, station, content]`.

        A regime is an order of the contents' popularity, or a state of the fading channels.
        """
        return self.by_queue[0].air_time.send_prices(prices, self.send_costs)


def can_be_told(scenario: Scenario) -> bool:
    """Return whether a lower bound may assume that the hidden order of popularity is known.

    This needs traffic that shifts between such orders, fixed caches, and a small enough network.
    """
    if scenario.shifting is None or not RELAXATION.accepts(scenario):
        return False
    return scenario.network.queue_count * len(scenario.shifting.orders) <= _MOST_WITH_RANKINGS


def regimes_of(scenario: Scenario) -> Regimes:
    if scenario.shifting is not None:
        return _rankings(scenario, 1 / scenario.shifting.mean_slots)
    RELAXATION.require(scenario)
    network, queues = scenario.network, ByQueue(scenario)
    if network.fading is None:
        return Regimes([queues], network.send_costs[np.newaxis], np.ones((1, 1)), np.ones(1))
    stations = _stations_to_track(network)
    chain = network.fading.joint(stations)
    factors = np.tile(network.fading.least_factors, (len(chain.factors), 1))
    factors[:, list(stations)] = chain.factors
    costs = np.array([network.at_power_factors(own).send_costs for own in factors])
    other_cells = [n for n in network.fading.stations if n and n not in stations]
    surcharges, refund = surcharges_for(queues, other_cells, factors[:, 0], chain.stationary)
    by_queue, costs = [queues] * len(costs), costs + surcharges[..., np.newaxis]
    return Regimes(by_queue, costs, chain.transition, chain.stationary, stations, refund)


def _rankings(scenario: Scenario, switching: float) -> Regimes:
    if not can_be_told(scenario):
        raise InputError(
            "The long-run bound for shifting traffic needs fixed caches, and the number of queues "
            f"times the number of rankings must be at most {_MOST_WITH_RANKINGS:,}. "
            "Use the hindsight bound."
        )
    by_queue = [ByQueue(phase) for phase in phases(scenario)]
    count, costs = len(by_queue), np.array([each.network.send_costs for each in by_queue])
    transition = np.where(np.eye(count), 1 - switching, switching / (count - 1))
    return Regimes(by_queue, costs, transition, np.full(count, 1 / count))


def _stations_to_track(network: Network) -> tuple[int, ...]:
    """Choose the stations whose fading channels the lower bound tracks, within the size limits.

    The macro station is considered first, and then the cells with the costliest sends.
    """
    assert network.fading is not None
    sizes, chosen = network.fading.sizes.tolist(), list[int]()
    for station in sorted(
        network.fading.stations, key=lambda n: (n > 0, -network.send_costs[n].max())
    ):
        regimes = math.prod(sizes[n] for n in [*chosen, station])
        most = _MOST_WITH_CELL_CHANNELS if station else _MOST_WITH_MACRO_CHANNEL
        if regimes <= _MOST_FADING_REGIMES and regimes * network.queue_count <= most:
            chosen.append(station)
    return tuple(chosen)
