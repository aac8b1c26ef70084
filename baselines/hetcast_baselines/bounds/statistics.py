"""Statistics of each queue in a solved Lagrangian relaxation, such as its cost and threshold.

They guide the index policy, and the choice of groups and length caps for a tighter relaxation.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_gym.support import Array

_TINY = 1e-9  # This keeps costs and shares positive, so that dividing by their sum is safe.


@dataclass(frozen=True, eq=False)
class QueueStatistics:
    """How each queue behaves when it is scheduled apart from the others, for a lower bound.

    Arrays have a row for each order of popularity or state of fading, and a column for each queue.
    """

    rate: Array
    """The mean number of requests that arrive at the queue per slot."""
    macro_use: Array
    """The macro station's sends of the queue's content per slot."""
    threshold: Array
    """The approximate length at which the queue would be cleared, if only its own station sent."""
    cost: Array
    """The part of the average cost per slot that is attributed to the queue."""
    share: Array
    """The queue's share of a macro send's price. Only ratios within one content are meaningful."""

    @property
    def gathered(self) -> Array:
        """The mean number of requests that reach a queue between two macro sends of its content."""
        return self.rate / np.maximum(self.macro_use, 1e-15)


def statistics_by_queue(regimes: list[ByQueue], send_prices: Iterable[Array]) -> QueueStatistics:
    """Return the statistics of each queue solved alone, under each set of `send_prices`."""
    rows = []
    for queues, prices in zip(regimes, send_prices, strict=True):
        shares, costs, macro_use, _, cost_alone = queues.split(prices)
        # A queue's cost is roughly the length at which it is cleared, unless drops add to it.
        threshold = np.minimum(cost_alone, queues.network.queues.limit)
        rows.append([queues.rates, macro_use, threshold, costs + _TINY, shares + _TINY])
    return QueueStatistics(*np.array(rows).swapaxes(0, 1))
