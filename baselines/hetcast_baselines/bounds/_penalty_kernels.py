"""Compiled loops for the penalised hindsight bound, which the module `penalised` explains.

Each loop treats one queue at a time. A queue's state is (on, held, length): whether its content is
being requested, whether its cell caches the content, and its length up to a cap. Tables have a
*column* for each length of each queue. Queue q has the columns from `first[q]` up to, but not
including, `first[q + 1]`.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

FORBIDDEN = 1e30  # The cost that is given to an impossible state or cache change.
# Probabilities and softmin terms are kept above this, because subnormal floats are slow.
SMALLEST = 1e-100
# To avoid oscillating, values move only this fraction of the way to their Bellman update.
_DAMPED_STEP = 0.9


class Problem(NamedTuple):
    queues: QueueTable
    first: Array
    """`[queue + 1]`: the first column of each queue in the value tables, then the total width."""
    send_costs: Array
    """`[queue]`: the weighted power of a send of the queue's content by its own station."""
    swap_costs: Array
    """`[queue, held now, held next]`: the cost of that cache change, or `FORBIDDEN` if impossible.
    """
    possible: Array
    """`[queue, held]`: whether the queue's content can ever be uncached (0) or cached (1)."""
    drop_costs: Array
    """`[column]`: the mean cost of a slot's drops after that length, while the content is on."""


class Charges(NamedTuple):
    """The Lagrange multipliers of each slot, in the form in which a single queue pays them.

    Multipliers that do not depend on time have a slot axis of length 1.
    """

    air: Array
    """`[station, slot]`: the price of the air time for one send."""
    capacity_prices: Array
    """`[station, slot]`: the price of keeping one content in the station's cache for the slot."""
    shares: Array
    """`[queue, slot]`: the amount that the queue pays towards a macro send of its content."""


class Values(NamedTuple):
    """The value tables of all queues, indexed `[content is active, content is cached, column]`.

    There is a column for each length of each queue.
    """

    before: Array
    """The value of each state at the start of a slot, before any send."""
    after: Array
    """The mean cost of drops plus next state's value, once the sends and swaps are made."""


class Window(NamedTuple):
    arrivals: Array
    """`[queue, slot]`: the number of requests that arrive."""
    on: Array
    """`[content, slot]`: 1 while the content is on, which means that it can be requested."""


class Uses(NamedTuple):
    """The queues' expected use of sends and cache space, which gives the bound's gradient."""

    by_macro: Array
    """`[queue, slot]`: the probability that the queue is cleared by a macro send."""
    by_cell: Array
    """`[station, slot]`: each small cell's expected number of sends."""
    held: Array
    """`[station, slot]`: the expected number of contents in each cell's cache."""


@kernel(inline="always")
def send_price(problem: Problem, charges: Charges, q: int, held: int, t: int) -> float:
    """Return the lowest price of clearing queue `q` in slot `t`.

    A macro send is always possible, and a send by the queue's cell only if the content is `held` in
    its cache.
    """
    n, share = problem.queues.station[q], charges.shares[q, t]
    return min(share, problem.send_costs[q] + charges.air[n, t]) if held and n else share


@kernel(inline="always")
def _expect(
    problem: Problem, q: int, distribution: Array, switching: Array, values: Values
) -> None:
    first, end = problem.first[q], problem.first[q + 1]
    for held in range(2):
        off, on = values.before[0, held], values.before[1, held]
        for x in range(first, end):
            values.after[0, held, x] = off[x] + switching[0] * (on[x] - off[x])
            total = problem.drop_costs[x]
            for k in range(len(distribution)):
                y = min(x + k, end - 1)
                total += distribution[k] * (on[y] + switching[1] * (off[y] - on[y]))
            values.after[1, held, x] = total


@kernel(fastmath={"contract"})
def improve_values(
    problem: Problem,
    distributions: Array,
    switching: Array,
    steady: Charges,
    sweeps: int,
    values: Values,
) -> None:
    """Run `sweeps` sweeps of relative value iteration on each queue, updating `values` in place.

    On return, `values.after` follows exactly from `values.before`, even if the iteration has not
    converged. The bound's proof needs this.

    `distributions[queue, k]` is the probability of k arrivals while the content is active.
    `switching[0]` is the probability per slot that a content becomes active, and `switching[1]`
    that it becomes inactive.
    """
    before, after = values
    for q in range(problem.queues.size):
        first, end, swaps = problem.first[q], problem.first[q + 1], problem.swap_costs[q]
        distribution = distributions[q, : np.flatnonzero(distributions[q])[-1] + 1]
        usual = 0 if problem.possible[q, 0] else 1
        for _ in range(sweeps):
            _expect(problem, q, distribution, switching, values)
            for on in range(2):
                for held in range(2):
                    if not problem.possible[q, held]:
                        continue
                    lacking, keeping = after[on, 0], after[on, 1]
                    cleared = min(swaps[held, 0] + lacking[first], swaps[held, 1] + keeping[first])
                    cleared += send_price(problem, steady, q, held, 0)
                    fixed = held * steady.capacity_prices[problem.queues.station[q], 0]
                    # Subtract the empty queue's afterstate value, so that values stay bounded.
                    fixed -= after[1, usual, first]
                    for x in range(first, end):
                        idle = min(swaps[held, 0] + lacking[x], swaps[held, 1] + keeping[x])
                        target = x - first + fixed + min(idle, cleared)
                        before[on, held, x] += _DAMPED_STEP * (target - before[on, held, x])
        _expect(problem, q, distribution, switching, values)


