"""Each content's afterstate value W at given prices of air time, for the index policy.

If the lower bound solved all of a content's queues as one MDP (*whole*), W comes from the bound.
Otherwise the bound let each subset of the queues be cleared for a fraction of a macro send's price.
That caps their values, and so hides how urgent a long queue is. W is then found by choosing the
best time for the content's next macro send:

    W(Q) = min over t of [sum over its queues n of J_n(Q_n, t) + P - g t].

Here J_n(k, t) is queue n's cost from k requests until a macro send in t slots, P is that send's
price, and the average cost g is chosen so that W(0) = 0. The minimum is taken again in every slot.
"""

import numpy as np

from hetcast_baselines.bounds.box import Box
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.statistics import QueueStatistics, statistics_by_queue
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.threads import each_in_parallel
from hetcast_baselines.policies._value_kernels import PLAN_COUNT
from hetcast_baselines.policies.lookahead import Lookahead
from hetcast_baselines.policies.values import ContentValues, Plans, Sum, Whole
from hetcast_gym.internal import Network
from hetcast_gym.support import Array, kernel

_CYCLES = 3  # Macro sends are planned up to this many of their typical intervals ahead.
_MOST_QUEUE_SLOTS = 100_000_000  # This caps the slots planned ahead times the number of queues.
_NEGLIGIBLE = 1e-7  # Ignore arrival counts less likely than this times P(at least one arrival).
_SPARE_LENGTHS = 12  # Each queue's cost table covers this many lengths beyond its typical length.
_CONVERGED = 1e-5  # Stop once a slot adds the same cost at every queue length, to this fraction.


def require_room_for_plans(network: Network, tables_per_queue: int) -> None:
    """Raise an error, before allocating, if the index policy's value tables cannot possibly fit."""
    lengths = min(int(network.queues.limit.min()), _SPARE_LENGTHS)
    entries = tables_per_queue * network.queue_count * PLAN_COUNT * lengths
    require_table("The queues' plans", entries, "Use fewer cells or contents, or a classical rule.")


def lookahead_at(by_level: list[ByQueue], prices: Array) -> Lookahead:
    """Return the index policy at air-time `prices`, from per-queue problems by level of demand."""
    air_time, values = by_level[0].air_time, []
    send_prices = air_time.send_prices(prices)
    for queues in by_level:
        statistics = statistics_by_queue([queues], [send_prices])
        values.append(content_values(queues, send_prices, statistics, whole={}))
    return Lookahead(by_level[0].network, values, air_time.station_prices(prices))


def content_values(
    queues: ByQueue,
    send_prices: Array,
    statistics: QueueStatistics,
    whole: dict[int, tuple[Box, Array]],
) -> list[ContentValues]:
    """Return each content's afterstate values, reusing the lower bound's tables in `whole`."""
    table, alone = queues.network.queues, queues.certify(send_prices)[1]

    def values(content: int) -> ContentValues:
        own = table.of_content(content)
        if content in whole:
            box, tables = whole[content]
            return Whole(box, tables[0], send_prices[0, content])
        if len(own) == 1:
            return Sum(alone[own] - alone[own, :1])
        return _planned(queues, statistics, own, send_prices[table.station[own], content])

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
    at_empty, tables = np.zeros(PLAN_COUNT), []
    for q, price in zip(own, [np.inf, *prices[1:]], strict=True):
        usual = min(1.5 * queues.rates[q] * horizon, 3 * statistics.threshold[0, q])
        table = costs_until(queues, q, times, usual, price)
        at_empty += table[0]
        tables.append(table - table[0])
    base = at_empty - ((at_empty + prices[0]) / times).min() * times
    return Plans(base - base.min(), tables)


def costs_until(
    queues: ByQueue, q: int, times: Array, usual_length: float, price: float, delay: int = 0
) -> Array:
    """Return J[k, i], queue q's mean cost from length k until a macro send in `times[i]` slots.

    The queue's own cell may clear it earlier, for `price`. If the cell must fetch the content
    first, the requests wait `delay` more slots. The table ends a little above `usual_length`.
    """
    distribution, limit = queues.distributions[q], int(queues.network.queues.limit[q])
    end = np.flatnonzero(distribution >= _NEGLIGIBLE * distribution[1:].sum())[-1] + 1
    drop_costs = queues.drop_costs[q, : int(min(usual_length + _SPARE_LENGTHS, limit)) + 1]
    likely = distribution[:end] / distribution[:end].sum()
    return _costs_until(likely, drop_costs, price, delay, limit, times)


@kernel(fastmath={"contract"})
def _costs_until(
    distribution: Array, drop_costs: Array, price: float, delay: int, limit: int, times: Array
) -> Array:
    """Return a queue's least expected cost until the macro station clears it, by present length.

    Column i is for a macro send in `times[i]` slots, and `distribution` is that of a slot's
    arrivals. In any earlier slot, the queue's own cell can choose to clear it. That costs `price`,
    plus a wait of `delay` more slots for each request.
    """
    longest, column = len(drop_costs) - 1, 0
    table = np.empty((longest + 1, len(times)))
    # A queue's expected costs until a macro send in t slots, and in t - 1 slots.
    after, shorter = np.zeros(longest + 1), np.zeros(longest + 1)
    # For each queue length, this holds the cost to go before the cell decides whether to send.
    before = np.empty(longest + len(distribution))
    for slots in range(1, times[-1] + 1):
        slope = after[longest] - after[longest - 1]
        for length in range(len(before)):
            held = min(length, limit)
            kept = after[min(held, longest)] + slope * max(held - longest, 0)
            before[length] = held + min(kept, price + delay * held + after[0])
        after, shorter = shorter, after
        for length in range(longest + 1):
            after[length] = drop_costs[length]
        for arrived in range(np.uint64(len(distribution))):
            for start in range(np.uint64(longest + 1)):
                after[start] += distribution[arrived] * before[start + arrived]
        if slots == times[column]:
            for length in range(longest + 1):
                table[length, column] = after[length]
            column += 1
            growth = after - shorter
            if slots > 1 and growth.max() - growth.min() <= _CONVERGED * growth[0]:
                for later in range(column, len(times)):  # Every further slot adds the same cost.
                    for length in range(longest + 1):
                        table[length, later] = after[length] + growth[0] * (times[later] - slots)
                break
    return table
