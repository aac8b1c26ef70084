"""A hidden Markov model of moving demand, and its filter.

Each content's rates are its long-run ones times a hidden *level*. After each slot, with the chance
`switching`, the level is drawn again from the content's own distribution over levels.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

LADDER = 2 ** np.arange(-5, 4.1, 0.5)
"""The levels that an estimate may use, and that a policy keeps values for."""
_SWITCHING, _MEMORY_SLOTS = 1 / 300, 60
_UNFORESEEN = 0.02  # the share of the distribution that stays spread over all levels
_SPREAD = 1 / (1 + LADDER) / (1 / (1 + LADDER)).sum()  # its mean level is near 1


class MovingDemand(NamedTuple):
    rates: Array
    """`[M]`: each content's long-run requests a slot."""
    levels: Array
    chances: Array
    """`[M, level]`."""
    switching: float


@kernel(inline="always")
def _log_at_least(count: float, rate: float) -> float:
    """Chernoff's approximation of log P(A >= count), for a Poisson count A."""
    rate = min(rate, count)
    return count * np.log(rate / count + 1e-30) + count - rate


@kernel(fastmath={"contract", "reassoc"})
def follow(demand: MovingDemand, arrived: Array, beliefs: Array) -> float:
    """Update `beliefs[run, M, level]` by a slot's requests `[run, M]`, and move them on a slot.

    Returns the log-likelihood of the requests, less that under steady rates. An entry of -k is a
    censored count, which says that at least k requests came. NaN is no evidence.
    """
    rates, levels, chances, switching = demand
    log_levels, fits, evidence = np.log(levels + 1e-30), np.empty(len(levels)), 0.0
    of_none = np.empty(len(levels))
    for m in range(len(rates)):
        for k in range(len(levels)):
            if k >= 2 and levels[k] == 2 * levels[k - 2]:  # as on the ladder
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
                beliefs[b, m, k] = (1 - switching) / total * fits[k] + switching * chances[m, k]
            evidence += np.log(total) + best + rates[m]
    return evidence


class LevelFilter:
    """For a batch of runs. Each learns one distribution over levels, for all its contents, as the
    running mean of its beliefs (online EM). Under steady traffic that closes in on the level 1."""

    def __init__(self, runs: int, contents: int) -> None:
        self._chances = np.empty((runs, len(LADDER)))
        self._beliefs = np.empty((runs, contents, len(LADDER)))
        self.levels = np.empty((runs, contents), np.float32)
        """`[run, M]`: the expected level."""
        self.restart(np.ones(runs, bool))

    def restart(self, runs: Array) -> None:
        """Forget all that the runs of this mask have seen."""
        self._chances[runs] = self._beliefs[runs] = (_SPREAD + 3 * (LADDER == 1)) / 4
        self.levels[runs] = 1

    def update(self, rates: Array, arrived: Array, played: Array) -> None:
        """`rates` and `arrived` are `[run, M]`."""
        _update(rates, arrived, played, self._chances, self._beliefs, self.levels)


@kernel(fastmath={"contract", "reassoc"})
def _update(
    rates: Array, arrived: Array, played: Array, chances: Array, beliefs: Array, levels: Array
) -> None:
    for_each, mean = np.empty(beliefs.shape[1:]), np.empty(len(LADDER))
    for b in np.flatnonzero(played):
        for m in range(len(for_each)):
            for k in range(len(LADDER)):
                for_each[m, k] = (1 - _UNFORESEEN) * chances[b, k] + _UNFORESEEN * _SPREAD[k]
        demand = MovingDemand(rates[b], LADDER, for_each, _SWITCHING)
        follow(demand, arrived[b : b + 1], beliefs[b : b + 1])
        mean[:] = 0
        for m in range(len(for_each)):
            level = 0.0
            for k in range(len(LADDER)):
                level += beliefs[b, m, k] * LADDER[k]
                mean[k] += beliefs[b, m, k] * rates[b, m]  # a rare content says little
            levels[b, m] = level
        chances[b] += (mean / mean.sum() - chances[b]) / _MEMORY_SLOTS
