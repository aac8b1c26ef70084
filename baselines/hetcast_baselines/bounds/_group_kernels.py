"""Compiled passes that solve the MDP of one group of queues. The module `group` calls them.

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
_NEGLIGIBLE_MASS = 1e-14  # Counting sends skips states with fewer expected visits than this.


class Chain(NamedTuple):
    """The transition tables and holding costs of one group of queues."""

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


class Prices(NamedTuple):
    cells: Array
    """`[regime, queue]`: the price of a send by the queue's cell, or infinity if it has no cell."""
    shares: Array
    """`[regime]`: the amount that this group of queues pays for a macro send."""


class Estimate(NamedTuple):
    """A group's current approximate solution, which also warm-starts the solve at the next prices.

    The first axis of every array is the regime.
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
    """`[regime, 2, state]`: a state's value before sends, and how often slots start in it.

    These are read only to account for switches from one regime to another.
    """


class Sends(NamedTuple):
    """The best send in each state of a group, given the afterstate values. Arrays are `[state]`."""

    cost: Array
    """The price of the best send, plus the value of the afterstate that it leaves."""
    slots: Array
    """The expected slots from the best send's afterstate to the renewal state.

    The fading kernels store the index of that afterstate here instead.
    """
    action: Array
    first_cell: Array
    """The queue that is cleared first if the small cells send, or -1 if no cell can send."""
    more_cells_send: Array
    """Whether, once a cell's send has led to this state, another cell should send in the same slot.
    """
    least: Array
    """The least total of price and afterstate value, over all sets of cell sends, even none."""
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
    """Find the best send in each state of regime `r`, and write the results into `sends`.

    States are processed from emptiest to fullest. The best set of cell sends is then one cell's
    send, followed by the best set for the state that it leaves. `sends.slots` gets the entry of
    `slots` at the final afterstate.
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
    """Return the sum of `transition[r, other] * before_service[other, part]` over other regimes."""
    total = np.zeros(before_service.shape[2])
    for other in range(len(before_service)):
        if other != r:
            total += before_service[other, part] * transition[r, other]
    return total


@kernel(fastmath={"contract"})
def _pass_down(chain: Chain, estimate: Estimate, r: int, sends: Sends, partial: Array) -> float:
    """Update regime `r`'s afterstate values and average cost, and return how much they changed.

    States are processed from fullest to emptiest, and arrivals are applied one queue at a time.
    `partial[j, x]` holds the expected value, and the expected slots until the renewal state, from
    the lengths x once queues 0 to j have received their arrivals.
    """
    up, probabilities, tails, holding = (
        chain.up,
        chain.probabilities[r],
        chain.tails[r],
        chain.holding[r],
    )
    values, slots, average_cost = estimate.values[r], estimate.slots[r], estimate.average_cost[r]
    cost, cost_slots, action = sends.cost, sends.slots, sends.action
    queues, p_same_regime = len(up), chain.transition[r, r]
    switched = _from_others(estimate.before_service, r, 0, chain.transition)
    before, p_stay_before = values.copy(), np.empty(queues)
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
        known += holding[x] - average_cost + p_stay * switched[x]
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

    # The average cost is the cost between two visits to the renewal state, divided by the
    # slots between them. So correct it by the amount that makes that state's value 0.
    renewal_state = estimate.renewal_state[r]
    correction = values[renewal_state] / slots[renewal_state]
    estimate.average_cost[r] += correction
    values -= correction * slots
    if len(estimate.before_service) > 1:
        estimate.before_service[r, 0] = np.minimum(values, cost - correction * cost_slots)
    change = values - before
    return change.max() - change.min() + abs(correction)


@kernel(fastmath={"contract"})
def _pass_up(
    chain: Chain, estimate: Estimate, r: int, sends: Sends, pending: Array, counts: Array
) -> None:
    """Compute the sends per slot under the current policy, and write them into `counts`.

    This is the transpose of `_pass_down`: it moves probability from the emptiest state to the
    fullest. The expected time in an idling state is the probability that enters it, divided by the
    probability of leaving it in one slot. Probability that reaches a sending state is credited to
    the send's afterstate in `estimate.visits`, where the next pass starts from it.
    """
    up, probabilities, tails = chain.up, chain.probabilities[r], chain.tails[r]
    visits, action = estimate.visits[r], sends.action
    queues, p_same_regime = len(up), chain.transition[r, r]
    renewal_state = estimate.renewal_state[r]
    switched = _from_others(estimate.before_service, r, 1, chain.transition)
    switched *= estimate.slots[r, renewal_state]
    sending, cycle = np.zeros(len(visits)), 0.0
    pending[:] = 0.0
    visits[renewal_state] = 1.0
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
            if y != x and mass > _NEGLIGIBLE_MASS:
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
    """Count the sends of each kind, given that each state sends `sending[state]` times.

    `counts` gets the cell sends for each queue, followed by the macro sends. `visits` gets the
    number of times that each afterstate is reached.
    """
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
def _move_renewal_state(estimate: Estimate, r: int) -> None:
    """If the renewal state is rarely reached, replace it by the most visited afterstate."""
    busiest = estimate.visits[r].argmax()
    if estimate.visits[r, busiest] > MOST_VISITS:
        estimate.renewal_state[r] = busiest
        estimate.values[r] -= estimate.values[r, busiest]
        estimate.slots[r] = 0.0
        estimate.visits[r] = 0.0


@kernel()
def improve(
    chain: Chain, prices: Prices, estimate: Estimate, passes: int, tolerance: float, counts: Array
) -> None:
    """Solve a group's MDP at `prices`, updating `estimate` in at most `passes` passes.

    Stops once a pass changes the values by at most `tolerance` times the average cost.
    `counts[regime]` gets each queue's cell sends per slot, followed by the macro sends per slot.
    """
    queues, states = chain.up.shape
    sends, partial = blank_sends(states), np.empty((queues, states, 2))
    pending = np.empty((queues, states))
    for done in range(1, passes + 1):
        change = 0.0
        for r in range(len(estimate.average_cost)):
            _move_renewal_state(estimate, r)
            slots_after_send = estimate.slots[r].copy()
            slots_after_send[estimate.renewal_state[r]] = 0.0
            price_sends(chain, prices, r, estimate.values[r], slots_after_send, sends)
            change = max(change, _pass_down(chain, estimate, r, sends, partial))
            _pass_up(chain, estimate, r, sends, pending, counts[r])
        if done > 1 and change <= tolerance * abs(estimate.average_cost.mean()):
            break


@kernel()
def residuals(chain: Chain, prices: Prices, estimate: Estimate) -> Array:
    """Return the Bellman residuals `[regime, state]` of the afterstate values in `estimate`.

    This is a plain Bellman sweep, so the result is correct even if the values have not converged.
    """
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
            for x in range(states):  # Updating in place is safe, since x reads no earlier state.
                total, y, k, left = 0.0, x, 0, 1.0
                while up[j, y] != y and tails[j, k] > 0:
                    total += probabilities[j, k] * expected[y]
                    y, k, left = up[j, y], k + 1, tails[j, k]
                expected[x] = total + left * expected[y]
        found[r] = chain.holding[r] + expected - estimate.values[r]
    return found
