"""Compiled loops that compute smooth gradients for the penalised bound's multipliers.

They replace the minimum over a queue's schedules by a soft minimum, in which a schedule has the
*weight* exp(-cost / temperature). They affect only the choice of multipliers, so errors here can
loosen the bound but cannot make it invalid. `_penalty_kernels` defines the states and tables.
"""

import numpy as np

from hetcast_baselines.bounds._penalty_kernels import (
    FORBIDDEN,
    SMALLEST,
    Charges,
    Problem,
    Uses,
    Values,
    Window,
    send_price,
)
from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

MOMENTUM_RATE, VARIANCE_RATE = 0.3, 0.05
"""The update rates of Adam's two moving averages, usually written 1 - beta_1 and 1 - beta_2."""
_FAST = {"nnan", "ninf", "nsz", "contract", "reassoc", "arcp", "afn"}
# The size of x in exp(x) is clipped to this, so that a product of three such factors cannot
# overflow or underflow.
_LARGEST_EXPONENT = 150.0
# The forward pass through time skips the longest queue lengths if their probability is below this.
_NEGLIGIBLE = 1e-40
_LEAST_MOMENT = 1e-15  # Adding this keeps Adam's moments from decaying into slow subnormal floats.
_LEAST_FRACTION = 1e-6  # Fractions stay positive, since a multiplicative step cannot raise a zero.


