"""The compiled loop behind `lookahead`."""

import numpy as np

from hetcast_gym.support import Array, kernel

_TIE = 1e-9


@kernel()
def look_ahead(
    queues: Array,
    layout: Array,
    starts: Array,
    tables: Array,
    prices: Array,
    rounds: int,
    handicap: float,
    schedules: Array,
) -> None:
    """Each row of `layout` is a queue: station, column, group, stride, table's end, leads group.

    Cells choose in turn, each given the others' choices, which matter only within a group.
    """
    stations, contents = queues.shape[1:]
    at, offset, excess = starts.copy(), np.empty(len(layout), np.int64), np.empty(len(layout))
    macro_gain, taken = np.empty(contents), np.empty(stations, np.int64)
    first_of = np.searchsorted(layout[:, 0].copy(), np.arange(stations + 1))
    for b in range(len(queues)):
        at[:], macro_gain[:], taken[:] = starts, 0.0, -1
        for q in range(len(layout)):
            length = queues[b, layout[q, 0], layout[q, 1]]
            offset[q] = min(length, layout[q, 4]) * layout[q, 3]
            excess[q] = max(length - layout[q, 4], 0)
            at[layout[q, 2]] += offset[q]
        for q in range(len(layout)):
            whole = tables[at[layout[q, 2]]] - tables[starts[layout[q, 2]]]
            macro_gain[layout[q, 1]] += excess[q] + whole * layout[q, 5]
        best = 0.0
        for m in range(contents):
            if macro_gain[m] - prices[0, m + 1] > best + _TIE * (1 + best):
                best, schedules[b, 0] = macro_gain[m] - prices[0, m + 1], m + 1

        total = 0.0
        for _ in range(rounds):
            for n in range(1, stations):
                if taken[n] >= 0:
                    at[layout[taken[n], 2]] += offset[taken[n]]
                top, held, taken[n] = 0.0, taken[n], -1
                for q in range(first_of[n], first_of[n + 1]):
                    here = at[layout[q, 2]]
                    gain = tables[here] - tables[here - offset[q]] + excess[q]
                    gain -= prices[n, layout[q, 1] + 1]
                    if q == held:
                        total -= gain
                    if gain > top + _TIE * (1 + top):
                        taken[n], top = q, gain
                if taken[n] >= 0:
                    at[layout[taken[n], 2]] -= offset[taken[n]]
                    total += top
        if total - (handicap if schedules[b, 0] else 0.0) > best + _TIE * (1 + best):
            for n in range(stations):
                schedules[b, n] = layout[taken[n], 1] + 1 if taken[n] >= 0 else 0
