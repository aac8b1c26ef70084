"""Compiled passes over one group's states, behind `group`, which explains the method.

States are in lexicographic order, so arrivals lead to later states, and sends to earlier ones.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

IDLE, CELLS, MACRO, STUCK = range(4)
"""What a state does. STUCK is idle, in a state that no arrival can leave."""
_RAREST_MOVE = 1e-12
_MOST_VISITS = 10.0  # to any one afterstate between two visits to the anchor


class Chain(NamedTuple):
    """How a group's queues move."""

    up: Array
    """`[queue, state]`: the state with one more request there, or itself at a cap."""
    down: Array
    """`[queue, state]`: the state with that queue cleared."""
    chances: Array
    """`[ranking, queue, k]`: the chance of k arrivals."""
    tails: Array
    """`[ranking, queue, k]`: the chance of more than k."""
    holding: Array
    """`[ranking, state]`: the requests expected to wait in the slot after this afterstate."""
    switching: float
    """The chance that the ranking changes after a slot."""


class Prices(NamedTuple):
    cells: Array
    """`[ranking, queue]`: of a cell's send; infinite for the macro station's own queue."""
    shares: Array
    """`[ranking]`: of a macro send."""


class Estimate(NamedTuple):
    """What the passes improve, and keep for the next prices. All are `[ranking, ...]`."""

    gain: Array
    """The average cost."""
    anchor: Array
    """The afterstate at which a cycle ends."""
    values: Array
    """`[state]`: W, the cost of an afterstate less `gain` a slot, until the anchor."""
    slots: Array
    """`[state]`: the slots that this takes."""
    visits: Array
    """`[state]`: how often in a cycle a send leaves this afterstate."""
    mix: Array
    """`[2, state]`: V, and the share of slots, before service. Only other rankings read them."""


class _Sends(NamedTuple):
    """Each state's best send, by the values of the pass before. All are `[state]`."""

    cost: Array
    slots: Array
    action: Array
    first_cell: Array
    """The queue that is cleared first, if cells send."""
    goes_on: Array
    """Whether a cell's send that leads here is joined by another."""
    least: Array
    """The lesser of W and the cells' best sends."""
    least_slots: Array


@kernel()
def _blank_sends(states: int) -> _Sends:
    return _Sends(
        np.empty(states),
        np.empty(states),
        np.empty(states, np.int8),
        np.empty(states, np.int16),
        np.empty(states, np.bool_),
        np.empty(states),
        np.empty(states),
    )


@kernel()
def _price_sends(chain: Chain, prices: Prices, estimate: Estimate, r: int, sends: _Sends) -> None:
    """From the emptiest state up. A set of cells' sends is one of them, and then the best rest."""
    down, cell_prices = chain.down, prices.cells[r]
    values, slots, anchor = estimate.values[r], estimate.slots[r], estimate.anchor[r]
    cost, cost_slots, action, first_cell, goes_on, least, least_slots = sends
    macro = prices.shares[r] + values[0]
    macro_slots = 0.0 if anchor == 0 else slots[0]
    for x in range(len(values)):
        best, best_slots, cell = np.inf, 0.0, -1
        for j in range(len(down)):
            y = down[j, x]
            if y != x and cell_prices[j] + least[y] < best:
                best, best_slots, cell = cell_prices[j] + least[y], least_slots[y], j
        first_cell[x], goes_on[x] = cell, best < values[x]
        if goes_on[x]:
            least[x], least_slots[x] = best, best_slots
        else:
            least[x], least_slots[x] = values[x], 0.0 if x == anchor else slots[x]
        if macro < best:
            cost[x], cost_slots[x], action[x] = macro, macro_slots, MACRO
        else:
            cost[x], cost_slots[x], action[x] = best, best_slots, CELLS


@kernel()
def _from_others(mix: Array, r: int, part: int, switching: float) -> Array:
    """A part of `mix`, averaged over the other rankings, times the chance of a switch."""
    total = np.zeros(mix.shape[2])
    for other in range(len(mix)):
        if other != r:
            total += mix[other, part] * (switching / (len(mix) - 1))
    return total


@kernel(fastmath={"contract"})
def _pass_down(chain: Chain, estimate: Estimate, r: int, sends: _Sends, partial: Array) -> float:
    """New values, from the fullest state down. Returns how far they and the gain moved.

    Arrivals come one queue at a time. `partial[j, x]` holds the value and the slots that are
    expected from x once queues 0 to j have had theirs.
    """
    up, chances, tails, holding = chain.up, chain.chances[r], chain.tails[r], chain.holding[r]
    values, slots, gain = estimate.values[r], estimate.slots[r], estimate.gain[r]
    cost, cost_slots, action = sends.cost, sends.slots, sends.action
    queues, kept = len(up), 1 - chain.switching
    switched = _from_others(estimate.mix, r, 0, chain.switching)
    before, staying = values.copy(), np.empty(queues)
    for x in range(len(values) - 1, -1, -1):
        # Each expectation is `stay` times V(x), which is not known yet, plus the rest.
        stay, rest, rest_slots = 1.0, 0.0, 0.0
        for j in range(queues - 1, -1, -1):
            staying[j], partial[j, x, 0], partial[j, x, 1] = stay, rest, rest_slots
            y = up[j, x]
            if y != x:
                none = chances[j, 0]
                stay, rest, rest_slots = none * stay, none * rest, none * rest_slots
                k = 1
                while up[j, y] != y and tails[j, k] > 0:
                    rest += chances[j, k] * partial[j, y, 0]
                    rest_slots += chances[j, k] * partial[j, y, 1]
                    y, k = up[j, y], k + 1
                rest += tails[j, k - 1] * partial[j, y, 0]
                rest_slots += tails[j, k - 1] * partial[j, y, 1]
        rest += holding[x] - gain + stay * switched[x]
        rest_slots += 1
        leave = 1 - stay * kept
        value, value_slots = cost[x], cost_slots[x]
        if leave < _RAREST_MOVE:
            if not sends.goes_on[x] and values[x] <= value:
                value, value_slots, action[x] = values[x], sends.least_slots[x], STUCK
        elif rest <= value * leave:
            value, value_slots, action[x] = rest / leave, rest_slots / leave, IDLE
        values[x] = rest + stay * kept * value
        slots[x] = rest_slots + stay * kept * value_slots
        for j in range(queues):
            partial[j, x, 0] += staying[j] * (kept * value + switched[x])
            partial[j, x, 1] += staying[j] * kept * value_slots

    # A cycle's cost over its length is the average: move the gain until the anchor's value is 0.
    anchor = estimate.anchor[r]
    correction = values[anchor] / slots[anchor]
    estimate.gain[r] += correction
    values -= correction * slots
    if len(estimate.mix) > 1:
        estimate.mix[r, 0] = np.minimum(values, cost - correction * cost_slots)
    change = values - before
    return change.max() - change.min() + abs(correction)


