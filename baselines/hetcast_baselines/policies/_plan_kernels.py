"""The compiled recursion behind `index`."""

import numpy as np

from hetcast_gym.support import Array, kernel

_SETTLED = 1e-5


@kernel(fastmath={"contract"})
def costs_until(
    distribution: Array, price: float, delay: int, longest: int, limit: int, times: Array
) -> Array:
    """J `[length, time]`: a queue's expected cost until a macro send that is `times` slots away.

    Its cell may clear it meanwhile, for `price` and after `delay` more slots of waiting. Lengths
    past `longest` are extrapolated.
    """
    table = np.empty((longest + 1, len(times)))
    after, shorter = np.zeros(longest + 1), np.zeros(longest + 1)  # J(t) and J(t - 1)
    before = np.empty(longest + len(distribution))  # the cost of each length before service
    column = 0
    for slots in range(1, times[-1] + 1):
        slope = after[longest] - after[longest - 1]
        for length in range(len(before)):
            held = min(length, limit)
            kept = after[min(held, longest)] + slope * max(held - longest, 0)
            before[length] = held + min(kept, price + delay * held + after[0])
        after, shorter = shorter, after
        after[:] = 0.0
        for arrived in range(np.uint64(len(distribution))):
            for start in range(np.uint64(longest + 1)):
                after[start] += distribution[arrived] * before[start + arrived]
        if slots == times[column]:
            table[:, column] = after
            column += 1
            growth = after - shorter
            if slots > 1 and growth.max() - growth.min() <= _SETTLED * growth[0]:
                for later in range(column, len(times)):  # every further slot costs the same
                    table[:, later] = after + growth[0] * (times[later] - slots)
                break
    return table