@kernel(fastmath={"contract"})
def steady_uses(
    problem: Problem,
    distributions: Array,
    switching: Array,
    steady: Charges,
    values: Values,
    steps: int,
    mass: Array,
    uses: Uses,
) -> None:
    """Advance each queue's state distribution `mass` by `steps` slots under the greedy policy.

    The mean sends and cache space that are used per slot are written into `uses`.
    """
    served = np.empty((2, 2, np.diff(problem.first).max()))
    uses.by_macro[:], uses.by_cell[:], uses.held[:] = 0.0, 0.0, 0.0
    for q in range(problem.queues.size):
        first, size = problem.first[q], problem.first[q + 1] - problem.first[q]
        n, swaps = problem.queues.station[q], problem.swap_costs[q]
        distribution = distributions[q, : np.flatnonzero(distributions[q])[-1] + 1]
        for _ in range(steps):
            served[:, :, :size] = 0.0
            for on in range(2):
                lacking, keeping = values.after[on, 0, first:], values.after[on, 1, first:]
                for held in range(2):
                    price = send_price(problem, steady, q, held, 0)
                    cleared = price + min(swaps[held, 0] + lacking[0], swaps[held, 1] + keeping[0])
                    sent = present = 0.0
                    for x in range(size):
                        here = mass[on, held, first + x]
                        idle = min(swaps[held, 0] + lacking[x], swaps[held, 1] + keeping[x])
                        left = 0 if cleared < idle else x
                        keeps = swaps[held, 1] + keeping[left] < swaps[held, 0] + lacking[left]
                        served[on, int(keeps), left] += here
                        sent, present = sent + here * (cleared < idle), present + here
                    by_macro = price == steady.shares[q, 0]
                    uses.by_macro[q, 0] += by_macro * sent / steps
                    uses.by_cell[n, 0] += (not by_macro) * sent / steps
                    uses.held[n, 0] += held * present / steps
            for held in range(2):
                off_next, on_next = mass[0, held, first:], mass[1, held, first:]
                for x in range(size):
                    on_next[x] = served[0, held, x] * switching[0]
                    off_next[x] = served[0, held, x] - on_next[x] + SMALLEST
                for x in range(size):
                    for k in range(len(distribution)):
                        moved, y = served[1, held, x] * distribution[k], min(x + k, size - 1)
                        off_next[y] += moved * switching[1]
                        on_next[y] += moved * (1 - switching[1])


@kernel()
def least_penalised_cost(
    problem: Problem, values: Values, window: Window, charges: Charges
) -> float:
    """Return the sum of the queues' least penalised costs, over slots whose traffic is known.

    Each slot's penalty for that foresight is `values.after` at its afterstate minus `values.before`
    at its state. Each queue may start in whichever state is cheapest.
    """
    total = 0.0
    for q in range(problem.queues.size):
        first, size = problem.first[q], problem.first[q + 1] - problem.first[q]
        n, swaps = problem.queues.station[q], problem.swap_costs[q]
        so_far, served = np.zeros((2, size)), np.empty((2, size))
        for t in range(window.arrivals.shape[1]):
            on = window.on[problem.queues.column[q], t]
            for held in range(2):
                fixed = held * charges.capacity_prices[n, t]
                fixed += FORBIDDEN * (1 - problem.possible[q, held])
                least = np.inf
                for x in range(size):
                    cost = so_far[held, x] + fixed + x - values.before[on, held, first + x]
                    served[held, x], least = cost, min(least, cost)
                cleared = least + send_price(problem, charges, q, held, t)
                served[held, 0] = min(served[held, 0], cleared)
            so_far[:] = FORBIDDEN
            for following in range(2):
                for x in range(size):
                    cost = min(
                        served[0, x] + swaps[0, following], served[1, x] + swaps[1, following]
                    )
                    cost += values.after[on, following, first + x]
                    y = min(x + window.arrivals[q, t], size - 1)
                    so_far[following, y] = min(so_far[following, y], cost)
        total += so_far.min()
    return total
