"""Compiled loops over single queues. `distributions[q, k]` is the chance of k arrivals at queue q.

W(x) = E V(min(x + A, limit)) depends only on V at x and above, so each table is one backward pass.
Tables are as long as the largest of the `limits`. Past a queue's own, they repeat their last entry.
"""

import numpy as np

from hetcast_gym.support import Array, kernel


@kernel(inline="always")
def _trimmed(distribution: Array) -> Array:
    """Without the zeros that pad it to the busiest queue's length."""
    return distribution[: np.flatnonzero(distribution)[-1] + 1]


@kernel(inline="always")
def _moving(distribution: Array, values: Array, length: int) -> tuple[float, float]:
    """The chance that arrivals change this length, and their share of W there."""
    limit = len(values) - 1
    probability = share = 0.0
    for k in range(1, len(distribution) if length < limit else 0):
        probability += distribution[k]
        share += distribution[k] * values[min(length + k, limit)]
    return probability, share


@kernel()
def randomly_cleared(distributions: Array, limits: Array, clearing: Array, expected: Array) -> None:
    """W for V(x) = x + (1 - c) W(x): the values of a queue cleared with chance c in each slot."""
    for q in range(len(distributions)):
        distribution, kept, values = (
            _trimmed(distributions[q]),
            1 - clearing[q],
            np.empty(limits[q] + 1),
        )
        for x in range(len(values) - 1, -1, -1):
            probability, share = _moving(distribution, values, x)
            values[x] = (x + kept * share) / (clearing[q] + kept * probability)
            expected[q, x] = share + (1 - probability) * values[x]
        expected[q, limits[q] :] = expected[q, limits[q]]


@kernel()
def thresholds(
    distributions: Array, limits: Array, frequency: Array, price: Array, cost: Array
) -> None:
    """Tabulate the rules "clear at length k or more", for k = 1 to limit, and then "never".

    Rule j = k - 1 clears `frequency[j]` times a slot. It is best from `price[j]` for one clearing,
    where it costs `cost[j]` a slot, to `price[j + 1]`. This follows from the renewal cycle.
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
            probability, share = _moving(distribution, lengths, x)
            cost[q, x] = share + (1 - probability) * x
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
    """Split each content's macro price among its queues so that their total cost is greatest.

    At the best split the queues that rely on the macro station all want it equally often, so
    bisect on that frequency. `own` is the price of a queue's own cell, which caps its share.
    """
    for m in range(len(macro)):
        queues = members[starts[m] : starts[m + 1]]
        # The first rule of each queue that clears no more often than `high`, and than `low`.
        eager, lazy = np.zeros(len(queues), np.int64), np.full(len(queues), price.shape[1] - 1)
        middle = eager.copy()
        low, high = 0.0, 1.0
        for _ in range(40):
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
    distributions: Array, limits: Array, paid: Array, costs: Array, expected: Array, lower: Array
) -> None:
    """W for queues cleared at price `paid`, given their costs, and the least Bellman residual."""
    for q, limit in enumerate(limits):
        values = np.empty(limit + 1)
        distribution, never = _trimmed(distributions[q]), costs[q] >= limit * (1 - 1e-12)
        for x in range(limit, -1, -1):
            probability, share = _moving(distribution, values, x)
            # V(x) = x - cost + min(W(x), paid + W(0)), solved for each branch, with W(0) = 0.
            here = x - costs[q]
            after = paid[q] if not never and here > 0 else 0.0
            if probability > 0:
                idle = (share + (1 - probability) * here) / probability
                after = idle if never else min(idle, paid[q])
            values[x] = here + after
            expected[q, x] = share + (1 - probability) * values[x]
        expected[q, limit:] = expected[q, limit]
        lower[q] = np.inf
        for x in range(limit + 1):
            lower[q] = min(lower[q], x + min(expected[q, x], paid[q] + expected[q, 0]) - values[x])
