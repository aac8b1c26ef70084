"""Compiled loops that solve each queue as a separate problem.

`distributions[q, k]` is the probability of k arrivals at queue q in a slot. V(x) is the value of
the length x, and W(x) = `drop_costs[q, x]` + E V(min(x + arrivals, limit)) is its value as an
afterstate. W(x) depends only on V at x and above, so one pass from the limit down to 0 fills a
table.

All queues' tables are as long as the largest limit needs. Beyond a queue's own limit, its table
repeats the last entry.
"""

import numpy as np

from hetcast_gym.support import Array, kernel

_BISECTIONS = 40  # This many halvings find a frequency of sends to about 1e-12.
# A queue whose average cost reaches this fraction of a full queue's is never cleared.
_ALWAYS_FULL = 1 - 1e-12


@kernel(inline="always")
def _trimmed(distribution: Array) -> Array:
    """Return an arrival distribution without its trailing zeros."""
    return distribution[: np.flatnonzero(distribution)[-1] + 1]


@kernel(inline="always")
def _moving(distribution: Array, values: Array, length: int) -> tuple[float, float]:
    """Return the probability that a slot's arrivals lengthen the queue, and a partial expectation.

    The latter sums probability times `values`, over the next lengths that exceed `length`.
    """
    limit = len(values) - 1
    probability = from_later = 0.0
    for k in range(1, len(distribution) if length < limit else 0):
        probability += distribution[k]
        from_later += distribution[k] * values[min(length + k, limit)]
    return probability, from_later


@kernel()
def randomly_cleared(
    distributions: Array, drop_costs: Array, limits: Array, clearing: Array, expected: Array
) -> None:
    """Write into `expected` the afterstate values of queues that are cleared at random.

    Queue q is cleared with probability c = `clearing[q]` in each slot. Its values solve
    V(x) = x + (1 - c) W(x), less a constant.
    """
    for q in range(len(distributions)):
        distribution, kept, values = (
            _trimmed(distributions[q]),
            1 - clearing[q],
            np.empty(limits[q] + 1),
        )
        for x in range(len(values) - 1, -1, -1):
            probability, from_later = _moving(distribution, values, x)
            from_later += drop_costs[q, x]
            values[x] = (x + kept * from_later) / (clearing[q] + kept * probability)
            expected[q, x] = from_later + (1 - probability) * values[x]
        expected[q, limits[q] :] = expected[q, limits[q]]


@kernel()
def thresholds(
    distributions: Array,
    drop_costs: Array,
    limits: Array,
    frequency: Array,
    price: Array,
    cost: Array,
) -> None:
    """Tabulate each queue's threshold policies, into `frequency`, `price` and `cost`.

    Policy j clears the queue whenever its length exceeds j, so the last policy never clears it. It
    makes `frequency[q, j]` clearings per slot. It is optimal when the price of a clearing is
    between `price[q, j]` and `price[q, j + 1]`, and its average cost at the lower price is
    `cost[q, j]`. The formulas follow from the renewal cycle between two clearings.
    """
    for q, limit in enumerate(limits):
        distribution, lengths, visits = (
            _trimmed(distributions[q]),
            np.arange(limit + 1.0),
            np.empty(limit + 1),
        )
        frequency[q], price[q], cost[q] = 0.0, 0.0, 0.0
        cycle = 0.0
        for x in range(limit + 1 if distribution[1:].sum() > 0 else 0):
            probability, from_later = _moving(distribution, lengths, x)
            cost[q, x] = drop_costs[q, x] + from_later + (1 - probability) * x
            if x:
                price[q, x] = price[q, x - 1] + max(cost[q, x] - cost[q, x - 1], 0.0) * cycle
            if x < limit:
                entering = 1.0 if x == 0 else 0.0
                for k in range(1, min(x + 1, len(distribution))):
                    entering += distribution[k] * visits[x - k]
                visits[x] = entering / probability
                cycle += visits[x]
                frequency[q, x] = 1 / cycle
        price[q, limit:], cost[q, limit:] = price[q, limit], cost[q, limit]


