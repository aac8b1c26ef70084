"""Compiled loops that choose sends and swaps by value. `by_value` explains the method.

As in `plans`, J is a queue's cost until a planned macro send, g is a content's average cost per
slot, and W is a content's afterstate value.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact._vectors import lesser
from hetcast_baselines.policies._lookahead_kernels import Options, look_ahead
from hetcast_baselines.policies._send_kernels import Choice, Stations
from hetcast_baselines.policies._value_kernels import PLAN_COUNT, Afterstate, Levels, Values, begin
from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array, kernel

_FAST = {"nnan", "nsz", "contract", "reassoc"}
_HUGE = 1e300  # A search for a minimum starts from this, which is above every real cost.


class Tables(NamedTuple):
    """Each queue's cost J until a macro send, if its cell lacks (held = 0) or holds the content."""

    times: Array
    """`[demand level, M, plan]`: each candidate number of slots until the next macro send."""
    per_time: Array
    """The reciprocals of `times`."""
    at_empty: Array
    """`[demand level, held, queue, plan]`: an empty queue's cost until the planned macro send. The
    macro station's queue also pays for that send.
    """
    rows: Array
    """`[demand level, held, queue]`: the offset of the queue's cost table in `Values.numbers`."""
    longest: Array
    """`[demand level, held, queue]`: the greatest length that the queue's cost table covers."""


class Cycles(NamedTuple):
    """The cost of each content's cycle from one macro send to the next, with the current caches."""

    level: Array
    """`[M]`: the index of each content's demand level."""
    costs: Array
    """`[M, plan]`: a content's cost between two macro sends, for each candidate interval."""
    cost_per_slot: Array
    """`[M]`: g, a content's cost per slot at the best interval between its macro sends."""


@kernel(_nrt=False, fastmath=_FAST)
def _plan(queues: QueueTable, tables: Tables, held: Array, cycles: Cycles, values: Values) -> None:
    """Select the value tables that match the caches `held`, and find each content's mean cost."""
    for m in range(len(cycles.level)):
        level = cycles.level[m]
        for t in range(PLAN_COUNT):
            cycles.costs[m, t] = 0.0
        for k in range(queues.first_member[m], queues.first_member[m + 1]):
            q = queues.members[k]
            values.rows[q] = tables.rows[level, held[q], q]
            values.longest[q] = tables.longest[level, held[q], q]
            at_empty = tables.at_empty[level, held[q], q]
            for t in range(PLAN_COUNT):
                cycles.costs[m, t] += at_empty[t]
        g = _HUGE
        for t in range(PLAN_COUNT):
            g = lesser(g, cycles.costs[m, t] * tables.per_time[level, m, t])
        cycles.cost_per_slot[m], base = g, values.numbers[values.start[m] :]
        for t in range(PLAN_COUNT):
            base[t] = cycles.costs[m, t] - g * tables.times[level, m, t]


@kernel(inline="always")
def _cost_of_change(
    tables: Tables,
    cycles: Cycles,
    values: Values,
    after: Afterstate,
    q: int,
    m: int,
    horizon: float,
) -> float:
    """Return the rise in cost if queue q's cell fetches content m, or evicts it if it holds it.

    It is the change in m's afterstate value, plus `horizon` times the change in its cost per slot.
    """
    level, now, length = cycles.level[m], after.held[q], after.left[q]
    old, new = tables.at_empty[level, now, q], tables.at_empty[level, 1 - now, q]
    g = _HUGE
    for t in range(PLAN_COUNT):
        g = lesser(g, (cycles.costs[m, t] + new[t] - old[t]) * tables.per_time[level, m, t])
    rise = g - cycles.cost_per_slot[m]
    kept, kept_then = min(length, values.longest[q]), min(length, tables.longest[level, 1 - now, q])
    row = values.numbers[values.rows[q] + kept * PLAN_COUNT :]
    row_then = values.numbers[tables.rows[level, 1 - now, q] + kept_then * PLAN_COUNT :]
    by_plan, value = after.by_plan[m * PLAN_COUNT :], _HUGE
    for t in range(PLAN_COUNT):
        change = new[t] - old[t] + row_then[t] - row[t] - rise * tables.times[level, m, t]
        value = lesser(value, by_plan[t] + change)
    # A request beyond the tabulated lengths waits one extra slot if its cell lacks the content.
    past_tables = (length - kept_then) * (1 + now) - (length - kept) * (2 - now)
    return value + after.excess[m] + past_tables - after.value[m] + horizon * rise


