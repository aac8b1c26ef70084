"""Compiled loops behind `dynamics` and `actions`. They check no shape: their callers do."""

import numpy as np

from hetcast_gym.support import Array, kernel

# Networks can be tiny, so the innermost loop runs over envs, in blocks that stay in cache.
# The vector env keeps that axis contiguous, so these loops use vector instructions.
# Unsigned indices spare numba its test for negative ones.
_BLOCK = 256


@kernel()
def serve(
    queues: Array, schedules: Array, cached: Array, power: Array, weight: float, outcome: Array
) -> None:
    batch, stations, contents = queues.shape
    outcome.ravel()[:] = 0.0
    for first in range(0, batch, _BLOCK):
        block = range(np.uint64(first), np.uint64(min(first + _BLOCK, batch)))
        for n in range(stations):
            for m in range(contents):
                if cached[n, m]:
                    for b in block:
                        outcome[1, b] += queues[b, n, m]
            for b in block:
                outcome[2, b] += power[n, np.uint64(schedules[b, n])]
                # At most one of the two is not idle, and an idle station "clears" column 0 by 0.
                heard = schedules[b, 0] | schedules[b, n]
                column = np.uint64(max(heard - 1, 0))
                cleared = queues[b, n, column] * (heard > 0)
                queues[b, n, column] -= cleared
                outcome[3, b] += cleared
    for b in range(batch):
        outcome[0, b] = -(outcome[1, b] + weight * outcome[2, b])


@kernel()
def advance(
    queues: Array,
    schedules: Array,
    arrivals: Array,
    cached: Array,
    power: Array,
    weight: float,
    limit: int,
    outcome: Array,
) -> None:
    serve(queues, schedules, cached, power, weight, outcome)
    batch, stations, contents = queues.shape
    for first in range(0, batch, _BLOCK):
        block = range(np.uint64(first), np.uint64(min(first + _BLOCK, batch)))
        for n in range(stations):
            for m in range(contents):
                home = n if cached[n, m] else 0
                for b in block:
                    length = queues[b, home, m] + arrivals[b, n, m]
                    queues[b, home, m] = min(length, limit)
                    outcome[4, b] += max(length - limit, 0)


@kernel(inline="always")
def _wanted_anywhere(queues: Array, b: int, m: int) -> bool:
    waiting = 0
    for n in range(queues.shape[1]):
        waiting |= queues[b, n, m]
    return waiting > 0


@kernel()
def joint_masks(queues: Array, schedules: Array, masks: Array) -> None:
    batch, stations, contents = queues.shape
    masks.ravel()[:] = 1
    for first in range(0, batch, _BLOCK):
        block = range(np.uint64(first), np.uint64(min(first + _BLOCK, batch)))
        for m in range(contents):
            for b in block:
                masks[b, m + 1] = queues[b, 0, m] > 0
            for n in range(1, stations):
                for b in block:
                    masks[b, m + 1] |= queues[b, n, m] > 0
        for action in range(np.uint64(contents + 1), np.uint64(len(schedules))):
            for n in range(1, stations):
                if schedules[action, n]:
                    column = np.uint64(schedules[action, n] - 1)
                    for b in block:
                        masks[b, action] &= queues[b, n, column] > 0


@kernel()
def factored_masks(queues: Array, options: Array, sizes: Array, masks: Array) -> None:
    batch, stations, contents = queues.shape
    for b in range(batch):
        masks[b, 0] = masks[b, 2] = 1
        masks[b, 1] = 0
        for m in range(contents):
            masks[b, m + 3] = _wanted_anywhere(queues, b, m)
            masks[b, 1] |= masks[b, m + 3]
        start = contents + 3
        for n in range(1, stations):
            masks[b, start] = 1
            for option in range(1, sizes[n]):
                masks[b, start + option] = queues[b, n, options[n, option] - 1] > 0
            start += sizes[n]


@kernel()
def observe(queues: Array, observations: Array) -> None:
    batch, stations, contents = queues.shape
    for first in range(0, batch, _BLOCK):
        for n in range(stations):
            for m in range(contents):
                for b in range(np.uint64(first), np.uint64(min(first + _BLOCK, batch))):
                    observations[b, n, m] = queues[b, n, m]


@kernel()
def look_up(actions: Array, table: Array, schedules: Array) -> bool:
    """Copy each action's row of the table; false if an action has none."""
    outside = 0
    for b in range(len(actions)):
        outside += (actions[b] < 0) | (actions[b] >= len(table))
    if outside:
        return False
    for n in range(table.shape[1]):
        for b in range(len(actions)):
            schedules[b, n] = table[np.uint64(actions[b]), n]
    return True


@kernel()
def decode_factored(actions: Array, options: Array, sizes: Array, schedules: Array) -> bool:
    for b in range(len(actions)):
        if not 0 <= actions[b, 0] <= 1:
            return False
        for n in range(len(sizes)):
            if not 0 <= actions[b, n + 1] < sizes[n]:
                return False
            on_air = (actions[b, 0] == 1) == (n == 0)
            schedules[b, n] = options[n, actions[b, n + 1]] if on_air else 0
    return True


@kernel()
def first_infeasible(schedules: Array, cached: Array) -> int:
    for b in range(len(schedules)):
        for n in range(len(cached)):
            content = schedules[b, n]
            if content == 0:
                continue
            if not 1 <= content <= cached.shape[1] or not cached[n, content - 1]:
                return b
            if n and schedules[b, 0]:
                return b
    return -1


@kernel()
def gather_lengths(queues: Array, cached: Array, limit: int, lengths: Array) -> bool:
    """Copy the real queues into `lengths[batch, queue]`; false if a matrix is no possible state."""
    stations, contents = cached.shape
    for b in range(len(queues)):
        wrong, queue = False, 0
        for n in range(stations):
            for m in range(contents):
                length = queues[b, n, m]
                wrong |= (
                    (length < 0) | (length > limit * cached[n, m]) | (np.floor(length) != length)
                )
            for m in range(contents):
                if cached[n, m]:
                    lengths[b, queue] = queues[b, n, m]
                    queue += 1
        if wrong:
            return False
    return True
