"""A hidden Markov model of request rates that change over time, and its forward filter.

A content's current rates are its long-run rates times a hidden multiplier, its *level*. After each
slot, with probability `switching`, the level is drawn again from the content's own distribution
over levels.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

LEVEL_GRID = 2 ** np.arange(-5, 4.1, 0.5)
"""The possible multipliers of a content's request rate, from 1/32 to 16 in steps of sqrt(2).

Filters keep beliefs, and policies keep values, on this grid.
"""
_MAX_EXPONENT = 460.0  # Capping x here keeps exp(-x) above 1e-200, so it cannot underflow.


class MovingDemand(NamedTuple):
    """The parameters of the hidden Markov model in which a content's rate is scaled by a level."""

    rates: Array
    """Each content's long-run requests per slot, with shape `[M]`."""
    levels: Array
    probabilities: Array
    """The distribution from which each content's new level is drawn, with shape `[M, level]`."""
    switching: float


@kernel(inline="always")
def _log_at_least(count: float, rate: float) -> float:
    """Return Chernoff's approximation of log P(A >= count), for A Poisson with mean `rate`."""
    rate = min(rate, count)
    return count * np.log(rate / count + 1e-30) + count - rate


@kernel(fastmath={"contract", "reassoc"})
def update_beliefs(demand: MovingDemand, arrived: Array, beliefs: Array) -> float:
    """Update `beliefs[run, M, level]`, the probabilities of each content's demand level, in place.

    The beliefs are conditioned on the slot's request counts `arrived[run, M]`, and then predicted
    one slot ahead. A count of -k means that at least k requests came, and NaN means that the count
    was not observed. Returns the counts' log-likelihood under this model, minus their
    log-likelihood under constant rates.
    """
    rates, levels, probabilities, switching = demand
    log_levels, likelihoods, evidence = np.log(levels + 1e-30), np.empty(len(levels)), 0.0
    no_request = np.empty(len(levels))
    for m in range(len(rates)):
        for k in range(len(levels)):
            # Doubling the request rate squares the probability of no request. LEVEL_GRID doubles at
            # every second entry, so squaring saves most calls to exp.
            if k >= 2 and levels[k] == 2 * levels[k - 2]:
                no_request[k] = max(no_request[k - 2], 1e-100) ** 2
            else:
                no_request[k] = np.exp(-min(rates[m] * levels[k], _MAX_EXPONENT))
        for b in range(len(arrived)):
            log_scale, total = 0.0, 1e-300
            if arrived[b, m] == 0:  # No request, the usual case, has a precomputed likelihood.
                for k in range(len(levels)):
                    likelihoods[k] = no_request[k]
            elif np.isnan(arrived[b, m]):
                likelihoods[:], log_scale = 1.0, -rates[m]
            else:
                for k in range(len(levels)):
                    if arrived[b, m] > 0:
                        likelihoods[k] = arrived[b, m] * log_levels[k] - rates[m] * levels[k]
                    else:
                        likelihoods[k] = _log_at_least(-arrived[b, m], rates[m] * levels[k])
                log_scale = likelihoods.max()
                for k in range(len(levels)):
                    likelihoods[k] = np.exp(likelihoods[k] - log_scale)
                if arrived[b, m] < 0:
                    log_scale -= _log_at_least(-arrived[b, m], rates[m]) + rates[m]
            for k in range(len(levels)):
                likelihoods[k] *= beliefs[b, m, k]
                total += likelihoods[k]
            for k in range(len(levels)):
                beliefs[b, m, k] = (1 - switching) / total * likelihoods[
                    k
                ] + switching * probabilities[m, k]
            evidence += np.log(total) + log_scale + rates[m]
    return evidence
