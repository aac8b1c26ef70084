"""Charging for the channels of cells that are no part of the regime.

Charging such a cell its least power factor is valid but loose, since a busy cell cannot choose its
slots. On a shared band, a further multiplier does better. Let m and x_n be the shares of their
frequency channels that the macro station and cell n use, so that m + x_n <= 1. Add

    mu_n (m + x_n - 1) <= 0

to each slot's cost, where mu_n >= 0 is larger when the cell's channel is better. That evens out the
price of the cell's sends, which are then charged the least price that they can have. With S the sum
of the mu_n, the remaining terms satisfy, for any threshold t,

    -S (1 - m) >= -t (1 - m) - max(S - t, 0).

So the macro station pays t for its air time, and t + E max(S - t, 0) is subtracted from the bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_gym.support import Array

_GRID_POINTS = 2000  # The distribution of S is kept on a grid of about this size.


class Surcharges(NamedTuple):
    by_station: Array
    """`[regime, N+1]`: what each send costs on top of its power at the least factor."""
    refunds: Array
    """`[regime]`: what is subtracted from the bound."""


def surcharges_for(
    queues: ByQueue, cells: Sequence[int], macro_costs: Array, stationary: Array
) -> Surcharges:
    """`queues` has the mean powers. `macro_costs` and `stationary` are `[regime]`.

    Any multipliers and thresholds are valid. These are the best ones for the closed form's prices.
    """
    network, found = queues.network, np.zeros((len(stationary), queues.network.shape[0]))
    if not (cells and network.shared_band):
        return Surcharges(found, np.zeros(len(stationary)))
    assert network.fading is not None
    prices = queues.best_prices(200)
    air_prices, most_sends = queues.air_time.station_prices(prices), queues.air_time.most_sends
    multipliers = []
    for cell in cells:
        factors, _, probabilities = network.fading.chain(cell)
        savings, powers = factors.max() - factors, network.power[cell, 1:][network.cached[cell]]
        # The multiplier may even out the cell's cheapest send, as far as air time is that scarce.
        unit = min(
            network.weight * min(powers, default=0), air_prices[cell] / (probabilities @ savings)
        )
        found[:, cell] = unit * savings.max()
        multipliers.append((unit * most_sends[cell] * savings, probabilities))
    sums, probabilities = _distribution_of_sum(multipliers)
    macro_share = queues.split(prices).macro_use.sum() / most_sends[0]
    by_regime = _macro_shares(macro_share, macro_costs, stationary)
    thresholds = sums[np.searchsorted(probabilities.cumsum()[:-1], by_regime)]
    found[:, 0] = thresholds / most_sends[0]
    return Surcharges(found, np.maximum(sums, thresholds[:, np.newaxis]) @ probabilities)


def _distribution_of_sum(terms: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """From independent terms' values and chances. Values are rounded up, which keeps the bound."""
    step = sum(values.max() for values, _ in terms) / _GRID_POINTS + 1e-300
    total = np.ones(1)
    for values, probabilities in terms:
        total = np.convolve(total, np.bincount(np.ceil(values / step).astype(int), probabilities))
    return step * np.arange(len(total)), total


def _macro_shares(overall: float, macro_costs: Array, stationary: Array) -> Array:
    """`[regime]`: a guess at the macro station's share of the slots. Cheap regimes fill first."""
    cheaper = (macro_costs < macro_costs[:, np.newaxis]) @ stationary
    alike = (macro_costs == macro_costs[:, np.newaxis]) @ stationary
    return np.clip((overall - cheaper) / alike, 0, 1)
