"""Compiled loops that solve each queue as a separate problem.

`distributions[q, k]` is the probability of k arrivals at queue q in a slot. V(x) is the value of
the length x, and W(x) = `drop_costs[q, x]` + E V(min(x + arrivals, limit)) is its value as an
afterstate. W(x) depends only on V at x and above, so one pass from the limit down to 0 fills a
table.

All queues' tables are as long as the largest limit needs. Beyond a queue's own limit, its table
repeats the last entry.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

_BISECTIONS = 40  # This many halvings find a frequency of sends to about 1e-12.
# A queue whose average cost reaches this fraction of a full queue's is never cleared.
_ALWAYS_FULL = 1 - 1e-12


class Inflow(NamedTuple):
    """Each queue's distribution of arrivals in a slot, expected cost of drops, and length limit."""

    distributions: Array
    drop_costs: Array
    limits: Array


class Thresholds(NamedTuple):
    """Each queue's threshold policies, in arrays `[queue, j]`.

    Policy j clears the queue whenever its length exceeds j, so the last policy never clears it.
    """

    frequency: Array
    """The policy's clearings per slot."""
    price: Array
    """The lowest price of a clearing at which the policy is optimal, until the next one is."""
    cost: Array
    """The policy's average cost at that price."""


class Split(NamedTuple):
    """How each macro send's cost is divided among its queues, when each is scheduled alone."""

    shares: Array
    """`[queue]`: the amount that the queue pays towards a macro send of its content."""
    costs: Array
    """`[queue]`: the queue's least average cost per slot at these prices."""
    macro_use: Array
    """`[queue]`: the macro station's sends of the queue's content per slot."""
    own_use: Array
    """`[queue]`: the sends per slot by the queue's own small cell."""
    cost_alone: Array
    """`[queue]`: the queue's least average cost if only its own station sent, at the full price."""


@kernel()
def _distribution(inflow: Inflow, q: int) -> Array:
    """Return a queue's arrival distribution without its trailing zeros."""
    end = inflow.distributions.shape[1]
    while inflow.distributions[q, end - 1] == 0:
        end -= 1
    return inflow.distributions[q, :end]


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
def randomly_cleared(inflow: Inflow, clearing: Array) -> Array:
    """Return the afterstate values `[queue, length]` of queues that are cleared at random.

    Queue q is cleared with probability c = `clearing[q]` in each slot. Its values solve
    V(x) = x + (1 - c) W(x), less a constant.
    """
    expected = np.empty(inflow.drop_costs.shape)
    for q, limit in enumerate(inflow.limits):
        distribution, kept, values = (
            _distribution(inflow, q),
            1 - clearing[q],
            np.empty(limit + 1),
        )
        for x in range(limit, -1, -1):
            probability, from_later = _moving(distribution, values, x)
            from_later += inflow.drop_costs[q, x]
            values[x] = (x + kept * from_later) / (clearing[q] + kept * probability)
            expected[q, x] = from_later + (1 - probability) * values[x]
        expected[q, limit:] = expected[q, limit]
    return expected


@kernel()
def thresholds(inflow: Inflow) -> Thresholds:
    """Tabulate each queue's threshold policies, from the renewal cycle between two clearings."""
    shape = inflow.drop_costs.shape
    frequency, price, cost = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    lengths, visits = np.arange(shape[1]), np.empty(shape[1])
    for q, limit in enumerate(inflow.limits):
        distribution, cycle = _distribution(inflow, q), 0.0
        for x in range(limit + 1 if len(distribution) > 1 else 0):
            probability, from_later = _moving(distribution, lengths[: limit + 1], x)
            cost[q, x] = inflow.drop_costs[q, x] + from_later + (1 - probability) * x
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
    return Thresholds(frequency, price, cost)


@kernel()
def _at_price(rules: Thresholds, q: int, paid: float) -> tuple[float, float]:
    """Return queue q's least average cost and its sends per slot, if a send costs `paid`."""
    j = np.searchsorted(rules.price[q], paid, side="right") - 1
    frequency = rules.frequency[q, j]
    return rules.cost[q, j] + (paid - rules.price[q, j]) * frequency, frequency


@kernel()
def share_prices(queues: QueueTable, rules: Thresholds, own: Array, split: Split) -> None:
    """Divide the cost of each macro send among the queues that it clears, and fill in `split`.

    Each queue then schedules itself alone, paying its part for a macro send or `own[queue]` for its
    own station's, by the best of its threshold `rules`. The queues' total cost is a lower bound for
    any division, so the one that maximises it is chosen. In that one, all queues that rely on the
    macro station are cleared equally often, and the function bisects on that frequency.
    """
    frequency, price, caps = rules.frequency, rules.price, own.copy()
    for m in range(len(queues.first_member) - 1):
        members = queues.members[queues.first_member[m] : queues.first_member[m + 1]]
        # For each queue, `eager` is the lowest threshold that clears at most `high` times per slot,
        # and `lazy` is the lowest threshold that clears at most `low` times per slot.
        eager, lazy = np.zeros(len(members), np.int64), np.full(len(members), price.shape[1] - 1)
        middle, low, high, caps[m] = eager.copy(), 0.0, 1.0, np.inf
        for _ in range(_BISECTIONS):
            guess, asked = (low + high) / 2, 0.0
            for i, q in enumerate(members):
                first, last = eager[i], lazy[i]
                while first < last:
                    half = (first + last) // 2
                    first, last = (first, half) if frequency[q, half] <= guess else (half + 1, last)
                middle[i] = first
                asked += min(price[q, first], caps[q])
            if asked > own[m]:
                low, lazy, middle = guess, middle, lazy
            else:
                high, eager, middle = guess, middle, eager
        least = most = 0.0
        for i, q in enumerate(members):
            least += min(price[q, eager[i]], caps[q])
            most += min(price[q, lazy[i]], caps[q])
        mix = min(1.0, (own[m] - least) / (most - least)) if most > least else 0.0
        unclaimed = max(own[m] - least - mix * (most - least), 0.0)
        for i, q in enumerate(members):
            floor, ceiling = min(price[q, eager[i]], caps[q]), min(price[q, lazy[i]], caps[q])
            split.shares[q] = floor + mix * (ceiling - floor) + unclaimed * (q == m)
            split.costs[q] = _at_price(rules, q, min(split.shares[q], caps[q]))[0]
            split.cost_alone[q], use_alone = _at_price(rules, q, own[q])
            split.macro_use[q], split.own_use[q] = low, max(use_alone - low, 0.0) * (q != m)


@kernel()
def priced_values(inflow: Inflow, paid: Array, costs: Array) -> tuple[Array, Array]:
    """Return a lower bound on each queue's average cost, and its afterstate values by length.

    The bound is the least Bellman residual. A clearing costs `paid[queue]`, and `costs[queue]` is
    the queue's average cost at that price.
    """
    lower, expected = np.full(len(paid), np.inf), np.empty(inflow.drop_costs.shape)
    for q, limit in enumerate(inflow.limits):
        distribution, values = _distribution(inflow, q), np.empty(limit + 1)
        never = costs[q] >= (limit + inflow.drop_costs[q, limit]) * _ALWAYS_FULL
        for x in range(limit, -1, -1):
            probability, from_later = _moving(distribution, values, x)
            from_later += inflow.drop_costs[q, x]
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
        for x in range(limit + 1):
            lower[q] = min(lower[q], x + min(expected[q, x], paid[q] + expected[q, 0]) - values[x])
    return lower, expected
