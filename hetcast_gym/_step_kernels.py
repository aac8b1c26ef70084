"""Compiled loops behind `dynamics` and `actions`. They check no shape: their callers do."""

import numpy as np

from hetcast_gym.support import Array, kernel


@kernel()
def serve(
    queues: Array,
    schedules: Array,
    first_channel: Array,
    power: Array,
    weight: float,
    outcome: Array,
) -> None:
    batch, stations, contents = queues.shape
    for b in range(batch):
        waiting, served, spent = 0, 0, 0.0
        for n in range(stations):
            for m in range(contents):
                waiting += queues[b, n, m]
        for n in range(stations):
            for channel in range(first_channel[n], first_channel[n + 1]):
                content = schedules[b, channel]
                if content:
                    spent += power[n, content]
                    # Every station hears the macro station.
                    for hearer in range(n, n + 1 if n else stations):
                        served += queues[b, hearer, content - 1]
                        queues[b, hearer, content - 1] = 0
        outcome[0, b] = -(waiting + weight * spent)
        outcome[1, b], outcome[2, b], outcome[3, b], outcome[4, b] = waiting, spent, served, 0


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
    serve(queues, schedules, first_channel, power, weight, outcome)
    batch, stations, contents = queues.shape
    for b in range(batch):
        dropped = 0
        for n in range(stations):
            for m in range(contents):
                home = np.uint64(n * cached[n, m])
                length = queues[b, home, m] + arrivals[b, n, m]
                queues[b, home, m] = min(length, limit)
                dropped += max(length - limit, 0)
        outcome[4, b] = dropped


@kernel()
def masks(queues: Array, places: Array, needs: Array, allowed: Array) -> None:
    """`places[queue]` is its station and column. `actions.Needs` explains `needs`."""
    count = len(places)
    holds = np.empty(count + 3, np.int8)
    for b in range(len(queues)):
        anything = 0
        for queue in range(count):
            n, m = np.uint64(places[queue, 0]), np.uint64(places[queue, 1])
            holds[queue] = queues[b, n, m] > 0
            holds[m] |= holds[queue]
            anything |= holds[queue]
        holds[count], holds[count + 1], holds[count + 2] = 1, anything, 0
        for entry in range(len(needs)):
            every = 1
            for k in range(needs.shape[1]):
                every &= holds[needs[entry, k]]
            allowed[b, entry] = every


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
