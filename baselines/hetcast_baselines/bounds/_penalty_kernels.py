"""Compiled loops for a lower bound that knows future arrivals, and pays a penalty for that.

Each loop treats one queue at a time. A queue's state is its length, whether its content is on (can
be requested), and whether its cell holds the content. A *path* is a sequence of its actions. Queue
q has the rows of each table from `first[q]` up to, but not including, `first[q + 1]`.

Only `least_penalised_cost` computes the bound. The other loops choose its multipliers, so errors
there can loosen the bound but cannot make it invalid. For smooth gradients, they replace the
minimum over a queue's paths by a soft minimum, in which a path has the *weight*
exp(-cost / temperature).
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds._hindsight_kernels import Uses
from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

# Probabilities and weights are kept above this, because subnormal floats are slow.
SMALLEST = 1e-100
MOMENTUM_RATE, VARIANCE_RATE = 0.3, 0.05
"""The update rates of Adam's two moving averages, usually written 1 - beta_1 and 1 - beta_2."""
_FAST = {"nnan", "ninf", "nsz", "contract", "reassoc", "arcp", "afn"}
# The forward pass through time skips the longest queue lengths if their probability is below this.
_NEGLIGIBLE = 1e-40
_LEAST_MOMENT = 1e-15  # Adding this keeps Adam's moments from decaying into slow subnormal floats.
_LEAST_FRACTION = 1e-6  # Fractions stay positive, since a multiplicative step cannot raise a zero.


class Window(NamedTuple):
    """A stretch of consecutive slots of traffic."""

    arrivals: Array
    """`[queue, slot]`: the number of requests that arrive."""
    on: Array
    """`[content, slot]`: 1 while the content is on, which means that it can be requested."""


class Charges(NamedTuple):
    """What a single queue pays for its sends and its cache space."""

    shares: Array
    """`[queue, slot]`: the amount that the queue pays towards a macro send of its content."""
    cell_costs: Array
    """`[queue]`: the weighted power of a send by the queue's cell, or infinity if it has none."""
    air: Array
    """`[station, slot]`: the price of the air time for one send."""
    capacity_prices: Array
    """`[station, slot]`: the price of keeping one content in the station's cache for the slot."""


class Weights(NamedTuple):
    """The factors of exp(-cost / temperature), which weights a queue's schedules in a soft minimum.

    The factors that are indexed by slot correct for that slot's own Lagrange multipliers.
    """

    choices: Array
    """`[row, on, 4 held + action]`: the weight of each Bellman gap, at constant multipliers."""
    if_held: Array
    """`[queue, 2]`: the weights of a macro send and of a cell's send, relative to the cheaper."""
    shares: Array
    """`[queue, slot]`: the factor for a macro send."""
    air: Array
    """`[station, slot]`: the factor for a cell's send."""
    capacity: Array
    """`[station, slot]`: the factor for holding the content."""


@kernel()
def least_penalised_cost(
    queues: QueueTable,
    first: Array,
    swap_costs: Array,
    before: Array,
    after: Array,
    window: Window,
    charges: Charges,
) -> float:
    """Return the sum of the queues' least penalised costs, over slots whose traffic is known.

    Each slot's penalty for that foresight is the value `after[queue and length, active, cached]` of
    its afterstate, minus the value `before` of its state. Each queue may start in whichever state
    is cheapest.
    """
    total = 0.0
    for q in range(queues.size):
        n, size, swaps = queues.station[q], first[q + 1] - first[q], swap_costs[q]
        so_far, served = np.zeros((2, size)), np.empty((2, size))
        for t in range(window.arrivals.shape[1]):
            on, by_cell = window.on[queues.column[q], t], charges.cell_costs[q] + charges.air[n, t]
            for held in range(2):
                caching, least = held * charges.capacity_prices[n, t], np.inf
                for x in range(size):
                    cost = so_far[held, x] + caching + x - before[first[q] + x, on, held]
                    served[held, x], least = cost, min(least, cost)
                cleared = least + min(charges.shares[q, t], by_cell if held else np.inf)
                served[held, 0] = min(served[held, 0], cleared)
            so_far[:] = np.inf
            for held in range(2):
                for x in range(size):
                    cost = min(served[0, x] + swaps[0, held], served[1, x] + swaps[1, held])
                    y = min(x + window.arrivals[q, t], size - 1)
                    so_far[held, y] = min(so_far[held, y], cost + after[first[q] + x, on, held])
        total += so_far.min()
    return total