@kernel(_nrt=False, fastmath=_FAST)
def _swap(
    queues: QueueTable,
    tables: Tables,
    cycles: Cycles,
    values: Values,
    after: Afterstate,
    horizon: float,
    drift: Array,
    margin: float,
    swaps: Array,
) -> None:
    """Choose each cell's swap in turn, taking the earlier cells' swaps into account."""
    cells, contents, changed = len(swaps) // 2, len(cycles.level), True
    for cell in range(cells):
        if changed:
            if cell:
                _plan(queues, tables, after.held, cycles, values)
            begin(queues, values, after)
        first, evicted, evicting = queues.first_at[cell + 1], 0, _HUGE
        for m in range(contents):
            if after.held[first + m]:
                ahead = horizon * drift[first + m]
                cost = _cost_of_change(tables, cycles, values, after, first + m, m, ahead)
                if cost < evicting:
                    evicted, evicting = m, cost
        fetched, to_beat = -1, evicting + margin
        for m in range(contents):
            ahead = horizon * drift[first + m]
            # A fetch cannot save more than the content's whole cost, which rules out most contents
            # quickly.
            at_most = after.value[m] + after.excess[m] + ahead * cycles.cost_per_slot[m]
            if at_most > to_beat and not after.held[first + m]:
                saved = -_cost_of_change(tables, cycles, values, after, first + m, m, ahead)
                if saved > to_beat:
                    fetched, to_beat = m, saved
        changed = fetched >= 0
        if changed:
            swaps[cell], swaps[cells + cell] = fetched + 1, evicted + 1
            after.held[first + fetched], after.held[first + evicted] = 1, 0


@kernel(_nrt=False)
def _serve(stations: Stations, lengths: Array, schedule: Array, left: Array) -> None:
    queues = stations.queues
    for q in range(queues.size):
        left[q] = lengths[q]
    for n in range(len(stations.first_channel) - 1):
        for channel in range(stations.first_channel[n], stations.first_channel[n + 1]):
            m = schedule[channel] - 1
            for k in range(queues.first_member[max(m, 0)], queues.first_member[m + 1]):
                if n == 0 or queues.station[queues.members[k]] == n:
                    left[queues.members[k]] = 0


@kernel()
def decide(
    lengths: Array,
    held: Array,
    level_of: Array,
    horizons: Array,
    drift: Array,
    margins: Array,
    stations: Stations,
    tables: Tables,
    values: Values,
    levels: Levels,
    options: Options,
    after: Afterstate,
    choice: Choice,
    schedules: Array,
) -> None:
    """Choose each run's sends, and then choose its swaps for the queues that the sends leave."""
    queues, contents, channels = stations.queues, len(after.value), len(choice.picks)
    cycles = Cycles(
        np.zeros(contents, np.int64), np.empty((contents, PLAN_COUNT)), np.empty(contents)
    )
    ranking = np.empty(options.macro_ranks.max() + 1, dtype=np.int64)
    no_fading = np.empty((1, 0))
    for b in range(len(lengths)):
        for m in range(level_of.shape[1]):
            cycles.level[m] = level_of[b, m]
        _plan(queues, tables, held[b], cycles, values)
        look_ahead(
            lengths[b : b + 1],
            held[b : b + 1],
            level_of[:0],
            no_fading,
            no_fading,
            stations,
            values,
            levels,
            options,
            after,
            choice,
            ranking,
            schedules[b : b + 1],
        )
        if margins[b] == np.inf:
            continue
        _serve(stations, lengths[b], schedules[b], after.left)
        swaps = schedules[b, channels:]
        _swap(queues, tables, cycles, values, after, horizons[b], drift, margins[b], swaps)
