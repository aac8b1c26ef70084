"""Each content's afterstate values at given prices, for the index policy.

A content that the bound solved whole has its values from there. A content that was split cannot
use its groups' values, since each levels off at its share. It plans its next macro send instead:

    W(Q) = min over t of [sum over its queues n of J_n(Q_n, t) + P - g t],

where J_n(k, t) is queue n's cost from k requests until a macro send in t slots, P is that send's
price, and g makes W(0) = 0. Each slot plans afresh.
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

_CYCLES = 3  # plans reach this many usual gaps between macro sends ahead
_MOST_QUEUE_SLOTS = 100_000_000
_NEGLIGIBLE = 1e-7
SPARE_LENGTHS = 12
"""Each table goes this far past its queue's usual length."""


def require_room_for_plans(network: Network, tables_a_queue: int) -> None:
    """Refuse a network whose shortest tables are already past the limit, before any is made."""
    lengths = min(int(network.queues.limit.min()), SPARE_LENGTHS)
    entries = tables_a_queue * network.queue_count * PLAN_COUNT * lengths
    require_table("The queues' plans", entries, "Use fewer cells or contents, or a classical rule.")


def content_values(
    queues: ByQueue,
    prices: Array,
    statistics: QueueStatistics,
    whole: dict[int, tuple[Box, Array]],
) -> list[ContentValues]:
    """Contents that are `whole` get the values of the first regime."""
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
    """`own` lists a content's queues, the macro station's first, and `prices` their sends'."""
    gap = 1 / max(statistics.macro_use[0, own[0]], 1e-12)
    horizon = min(_CYCLES * gap + 10, max(_MOST_QUEUE_SLOTS / len(queues.rates), 100), 100_000)
    # Slot by slot where a send is near, and ever further apart beyond.
    steps = np.arange(PLAN_COUNT)
    times = 1 + steps + (max(horizon - PLAN_COUNT, 0) * (steps / steps[-1]) ** 3).astype(np.int64)
    tables = []
    for queue, price in zip(own, [np.inf, *prices[1:]], strict=True):
        usual = min(1.5 * queues.rates[queue] * horizon, 3 * statistics.threshold[0, queue])
        limit = int(queues.network.queues.limit[queue])
        longest = int(min(usual + SPARE_LENGTHS, limit))
        tables.append(
            _plan_kernels.costs_until(
                likely_part(queues.distributions[queue]), price, 0, longest, limit, times
            )
        )
    cost_a_slot = ((sum(table[0] for table in tables) + prices[0]) / times).min()
    return Plans(-cost_a_slot * times, tables)


def likely_part(distribution: Array) -> Array:
    """Without the bursts that are too rare to matter to a policy."""
    kept = distribution[
        : np.flatnonzero(distribution >= _NEGLIGIBLE * distribution[1:].sum())[-1] + 1
    ]
    return kept / kept.sum()
