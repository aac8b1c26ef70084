"""Compiled loops for the penalised bound. Each works on one queue at a time.

A queue's state is (on, held, length), with the length cut at the queue's cap. Tables hold every
queue's lengths end to end: queue q has the columns from `first[q]` and before `first[q + 1]`.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

FORBIDDEN = 1e30
SMALLEST = 1e-100  # Masses and weights are raised to this, since subnormal numbers are slow.
_DAMPED_STEP = 0.9


class Problem(NamedTuple):
    queues: QueueTable
    first: Array
    """`[queue + 1]`."""
    send_costs: Array
    """`[queue]`: of its own station's send."""
    swap_costs: Array
    """`[queue, held, held next]`, with `FORBIDDEN` where its cell cannot do that."""
    possible: Array
    """`[queue, held]`: whether the queue can ever be in that state."""


class Charges(NamedTuple):
    """The multipliers. The steady ones, from which the values come, have a single slot."""

    air: Array
    """`[N+1, slot]`: for a send."""
    holding: Array
    """`[N+1, slot]`: for holding a content."""
    shares: Array
    """`[queue, slot]`: what the queue pays of its content's macro send."""


class Values(NamedTuple):
    """Each is `[on, held, column]`."""

    before: Array
    """V, before the slot's sends."""
    after: Array
    """W, the expected next V after the sends and the swaps."""


class Window(NamedTuple):
    arrivals: Array
    """`[queue, slot]`."""
    on: Array
    """`[M, slot]`: 1 where the content is on."""


class Uses(NamedTuple):
    """What the relaxed queues use on average, which gives the multipliers' gradient."""

    by_macro: Array
    """`[queue, slot]`: the chance that the queue is cleared by the macro station."""
    by_cell: Array
    """`[N+1, slot]`: each cell's sends."""
    held: Array
    """`[N+1, slot]`: the contents that each cell holds."""


@kernel(inline="always")
def send_price(problem: Problem, charges: Charges, q: int, held: int, t: int) -> float:
    """The cheapest way to clear a queue."""
    n, share = problem.queues.station[q], charges.shares[q, t]
    return min(share, problem.send_costs[q] + charges.air[n, t]) if held and n else share


@kernel(inline="always")
def _expect(distribution: Array, switching: Array, values: Values, first: int, end: int) -> None:
    for held in range(2):
        off, on = values.before[0, held], values.before[1, held]
        for x in range(first, end):
            values.after[0, held, x] = off[x] + switching[0] * (on[x] - off[x])
            total = 0.0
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
    """Relative value iteration. Whenever it stops, W is the exact expectation of V.

    `distributions[queue, k]` is the probability of k arrivals while the content is on, and
    `switching[on]` the probability of leaving that state after a slot.
    """
    before, after = values
    for q in range(problem.queues.size):
        first, end, swaps = problem.first[q], problem.first[q + 1], problem.swap_costs[q]
        distribution = distributions[q, : np.flatnonzero(distributions[q])[-1] + 1]
        usual = 0 if problem.possible[q, 0] else 1
        for _ in range(sweeps):
            _expect(distribution, switching, values, first, end)
            for on in range(2):
                for held in range(2):
                    if not problem.possible[q, held]:
                        continue
                    lacking, keeping = after[on, 0], after[on, 1]
                    cleared = min(swaps[held, 0] + lacking[first], swaps[held, 1] + keeping[first])
                    cleared += send_price(problem, steady, q, held, 0)
                    fixed = held * steady.holding[problem.queues.station[q], 0]
                    fixed -= after[1, usual, first]  # This keeps the values bounded.
                    for x in range(first, end):
                        idle = min(swaps[held, 0] + lacking[x], swaps[held, 1] + keeping[x])
                        target = x - first + fixed + min(idle, cleared)
                        before[on, held, x] += _DAMPED_STEP * (target - before[on, held, x])
        _expect(distribution, switching, values, first, end)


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
    """Move `mass[on, held, column]` on under the greedy policy, and give its mean uses a slot."""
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
    """The queues' least total of cost + W(afterstate) - V(state), each from any first state."""
    total = 0.0
    for q in range(problem.queues.size):
        first, size = problem.first[q], problem.first[q + 1] - problem.first[q]
        n, swaps = problem.queues.station[q], problem.swap_costs[q]
        so_far, served = np.zeros((2, size)), np.empty((2, size))
        for t in range(window.arrivals.shape[1]):
            on = window.on[problem.queues.column[q], t]
            for held in range(2):
                fixed = held * charges.holding[n, t] + FORBIDDEN * (1 - problem.possible[q, held])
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
