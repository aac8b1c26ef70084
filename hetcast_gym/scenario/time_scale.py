"""An estimate of how slowly a scenario's queues evolve, used to choose simulation lengths."""

import numpy as np

from hetcast_gym.scenario.definition import Scenario
from hetcast_gym.support import Array


def time_scale(scenario: Scenario) -> float:
    """Estimate the typical number of slots between two sends that clear the same queue.

    If requests arrive at r per slot and a send costs P, it is best to send every sqrt(2 P / r)
    slots, or sooner if the queue fills first. Here P is the send's power cost plus a capacity
    multiplier: the price per send at which all contents together would just fill the macro
    station's channels.

    A cell's queue is treated separately if its cell is cheaper and would clear it before the macro
    station does. Otherwise it is pooled with the macro station's queue for that content. The result
    is the mean of these intervals, weighted by a rough estimate of each queue's cost.
    """
    network, queues = scenario.network, scenario.network.queues
    rates, contents = queues.routed(scenario.fitted().rates), network.shape[1]
    if not rates.any():
        return 0.0
    by_content = np.bincount(queues.column, rates)
    capacity_multiplier = (np.sqrt(by_content / 2).sum() / network.channels[0]) ** 2
    prices = network.send_costs[queues.exists] + capacity_multiplier

    def intervals_at(rates: Array, prices: Array, limits: Array) -> Array:
        rates = np.maximum(rates, 1e-100)
        return np.minimum(np.sqrt(2 * prices / rates), limits / rates)

    by_macro = intervals_at(by_content, prices[:contents], queues.limit[:contents])[queues.column]
    by_cell = (intervals_at(rates, prices, queues.limit) <= by_macro) & (
        prices < prices[queues.column]
    )
    by_cell &= network.cached[queues.exists]
    pooled = np.bincount(queues.column, rates * ~by_cell)
    rates, prices = np.append(pooled, rates[by_cell]), np.append(prices[:contents], prices[by_cell])
    intervals = intervals_at(
        rates, prices, np.append(queues.limit[:contents], queues.limit[by_cell])
    )
    return float(np.average(intervals, weights=rates * np.minimum(intervals, prices) + 1e-300))