@kernel(inline="always")
def _at_price(frequency: Array, price: Array, cost: Array, paid: float) -> tuple[float, float]:
    rule = np.searchsorted(price, paid, side="right") - 1
    return cost[rule] + (paid - price[rule]) * frequency[rule], frequency[rule]


@kernel()
def share_prices(
    members: Array,
    starts: Array,
    macro: Array,
    own: Array,
    frequency: Array,
    price: Array,
    cost: Array,
    shares: Array,
    costs: Array,
    macro_use: Array,
    own_use: Array,
) -> None:
    """Split the price of each content's macro send among its queues, to maximise their total cost.

    That split gives the tightest lower bound. In it, all the queues that rely on the macro station
    are cleared equally often, so the function bisects on that frequency. `own[queue]` is the price
    of a send by the queue's own cell, which caps the queue's share. The last four arguments are
    outputs, which `by_queue.Split` describes.
    """
    for m in range(len(macro)):
        queues = members[starts[m] : starts[m + 1]]
        # For each queue, `eager` is the lowest threshold that clears at most `high` times per slot,
        # and `lazy` is the lowest threshold that clears at most `low` times per slot.
        eager, lazy = np.zeros(len(queues), np.int64), np.full(len(queues), price.shape[1] - 1)
        middle = eager.copy()
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            trial, asked = (low + high) / 2, 0.0
            for i, q in enumerate(queues):
                first, last = eager[i], lazy[i]
                while first < last:
                    half = (first + last) // 2
                    first, last = (first, half) if frequency[q, half] <= trial else (half + 1, last)
                middle[i] = first
                asked += min(price[q, first], own[q])
            if asked > macro[m]:
                low, lazy[:] = trial, middle
            else:
                high, eager[:] = trial, middle
        least = most = 0.0
        for i, q in enumerate(queues):
            least += min(price[q, eager[i]], own[q])
            most += min(price[q, lazy[i]], own[q])
        mix = min(1.0, (macro[m] - least) / (most - least)) if most > least else 0.0
        for i, q in enumerate(queues):
            floor, ceiling = min(price[q, eager[i]], own[q]), min(price[q, lazy[i]], own[q])
            shares[q] = floor + mix * (ceiling - floor)
        shares[queues[0]] += max(macro[m] - least - mix * (most - least), 0.0)
        macro_use[m] = low
        for q in queues:
            costs[q] = _at_price(frequency[q], price[q], cost[q], min(shares[q], own[q]))[0]
            own_use[q] = max(_at_price(frequency[q], price[q], cost[q], own[q])[1] - low, 0.0)


@kernel()
def priced_values(
    distributions: Array,
    drop_costs: Array,
    limits: Array,
    paid: Array,
    costs: Array,
    expected: Array,
    lower: Array,
) -> None:
    """Compute each queue's afterstate values, and a proven lower bound on its average cost.

    A clearing costs `paid[queue]`, and `costs[queue]` is the queue's average cost at that price.
    The values are written into `expected`, and the least Bellman residual into `lower`.
    """
    for q, limit in enumerate(limits):
        values = np.empty(limit + 1)
        distribution = _trimmed(distributions[q])
        never = costs[q] >= (limit + drop_costs[q, limit]) * _ALWAYS_FULL
        for x in range(limit, -1, -1):
            probability, from_later = _moving(distribution, values, x)
            from_later += drop_costs[q, x]
            # Solve the Bellman equation V(x) = x - cost + min(W(x), paid + W(0)) for idling and for
            # clearing. W is the afterstate value, and W(0) = 0.
            here = x - costs[q]
            after = paid[q] if not never and here + from_later > 0 else 0.0
            if probability > 0:
                idle = (from_later + (1 - probability) * here) / probability
                after = idle if never else min(idle, paid[q])
            values[x] = here + after
            expected[q, x] = from_later + (1 - probability) * values[x]
        expected[q, limit:] = expected[q, limit]
        lower[q] = np.inf
        for x in range(limit + 1):
            lower[q] = min(lower[q], x + min(expected[q, x], paid[q] + expected[q, 0]) - values[x])
