"""The states that a group keeps: each queue up to a cap, and their total up to another."""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

_COUNTLESS = 1e15


class Box(NamedTuple):
    """With caps (1, 2) and total 2, the states are 00, 01, 02, 10 and 11, in that order."""

    caps: Array
    total: int


@kernel()
def _ways(box: Box) -> Array:
    """`[j, t]`: how many states of queues j and later hold at most t requests."""
    caps, total = box
    ways = np.ones((len(caps) + 1, total + 1))
    for j in range(len(caps) - 1, -1, -1):
        window = 0.0
        for t in range(total + 1):
            window += ways[j + 1, t]
            if t > caps[j]:
                window -= ways[j + 1, t - caps[j] - 1]
            ways[j, t] = min(window, _COUNTLESS)
    return ways


@kernel()
def count_states(box: Box) -> int:
    return int(_ways(box)[0].max())


def numbering(box: Box) -> Array:
    """The table that `state_of` reads: running sums of the ways, `[queue, t]` laid flat."""
    return _ways(box)[1:].cumsum(axis=1).astype(np.int64).ravel()


@kernel(inline="always")
def state_of(lengths: Array, total: int, table: Array) -> int:
    """A state's number: queue by queue, count the states that first differ by being shorter."""
    state, room = 0, total
    for j in range(len(lengths)):
        at = j * (total + 1) + room
        state += table[at] - table[at - lengths[j]]
        room -= lengths[j]
    return state


@kernel()
def neighbours(box: Box, table: Array) -> tuple[Array, Array, Array]:
    """Each state's lengths; the state with one more request, or itself at a cap; and the state
    with a queue cleared. All are `[queue, state]`."""
    caps, total = box
    shape = len(caps), count_states(box)
    lengths, up = np.empty(shape, np.int32), np.empty(shape, np.int32)
    down, now = np.empty(shape, np.int32), np.zeros(len(caps), np.int64)
    for state in range(shape[1]):
        room = total - now.sum()
        for j in range(len(caps)):
            lengths[j, state], up[j, state] = now[j], state
            if now[j] == 0:
                down[j, state] = state
            if room and now[j] < caps[j]:
                now[j] += 1
                up[j, state] = state_of(now, total, table)
                down[j, up[j, state]] = down[j, state]
                now[j] -= 1
        for j in range(len(caps) - 1, -1, -1):  # on to the next state, as an odometer does
            if room and now[j] < caps[j]:
                now[j] += 1
                break
            room, now[j] = room + now[j], 0
    return lengths, up, down
