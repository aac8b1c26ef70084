"""Compiled passes over one group's states, behind `group`, which explains the method.

States are in lexicographic order, so arrivals lead to later states, and sends to earlier ones. With
h the holding cost, g the gain and S(x) the cost of the best send from x, the values satisfy

    V(x) = min(W(x), S(x)),        W(x) = h(x) - g + E V(x + arrivals).

Split the expectation into the chance `p_stay` that nothing arrives, and the part `from_later` that
reads only later states. With `known` = h(x) - g + from_later,

    W(x) = known + p_stay V(x),    so idling has V(x) = W(x) = known / (1 - p_stay).

A pass from the last state to the first therefore solves each state in one step.

For example, take one queue with a cap of 2, a request with chance 1/2 in each slot, and a macro
send at 3. Then h = (0.5, 1.5, 2), S = 3 + W(0), and with g = 1.75 and W(0) = 0:

    x = 2   p_stay 1     known 0.25                     it must send, so V = 3, W = 3.25
    x = 1   p_stay 0.5   known -0.25 + 0.5 * 3 = 1.25     idling has 2.5 < 3, so V = W = 2.5
    x = 0   p_stay 0.5   known -1.25 + 0.5 * 2.5 = 0      V = W = 0

W(0) comes out as 0 again, so 1.75 is the least average cost. Otherwise g would move by W(0) over
the expected slots until the queue is next empty, which the same recursion gives with a cost of 1 a
slot. Under shifting traffic, each expectation also mixes in the other rankings' V.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

IDLE, CELLS, MACRO, STUCK = range(4)
"""What a state does. STUCK is idle, in a state that no arrival can leave."""
_RAREST_MOVE = 1e-12
MOST_VISITS = 10.0  # to any one afterstate between two visits to the reference state


class Chain(NamedTuple):
    """How a group's queues move."""

    up: Array
    """`[queue, state]`: the state with one more request there, or itself at a cap."""
    down: Array
    """`[queue, state]`: the state with that queue cleared."""
    probabilities: Array
    """`[regime, queue, k]`: the chance of k arrivals."""
    tails: Array
    """`[regime, queue, k]`: the chance of more than k."""
    holding: Array
    """`[regime, state]`: the requests expected to wait in the slot after this afterstate."""
    transition: Array
    """`[regime, next regime]`."""


class Prices(NamedTuple):
    cells: Array
    """`[regime, queue]`: of a cell's send; infinite for the macro station's own queue."""
    shares: Array
    """`[regime]`: of a macro send."""


class Estimate(NamedTuple):
    """What the passes improve, and keep for the next prices. All are `[regime, ...]`."""

    gain: Array
    """The average cost."""
    reference_state: Array
    """The afterstate at which a cycle ends."""
    values: Array
    """`[state]`: W, the cost of an afterstate less `gain` a slot, until the reference state."""
    slots: Array
    """`[state]`: the slots that this takes."""
    visits: Array
    """`[state]`: how often in a cycle a send leaves this afterstate."""
    before_service: Array
    """`[2, state]`: V, and the share of slots, before service. Only other regimes read them."""


class Sends(NamedTuple):
    """Each state's best send, by the values of the pass before. All are `[state]`."""

    cost: Array
    slots: Array
    action: Array
    first_cell: Array
    """The queue that is cleared first, if cells send."""
    more_cells_send: Array
    """Whether a cell's send that leads here is joined by another."""
    least: Array
    """The lesser of W and the cells' best sends."""
    least_slots: Array


@kernel()
def blank_sends(states: int) -> Sends:
    return Sends(
        np.empty(states),
        np.empty(states),
        np.empty(states, np.int8),
        np.empty(states, np.int16),
        np.empty(states, np.bool_),
        np.empty(states),
        np.empty(states),
    )


@kernel()
def price_sends(
    chain: Chain, prices: Prices, r: int, values: Array, slots: Array, sends: Sends
) -> None:
    """S, from the emptiest state up. The cells' best sends are one, and then the best others.

    Each send also gets the entry of `slots` for the afterstate that it leaves.
    """
    down, cell_prices = chain.down, prices.cells[r]
    cost, cost_slots, action, first_cell, more_cells_send, least, least_slots = sends
    macro, macro_slots = prices.shares[r] + values[0], slots[0]
    for x in range(len(values)):
        best, best_slots, cell = np.inf, 0.0, -1
        for j in range(len(down)):
            y = down[j, x]
            if y != x and cell_prices[j] + least[y] < best:
                best, best_slots, cell = cell_prices[j] + least[y], least_slots[y], j
        first_cell[x], more_cells_send[x] = cell, best < values[x]
        if more_cells_send[x]:
            least[x], least_slots[x] = best, best_slots
        else:
            least[x], least_slots[x] = values[x], slots[x]
        if macro < best:
            cost[x], cost_slots[x], action[x] = macro, macro_slots, MACRO
        else:
            cost[x], cost_slots[x], action[x] = best, best_slots, CELLS