@kernel(fastmath={"contract"})
def _pass_up(
    chain: Chain, estimate: Estimate, r: int, sends: _Sends, pending: Array, counts: Array
) -> None:
    """The transpose of `_pass_down`: follow `visits` to the next sends, and count those."""
    up, down, chances, tails = chain.up, chain.down, chain.chances[r], chain.tails[r]
    visits, action, first_cell = estimate.visits[r], sends.action, sends.first_cell
    queues, kept, anchor = len(up), 1 - chain.switching, estimate.anchor[r]
    switched = _from_others(estimate.mix, r, 1, chain.switching) * estimate.slots[r, anchor]
    sending, cycle = np.zeros(len(visits)), 0.0
    pending[:] = 0.0
    counts[:] = 0.0
    visits[anchor] = 1.0
    for x in range(len(visits)):
        stay, arrived = 1.0, 0.0
        for j in range(queues):
            none = chances[j, 0] if up[j, x] != x else 1.0
            stay, arrived = none * stay, none * arrived + pending[j, x]
        entering, mass = kept * arrived + switched[x], visits[x]
        if action[x] == IDLE:
            mass = (mass + entering) / (1 - stay * kept)
        else:
            sending[x] = entering + stay * kept * mass
        cycle += mass
        if len(estimate.mix) > 1:
            estimate.mix[r, 1, x] = arrived + stay * mass
        for j in range(queues):
            y = up[j, x]
            if y != x and mass > 1e-14:
                k = 1
                while up[j, y] != y and tails[j, k] > 0:
                    pending[j, y] += chances[j, k] * mass
                    y, k = up[j, y], k + 1
                pending[j, y] += tails[j, k - 1] * mass
                mass *= chances[j, 0]
            mass += pending[j, x]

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
            if sends.goes_on[y]:
                joined[y] += joined[x]
            else:
                visits[y] += joined[x]
    counts /= cycle
    if len(estimate.mix) > 1:
        estimate.mix[r, 1] /= cycle


@kernel()
def _move_anchor(estimate: Estimate, r: int) -> None:
    """A group that seldom comes back to its anchor gets one that it does come back to."""
    busiest = estimate.visits[r].argmax()
    if estimate.visits[r, busiest] > _MOST_VISITS:
        estimate.anchor[r] = busiest
        estimate.values[r] -= estimate.values[r, busiest]
        estimate.slots[r] = 0.0
        estimate.visits[r] = 0.0


@kernel()
def improve(
    chain: Chain, prices: Prices, estimate: Estimate, passes: int, tolerance: float, counts: Array
) -> None:
    """Pass until no value moves by `tolerance` of the gain.

    `counts[ranking]` gets each queue's cell sends a slot, and last the macro sends.
    """
    queues, states = chain.up.shape
    sends, partial = _blank_sends(states), np.empty((queues, states, 2))
    pending = np.empty((queues, states))
    for done in range(1, passes + 1):
        change = 0.0
        for r in range(len(estimate.gain)):
            _move_anchor(estimate, r)
            _price_sends(chain, prices, estimate, r, sends)
            change = max(change, _pass_down(chain, estimate, r, sends, partial))
            _pass_up(chain, estimate, r, sends, pending, counts[r])
        if done > 1 and change <= tolerance * abs(estimate.gain.mean()):
            break


@kernel()
def residuals(chain: Chain, prices: Prices, estimate: Estimate) -> Array:
    """`[ranking, state]`: T W - W, by a plain sweep that assumes nothing about W."""
    up, (rankings, states) = chain.up, estimate.values.shape
    sends, best = _blank_sends(states), np.empty((rankings, 1, states))
    for r in range(rankings):
        _price_sends(chain, prices, estimate, r, sends)
        best[r, 0] = np.minimum(estimate.values[r], sends.cost)
    found = np.empty((rankings, states))
    for r in range(rankings):
        chances, tails = chain.chances[r], chain.tails[r]
        expected = (1 - chain.switching) * best[r, 0] + _from_others(best, r, 0, chain.switching)
        for j in range(len(up) - 1, -1, -1):
            for x in range(states):  # in place, since x reads only later states
                total, y, k, left = 0.0, x, 0, 1.0
                while up[j, y] != y and tails[j, k] > 0:
                    total += chances[j, k] * expected[y]
                    y, k, left = up[j, y], k + 1, tails[j, k]
                expected[x] = total + left * expected[y]
        found[r] = chain.holding[r] + expected - estimate.values[r]
    return found
