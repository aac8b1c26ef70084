"""Compiled loops that find each queue's cheapest sends when all its arrivals are known.

This is a forward dynamic program over the slots. A *path* is a sequence of decisions up to the
current slot, and is identified by the slot in which it last cleared the queue. A path is discarded
if another path has both a lower cost so far and a shorter queue. Few paths remain, and they are
stored in order of rising cost and falling length.

If the queue's cell can change its cache, there are two lists of paths. The `kept` paths have held
the content in the cache ever since their last clearing. The `free` paths have not, so they do best
to evict the content at once and to fetch it again just before it is sent.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

_PATH = np.dtype(
    [
        ("length", np.int64),  # The queue's current length.
        ("cost", np.float64),  # The cost so far.
        ("last", np.int64),  # The slot of the last clearing.
    ]
)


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


class Uses(NamedTuple):
    """The sends and cache space used by queues scheduled alone, which give a bound's gradient."""

    sends: Array
    """`[station, slot]`: the number of sends. A macro send counts by the part of its price paid."""
    held: Array
    """`[station, slot]`: the number of contents in each cell's cache."""
    by_macro: Array
    """`[queue, slot]`: whether, or with what probability, a macro send clears the queue."""


@kernel(inline="always")
def _wait(paths: Array, count: int) -> int:
    """Add a slot's waiting cost to `count` candidate schedules. Return the cheapest's index."""
    cheapest, least = 0, np.inf
    for i in range(count):
        path = paths[np.uint64(i)]
        path.cost += path.length
        cheapest, least = (i, path.cost) if path.cost < least else (cheapest, least)
    return cheapest


@kernel(inline="always")
def _extend(paths: Array, first: int, end: int, arrived: int, limit: int, drop: float) -> int:
    """Add `arrived` requests to the candidate schedules `paths[first:end]`, and count those kept.

    Each request past the `limit` costs `drop`. A candidate is discarded if another beats it in both
    cost and queue length, and the rest move to the front.
    """
    kept = 0
    for i in range(np.uint64(first), np.uint64(end)):
        grown, last = min(paths[i].length + arrived, limit), paths[i].last
        paid = paths[i].cost + drop * (paths[i].length + arrived - grown)
        while kept and paths[np.uint64(kept - 1)].cost > paid:
            kept -= 1
        if not kept or grown < paths[np.uint64(kept - 1)].length:
            path = paths[np.uint64(kept)]
            path.length, path.cost, path.last = grown, paid, last
            kept += 1
    return kept


@kernel(inline="always")
def _add_cleared(paths: Array, index: int, cost: float, slot: int) -> None:
    """Store, at `index`, a candidate schedule that has just cleared the queue in `slot`."""
    paths[index].length, paths[index].cost, paths[index].last = 0, cost, slot


