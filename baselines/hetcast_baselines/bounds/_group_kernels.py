"""Compiled loops that solve the MDP of a group of one content's queues, for the lower bound.

The notation is:

- x is a vector of queue lengths. States are in lexicographic order, so arrivals lead to later
  states and sends lead to earlier states.
- V(x) is the value of x before the slot's sends, and W(x) is its value as an afterstate, after the
  sends.
- h(x) is the holding cost: the expected number of requests that wait in the next slot.
- g is the average cost per slot.
- S(x) is the least price of any sends from x, plus W at the afterstate that they leave.

The Bellman equations are::

    V(x) = min(W(x), S(x)),        W(x) = h(x) - g + E V(x + arrivals)

Let `p_stay` be the probability that the arrivals leave x unchanged, and let `from_later` be the
rest of the expectation, which reads only later states. With known = h(x) - g + from_later::

    W(x) = known + p_stay V(x),    so idling gives V(x) = W(x) = known / (1 - p_stay)

A pass from the last state to the first therefore solves each state in one step.

For example, take one queue with a limit of 2, a request with probability 1/2 in each slot, and a
macro send that costs 3. Then h = (0.5, 1.5, 2) and S = 3 + W(0). With g = 1.75 and W(0) = 0::

    x = 2   p_stay 1     known 0.25                       it must send, so V = 3, W = 3.25
    x = 1   p_stay 0.5   known -0.25 + 0.5 * 3 = 1.25     idling gives 2.5 < 3, so V = W = 2.5
    x = 0   p_stay 0.5   known -1.25 + 0.5 * 2.5 = 0      V = W = 0

W(0) comes out as 0 again, so 1.75 is the least average cost. Otherwise, g would be corrected by
W(0) divided by the expected number of slots until the queue is next empty. The same recursion gives
that number, with a cost of 1 per slot. In general, a *cycle* lasts from one visit to a *renewal
state* until the next, and that state is usually the empty one. Under shifting traffic, each
expectation also includes V under the other popularity rankings.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

IDLE, CELLS, MACRO, STUCK = range(4)
"""The kinds of action. STUCK means idling in a state that arrivals cannot change."""
_RAREST_MOVE = 1e-12  # A state is absorbing if arrivals change it with a lower probability.
# An afterstate becomes the renewal state, whose value is fixed at 0, if it is visited more often
# than this between two visits to the current renewal state.
MOST_VISITS = 10.0
NEGLIGIBLE_MASS = 1e-14  # Counting sends skips states with fewer expected visits than this.


class Chain(NamedTuple):
    """The transition tables and waiting costs of the MDP of some of one content's queues."""

    up: Array
    """`[queue, state]`: the state after that queue gains a request, or the same state at a cap."""
    down: Array
    """`[queue, state]`: the state after that queue is cleared."""
    probabilities: Array
    """`[regime, queue, k]`: the probability of k arrivals in a slot."""
    tails: Array
    """`[regime, queue, k]`: the probability of more than k arrivals in a slot."""
    holding: Array
    """`[regime, state]`: the expected number of waiting requests one slot after this afterstate."""
    transition: Array
    """`[regime, next regime]`: the transition probabilities of the rankings or channel states."""
    stationary: Array
    """`[regime]`: the long-run fraction of slots that is spent in each regime."""


class Prices(NamedTuple):
    cells: Array
    """`[regime, queue]`: the price of a send by the queue's cell, or infinity if it has no cell."""
    shares: Array
    """`[regime]`: the amount that this group of queues pays for a macro send."""


class Estimate(NamedTuple):
    """The approximate solution of a group of queues' MDP, which warm-starts the next solve.

    The first axis of every array is the regime: the popularity ranking or channel state.
    """

    average_cost: Array
    """`[regime]`: the estimated average cost per slot."""
    renewal_state: Array
    """`[regime]`: the afterstate whose value is fixed at 0, usually the one with empty queues."""
    values: Array
    """`[regime, state]`: the expected sum of (slot cost - `average_cost`) until `renewal_state`."""
    slots: Array
    """`[regime, state]`: the expected number of slots until the renewal state is reached."""
    visits: Array
    """`[regime, state]`: how often sends lead to this afterstate, in one renewal cycle."""
    before_service: Array
    """`[2, regime, state]`: a state's value before sends, and how often slots start in it.

    These are read only to account for switches from one ranking to another.
    """
    records: Array
    """The records that `_fading_group_kernels` describes. Without fading, there are none."""


class Sends(NamedTuple):
    """The best send in each state of a small MDP of one content's queues, and its cost.

    Arrays are indexed `[regime, queue state]`. The regime is the current order of popularity under
    shifting traffic, the channels' state under fading, and otherwise always 0.
    """

    cost: Array
    """The price of the best send, plus the value of the afterstate that it leaves."""
    afterstate: Array
    action: Array
    """The kind of the best send. A pass changes it to IDLE or STUCK where waiting is better."""
    first_cell: Array
    """The queue that is cleared first if the small cells send, or -1 if no cell can send."""
    after_cells: Array
    """The afterstate of the best set of cell sends, which is the state itself if none is best."""