@kernel()
def _from_others(before_service: Array, r: int, part: int, transition: Array) -> Array:
    """A part of `before_service`, summed over the other regimes by row r of `transition`."""
    total = np.zeros(before_service.shape[2])
    for other in range(len(before_service)):
        if other != r:
            total += before_service[other, part] * transition[r, other]
    return total


@kernel(fastmath={"contract"})
def _pass_down(chain: Chain, estimate: Estimate, r: int, sends: Sends, partial: Array) -> float:
    """New values, from the fullest state down. Returns how far they and the gain moved.

    Arrivals come one queue at a time. `partial[j, x]` holds the value and the slots that are
    expected from x once queues 0 to j have had theirs.
    """
    up, probabilities, tails, holding = (
        chain.up,
        chain.probabilities[r],
        chain.tails[r],
        chain.holding[r],
    )
    values, slots, gain = estimate.values[r], estimate.slots[r], estimate.gain[r]
    cost, cost_slots, action = sends.cost, sends.slots, sends.action
    queues, p_same_regime = len(up), chain.transition[r, r]
    switched = _from_others(estimate.before_service, r, 0, chain.transition)
    before, p_stay_before = values.copy(), np.empty(queues)
    for x in range(len(values) - 1, -1, -1):
        # Each expectation is `p_stay` times V(x), which is yet to be found, plus `known`.
        p_stay, known, known_slots = 1.0, 0.0, 0.0
        for j in range(queues - 1, -1, -1):
            p_stay_before[j], partial[j, x, 0], partial[j, x, 1] = p_stay, known, known_slots
            y = up[j, x]
            if y != x:
                p_none = probabilities[j, 0]
                p_stay, known, known_slots = p_none * p_stay, p_none * known, p_none * known_slots
                k = 1
                while up[j, y] != y and tails[j, k] > 0:
                    known += probabilities[j, k] * partial[j, y, 0]
                    known_slots += probabilities[j, k] * partial[j, y, 1]
                    y, k = up[j, y], k + 1
                known += tails[j, k - 1] * partial[j, y, 0]
                known_slots += tails[j, k - 1] * partial[j, y, 1]
        known += holding[x] - gain + p_stay * switched[x]
        known_slots += 1
        p_leave = 1 - p_stay * p_same_regime
        value, value_slots = cost[x], cost_slots[x]
        if p_leave < _RAREST_MOVE:
            if not sends.more_cells_send[x] and values[x] <= value:
                value, value_slots, action[x] = values[x], sends.least_slots[x], STUCK
        elif known <= value * p_leave:
            value, value_slots, action[x] = known / p_leave, known_slots / p_leave, IDLE
        values[x] = known + p_stay * p_same_regime * value
        slots[x] = known_slots + p_stay * p_same_regime * value_slots
        for j in range(queues):
            partial[j, x, 0] += p_stay_before[j] * (p_same_regime * value + switched[x])
            partial[j, x, 1] += p_stay_before[j] * p_same_regime * value_slots

    # A cycle's cost over its length is the average: move the gain until the reference's value is 0.
    reference_state = estimate.reference_state[r]
    correction = values[reference_state] / slots[reference_state]
    estimate.gain[r] += correction
    values -= correction * slots
    if len(estimate.before_service) > 1:
        estimate.before_service[r, 0] = np.minimum(values, cost - correction * cost_slots)
    change = values - before
    return change.max() - change.min() + abs(correction)