@kernel(inline="always")
def _weight(cost: float, temperature: float) -> float:
    return np.exp(-min(max(cost / temperature, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@kernel(fastmath=_FAST)
def _fill_weights(
    problem: Problem, values: Values, steady: Charges, q: int, temperature: float, weights: Array
) -> None:
    """Fill `weights[on, length, k]` with exp(-Bellman gap / temperature) for queue `q`'s choices.

    The Bellman gaps are taken at the time-independent multipliers `steady`. The index is k = 4
    cleared + 2 held + following. These three bits say whether the queue is cleared, whether its
    content is cached now, and whether it is cached in the next slot.
    """
    first, size = problem.first[q], problem.first[q + 1] - problem.first[q]
    for on in range(2):
        bellman_gaps = weights[on, :size]
        for k in range(8):
            held, following, cleared = k // 2 % 2, k % 2, k // 4
            fixed = problem.swap_costs[q, held, following]
            fixed += held * steady.capacity_prices[problem.queues.station[q], 0]
            fixed += cleared * send_price(problem, steady, q, held, 0)
            for x in range(size):
                after = values.after[on, following, first + x * (1 - cleared)]
                bellman_gaps[x, k] = fixed + x + after - values.before[on, held, first + x]
        least = bellman_gaps.min()
        for x in range(size):
            for k in range(8):
                bellman_gap = bellman_gaps[x, k] - least
                bellman_gaps[x, k] = (
                    _weight(bellman_gap, temperature) if bellman_gap < FORBIDDEN / 2 else 0.0
                )


@kernel(fastmath=_FAST, error_model="numpy")
def soft_uses(
    problem: Problem,
    values: Values,
    steady: Charges,
    window: Window,
    charges: Charges,
    temperature: float,
    uses: Uses,
) -> None:
    """Write the queues' expected sends and cache use into `uses`, under a softmin over schedules.

    Each schedule for the slots of `window` has a probability proportional to exp(-cost /
    temperature). The expectations come from the forward-backward algorithm. They serve only as a
    gradient for the multipliers, so they need not be exact.
    """
    queues, slots = problem.queues, window.arrivals.shape[1]
    largest = np.diff(problem.first).max()
    weights, forward = np.empty((2, largest, 8)), np.empty((slots + 1, largest, 2))
    backward, sizes = np.empty((2, largest, 2)), np.empty(slots + 1, np.int64)
    # These factors, exp(-extra price / temperature), correct `weights` from the time-independent
    # multipliers to each slot's own. The columns of `sends` are for a macro send of an uncached
    # content, a macro send of a cached content, and a cell's send.
    sends, by_capacity, by_air = np.empty((slots, 3)), np.empty(slots), np.empty(slots)
    uses.by_cell[:], uses.held[:] = 0.0, 0.0
    for q in range(queues.size):
        n, cap = queues.station[q], problem.first[q + 1] - problem.first[q] - 1
        on, arrivals = window.on[queues.column[q]], window.arrivals[q]
        if q == queues.first_at[n]:
            for t in range(slots):
                by_capacity[t] = _weight(
                    charges.capacity_prices[n, t] - steady.capacity_prices[n, 0], temperature
                )
                by_air[t] = _weight(charges.air[n, t] - steady.air[n, 0], temperature) * (n > 0)
        _fill_weights(problem, values, steady, q, temperature, weights)
        usual = send_price(problem, steady, q, 1, 0)
        macro_if_held = _weight(steady.shares[q, 0] - usual, temperature)
        cell_if_held = _weight(problem.send_costs[q] + steady.air[n, 0] - usual, temperature)
        for t in range(slots):
            by_share = _weight(charges.shares[q, t] - steady.shares[q, 0], temperature)
            sends[t, 0], sends[t, 1] = by_share, by_share * macro_if_held
            sends[t, 2] = by_air[t] * cell_if_held
        forward[0, : cap + 1], sizes[0] = 1.0, cap + 1
        _forwards(weights, on, arrivals, sends, by_capacity, cap, forward, sizes)
        _backwards(
            weights,
            on,
            arrivals,
            sends,
            by_capacity,
            cap,
            forward,
            sizes,
            backward,
            uses.by_macro[q],
            uses.by_cell[n],
            uses.held[n],
        )


@kernel(_nrt=False, fastmath=_FAST, error_model="numpy")
def _forwards(
    weights: Array,
    on: Array,
    arrivals: Array,
    sends: Array,
    by_capacity: Array,
    cap: int,
    forward: Array,
    sizes: Array,
) -> None:
    """Run the forward half of the forward-backward algorithm for one queue.

    `forward[slot, length, held]` gets the sum of exp(-cost / temperature) over the schedules that
    reach that state, normalised to 1 in each slot. Only the lengths below `sizes[slot]` are valid,
    because longer ones have negligible probability.
    """
    for t in range(len(arrivals)):
        a, state, send_if_held = arrivals[t], on[t], sends[t, 1] + sends[t, 2]
        size, empty_0, empty_1, total = min(sizes[t] + a, cap + 1), 0.0, 0.0, SMALLEST**3
        for x in range(np.uint64(size)):
            forward[t + 1, x, 0] = forward[t + 1, x, 1] = 0.0
        for x in range(np.uint64(sizes[t])):
            lacked, held = forward[t, x, 0], forward[t, x, 1] * by_capacity[t]
            to_0 = lacked * weights[state, x, 0] + held * weights[state, x, 2]
            to_1 = lacked * weights[state, x, 1] + held * weights[state, x, 3]
            y = np.uint64(min(np.int64(x) + a, cap))
            forward[t + 1, y, 0] += to_0
            forward[t + 1, y, 1] += to_1
            lacked, held, total = lacked * sends[t, 0], held * send_if_held, total + to_0 + to_1
            empty_0 += lacked * weights[state, x, 4] + held * weights[state, x, 6]
            empty_1 += lacked * weights[state, x, 5] + held * weights[state, x, 7]
        forward[t + 1, min(a, cap), 0] += empty_0
        forward[t + 1, min(a, cap), 1] += empty_1
        scale, sizes[t + 1] = 1 / (total + empty_0 + empty_1), min(a, cap) + 1
        for x in range(size):
            lacked, held = forward[t + 1, x, 0] * scale, forward[t + 1, x, 1] * scale
            forward[t + 1, x, 0], forward[t + 1, x, 1] = lacked + SMALLEST, held + SMALLEST
            if lacked + held > _NEGLIGIBLE:
                sizes[t + 1] = x + 1


@kernel(_nrt=False, fastmath=_FAST, error_model="numpy")
def _backwards(
    weights: Array,
    on: Array,
    arrivals: Array,
    sends: Array,
    by_capacity: Array,
    cap: int,
    forward: Array,
    sizes: Array,
    backward: Array,
    by_macro: Array,
    by_cell: Array,
    holds: Array,
) -> None:
    """Run the backward half of the forward-backward algorithm for one queue.

    For each slot, the probability of a macro send is written into `by_macro`. The probabilities of
    a cell send and of caching the content are added to `by_cell` and `holds`.
    """
    slots = len(arrivals)
    backward[slots % 2, : cap + 1] = 1.0
    for t in range(slots - 1, -1, -1):
        now, later, a = t % 2, (t + 1) % 2, arrivals[t]
        total, held, if_lacked, if_held = SMALLEST**3, 0.0, 0.0, 0.0
        top, state, send_if_held = sizes[t + 1] - 1, on[t], sends[t, 1] + sends[t, 2]
        empty_0, empty_1 = backward[later, min(a, top), 0], backward[later, min(a, top), 1]
        for x in range(np.uint64(sizes[t])):
            y = min(np.int64(x) + a, cap)
            kept, y = y <= top, np.uint64(min(y, top))
            next_0, next_1 = backward[later, y, 0] * kept, backward[later, y, 1] * kept
            clear_0 = weights[state, x, 4] * empty_0 + weights[state, x, 5] * empty_1
            clear_1 = weights[state, x, 6] * empty_0 + weights[state, x, 7] * empty_1
            from_0 = weights[state, x, 0] * next_0 + weights[state, x, 1] * next_1
            from_1 = weights[state, x, 2] * next_0 + weights[state, x, 3] * next_1
            from_0 += clear_0 * sends[t, 0]
            from_1 = (from_1 + clear_1 * send_if_held) * by_capacity[t]
            backward[now, x, 0], backward[now, x, 1] = from_0, from_1
            if_lacked += forward[t, x, 0] * clear_0
            if_held += forward[t, x, 1] * clear_1
            held += forward[t, x, 1] * from_1
            total += forward[t, x, 0] * from_0
        scale = 1 / (total + held)
        for x in range(np.uint64(sizes[t])):
            backward[now, x, 0] = min(backward[now, x, 0] * scale, 1 / SMALLEST) + SMALLEST
            backward[now, x, 1] = min(backward[now, x, 1] * scale, 1 / SMALLEST) + SMALLEST
        if_held *= by_capacity[t] * scale
        by_macro[t] = if_lacked * sends[t, 0] * scale + if_held * sends[t, 1]
        by_cell[t] += if_held * sends[t, 2]
        holds[t] += held * scale


@kernel(fastmath=_FAST, error_model="numpy")
def update_fractions(
    queues: QueueTable,
    by_macro: Array,
    step: float,
    epsilon: float,
    moments: Array,
    fractions: Array,
    sends: Array,
) -> None:
    """Shift the price of each slot's macro send towards the queues most likely to use that send.

    This is a multiplicative Adam step on `fractions[queue, slot]`, in place. `moments` holds Adam's
    two moving averages, and `epsilon` is Adam's epsilon. The macro station's expected sends in each
    slot are written into `sends`.
    """
    slots = fractions.shape[1]
    mean, totals = np.empty(slots, np.float32), np.empty(slots, np.float32)
    sends[:] = 0.0
    for m in range(len(queues.first_member) - 1):
        members = queues.members[queues.first_member[m] : queues.first_member[m + 1]]
        mean[:], totals[:] = 0.0, 0.0
        for q in members:
            for t in range(np.uint64(slots)):
                mean[t] += fractions[q, t] * by_macro[q, t]
        for q in members:
            for t in range(np.uint64(slots)):
                slope = by_macro[q, t] - mean[t]
                moments[0, q, t] += MOMENTUM_RATE * (slope - moments[0, q, t]) + _LEAST_MOMENT
                moments[1, q, t] += (
                    VARIANCE_RATE * (slope * slope - moments[1, q, t]) + _LEAST_MOMENT
                )
                change = step * moments[0, q, t] / (np.sqrt(moments[1, q, t]) + epsilon)
                fractions[q, t] = max(fractions[q, t] * (1 + change), _LEAST_FRACTION)
                totals[t] += fractions[q, t]
        for q in members:
            for t in range(np.uint64(slots)):
                fractions[q, t] /= totals[t]
        sends += mean
