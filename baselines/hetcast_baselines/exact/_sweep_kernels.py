"""Compiled passes over a value array, behind `stencil` and `model`.

The array is cut into rows of the trailing axes, which are contiguous, so every inner loop is a
plain run that compiles to vector instructions. Offsets are unsigned for the same reason.
"""

import numpy as np

from hetcast_baselines.exact._vectors import LANES, lesser, load, multiply_add, store, zeros
from hetcast_gym.support import Array, kernel

LONG_RUN = 32
_HUGE = 1e300


@kernel()
def pull(
    tiles: Array,
    rows: Array,
    width: np.uint64,
    reach: Array,
    weights: Array,
    varies: Array,
    repeats: int,
    lag: int,
    source: Array,
    target: Array,
) -> None:
    """target(x) = E source(x + move), `repeats` times over; the two may be one array.

    A row reads only rows at most `lag` ahead, so each repeat follows `lag` rows behind the last,
    through memory that is still in cache.
    """
    lanes, pitch = np.uint64(LANES), np.uint64(weights.shape[1])
    spill = np.empty(LANES)
    for tile in tiles:
        for lead in range(len(rows) + (repeats - 1) * lag):
            first = max(0, (lead - len(rows)) // lag + 1) if lag else 0
            for repeat in range(first, min(repeats, lead // lag + 1) if lag else repeats):
                row = np.uint64(lead - repeat * lag)
                start = tile + rows[row]
                values = target if repeat else source
                for i in range(np.uint64(0), width, lanes):
                    total = zeros()
                    for k in range(np.uint64(len(varies))):
                        weight = load(weights, k * pitch + i * varies[k])
                        total = multiply_add(weight, load(values, start + reach[row, k] + i), total)
                    if i + lanes <= width:
                        store(target, start + i, total)
                    else:
                        store(spill, 0, total)
                        for j in range(width - i):
                            target[start + i + j] = spill[j]


@kernel(fastmath={"contract"})
def push(
    tiles: Array,
    rows: Array,
    width: np.uint64,
    reach: Array,
    weights: Array,
    spans: Array,
    repeats: int,
    mass: Array,
) -> None:
    """The transpose of `pull`: move a distribution on, in place."""
    held = np.empty(width)
    for tile in tiles:
        for _ in range(repeats):
            for row in range(len(rows) - 1, -1, -1):
                start = tile + rows[row]
                occupied = False
                for i in range(width):
                    # Dust would decay into denormal numbers, which are very slow.
                    held[i] = mass[start + i] if abs(mass[start + i]) > 1e-100 else 0.0
                    occupied |= held[i] != 0
                    mass[start + i] = 0.0
                for k in range(len(weights) if occupied else 0):
                    to = start + reach[row, k]
                    for i in range(spans[k]):
                        mass[to + i] += weights[k, i] * held[i]


@kernel(fastmath={"nnan", "nsz", "contract"})
def bellman(
    rows: Array,
    side: int,
    outer_cleared: Array,
    pattern_of: Array,
    patterns: Array,
    runs: Array,
    images: Array,
    gathered: Array,
    costs: Array,
    inner_delay: Array,
    expected: Array,
    values: Array,
    step: float,
    policy: Array,
    tie: float,
) -> tuple[float, float]:
    """Return the least and greatest residual T V - V, and move `values` by `step` towards T V.

    If `policy` is not empty, it takes the first action within `tie` of the best. `Model` explains
    the patterns. Action 0 is idle and free.
    """
    width = np.uint64(len(inner_delay))
    actions, outer = outer_cleared.shape
    best, folded = np.empty(width), np.full(patterns.shape, _HUGE)
    starts = np.empty(actions, dtype=np.uint64)
    least, minus_greatest = _HUGE, _HUGE
    at_empty = expected[0]
    for row in rows:
        start = np.uint64(row) * width
        delay, rest, stride = 0.0, np.uint64(row), width
        for action in range(actions):
            starts[action] = start
        for axis in range(outer - 1, -1, -1):
            length, rest = rest % np.uint64(side), rest // np.uint64(side)
            delay += length
            for action in range(actions):
                starts[action] -= length * stride * outer_cleared[action, axis]
            stride *= np.uint64(side)

        for i in range(width):
            best[i] = expected[start + i]
        for action in range(1, actions):
            after, cost, p = starts[action], costs[action], pattern_of[action]
            if runs[p] >= LONG_RUN or p == 0:
                for first in range(np.uint64(0), width, runs[p]):
                    origin = after + patterns[p, first]
                    for i in range(runs[p]):
                        best[first + i] = lesser(best[first + i], cost + expected[origin + i])
            else:
                for k in range(images.shape[1]):
                    image = images[p, k]
                    folded[p, image] = lesser(folded[p, image], cost + expected[after + image])
        for pair in range(len(gathered)):
            p, q = gathered[pair, 0], gathered[pair, 1]
            for i in range(width):
                best[i] = lesser(
                    best[i], lesser(folded[p, patterns[p, i]], folded[q, patterns[q, i]])
                )
            for k in range(images.shape[1]):
                folded[p, images[p, k]] = folded[q, images[q, k]] = _HUGE

        for i in range(width):
            residual = delay + inner_delay[i] + best[i] - values[start + i]
            least, minus_greatest = lesser(least, residual), lesser(minus_greatest, -residual)
            values[start + i] += step * (residual - at_empty)
        for action in range(actions - 1 if len(policy) else -1, -1, -1):
            after, cost, p = starts[action], costs[action] - tie, pattern_of[action]
            for i in range(width):
                good = cost + expected[after + patterns[p, i]] <= best[i]
                policy[start + i] = action if good else policy[start + i]
    return least, -minus_greatest


@kernel()
def afterstates(policy: Array, cleared: Array, side: int, after: Array) -> None:
    """The state that each state's action leaves."""
    lengths = np.zeros(cleared.shape[1], dtype=np.int64)
    for state in range(len(policy)):
        after[state] = afterstate(lengths, cleared, policy[state], side)
        count_up(lengths, side)


@kernel(inline="always")
def afterstate(lengths: Array, cleared: Array, action: int, side: int) -> int:
    state = 0
    for axis in range(len(lengths)):
        state = state * side + (0 if cleared[action, axis] else lengths[axis])
    return state


@kernel(inline="always")
def count_up(lengths: Array, side: int) -> None:
    for axis in range(len(lengths) - 1, -1, -1):
        lengths[axis] += 1
        if lengths[axis] < side:
            break
        lengths[axis] = 0


@kernel()
def improve(
    policy: Array,
    copy_from: Array,
    cleared: Array,
    sent: Array,
    side: int,
    costs: Array,
    expected: Array,
    expected_gain: Array,
    tie: float,
) -> int:
    """Improve `policy` in place, state by state, and count the minimisations skipped.

    A state takes, without a minimisation, an action of `copy_from` that sends a queue one shorter.
    Otherwise it keeps its action unless another is better: in gain first, if there are gains.
    """
    axes = cleared.shape[1]
    lengths = np.zeros(axes, dtype=np.int64)
    skipped = 0
    for state in range(len(policy)):
        chosen, stride = -1, 1
        for axis in range(axes - 1 if len(copy_from) else -1, -1, -1):
            if lengths[axis] and sent[copy_from[state - stride], axis]:
                chosen = copy_from[state - stride]
                skipped += 1
                break
            stride *= side
        if chosen < 0:
            chosen = policy[state]
            after = afterstate(lengths, cleared, chosen, side)
            best = costs[chosen] + expected[after]
            best_gain = expected_gain[after] if len(expected_gain) else 0.0
            for action in range(len(costs)):
                after = afterstate(lengths, cleared, action, side)
                cost = costs[action] + expected[after]
                gain = expected_gain[after] if len(expected_gain) else 0.0
                if gain < best_gain - 1e-6 or (gain <= best_gain + 1e-6 and cost < best - tie):
                    chosen, best, best_gain = action, cost, gain
        policy[state] = chosen
        count_up(lengths, side)
    return skipped