@kernel()
def least_costs(
    problem: Problem, air: Array, capacity_prices: Array, fractions: Array, uses: Uses
) -> float:
    """Return the sum of the queues' least total costs, when each queue knows its future arrivals.

    A send pays `air[station, slot]` for its air time, and a cached content pays
    `capacity_prices[station, slot]`. A queue pays `fractions[queue, slot]` of a macro station send.
    Queues start empty, with any initial cache contents. The sends and cache space that their
    cheapest schedules use are written into `uses`.
    """
    queues, slots, drop = problem.queues, problem.arrivals.shape[1], problem.drop
    free, kept = np.empty(slots + 2, _PATH), np.empty(slots + 2, _PATH)
    # To trace the best path back from a clearing in each slot: the slot of the previous clearing
    # among the `free` and the `kept` paths, whether the content is cached at this clearing, and
    # whether it has stayed cached since the previous one.
    free_before, kept_before = np.empty(slots, np.int64), np.empty(slots, np.int64)
    is_held, is_kept = np.zeros(slots, np.bool_), np.zeros(slots, np.bool_)
    by_macro, by_cell, total = np.empty(slots), np.empty(slots), 0.0
    uses.sends[:], uses.held[:], uses.by_macro[:] = 0.0, 0.0, False
    for q in range(queues.size):
        n, arrivals, limit = queues.station[q], problem.arrivals[q], queues.limit[q]
        swaps, cache_prices = problem.can_swap[n], capacity_prices[n]
        macro_cost = problem.send_costs[queues.column[q]]
        own_cost = problem.send_costs[q] if n else np.inf
        for t in range(np.uint64(slots)):
            by_macro[t] = fractions[q, t] * (macro_cost + air[0, t])
            by_cell[t] = own_cost + air[n, t]
        _add_cleared(free, 0, 0.0, -1)
        _add_cleared(kept, 0, 0.0, -1)
        # `held_cost` is the cost of caching the content in every slot so far. It is common to all
        # the `kept` paths, so their stored costs leave it out.
        free_count, kept_count, held_cost = 1, 1, 0.0
        for t in range(np.uint64(slots)):
            cheapest = _wait(free, free_count)
            free_before[t], paid = free[cheapest].last, min(by_macro[t], by_cell[t])
            cleared = free[cheapest].cost + (by_macro[t] if swaps else paid)
            if swaps:
                best, held_cost = _wait(kept, kept_count), held_cost + cache_prices[t]
                fetched = free[cheapest].cost + problem.fetch + cache_prices[t]
                kept_before[t], is_kept[t] = kept[best].last, kept[best].cost + held_cost <= fetched
                cleared_if_held = min(kept[best].cost + held_cost, fetched) + paid
                is_held[t], cleared = cleared_if_held < cleared, min(cleared_if_held, cleared)
                _add_cleared(kept, kept_count, cleared_if_held - held_cost, t)
                kept_count = _extend(kept, best, kept_count + 1, arrivals[t], limit, drop)
            _add_cleared(free, free_count, cleared, t)
            free_count = _extend(free, cheapest, free_count + 1, arrivals[t], limit, drop)
        cheapest = 0
        if problem.clears_at_end:
            for i in range(free_count):
                free[i].cost += (free[i].length > 0) * fractions[q, -1] * macro_cost
            cheapest = _wait(free, free_count)
        total += free[cheapest].cost
        slot, still_held = free[cheapest].last, False
        while slot >= 0:
            held = swaps and (still_held or is_held[slot])
            if by_macro[slot] <= by_cell[slot] or (swaps and not held):
                uses.by_macro[q, slot] = True
                uses.sends[0, slot] += fractions[q, slot]
            else:
                uses.sends[n, slot] += 1
            still_held = held and is_kept[slot]
            before = kept_before[slot] if still_held else free_before[slot]
            for covered in range(before + 1 if still_held else slot, slot + held):
                uses.held[n, covered] += 1
            slot = before
    return total


@kernel(fastmath=True, error_model="numpy")
def update_fractions(
    queues: QueueTable, uses: Uses, momentum: float, step: float, trend: Array, fractions: Array
) -> None:
    """Tighten a lower bound by changing how the queues split the cost of each macro send.

    Each queue is scheduled alone, and pays `fractions[queue, slot]` of a macro send that it uses.
    The fractions of those that used it are raised in place, and still sum to 1 for each content.
    `trend` is a moving average, over the calls, of which queues used each send.
    """
    totals = np.empty(fractions.shape[1])
    for m in range(len(queues.first_member) - 1):
        members = queues.members[queues.first_member[m] : queues.first_member[m + 1]]
        totals[:] = 0.0
        for q in members:
            own, recent, used = fractions[q], trend[q], uses.by_macro[q]
            for t in range(np.uint64(len(totals))):
                recent[t] = momentum * recent[t] + (1 - momentum) * used[t] + 1e-30
                own[t] *= 1 + step * recent[t]
                totals[t] += own[t]
        for q in members:
            for t in range(np.uint64(len(totals))):
                fractions[q, t] /= totals[t]