@kernel()
def best_sends(chain: Chain, prices: Prices, values: Array) -> Sends:
    """Find the best send in each state of a group of queues, given the afterstates' `values`.

    States are processed from emptiest to fullest. The best set of cell sends is then one cell's
    send, followed by the best set for the state that it leaves.
    """
    down, (regimes, states) = chain.down, values.shape
    cost, action = np.empty(values.shape), np.empty(values.shape, np.int8)
    first_cell, afterstate = np.empty(values.shape, np.int32), np.empty(values.shape, np.int32)
    # `least` is the price of the sends that lead to `after_cells`, plus that afterstate's value.
    after_cells, least = np.empty(values.shape, np.int32), np.empty(states)
    for r in range(regimes):
        macro = prices.shares[r] + values[r, 0]
        for x in range(states):
            best, after, cell = np.inf, x, -1
            for j in range(len(down)):
                y = down[j, x]
                if y != x and prices.cells[r, j] + least[y] < best:
                    best, after, cell = prices.cells[r, j] + least[y], after_cells[r, y], j
            first_cell[r, x] = cell
            least[x], after_cells[r, x] = (
                (best, after) if best < values[r, x] else (values[r, x], x)
            )
            if macro < best:
                cost[r, x], afterstate[r, x], action[r, x] = macro, 0, MACRO
            else:
                cost[r, x], afterstate[r, x], action[r, x] = best, after, CELLS
    return Sends(cost, afterstate, action, first_cell, after_cells)


@kernel()
def _from_others(by_regime: Array, r: int, transition: Array) -> Array:
    """Return the sum of `transition[r, other] * by_regime[other]` over every `other` but r."""
    total = np.zeros(by_regime.shape[1])
    for other in range(len(by_regime)):
        for x in range(len(total) if other != r else 0):
            total[x] += by_regime[other, x] * transition[r, other]
    return total


@kernel(fastmath={"contract"})
def _pass_down(chain: Chain, estimate: Estimate, r: int, sends: Sends, partial: Array) -> float:
    """Sweep once over a group of queues' states, updating their values and the average cost.

    Returns the span of the values' changes plus the cost's change. `r` numbers the order of the
    contents' popularity. States go from fullest to emptiest, with one queue's arrivals at a time.
    `partial[j, x]` holds the expected value, and the expected slots until the renewal state
    (usually empty queues), from the lengths x once queues 0 to j have received their arrivals.
    """
    up, probabilities, tails = chain.up, chain.probabilities[r], chain.tails[r]
    values, slots, average_cost = estimate.values[r], estimate.slots[r], estimate.average_cost[r]
    queues, p_same_regime, renewal = len(up), chain.transition[r, r], estimate.renewal_state[r]
    switched = _from_others(estimate.before_service[0], r, chain.transition)
    before, p_stay_before, slots_after_send = values.copy(), np.empty(queues), slots.copy()
    slots_after_send[renewal] = 0.0
    for x in range(len(values) - 1, -1, -1):
        # The expected value after arrivals is `p_stay` times x's unknown value, plus `known`.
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
        known += chain.holding[r, x] - average_cost + p_stay * switched[x]
        known_slots += 1
        p_leave = 1 - p_stay * p_same_regime
        value, value_slots = sends.cost[r, x], slots_after_send[sends.afterstate[r, x]]
        if p_leave < _RAREST_MOVE:
            if sends.after_cells[r, x] == x and values[x] <= value:
                value, value_slots, sends.action[r, x] = values[x], slots_after_send[x], STUCK
        elif known <= value * p_leave:
            value, value_slots, sends.action[r, x] = known / p_leave, known_slots / p_leave, IDLE
        values[x] = known + p_stay * p_same_regime * value
        slots[x] = known_slots + p_stay * p_same_regime * value_slots
        for j in range(queues):
            partial[j, x, 0] += p_stay_before[j] * (p_same_regime * value + switched[x])
            partial[j, x, 1] += p_stay_before[j] * p_same_regime * value_slots

    # The average cost is the cost between two visits to the renewal state, divided by the
    # slots between them. So correct it by the amount that makes that state's value 0.
    correction, lowest, highest = values[renewal] / slots[renewal], np.inf, -np.inf
    estimate.average_cost[r] += correction
    for x in range(len(values)):
        values[x] -= correction * slots[x]
        lowest, highest = min(lowest, values[x] - before[x]), max(highest, values[x] - before[x])
        if p_same_regime < 1:
            sent = sends.cost[r, x] - correction * slots_after_send[sends.afterstate[r, x]]
            estimate.before_service[0, r, x] = min(values[x], sent)
    return highest - lowest + abs(correction)