@kernel(fastmath={"contract"})
def _pass_up(
    chain: Chain, estimate: Estimate, r: int, sends: Sends, pending: Array, counts: Array
) -> None:
    """How often each send is made: the recursion of `_pass_down`, run forwards on a distribution.

    The slots spent in an idle x are what enters it, over 1 - p_stay. They are passed on to later
    states, until they reach a send, whose afterstate gets them as `visits` for the next pass.
    """
    up, probabilities, tails = chain.up, chain.probabilities[r], chain.tails[r]
    visits, action = estimate.visits[r], sends.action
    queues, p_same_regime = len(up), chain.transition[r, r]
    reference_state = estimate.reference_state[r]
    switched = _from_others(estimate.before_service, r, 1, chain.transition)
    switched *= estimate.slots[r, reference_state]
    sending, cycle = np.zeros(len(visits)), 0.0
    pending[:] = 0.0
    visits[reference_state] = 1.0
    for x in range(len(visits)):
        p_stay, arrived = 1.0, 0.0
        for j in range(queues):
            p_none = probabilities[j, 0] if up[j, x] != x else 1.0
            p_stay, arrived = p_none * p_stay, p_none * arrived + pending[j, x]
        entering, mass = p_same_regime * arrived + switched[x], visits[x]
        if action[x] == IDLE:
            mass = (mass + entering) / (1 - p_stay * p_same_regime)
        else:
            sending[x] = entering + p_stay * p_same_regime * mass
        cycle += mass
        if len(estimate.before_service) > 1:
            estimate.before_service[r, 1, x] = arrived + p_stay * mass
        for j in range(queues):
            y = up[j, x]
            if y != x and mass > 1e-14:
                k = 1
                while up[j, y] != y and tails[j, k] > 0:
                    pending[j, y] += probabilities[j, k] * mass
                    y, k = up[j, y], k + 1
                pending[j, y] += tails[j, k - 1] * mass
                mass *= probabilities[j, 0]
            mass += pending[j, x]

    follow_sends(chain, sends, sending, visits, counts)
    counts /= cycle
    if len(estimate.before_service) > 1:
        estimate.before_service[r, 1] /= cycle


@kernel()
def follow_sends(chain: Chain, sends: Sends, sending: Array, visits: Array, counts: Array) -> None:
    """From how often each state is `sending`, find the afterstates' `visits` and the `counts`."""
    down, queues, action, first_cell = chain.down, len(chain.down), sends.action, sends.first_cell
    counts[:] = 0.0
    visits[:] = 0.0
    joined = np.zeros(len(visits))
    for x in range(len(visits) - 1, -1, -1):
        if action[x] == MACRO:
            visits[0] += sending[x]
            counts[queues] += sending[x]
        elif action[x] == STUCK:
            visits[x] += sending[x]
        else:
            joined[x] += sending[x]
        if joined[x] > 0:
            y = down[first_cell[x], x]
            counts[first_cell[x]] += joined[x]
            if sends.more_cells_send[y]:
                joined[y] += joined[x]
            else:
                visits[y] += joined[x]


@kernel()
def _move_reference_state(estimate: Estimate, r: int) -> None:
    """A group that seldom comes back to its reference state gets one that it does come back to."""
    busiest = estimate.visits[r].argmax()
    if estimate.visits[r, busiest] > MOST_VISITS:
        estimate.reference_state[r] = busiest
        estimate.values[r] -= estimate.values[r, busiest]
        estimate.slots[r] = 0.0
        estimate.visits[r] = 0.0


@kernel()
def improve(
    chain: Chain, prices: Prices, estimate: Estimate, passes: int, tolerance: float, counts: Array
) -> None:
    """Pass until no value moves by `tolerance` of the gain.

    `counts[regime]` gets each queue's cell sends a slot, and last the macro sends.
    """
    queues, states = chain.up.shape
    sends, partial = blank_sends(states), np.empty((queues, states, 2))
    pending = np.empty((queues, states))
    for done in range(1, passes + 1):
        change = 0.0
        for r in range(len(estimate.gain)):
            _move_reference_state(estimate, r)
            slots_after_send = estimate.slots[r].copy()
            slots_after_send[estimate.reference_state[r]] = 0.0
            price_sends(chain, prices, r, estimate.values[r], slots_after_send, sends)
            change = max(change, _pass_down(chain, estimate, r, sends, partial))
            _pass_up(chain, estimate, r, sends, pending, counts[r])
        if done > 1 and change <= tolerance * abs(estimate.gain.mean()):
            break


@kernel()
def residuals(chain: Chain, prices: Prices, estimate: Estimate) -> Array:
    """`[regime, state]`: T W - W, by a plain sweep that assumes nothing about W."""
    up, (regimes, states) = chain.up, estimate.values.shape
    sends, best = blank_sends(states), np.empty((regimes, 1, states))
    for r in range(regimes):
        price_sends(chain, prices, r, estimate.values[r], estimate.slots[r], sends)
        best[r, 0] = np.minimum(estimate.values[r], sends.cost)
    found = np.empty((regimes, states))
    for r in range(regimes):
        probabilities, tails = chain.probabilities[r], chain.tails[r]
        expected = chain.transition[r, r] * best[r, 0] + _from_others(best, r, 0, chain.transition)
        for j in range(len(up) - 1, -1, -1):
            for x in range(states):  # in place, since x reads only later states
                total, y, k, left = 0.0, x, 0, 1.0
                while up[j, y] != y and tails[j, k] > 0:
                    total += probabilities[j, k] * expected[y]
                    y, k, left = up[j, y], k + 1, tails[j, k]
                expected[x] = total + left * expected[y]
        found[r] = chain.holding[r] + expected - estimate.values[r]
    return found
