"""Compiled loops that solve the MDP of a group of one content's queues, under fading channels.

The method and the notation are those of `_group_kernels`. But here the regime, which is the state
of the channels, may change many times between two sends. So each state x is solved for all regimes
at once. With P the regimes' transition matrix, and with vectors indexed by regime::

    W(x) = h(x) - g + P (from_later + p_stay V(x)),        V(x) = min(W(x), S(x))

That is a small optimal stopping problem, which policy iteration solves. It starts by sending in
every regime, and switches regimes to idling for as long as that lowers the cost.

Each regime has its own average cost g, which keeps W at 0 in the renewal state. Correcting them
needs the expected number of slots in each regime until that state is reached. So each state has a
*record* of shape `[regime, 1 + regime]`, which holds the value and then those numbers of slots.
"""

import numpy as np

from hetcast_baselines.bounds._group_kernels import (
    IDLE,
    MOST_VISITS,
    NEGLIGIBLE_MASS,
    Chain,
    Estimate,
    Prices,
    Sends,
    best_sends,
    follow_sends,
    move_renewal_state,
)
from hetcast_baselines.exact._linear_kernels import eliminate
from hetcast_gym.support import Array, kernel

# Every state is left with at least this probability in each slot, so that its value stays finite.
_RAREST_MOVE = 1e-10
_ONE = np.uint64(1)  # With unsigned indices, numba omits its check for negative indices.
_SINGULAR = 1e-14  # Least squares ignores singular values below this fraction of the largest.
_START_FLOOR = 1e-9  # This much of the stationary distribution lets a cycle start in every regime.


@kernel(inline="always")
def _moves(chain: Chain, j: int, x: int, targets: Array, probabilities: Array) -> int:
    """List the other states to which arrivals at queue `j` can lead from `x`, and return the count.

    The states are written into `targets`, and their probabilities into `probabilities`.
    """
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
    """Average the cost-to-go over those of a slot's arrivals that change the queue state `x`.

    Returns the probability that `x` stays unchanged. The probability-weighted sum over all other
    outcomes is written into `known`. For each channel state, it holds the cost-to-go and the
    expected slots until the renewal state (usually empty queues). The other arrays are workspace.
    """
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
    """Decide in which channel states to idle, by solving V = min(sent, known + p_stay P V).

    P is `transition`, and `sent` is the value of sending now. Column 0 of `known`, `sent` and V is
    the value, and the others are the expected slots in each channel state until the renewal state
    (usually empty queues). The decisions are written into `idles`, and V into the last columns of
    `system`.
    """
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
            staying = idles[r] * p_stay
            for following in range(regimes):
                system[r, following] = (r == following) - staying * transition[r, following]
            for k in range(1 + regimes):
                system[r, regimes + k] = known[r, k] if idles[r] else sent[r, k]
        eliminate(system)


@kernel(fastmath={"contract"})
def _pass_down(chain: Chain, estimate: Estimate, sends: Sends, partial: Array) -> None:
    """Update each afterstate's value in `estimate.records`, from the fullest state to the emptiest.

    Also updates its expected slots until the renewal state, which is usually empty queues.
    """
    transition, renewal, records = chain.transition, estimate.renewal_state[0], estimate.records
    regimes, queues, most_moves = len(transition), len(chain.up), chain.tails.shape[2]
    later, sent = np.empty((regimes, 1 + regimes)), np.empty((regimes, 1 + regimes))
    system, stay_before = np.empty((regimes, 2 * regimes + 1)), np.empty(queues)
    idles, flat_later = np.empty(regimes, np.bool_), later.reshape(-1)
    targets, probabilities = np.empty(most_moves, np.uint64), np.empty(most_moves)
    for x in range(len(records) - 1, -1, -1):
        p_stay = _expect_later(chain, x, partial, stay_before, flat_later, targets, probabilities)
        for r in range(regimes):
            after = sends.afterstate[r, x]
            for k in range(1 + regimes):
                sent[r, k] = records[after, r, k] * (after != renewal)
                records[x, r, k] = 0.0
                for following in range(regimes):
                    records[x, r, k] += transition[r, following] * later[following, k]
            sent[r, 0] = sends.cost[r, x]
            records[x, r, 0] += chain.holding[r, x] - estimate.average_cost[r]
            records[x, r, 1 + r] += 1
        _stop_optimally(transition, p_stay, records[x], sent, idles, system)
        for r in range(regimes):
            if idles[r]:
                sends.action[r, x] = IDLE
            for k in range(1 + regimes):
                for other in range(regimes):
                    records[x, r, k] += p_stay * transition[r, other] * system[other, regimes + k]
                for j in range(queues):
                    partial[j, x, r * (1 + regimes) + k] += stay_before[j] * system[r, regimes + k]