@kernel(fastmath=_FAST, error_model="numpy")
def soft_uses(
    queues: QueueTable, first: Array, window: Window, weights: Weights, uses: Uses
) -> None:
    """Add the queues' expected sends and cache use to `uses`, under a softmin over schedules.

    Each of a queue's schedules for `window` has a probability proportional to
    `exp(-cost / temperature)`. The expectations come from the forward-backward algorithm.
    """
    slots = window.arrivals.shape[1]
    for q in range(queues.size):
        n, choices = queues.station[q], weights.choices[first[q] : first[q + 1]]
        on, arrivals, cap = window.on[queues.column[q]], window.arrivals[q], len(choices) - 1
        # The columns are the factors for a macro send of an uncached content, a macro send of a
        # cached content, a cell's send, and holding the content.
        factors = np.empty((slots, 4))
        for t in range(slots):
            factors[t, 0], factors[t, 3] = weights.shares[q, t], weights.capacity[n, t]
            factors[t, 1] = weights.shares[q, t] * weights.if_held[q, 0]
            factors[t, 2] = weights.air[n, t] * weights.if_held[q, 1]
        forward, sizes = _forwards(choices, on, arrivals, factors)
        backward = np.ones((2, cap + 1, 2))
        for t in range(slots - 1, -1, -1):
            now, later, a = t % 2, (t + 1) % 2, arrivals[t]
            total, held, if_lacked, if_held = SMALLEST**3, 0.0, 0.0, 0.0
            top, state, send_if_held = sizes[t + 1] - 1, on[t], factors[t, 1] + factors[t, 2]
            empty_0, empty_1 = backward[later, min(a, top), 0], backward[later, min(a, top), 1]
            for x in range(np.uint64(sizes[t])):
                y = min(np.int64(x) + a, cap)
                kept, y = y <= top, np.uint64(min(y, top))
                next_0, next_1 = backward[later, y, 0] * kept, backward[later, y, 1] * kept
                from_0 = choices[x, state, 0] * next_0 + choices[x, state, 1] * next_1
                clear_0 = choices[x, state, 2] * empty_0 + choices[x, state, 3] * empty_1
                from_1 = choices[x, state, 4] * next_0 + choices[x, state, 5] * next_1
                clear_1 = choices[x, state, 6] * empty_0 + choices[x, state, 7] * empty_1
                from_0 += clear_0 * factors[t, 0]
                from_1 = (from_1 + clear_1 * send_if_held) * factors[t, 3]
                backward[now, x, 0], backward[now, x, 1] = from_0, from_1
                if_lacked += forward[t, x, 0] * clear_0
                if_held += forward[t, x, 1] * clear_1
                held += forward[t, x, 1] * from_1
                total += forward[t, x, 0] * from_0
            scale = 1 / (total + held)
            for x in range(np.uint64(sizes[t])):
                backward[now, x, 0] = min(backward[now, x, 0] * scale, 1 / SMALLEST) + SMALLEST
                backward[now, x, 1] = min(backward[now, x, 1] * scale, 1 / SMALLEST) + SMALLEST
            if_held *= factors[t, 3] * scale
            uses.by_macro[q, t] += if_lacked * factors[t, 0] * scale + if_held * factors[t, 1]
            uses.sends[n, t] += if_held * factors[t, 2]
            uses.held[n, t] += held * scale


