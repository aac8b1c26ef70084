"""A hidden Markov model of moving demand, and its forward filter.

Each content's rates are its long-run rates times a hidden *level*. After each slot, with
probability `switching`, the level is drawn again from the content's own distribution over levels.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

LEVEL_GRID = 2 ** np.arange(-5, 4.1, 0.5)
"""The levels that an estimate may use, and that a policy keeps values for."""


class MovingDemand(NamedTuple):
    rates: Array
    """`[M]`: each content's long-run requests a slot."""
    levels: Array
    probabilities: Array
    """`[M, level]`."""
    switching: float


@kernel(inline="always")
def _log_at_least(count: float, rate: float) -> float:
    """Chernoff's approximation of log P(A >= count), for a Poisson count A."""
    rate = min(rate, count)
    return count * np.log(rate / count + 1e-30) + count - rate


@kernel(fastmath={"contract", "reassoc"})
def update_beliefs(demand: MovingDemand, arrived: Array, beliefs: Array) -> float:
    """Update `beliefs[run, M, level]` by a slot's requests `[run, M]`, and move them on a slot.

    Returns the log-likelihood of the requests, less that under steady rates. An entry of -k is a
    censored count, which says that at least k requests came. NaN is no evidence.
    """
    rates, levels, probabilities, switching = demand
    log_levels, fits, evidence = np.log(levels + 1e-30), np.empty(len(levels)), 0.0
    of_none = np.empty(len(levels))
    for m in range(len(rates)):
        for k in range(len(levels)):
            if k >= 2 and levels[k] == 2 * levels[k - 2]:  # This holds on LEVEL_GRID.
                of_none[k] = max(of_none[k - 2], 1e-100) ** 2
            else:
                of_none[k] = np.exp(-min(rates[m] * levels[k], 460.0))
        for b in range(len(arrived)):
            best, total = 0.0, 1e-300
            if arrived[b, m] == 0:  # as most are, which then need no exponentials
                for k in range(len(levels)):
                    fits[k] = of_none[k]
            elif np.isnan(arrived[b, m]):
                fits[:], best = 1.0, -rates[m]
            else:
                for k in range(len(levels)):
                    if arrived[b, m] > 0:
                        fits[k] = arrived[b, m] * log_levels[k] - rates[m] * levels[k]
                    else:
                        fits[k] = _log_at_least(-arrived[b, m], rates[m] * levels[k])
                best = fits.max()
                for k in range(len(levels)):
                    fits[k] = np.exp(fits[k] - best)
                if arrived[b, m] < 0:
                    best -= _log_at_least(-arrived[b, m], rates[m]) + rates[m]
            for k in range(len(levels)):
                fits[k] *= beliefs[b, m, k]
                total += fits[k]
            for k in range(len(levels)):
                beliefs[b, m, k] = (1 - switching) / total * fits[k] + switching * probabilities[
                    m, k
                ]
            evidence += np.log(total) + best + rates[m]
    return evidence