@kernel(fastmath={"contract"})
def _pass_up(
    chain: Chain, estimate: Estimate, r: int, sends: Sends, pending: Array, counts: Array
) -> None:
    """Compute the sends per slot under the current policy, and write them into `counts`.

    This is the transpose of the value update in `_pass_down`: it moves probability from the
    emptiest state to the fullest. The expected time in an idling state is the probability that
    enters it, divided by the probability of leaving it in one slot. Probability that reaches a
    sending state is credited to the send's afterstate in `estimate.visits`, where the next pass
    starts from it.
    """
    up, probabilities, tails = chain.up, chain.probabilities[r], chain.tails[r]
    visits, starts = estimate.visits[r], estimate.before_service[1, r]
    queues, p_same_regime, renewal = len(up), chain.transition[r, r], estimate.renewal_state[r]
    switched = _from_others(estimate.before_service[1], r, chain.transition)
    sending, cycle = np.zeros(len(visits)), 0.0
    pending[:], visits[renewal] = 0.0, 1.0
    for x in range(len(visits)):
        p_stay, arrived = 1.0, 0.0
        for j in range(queues):
            p_none = probabilities[j, 0] if up[j, x] != x else 1.0
            p_stay, arrived = p_none * p_stay, p_none * arrived + pending[j, x]
        entering = p_same_regime * arrived + switched[x] * estimate.slots[r, renewal]
        mass = visits[x]
        if sends.action[r, x] == IDLE:
            mass = (mass + entering) / (1 - p_stay * p_same_regime)
        else:
            sending[x] = entering + p_stay * p_same_regime * mass
        cycle, starts[x] = cycle + mass, arrived + p_stay * mass
        for j in range(queues):
            y = up[j, x]
            if y != x and mass > NEGLIGIBLE_MASS:
                k = 1
                while up[j, y] != y and tails[j, k] > 0:
                    pending[j, y] += probabilities[j, k] * mass
                    y, k = up[j, y], k + 1
                pending[j, y] += tails[j, k - 1] * mass
                mass *= probabilities[j, 0]
            mass += pending[j, x]

    follow_sends(chain, sends, r, sending, cycle, visits, counts)
    for x in range(len(starts)):
        starts[x] /= cycle


@kernel()
def follow_sends(
    chain: Chain, sends: Sends, r: int, sending: Array, slots: float, visits: Array, counts: Array
) -> None:
    """Count each station's sends, if each state sends `sending[state]` times in `slots` slots.

    `counts` gets each queue's cell sends per slot, followed by the macro sends per slot. `visits`
    gets the number of times that each afterstate is reached. `r` is the popularity ranking or
    channel state.
    """
    counts[:], visits[:] = 0.0, 0.0
    by_cells = np.zeros(len(visits))
    for x in range(len(visits) - 1, -1, -1):
        if sends.action[r, x] == MACRO:
            visits[0] += sending[x]
            counts[-1] += sending[x] / slots
        elif sends.action[r, x] == STUCK:
            visits[x] += sending[x]
        else:
            by_cells[x] += sending[x]
        if by_cells[x] > 0:
            y = chain.down[sends.first_cell[r, x], x]
            counts[sends.first_cell[r, x]] += by_cells[x] / slots
            if sends.after_cells[r, y] == y:
                visits[y] += by_cells[x]
            else:
                by_cells[y] += by_cells[x]


@kernel()
def move_renewal_state(estimate: Estimate, r: int, state: int) -> None:
    """Make `state` the reference whose value is 0, under the ranking or channel state `r`.

    The expected slots and visits were counted up to the previous reference, so they are reset.
    """
    estimate.renewal_state[r], value = state, estimate.values[r, state]
    for x in range(estimate.values.shape[1]):
        estimate.values[r, x] -= value
        estimate.slots[r, x] = estimate.visits[r, x] = 0.0


@kernel()
def improve(
    chain: Chain, prices: Prices, estimate: Estimate, passes: int, tolerance: float, counts: Array
) -> None:
    """Solve the MDP of a group of queues at `prices`, updating `estimate` at most `passes` times.

    Stops once a pass changes the values by at most `tolerance` times the average cost. For each
    popularity ranking, `counts` gets each queue's cell sends per slot, followed by the macro sends
    per slot.
    """
    queues, states = chain.up.shape
    partial, pending = np.empty((queues, states, 2)), np.empty((queues, states))
    for done in range(1, passes + 1):
        for r in range(len(counts)):
            busiest = estimate.visits[r].argmax()
            if estimate.visits[r, busiest] > MOST_VISITS:
                move_renewal_state(estimate, r, busiest)
        sends, change = best_sends(chain, prices, estimate.values), 0.0
        for r in range(len(counts)):
            change = max(change, _pass_down(chain, estimate, r, sends, partial))
            _pass_up(chain, estimate, r, sends, pending, counts[r])
        if done > 1 and change <= tolerance * abs(estimate.average_cost.mean()):
            break


@kernel()
def expect_arrivals(chain: Chain, values: Array) -> None:
    """Replace the `values` of a group of queues by their expectations after one slot's arrivals."""
    up, probabilities, tails = chain.up, chain.probabilities, chain.tails
    for r in range(len(values)):
        for j in range(len(up) - 1, -1, -1):
            for x in range(up.shape[1]):  # Updating in place is safe, as x reads no earlier state.
                total, y, k, left = 0.0, x, 0, 1.0
                while up[j, y] != y and tails[r, j, k] > 0:
                    total += probabilities[r, j, k] * values[r, y]
                    y, k, left = up[j, y], k + 1, tails[r, j, k]
                values[r, x] = total + left * values[r, y]