@kernel(fastmath=_FAST, error_model="numpy")
def _forwards(choices: Array, on: Array, arrivals: Array, factors: Array) -> tuple[Array, Array]:
    """Run the forward half of the forward-backward algorithm for one queue.

    Returns `forward[slot, length, held]`, the total weight of the action sequences that reach that
    state, normalised to 1 in each slot. Also returns `sizes[slot]`. Only the lengths below it are
    valid, because longer ones have negligible probability.
    """
    slots, cap = len(arrivals), len(choices) - 1
    forward, sizes = np.empty((slots + 1, cap + 1, 2)), np.empty(slots + 1, np.int64)
    forward[0], sizes[0] = 1.0, cap + 1
    for t in range(slots):
        a, state, send_if_held = arrivals[t], on[t], factors[t, 1] + factors[t, 2]
        size, empty_0, empty_1, total = min(sizes[t] + a, cap + 1), 0.0, 0.0, SMALLEST**3
        for x in range(np.uint64(size)):
            forward[t + 1, x, 0] = forward[t + 1, x, 1] = 0.0
        for x in range(np.uint64(sizes[t])):
            lacked, held = forward[t, x, 0], forward[t, x, 1] * factors[t, 3]
            to_0 = lacked * choices[x, state, 0] + held * choices[x, state, 4]
            to_1 = lacked * choices[x, state, 1] + held * choices[x, state, 5]
            y = np.uint64(min(np.int64(x) + a, cap))
            forward[t + 1, y, 0] += to_0
            forward[t + 1, y, 1] += to_1
            lacked, held, total = lacked * factors[t, 0], held * send_if_held, total + to_0 + to_1
            empty_0 += lacked * choices[x, state, 2] + held * choices[x, state, 6]
            empty_1 += lacked * choices[x, state, 3] + held * choices[x, state, 7]
        forward[t + 1, min(a, cap), 0] += empty_0
        forward[t + 1, min(a, cap), 1] += empty_1
        scale, sizes[t + 1] = 1 / (total + empty_0 + empty_1), min(a, cap) + 1
        for x in range(size):
            lacked, held = forward[t + 1, x, 0] * scale, forward[t + 1, x, 1] * scale
            forward[t + 1, x, 0], forward[t + 1, x, 1] = lacked + SMALLEST, held + SMALLEST
            if lacked + held > _NEGLIGIBLE:
                sizes[t + 1] = x + 1
    return forward, sizes


@kernel(fastmath=_FAST, error_model="numpy")
def update_fractions(
    queues: QueueTable, uses: Uses, step: float, epsilon: float, moments: Array, fractions: Array
) -> None:
    """Tighten a lower bound by changing how the queues split the cost of each macro send.

    Each queue is scheduled alone, and pays `fractions[queue, slot]` of a macro send that it uses. A
    multiplicative Adam step raises, in place, the fractions of those that used it most. `moments`
    holds Adam's two moving averages. The macro station's expected sends are added to `uses.sends`.
    """
    slots, by_macro = np.uint64(fractions.shape[1]), uses.by_macro
    mean, totals = np.empty(slots), np.empty(slots)
    for m in range(len(queues.first_member) - 1):
        members = queues.members[queues.first_member[m] : queues.first_member[m + 1]]
        mean[:], totals[:] = 0.0, 0.0
        for q in members:
            for t in range(slots):
                mean[t] += fractions[q, t] * by_macro[q, t]
        for q in members:
            momentum, variance = moments[0, q], moments[1, q]
            for t in range(slots):
                slope = by_macro[q, t] - mean[t]
                momentum[t] += MOMENTUM_RATE * (slope - momentum[t]) + _LEAST_MOMENT
                variance[t] += VARIANCE_RATE * (slope * slope - variance[t]) + _LEAST_MOMENT
                change = step * momentum[t] / (np.sqrt(variance[t]) + epsilon)
                fractions[q, t] = max(fractions[q, t] * (1 + change), _LEAST_FRACTION)
                totals[t] += fractions[q, t]
        for q in members:
            for t in range(slots):
                fractions[q, t] /= totals[t]
        for t in range(slots):
            uses.sends[0, t] += mean[t]
