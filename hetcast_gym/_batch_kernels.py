"""Compiled loops behind `batch`. They check no shape: their caller does.

`lengths[queue, env]` has the envs side by side, so that inner loops use vector instructions however
small the network is. Unsigned indices spare numba its test for negative ones.
"""

import numpy as np

from hetcast_gym.support import Array, kernel

_BLOCK = 64  # envs whose rows of the result stay in the first cache
# A byte's bits, one in each byte of a word.
_UNPACKED = np.array([sum((byte >> k & 1) << 8 * k for k in range(8)) for byte in range(256)], "u8")


@kernel()
def serve(
    lengths: Array,
    schedules: Array,
    station_of: Array,
    cleared_by: Array,
    power: Array,
    weight: float,
    outcome: Array,
) -> None:
    """`cleared_by[n, content]` is station n's queue for it, or else the spare, empty row."""
    batch = len(schedules)
    waiting, served, spent = np.zeros(batch, np.int64), np.zeros(batch, np.int64), np.zeros(batch)
    for queue in range(len(lengths) - 1):
        for b in range(batch):
            waiting[b] += lengths[queue, b]
    for channel in range(len(station_of)):
        n = np.uint64(station_of[channel])
        for b in range(batch):
            spent[b] += power[n, np.uint64(schedules[b, channel])]
        # Every station hears the macro station.
        for hearer in range(n, n + np.uint64(1 if n else len(cleared_by))):
            for b in range(batch):
                queue = cleared_by[hearer, np.uint64(schedules[b, channel])]
                served[b] += lengths[queue, b]
                lengths[queue, b] = 0
    for b in range(batch):
        outcome[0, b] = -(waiting[b] + weight * spent[b])
        outcome[1, b], outcome[2, b], outcome[3, b] = waiting[b], spent[b], served[b]


@kernel()
def admit(lengths: Array, arrivals: Array, queue_of: Array, limit: int, dropped: Array) -> None:
    batch, stations, contents = arrivals.shape
    dropped[:] = 0.0
    for first in range(0, batch, _BLOCK):
        for n in range(stations):
            for m in range(contents):
                queue = np.uint64(queue_of[n, m])
                for b in range(np.uint64(first), np.uint64(min(first + _BLOCK, batch))):
                    length = lengths[queue, b] + arrivals[b, n, m]
                    lengths[queue, b] = min(length, limit)
                    dropped[b] += max(length - limit, 0)


@kernel()
def cut(lengths: Array, limit: int, dropped: Array) -> None:
    lost, most = np.zeros(len(dropped), np.int32), np.int32(limit)
    for queue in range(len(lengths) - 1):
        for b in range(len(dropped)):
            kept = min(lengths[queue, b], most)
            lost[b] += lengths[queue, b] - kept
            lengths[queue, b] = kept
    for b in range(len(dropped)):
        dropped[b] = lost[b]


@kernel()
def observe(lengths: Array, entry_of: Array, matrices: Array) -> None:
    """`matrices[env, entry]` are flat; `entry_of[queue]` is its place there."""
    batch, entries = matrices.shape
    block = min(max(8192 // entries, 8), 256)  # as many envs as stay in the first cache
    for first in range(0, batch, block):
        last = min(first + block, batch)
        matrices[first:last].reshape(-1)[:] = 0
        for queue in range(len(entry_of)):
            entry = entry_of[queue]
            for b in range(np.uint64(first), np.uint64(last)):
                matrices[b, entry] = lengths[queue, b]


@kernel()
def _conditions(lengths: Array, column_of: Array, batch: int) -> Array:
    """`[condition, env]`: which of the conditions of `actions.Needs` hold."""
    count = len(column_of)
    holds = np.zeros((count + 3, batch), np.uint8)
    for queue in range(count):
        own, macros = holds[queue], holds[column_of[queue]]
        for b in range(batch):
            own[b] = lengths[queue, b] > 0
        if column_of[queue] != queue:
            for b in range(batch):
                macros[b] |= own[b]
    always, any_request = holds[count], holds[count + 1]
    always[:] = 1
    for queue in range(column_of.max() + 1):
        own = holds[queue]
        for b in range(batch):
            any_request[b] |= own[b]
    return holds


@kernel()
def masks(lengths: Array, column_of: Array, needs: Array, allowed: Array) -> None:
    """Entries are gathered as the bits of bytes, so that they can be written eight at a time."""
    batch, entries = allowed.shape
    holds = _conditions(lengths, column_of, batch)
    packed, every = np.zeros((entries // 8 + 1, batch), np.uint8), np.empty(batch, np.uint8)
    for entry in range(entries):
        bits, bit = packed[entry // 8], np.uint8(1 << entry % 8)
        for b in range(batch):
            every[b] = 0xFF
        for k in range(needs.shape[1]):
            condition = holds[needs[entry, k]]
            for b in range(batch):
                every[b] &= -condition[b]
        for b in range(batch):
            bits[b] |= every[b] & bit
    whole = entries // 8
    for b in range(batch):
        for group in range(whole):
            eight = _UNPACKED[packed[group, b]]
            for k in range(8):
                allowed[b, np.uint64(8 * group + k)] = eight >> np.uint64(8 * k)
    for k in range(entries % 8):
        for b in range(batch):
            allowed[b, np.uint64(8 * whole + k)] = packed[whole, b] >> k & 1
