"""The numba loops that decode actions and check schedules. Callers must check arrays' shapes.

A *schedule* gives the content that each channel sends, or 0 for idle, followed by any cache swaps.
In these loops, b is the index in the batch and n is the station.
"""

import numpy as np

from hetcast_gym.support import Array, kernel


@kernel()
def look_up(actions: Array, table: Array, schedules: Array) -> bool:
    """Copy each action's row of `table` to `schedules`. Return False if one is out of range."""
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
    """Decode `MultiDiscrete` actions into `schedules`. Return False if one is out of range.

    On a `shared` band, an action's first entry chooses whether the macro station or the small cells
    send, and the other stations' channels are set to idle.
    """
    outside = False
    for b in range(len(actions)):
        # Cast to unsigned, a negative tier becomes huge, and so fails the range check.
        tier = np.uint64(actions[b, 0])
        outside |= bool(tier > 1)
        for channel in range(len(station_of)):
            n, option = np.uint64(station_of[channel]), np.uint64(actions[b, channel + 1])
            inside, on_air = option < np.uint64(sizes[channel]), (not shared) | (tier == (n == 0))
            outside |= not inside
            schedules[b, channel] = options[n, option * np.uint64(inside & on_air)]
        # The entries for fetches and evictions are already content numbers.
        for entry in range(len(station_of), len(sizes)):
            schedules[b, entry] = actions[b, entry + 1]
            outside |= bool(np.uint64(actions[b, entry + 1]) >= np.uint64(sizes[entry]))
    return not outside


@kernel()
def resolve_conflicts(
    schedules: Array, station_of: Array, first_neighbour: Array, neighbours: Array
) -> None:
    """Make the schedules conflict-free in place, giving priority to lower-numbered stations.

    A channel is set to idle if it repeats a content of its own station, or if a conflicting station
    with a lower number sends.
    """
    silenced = np.empty(len(first_neighbour) - 1, np.bool_)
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
                for k in range(first_neighbour[n], first_neighbour[n + 1]):
                    silenced[neighbours[k]] = True


@kernel()
def first_unqueued(schedules: Array, exists: Array, station_of: Array) -> int:
    """Return the index of the first invalid schedule, or -1 if there is none.

    A schedule is invalid here if a content number is out of range, or if a station sends a content
    for which it has no queue.
    """
    for b in range(len(schedules)):
        for entry in range(schedules.shape[1]):
            n, content = station_of[entry] if entry < len(station_of) else 0, schedules[b, entry]
            if content and not (1 <= content <= exists.shape[1] and exists[n, content - 1]):
                return b
    return -1


@kernel()
def keep_to_caches(schedules: Array, held: Array, station_of: Array, of_send: Array) -> None:
    """Cancel, in place, the broadcasts and cache swaps that the current caches do not allow.

    A station can send only a content that it holds. A swap must both fetch a content that the cell
    lacks and evict one that it holds. The row of `held` for "no queue" must be all zeros.
    """
    channels = len(station_of)
    cells = (schedules.shape[1] - channels) // 2
    for channel in range(channels):
        own = of_send[station_of[channel]]
        for b in range(np.uint64(len(schedules))):
            schedules[b, channel] *= held[np.uint64(own[np.uint64(schedules[b, channel])]), b]
    for cell in range(cells):
        own, fetch, evict = of_send[cell + 1], channels + cell, channels + cells + cell
        for b in range(np.uint64(len(schedules))):
            fetched, evicted = np.uint64(schedules[b, fetch]), np.uint64(schedules[b, evict])
            is_new = (fetched > 0) & (held[np.uint64(own[fetched]), b] == 0)
            possible = is_new & (held[np.uint64(own[evicted]), b] == 1)
            schedules[b, fetch] *= possible
            schedules[b, evict] *= possible
