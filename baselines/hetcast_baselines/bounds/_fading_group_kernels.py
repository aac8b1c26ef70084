"""The passes of `_group_kernels`, for regimes that may change many times between two sends.

Each state x is solved for all regimes at once. With P the regimes' transition matrix, and vectors
that run over the regimes,

    W(x) = h(x) - g + P (from_later + p_stay V(x)),        V(x) = min(W(x), S(x)).

That is a small optimal stopping problem. Policy iteration solves it: start by sending in every
regime, and let more regimes idle for as long as that is cheaper.

Each regime has its own gain g, which keeps W at 0 in the reference state. To correct the gains,
every value carries the slots that are spent in each regime until that state is reached. So a
*record* is `[regime, 1 + regime]`: the value, and then those slots.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds._group_kernels import (
    MOST_VISITS,
    Chain,
    Estimate,
    Prices,
    Sends,
    blank_sends,
    follow_sends,
    price_sends,
)
from hetcast_baselines.exact._linear_kernels import eliminate
from hetcast_gym.support import Array, kernel

# A state that no arrival can leave is left with this probability, so that its value is finite.
_RAREST_MOVE = 1e-10
_NEGLIGIBLE_MASS = 1e-14
_ONE = np.uint64(1)  # Unsigned indices spare numba its test for negative ones.


class _Decisions(NamedTuple):
    """All are `[regime, state]`."""

    send_cost: Array
    afterstate: Array
    """What the best send leaves."""
    idles: Array


@kernel(inline="always")
def _moves(chain: Chain, j: int, x: int, targets: Array, probabilities: Array) -> int:
    """List the later states that queue j's arrivals lead to from x, and return their number."""
    up, tails, queue = chain.up, chain.tails, np.uint64(j)
    y, k = np.uint64(up[queue, np.uint64(x)]), np.uint64(0)
    if y == x:
        return 0
    while up[queue, y] != y and tails[0, queue, k + _ONE] > 0:
        targets[k], probabilities[k] = y, chain.probabilities[0, queue, k + _ONE]
        y, k = np.uint64(up[queue, y]), k + _ONE
    targets[k], probabilities[k] = y, tails[0, queue, k]
    return int(k) + 1


@kernel(fastmath={"contract"}, _nrt=False)
def _expect_later(
    chain: Chain,
    x: int,
    partial: Array,
    stay_before: Array,
    known: Array,
    targets: Array,
    probabilities: Array,
) -> float:
    """Write the flat record that is expected from later states into `known`; return `p_stay`."""
    p_stay = 1.0
    for entry in range(len(known)):
        known[entry] = 0.0
    for j in range(len(chain.up) - 1, -1, -1):
        count, own = _moves(chain, j, x, targets, probabilities), partial[j]
        p_none = chain.probabilities[0, j, 0] if count else 1.0
        stay_before[j], p_stay = p_stay, p_stay * p_none
        for entry in range(np.uint64(len(known))):
            own[x, entry], total = known[entry], p_none * known[entry]
            for k in range(np.uint64(count)):
                total += probabilities[k] * own[targets[k], entry]
            known[entry] = total
    return min(p_stay, 1 - _RAREST_MOVE)


@kernel(fastmath={"contract"}, _nrt=False)
def _stop_optimally(
    transition: Array, p_stay: float, known: Array, sent: Array, idles: Array, system: Array
) -> None:
    """Solve V = min(sent, known + p_stay P V) for records. V ends as the right part of `system`."""
    regimes = len(transition)
    for r in range(regimes):
        idles[r] = False
        for k in range(1 + regimes):
            system[r, regimes + k] = sent[r, k]
    while True:
        grew = False
        for r in range(regimes):
            idle_value = known[r, 0]
            for following in range(regimes):
                idle_value += p_stay * transition[r, following] * system[following, regimes]
            if not idles[r] and idle_value <= sent[r, 0]:
                idles[r] = grew = True
        if not grew:
            return
        for r in range(regimes):
            for following in range(regimes):
                system[r, following] = (r == following) - idles[r] * p_stay * transition[
                    r, following
                ]
            for k in range(1 + regimes):
                system[r, regimes + k] = known[r, k] if idles[r] else sent[r, k]
        eliminate(system)


@kernel(fastmath={"contract"})
def _pass_down(
    chain: Chain, estimate: Estimate, records: Array, decisions: _Decisions, partial: Array
) -> None:
    """New `records[state]` of W, from the fullest state down."""
    transition, reference = chain.transition, estimate.reference_state[0]
    regimes, queues = len(transition), len(chain.up)
    later, sent = np.empty((regimes, 1 + regimes)), np.empty((regimes, 1 + regimes))
    system, stay_before = np.empty((regimes, 2 * regimes + 1)), np.empty(queues)
    idles, flat_later = np.empty(regimes, np.bool_), later.reshape(-1)
    targets, probabilities = (
        np.empty(chain.tails.shape[2], np.uint64),
        np.empty(chain.tails.shape[2]),
    )
    for x in range(len(records) - 1, -1, -1):
        p_stay = _expect_later(chain, x, partial, stay_before, flat_later, targets, probabilities)
        for r in range(regimes):
            after = decisions.afterstate[r, x]
            for k in range(1 + regimes):
                sent[r, k] = records[after, r, k] * (after != reference)
                records[x, r, k] = 0.0
                for following in range(regimes):
                    records[x, r, k] += transition[r, following] * later[following, k]
            sent[r, 0] = decisions.send_cost[r, x]
            records[x, r, 0] += chain.holding[r, x] - estimate.gain[r]
            records[x, r, 1 + r] += 1
        _stop_optimally(transition, p_stay, records[x], sent, idles, system)
        for r in range(regimes):
            decisions.idles[r, x] = idles[r]
            for k in range(1 + regimes):
                for other in range(regimes):
                    records[x, r, k] += p_stay * transition[r, other] * system[other, regimes + k]
                for j in range(queues):
                    partial[j, x, r * (1 + regimes) + k] += stay_before[j] * system[r, regimes + k]