@kernel()
def _correct_average_costs(estimate: Estimate) -> float:
    """Correct each channel state's average cost, so that the reference state has the value 0.

    That state is `estimate.renewal_state`, usually empty queues. Also updates `estimate.values`,
    and returns the largest change in a value plus the largest change in a cost.
    """
    records, at_renewal = estimate.records, estimate.records[estimate.renewal_state[0]]
    corrections = np.linalg.lstsq(at_renewal[:, 1:].copy(), at_renewal[:, 0].copy(), _SINGULAR)[0]
    change = largest_correction = 0.0
    for r, correction in enumerate(corrections):
        estimate.average_cost[r] += correction
        largest_correction = max(largest_correction, abs(correction))
    for x in range(len(records)):
        for r in range(len(corrections)):
            value = records[x, r, 0]
            for other in range(len(corrections)):
                value -= records[x, r, 1 + other] * corrections[other]
            change, estimate.values[r, x] = max(change, abs(value - estimate.values[r, x])), value
    return change + largest_correction


@kernel(fastmath={"contract"})
def _pass_up(chain: Chain, visits: Array, sends: Sends, sending: Array) -> Array:
    """Move probability forward from the afterstates in `visits` until the policy next sends.

    Writes into `sending` how often each state sends, and returns the expected number of slots that
    are spent in each channel state.
    """
    up, none_arrive, transition = chain.up, chain.probabilities[0, :, 0], chain.transition
    regimes, (queues, states), most_moves = len(transition), up.shape, chain.tails.shape[2]
    pending, system = np.zeros((queues, states, regimes)), np.empty((regimes, regimes + 1))
    arrived, moving, slots = np.empty(regimes), np.empty(regimes), np.full(regimes, 1e-300)
    targets, probabilities = np.empty(most_moves, np.uint64), np.empty(most_moves)
    for x in range(states):
        p_stay, present = 1.0, 0.0
        for r in range(regimes):
            p_stay, arrived[r], sending[r, x] = 1.0, 0.0, 0.0
            for j in range(queues):
                p_none = none_arrive[j] if up[j, x] != x else 1.0
                p_stay, arrived[r] = p_none * p_stay, p_none * arrived[r] + pending[j, x, r]
            present += arrived[r] + visits[r, x]
        if present < NEGLIGIBLE_MASS:
            continue
        p_stay = min(p_stay, 1 - _RAREST_MOVE)
        for r in range(regimes):
            idles = sends.action[r, x] == IDLE
            for origin in range(regimes):
                system[r, origin] = (r == origin) - idles * p_stay * transition[origin, r]
            system[r, regimes] = visits[r, x] + idles * arrived[r]
        eliminate(system)
        for r in range(regimes):
            slots[r], moving[r] = slots[r] + system[r, regimes], 0.0
            for origin in range(regimes):
                moving[r] += system[origin, regimes] * transition[origin, r]
            if sends.action[r, x] != IDLE:
                sending[r, x] = arrived[r] + p_stay * moving[r]
        for j in range(queues):
            count = _moves(chain, j, x, targets, probabilities)
            for r in range(regimes):
                for k in range(np.uint64(count)):
                    pending[j, targets[k], r] += probabilities[k] * moving[r]
                moving[r] = moving[r] * (none_arrive[j] if count else 1.0) + pending[j, x, r]
    return slots


@kernel()
def _count_sends(chain: Chain, estimate: Estimate, sends: Sends, counts: Array) -> None:
    """Write into `counts` the current policy's sends per slot in each channel state.

    Sends are counted over one cycle, from the renewal state (usually empty queues) back to it. The
    cycle starts with the distribution of channel states in which the previous call's cycle ended.
    """
    visits, renewal, stationary = estimate.visits, estimate.renewal_state[0], chain.stationary
    sending, total = np.empty(visits.shape), visits[:, renewal].sum() + _START_FLOOR
    for r in range(len(visits)):
        visits[r, renewal] = (visits[r, renewal] + _START_FLOOR * stationary[r]) / total
    slots = _pass_up(chain, visits, sends, sending)
    for r in range(len(visits)):
        follow_sends(chain, sends, r, sending[r], slots[r], visits[r], counts[r])
        # Rescale the visits to match the regimes' known long-run probabilities, so that slowly
        # changing channel states do not delay convergence.
        scale = stationary[r] * slots.sum() / slots[r]
        for x in range(visits.shape[1]):
            visits[r, x] *= scale


@kernel()
def improve(
    chain: Chain, prices: Prices, estimate: Estimate, passes: int, tolerance: float, counts: Array
) -> None:
    """Solve the MDP of a group of queues under fading, updating `estimate` at most `passes` times.

    `counts[channel state]` gets each queue's cell sends per slot, then the macro station's. It
    stops once both these and the values change by at most the fraction `tolerance`.
    """
    partial = np.empty((*chain.up.shape, estimate.records[0].size))
    for done in range(1, passes + 1):
        visits = np.ones(len(counts)) @ estimate.visits  # This compiles faster than a sum does.
        if visits.max() > MOST_VISITS:
            for r in range(len(counts)):
                move_renewal_state(estimate, r, visits.argmax())
            estimate.records[:] = 0.0
        sends = best_sends(chain, prices, estimate.values)
        _pass_down(chain, estimate, sends, partial)
        change, before = _correct_average_costs(estimate), counts.copy()
        _count_sends(chain, estimate, sends, counts)
        converged = change <= tolerance * abs(estimate.average_cost @ chain.stationary)
        if done > 1 and converged and np.abs(counts - before).sum() <= tolerance * counts.sum():
            break
