"""Each content's afterstate value W at given prices of air time, for the index policy.

The lower bound solves some contents *whole*, with all their queues together, and these take their
values from the bound. It splits the other contents into groups of queues, each of which pays a
share of a macro send. A group's value stops growing at its share, and so hides how urgent a long
queue is. Such a content plans the time of its next macro send instead:

    W(Q) = min over t of [sum over its queues n of J_n(Q_n, t) + P - g t].

Here J_n(k, t) is queue n's cost from k requests until a macro send in t slots, P is that send's
price, and the average cost g is chosen so that W(0) = 0. The minimum is taken again in every slot.
"""

import numpy as np

from hetcast_baselines.bounds.box import Box
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.statistics import QueueStatistics
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.threads import each_in_parallel
from hetcast_baselines.policies import _plan_kernels
from hetcast_baselines.policies._value_kernels import PLAN_COUNT
from hetcast_baselines.policies.values import ContentValues, Plans, Sum, Whole
from hetcast_gym.internal import Network
from hetcast_gym.support import Array

_CYCLES = 3  # Macro sends are planned up to this many of their typical intervals ahead.
_MOST_QUEUE_SLOTS = 100_000_000  # This caps the slots planned ahead times the number of queues.
_NEGLIGIBLE = 1e-7  # Ignore arrival counts less likely than this times P(at least one arrival).
SPARE_LENGTHS = 12
"""Each queue's cost table covers this many lengths beyond the queue's typical length."""


def require_room_for_plans(network: Network, tables_per_queue: int) -> None:
    """Raise, before allocating, if even the queues' shortest cost tables would be too large."""
    lengths = min(int(network.queues.limit.min()), SPARE_LENGTHS)
    entries = tables_per_queue * network.queue_count * PLAN_COUNT * lengths
    require_table("The queues' plans", entries, "Use fewer cells or contents, or a classical rule.")


def content_values(
    queues: ByQueue,
    prices: Array,
    statistics: QueueStatistics,
    whole: dict[int, tuple[Box, Array]],
) -> list[ContentValues]:
    """Return each content's afterstate values; for those in `whole`, the first regime's."""
    send_prices, alone = queues.air_time.send_prices(prices), queues.certify(prices)[1]

    def values(content: int) -> ContentValues:
        own = queues.network.queues.of_content(content)
        if content in whole:
            box, tables = whole[content]
            return Whole(box, tables[0], send_prices[0, content])
        if len(own) == 1:
            return Sum(alone[own])
        return _planned(queues, statistics, own, send_prices[queues.stations[own], content])

    return each_in_parallel(values, list(range(queues.network.shape[1])))


def _planned(queues: ByQueue, statistics: QueueStatistics, own: Array, prices: Array) -> Plans:
    """Tabulate one content's queue costs for each candidate time of its next macro send.

    `own` lists the content's queues, with the macro station's first. `prices` has the price of a
    send at each of those queues' stations.
    """
    interval = 1 / max(statistics.macro_use[0, own[0]], 1e-12)
    horizon = min(_CYCLES * interval + 10, max(_MOST_QUEUE_SLOTS / len(queues.rates), 100), 100_000)
    # The candidate times for the macro send are consecutive slots at first, and then sparser.
    steps = np.arange(PLAN_COUNT)
    times = 1 + steps + (max(horizon - PLAN_COUNT, 0) * (steps / steps[-1]) ** 3).astype(np.int64)
    tables = []
    for queue, price in zip(own, [np.inf, *prices[1:]], strict=True):
        usual = min(1.5 * queues.rates[queue] * horizon, 3 * statistics.threshold[0, queue])
        limit = int(queues.network.queues.limit[queue])
        longest = int(min(usual + SPARE_LENGTHS, limit))
        tables.append(
            _plan_kernels.costs_until(
                likely_part(queues.distributions[queue]),
                queues.drop_costs[queue],
                price,
                0,
                longest,
                limit,
                times,
            )
        )
    cost_per_slot = ((sum(table[0] for table in tables) + prices[0]) / times).min()
    return Plans(-cost_per_slot * times, tables)


def likely_part(distribution: Array) -> Array:
    """Cut off the tail of an arrival distribution where it is too rare to affect a policy."""
    kept = distribution[
        : np.flatnonzero(distribution >= _NEGLIGIBLE * distribution[1:].sum())[-1] + 1
    ]
    return kept / kept.sum()
