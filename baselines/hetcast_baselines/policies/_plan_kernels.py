"""The compiled backward recursion that gives a queue's cost until a planned macro send."""

import numpy as np

from hetcast_gym.support import Array, kernel

_CONVERGED = 1e-5  # Stop once a slot adds the same cost at every queue length, to this fraction.


@kernel(fastmath={"contract"})
def costs_until(
    distribution: Array,
    drop_costs: Array,
    price: float,
    delay: int,
    longest: int,
    limit: int,
    times: Array,
) -> Array:
    """Return J[k, i], a queue's mean cost from length k until a macro send in `times[i]` slots.

    `distribution` is that of the queue's arrivals in a slot, and `drop_costs[length]` is the mean
    cost of those that are dropped. The queue's own cell may clear it earlier, for `price`. If the
    cell must fetch the content first, the requests wait `delay` more slots. Costs for lengths above
    `longest` are extrapolated linearly.
    """
    table = np.empty((longest + 1, len(times)))
    # A queue's expected costs until a macro send in t slots, and in t - 1 slots.
    after, shorter = np.zeros(longest + 1), np.zeros(longest + 1)
    # For each queue length, this holds the cost to go before the cell decides whether to send.
    before = np.empty(longest + len(distribution))
    column = 0
    for slots in range(1, times[-1] + 1):
        slope = after[longest] - after[longest - 1]
        for length in range(len(before)):
            held = min(length, limit)
            kept = after[min(held, longest)] + slope * max(held - longest, 0)
            before[length] = held + min(kept, price + delay * held + after[0])
        after, shorter = shorter, after
        after[:] = drop_costs[: longest + 1]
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
