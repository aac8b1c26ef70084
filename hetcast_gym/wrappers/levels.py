"""Estimating each content's current demand level online, for `RateEstimates(levels=True)`."""

import numpy as np

from hetcast_gym.support import Array, kernel
from hetcast_gym.traffic.moving_demand import LEVEL_GRID, MovingDemand, update_beliefs

_SWITCHING, _MEMORY_SLOTS = 1 / 300, 60
_UNFORESEEN = 0.02  # the share of the distribution that stays spread over all levels
_SPREAD = 1 / (1 + LEVEL_GRID) / (1 / (1 + LEVEL_GRID)).sum()  # its mean level is near 1


class LevelFilter:
    """For a batch of runs. Each learns one distribution over levels, for all its contents, as the
    running mean of its beliefs (online EM). Under steady traffic that closes in on the level 1."""

    def __init__(self, runs: int, contents: int) -> None:
        self._probabilities = np.empty((runs, len(LEVEL_GRID)))
        self._beliefs = np.empty((runs, contents, len(LEVEL_GRID)))
        self.levels = np.empty((runs, contents), np.float32)
        """`[run, M]`: the expected level."""
        self.restart(np.ones(runs, bool))

    def restart(self, runs: Array) -> None:
        """Forget all that the runs of this mask have seen."""
        self._probabilities[runs] = self._beliefs[runs] = (_SPREAD + 3 * (LEVEL_GRID == 1)) / 4
        self.levels[runs] = 1

    def update(self, rates: Array, arrived: Array, played: Array) -> None:
        """`rates` and `arrived` are `[run, M]`."""
        _update(rates, arrived, played, self._probabilities, self._beliefs, self.levels)


@kernel(fastmath={"contract", "reassoc"})
def _update(
    rates: Array, arrived: Array, played: Array, probabilities: Array, beliefs: Array, levels: Array
) -> None:
    for_each, mean = np.empty(beliefs.shape[1:]), np.empty(len(LEVEL_GRID))
    for b in np.flatnonzero(played):
        for m in range(len(for_each)):
            for k in range(len(LEVEL_GRID)):
                for_each[m, k] = (1 - _UNFORESEEN) * probabilities[b, k] + _UNFORESEEN * _SPREAD[k]
        demand = MovingDemand(rates[b], LEVEL_GRID, for_each, _SWITCHING)
        update_beliefs(demand, arrived[b : b + 1], beliefs[b : b + 1])
        mean[:] = 0
        for m in range(len(for_each)):
            level = 0.0
            for k in range(len(LEVEL_GRID)):
                level += beliefs[b, m, k] * LEVEL_GRID[k]
                mean[k] += beliefs[b, m, k] * rates[b, m]  # a rare content says little
            levels[b, m] = level
        probabilities[b] += (mean / mean.sum() - probabilities[b]) / _MEMORY_SLOTS
