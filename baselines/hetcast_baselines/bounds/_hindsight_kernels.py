"""Compiled loops that find each queue's cheapest schedule when all its arrivals are known.

This is a forward dynamic program over the slots. A *plan* is a schedule up to the current slot, and
is identified by the slot in which it last cleared the queue. A plan is discarded if another plan
has both a lower cost so far and a shorter queue. Few plans remain, and they are stored in order of
rising cost and falling length.

If the queue's cell can change its cache, there are two lists of plans. The `kept` plans have held
the content in the cache ever since their last clearing. The `free` plans have not, so they do best
to evict the content at once and to fetch it again just before it is sent.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel


class Problem(NamedTuple):
    queues: QueueTable
    arrivals: Array
    """`[queue, slot]`: the number of requests that arrive after each slot's sends."""
    send_costs: Array
    """`[queue]`: the weighted power of a send by the queue's station, infinite without a cache."""
    can_swap: Array
    """`[station]`: whether the station can change the contents of its cache."""
    fetch: float
    drop: float
    clears_at_end: bool
    """Whether the macro station must serve the requests that still wait after the last slot."""


class Charges(NamedTuple):
    """The Lagrange multipliers of each slot, in the form in which a single queue pays them."""

    air: Array
    """`[station, slot]`: the price of the air time for one send."""
    capacity_prices: Array
    """`[station, slot]`: the price of keeping one content in the station's cache for the slot."""
    fractions: Array
    """`[queue, slot]`: the fraction of the price of its content's macro send that a queue pays."""


class Uses(NamedTuple):
    """The sends and cache space in the queues' cheapest schedules, for the bound's gradient."""

    sends: Array
    """`[station, slot]`: the number of sends. A macro send counts by the part of its price paid."""
    held: Array
    """`[station, slot]`: the number of contents in each cell's cache."""
    on_macro: Array
    """`[queue, slot]`: true where the queue is cleared by a macro send."""


class Plans(NamedTuple):
    """The candidates in one queue's dynamic program over when to clear it.

    Each has the queue's current length, the cost so far, and the slot of the last clearing.
    """

    length: Array
    cost: Array
    last: Array


@kernel(inline="always")
def _wait(plans: Plans, count: int) -> int:
    """Add a slot's waiting cost to `count` candidate schedules, and return the cheapest's index."""
    cheapest, least = 0, np.inf
    for i in range(count):
        at = np.uint64(i)
        plans.cost[at] += plans.length[at]
        cheapest, least = (i, plans.cost[at]) if plans.cost[at] < least else (cheapest, least)
    return cheapest


@kernel(inline="always")
def _extend(
    plans: Plans,
    cheapest: int,
    count: int,
    cleared: float,
    t: int,
    arrived: int,
    limit: int,
    drop: float,
) -> int:
    """Advance one queue's candidate schedules past slot `t`, and return how many of them remain.

    Adds a schedule that clears the queue in slot `t`, at the total cost `cleared`. Then adds
    `arrived` requests to each, at the cost `drop` for each one past the `limit`, and discards any
    schedule that another beats in both cost and queue length.
    """
    length, cost, last = plans
    length[count], cost[count], last[count] = 0, cleared, t
    kept = 0
    for i in range(np.uint64(cheapest), np.uint64(count + 1)):
        grown, paid, since = min(length[i] + arrived, limit), cost[i], last[i]
        paid += drop * (length[i] + arrived - grown)
        while kept and cost[np.uint64(kept - 1)] > paid:
            kept -= 1
        if not kept or grown < length[np.uint64(kept - 1)]:
            at = np.uint64(kept)
            length[at], cost[at], last[at] = grown, paid, since
            kept += 1
    return kept


@kernel(inline="always")
def _blank_plans(size: int) -> Plans:
    return Plans(np.empty(size, np.int64), np.empty(size), np.empty(size, np.int64))