@kernel()
def _correct_gains(estimate: Estimate, records: Array) -> float:
    """Move the gains until W is 0 in the reference state. Returns how far the values moved."""
    at_reference = records[estimate.reference_state[0]]
    corrections = np.linalg.lstsq(at_reference[:, 1:].copy(), at_reference[:, 0].copy(), 1e-14)[0]
    estimate.gain[:] += corrections
    change = 0.0
    for x in range(len(records)):
        for r in range(len(corrections)):
            value = records[x, r, 0]
            for other in range(len(corrections)):
                value -= records[x, r, 1 + other] * corrections[other]
            change, estimate.values[r, x] = max(change, abs(value - estimate.values[r, x])), value
    return change + np.abs(corrections).max()


@kernel(fastmath={"contract"})
def _pass_up(chain: Chain, visits: Array, idles: Array, sending: Array) -> Array:
    """Follow the afterstates' `visits` to the next sends. Returns the slots in each regime."""
    up, none_arrive, transition = chain.up, chain.probabilities[0, :, 0], chain.transition
    regimes, (queues, states) = len(transition), up.shape
    pending, system = np.zeros((queues, states, regimes)), np.empty((regimes, regimes + 1))
    arrived, moving, slots = np.empty(regimes), np.empty(regimes), np.zeros(regimes)
    targets, probabilities = (
        np.empty(chain.tails.shape[2], np.uint64),
        np.empty(chain.tails.shape[2]),
    )
    for x in range(states):
        p_stay, present = 1.0, 0.0
        for r in range(regimes):
            p_stay, arrived[r], sending[r, x] = 1.0, 0.0, 0.0
            for j in range(queues):
                p_none = none_arrive[j] if up[j, x] != x else 1.0
                p_stay, arrived[r] = p_none * p_stay, p_none * arrived[r] + pending[j, x, r]
            present += arrived[r] + visits[r, x]
        if present < _NEGLIGIBLE_MASS:
            continue
        p_stay = min(p_stay, 1 - _RAREST_MOVE)
        for r in range(regimes):
            for origin in range(regimes):
                system[r, origin] = (r == origin) - idles[r, x] * p_stay * transition[origin, r]
            system[r, regimes] = visits[r, x] + idles[r, x] * arrived[r]
        eliminate(system)
        for r in range(regimes):
            slots[r], moving[r] = slots[r] + system[r, regimes], 0.0
            for origin in range(regimes):
                moving[r] += system[origin, regimes] * transition[origin, r]
            if not idles[r, x]:
                sending[r, x] = arrived[r] + p_stay * moving[r]
        for j in range(queues):
            count = _moves(chain, j, x, targets, probabilities)
            for r in range(regimes):
                for k in range(np.uint64(count)):
                    pending[j, targets[k], r] += probabilities[k] * moving[r]
                moving[r] = moving[r] * (none_arrive[j] if count else 1.0) + pending[j, x, r]
    return slots


@kernel()
def _count_sends(
    chain: Chain,
    estimate: Estimate,
    stationary: Array,
    sends: list[Sends],
    idles: Array,
    counts: Array,
) -> None:
    """A cycle starts in the reference state, in the regimes that the last pass ended it in."""
    visits, reference = estimate.visits, estimate.reference_state[0]
    visits[:, reference] += 1e-9 * stationary
    visits[:, reference] /= visits[:, reference].sum()
    sending = np.empty(visits.shape)
    slots = _pass_up(chain, visits, idles, sending) + 1e-300
    for r in range(len(slots)):
        follow_sends(chain, sends[r], sending[r], visits[r], counts[r])
        counts[r] /= slots[r]
        # The regimes' long-run shares are known, so slow channels need not be waited for.
        visits[r] *= stationary[r] * slots.sum() / slots[r]


@kernel()
def improve(
    chain: Chain,
    prices: Prices,
    estimate: Estimate,
    records: Array,
    stationary: Array,
    passes: int,
    tolerance: float,
    counts: Array,
) -> None:
    """As `_group_kernels.improve`. `records` is kept from one call to the next."""
    (queues, states), regimes = chain.up.shape, len(stationary)
    sends = [blank_sends(states)]
    while len(sends) < regimes:  # A comprehension makes numba drop the writes to `decisions`.
        sends.append(blank_sends(states))
    partial, numbers = np.empty((queues, states, records[0].size)), np.arange(float(states))
    shape = regimes, states
    decisions = _Decisions(np.empty(shape), np.empty(shape, np.int64), np.empty(shape, np.bool_))
    for done in range(1, passes + 1):
        visits = estimate.visits.sum(axis=0)
        if visits.max() > MOST_VISITS:
            estimate.reference_state[:] = busiest = visits.argmax()
            estimate.values[:] -= estimate.values[:, busiest : busiest + 1].copy()
            records[:], estimate.visits[:] = 0.0, 0.0
        for r in range(regimes):
            price_sends(chain, prices, r, estimate.values[r], numbers, sends[r])
            decisions.send_cost[r], decisions.afterstate[r] = sends[r].cost, sends[r].slots
        _pass_down(chain, estimate, records, decisions, partial)
        change, before = _correct_gains(estimate, records), counts.copy()
        _count_sends(chain, estimate, stationary, sends, decisions.idles, counts)
        converged = change <= tolerance * abs(estimate.gain @ stationary)
        if done > 1 and converged and np.abs(counts - before).sum() <= tolerance * counts.sum():
            break
