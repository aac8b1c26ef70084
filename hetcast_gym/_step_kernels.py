"""Compiled loops behind `dynamics` and `actions`. They check no shape: their callers do."""

import numpy as np

from hetcast_gym.support import Array, kernel

# Networks can be tiny, so the innermost loop runs over envs, in blocks that stay in cache.
# The vector env keeps that axis contiguous, so these loops use vector instructions.
# Unsigned indices spare numba its test for negative ones.
_BLOCK = 256


@kernel()
def serve(
    queues: Array,
    schedules: Array,
    cached: Array,
    first_channel: Array,
    power: Array,
    weight: float,
    outcome: Array,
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
        for n in range(stations):
            for channel in range(np.uint64(first_channel[n]), np.uint64(first_channel[n + 1])):
                for b in block:
                    outcome[2, b] += power[n, np.uint64(schedules[b, channel])]
                # Every station hears the macro station.
                for hearer in range(np.uint64(n), np.uint64(n + 1 if n else stations)):
                    for b in block:
                        # An idle channel "clears" column 0 by 0, which spares a branch.
                        column = np.uint64(max(schedules[b, channel] - 1, 0))
                        cleared = queues[b, hearer, column] * (schedules[b, channel] > 0)
                        queues[b, hearer, column] -= cleared
                        outcome[3, b] += cleared
    for b in range(batch):
        outcome[0, b] = -(outcome[1, b] + weight * outcome[2, b])


@kernel()
def advance(
    queues: Array,
    schedules: Array,
    arrivals: Array,
    cached: Array,
    first_channel: Array,
    power: Array,
    weight: float,
    limit: int,
    outcome: Array,
) -> None:
    serve(queues, schedules, cached, first_channel, power, weight, outcome)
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
def joint_masks(queues: Array, schedules: Array, station_of: Array, masks: Array) -> None:
    """Actions 1 to M are the macro station's single sends, so its others can read their masks."""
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
            for channel in range(len(station_of)):
                sent, own = np.uint64(schedules[action, channel]), np.uint64(station_of[channel])
                if sent and own:
                    for b in block:
                        masks[b, action] &= queues[b, own, sent - np.uint64(1)] > 0
                elif sent:
                    for b in block:
                        masks[b, action] &= masks[b, sent]


@kernel()
def factored_masks(
    queues: Array, options: Array, sizes: Array, station_of: Array, shared: bool, masks: Array
) -> None:
    for b in range(len(queues)):
        start, wanted = 2, 0
        for channel in range(len(sizes)):
            n, masks[b, start] = station_of[channel], 1
            for option in range(1, sizes[channel]):
                if n:
                    masks[b, start + option] = queues[b, n, options[n, option] - 1] > 0
                else:
                    masks[b, start + option] = _wanted_anywhere(queues, b, option - 1)
                    wanted |= masks[b, start + option]
            start += sizes[channel]
        masks[b, 0], masks[b, 1] = 1, wanted if shared else 0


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
def decode_factored(
    actions: Array, options: Array, sizes: Array, station_of: Array, shared: bool, schedules: Array
) -> bool:
    """Each channel's content, but for the silent tier's; false if an action is out of range."""
    for b in range(len(actions)):
        if not 0 <= actions[b, 0] <= 1:
            return False
        for channel in range(len(sizes)):
            n, option = station_of[channel], actions[b, channel + 1]
            if not 0 <= option < sizes[channel]:
                return False
            on_air = not shared or (actions[b, 0] == 1) == (n == 0)
            schedules[b, channel] = options[n, option] if on_air else 0
    return True


@kernel()
def yield_to_earlier(
    schedules: Array, station_of: Array, first_rival: Array, rivals: Array
) -> None:
    """Idle each send that repeats its station's content, or that an earlier station silences."""
    silenced = np.empty(len(first_rival) - 1, np.bool_)
    for b in range(len(schedules)):
        silenced[:] = False
        for channel in range(len(station_of)):
            n, earlier = station_of[channel], channel - 1
            while earlier >= 0 and station_of[earlier] == n:
                if schedules[b, earlier] == schedules[b, channel]:
                    schedules[b, channel] = 0
                earlier -= 1
            if silenced[n]:
                schedules[b, channel] = 0
            elif schedules[b, channel]:
                for k in range(first_rival[n], first_rival[n + 1]):
                    silenced[rivals[k]] = True


@kernel()
def first_impossible(schedules: Array, cached: Array, station_of: Array, shared: bool) -> int:
    """The first schedule that sends what is not cached, or on both tiers of one band; or -1."""
    for b in range(len(schedules)):
        macro_on_air = False
        for channel in range(len(station_of)):
            n, content = station_of[channel], schedules[b, channel]
            if content == 0:
                continue
            if not 1 <= content <= cached.shape[1] or not cached[n, content - 1]:
                return b
            if n and macro_on_air and shared:
                return b
            macro_on_air |= n == 0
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