@kernel()
def least_costs(problem: Problem, charges: Charges, uses: Uses) -> float:
    """Return the sum of the queues' least total costs, when each queue knows its future arrivals.

    Queues start empty, with any initial cache contents. The sends and cache space that their
    cheapest schedules use are written into `uses`.
    """
    queues, slots = problem.queues, problem.arrivals.shape[1]
    free, kept = _blank_plans(queues.limit.max() + 2), _blank_plans(queues.limit.max() + 2)
    # To trace the best schedule back from a clearing in each slot: the slot of the previous
    # clearing among the `free` and the `kept` plans, whether the content is cached at this
    # clearing, and whether it has stayed cached since the previous one.
    free_before, kept_before = np.empty(slots, np.int64), np.empty(slots, np.int64)
    is_held, is_kept = np.zeros(slots, np.bool_), np.zeros(slots, np.bool_)
    by_macro, by_cell, total = np.empty(slots), np.empty(slots), 0.0
    uses.sends[:], uses.held[:], uses.on_macro[:] = 0.0, 0.0, False
    for q in range(queues.size):
        n, arrivals, limit = queues.station[q], problem.arrivals[q], queues.limit[q]
        swaps, cache_prices, fractions = (
            problem.can_swap[n],
            charges.capacity_prices[n],
            charges.fractions[q],
        )
        macro_cost = problem.send_costs[queues.column[q]]
        own_cost = problem.send_costs[q] if n else np.inf
        for t in range(np.uint64(slots)):
            by_macro[t] = fractions[t] * (macro_cost + charges.air[0, t])
            by_cell[t] = own_cost + charges.air[n, t]
        for plans in (free, kept):
            plans.length[0], plans.cost[0], plans.last[0] = 0, 0.0, -1
        # `held_cost` is the cost of caching the content in every slot so far. It is common to all
        # the `kept` plans, so their stored costs leave it out.
        free_count, kept_count, held_cost = 1, 1, 0.0
        for t in range(np.uint64(slots)):
            cheapest = _wait(free, free_count)
            free_before[t], paid = free.last[cheapest], min(by_macro[t], by_cell[t])
            cleared = free.cost[cheapest] + (by_macro[t] if swaps else paid)
            if swaps:
                best, held_cost = _wait(kept, kept_count), held_cost + cache_prices[t]
                fetched = free.cost[cheapest] + problem.fetch + cache_prices[t]
                kept_before[t], is_kept[t] = kept.last[best], kept.cost[best] + held_cost <= fetched
                cleared_if_held = min(kept.cost[best] + held_cost, fetched) + paid
                is_held[t], cleared = cleared_if_held < cleared, min(cleared_if_held, cleared)
                kept_count = _extend(
                    kept,
                    best,
                    kept_count,
                    cleared_if_held - held_cost,
                    t,
                    arrivals[t],
                    limit,
                    problem.drop,
                )
            free_count = _extend(
                free, cheapest, free_count, cleared, t, arrivals[t], limit, problem.drop
            )
        if problem.clears_at_end:
            for i in range(free_count):
                free.cost[i] += free.length[i] + (free.length[i] > 0) * fractions[-1] * macro_cost
        cheapest = free.cost[:free_count].argmin()
        total += free.cost[cheapest]
        slot, still_held = free.last[cheapest], False
        while slot >= 0:
            held = swaps and (still_held or is_held[slot])
            if by_macro[slot] <= by_cell[slot] or (swaps and not held):
                uses.on_macro[q, slot] = True
                uses.sends[0, slot] += fractions[slot]
            else:
                uses.sends[n, slot] += 1
            still_held = held and is_kept[slot]
            before = kept_before[slot] if still_held else free_before[slot]
            for covered in range(before + 1 if still_held else slot, slot + held):
                uses.held[n, covered] += 1
            slot = before
    return total


@kernel(fastmath=True)
def update_fractions(
    queues: QueueTable,
    on_macro: Array,
    momentum: float,
    step: float,
    trend: Array,
    fractions: Array,
) -> None:
    """Shift the price of each slot's macro send towards the queues that chose to use that send.

    `fractions[queue, slot]` is updated multiplicatively, in place, and then sums to 1 over each
    content's queues. `trend` is a moving average of `on_macro` over the calls.
    """
    totals = np.empty(fractions.shape[1])
    for m in range(len(queues.first_member) - 1):
        members = queues.members[queues.first_member[m] : queues.first_member[m + 1]]
        totals[:] = 0.0
        for q in members:
            own, recent, used = fractions[q], trend[q], on_macro[q]
            for t in range(np.uint64(len(totals))):
                recent[t] = momentum * recent[t] + (1 - momentum) * used[t] + 1e-30
                own[t] *= 1 + step * recent[t]
                totals[t] += own[t]
        for q in members:
            fractions[q] /= totals
