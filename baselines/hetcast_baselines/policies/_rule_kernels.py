"""The compiled loops behind `broadcast`."""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.policies._turn_kernels import Turns, choose
from hetcast_baselines.policies._value_kernels import Queues
from hetcast_gym.support import Array, kernel

FCFS, RXW, LWF, MAX_WEIGHT = range(4)


class Ages(NamedTuple):
    """All are `[run, queue]`. A request is 1 slot old when it is first seen."""

    waiting: Array
    oldest: Array
    total: Array


class Rule(NamedTuple):
    kind: int
    threshold: Array
    """`[run]`: the score that a send must beat, for each unit of its weighted power."""
    cell_weight: Array
    """`[run]`: what the cells' claim is multiplied by, beside the macro station's."""
    power: Array
    """`[queue]`: weighted."""
    first_channel: Array
    shared_band: bool


@kernel(inline="always")
def _score(kind: int, count: float, oldest: float, total: float, squares: float) -> float:
    """Of the requests that one send would serve. `squares` sums their queues' squared lengths."""
    if kind == FCFS:
        return oldest
    if kind == RXW:
        return count * oldest
    return total if kind == LWF else squares


@kernel(_nrt=False)
def _best_sends(kind: int, gains: Array, first: int, end: int, picks: Array) -> float:
    """Put the best of `gains[first:end]` above 0 in `picks`, or -1; return their joint claim."""
    claim = 0.0
    for channel in range(len(picks)):
        best, picks[channel] = 0.0, -1
        for q in range(first, end):
            if gains[q] > best:
                best, picks[channel] = gains[q], q
        if picks[channel] >= 0:
            gains[picks[channel]] = 0.0
        claim = _joined(kind, claim, best)
    return claim


@kernel(inline="always")
def _joined(kind: int, claim: float, another: float) -> float:
    """Ages do not add up: under FCFS, the oldest request speaks for all."""
    return max(claim, another) if kind == FCFS else claim + another


@kernel()
def decide(
    lengths: Array, ages: Ages, rule: Rule, queues: Queues, turns: Turns, schedules: Array
) -> None:
    """Age the requests by a slot, choose each run's sends, and forget those that they serve."""
    kind, first_channel, first_at = rule.kind, rule.first_channel, queues.first_at
    stations, contents, macro_channels = len(first_at) - 1, first_at[1], first_channel[1]
    gains, picks = np.empty(lengths.shape[1]), np.empty(schedules.shape[1], np.int64)
    by_content, claims = np.empty((contents, 4)), np.empty(stations)
    on_air, scratch = np.ones(stations, np.bool_), np.empty(turns.first_node[-1] + 1)
    for b in range(len(lengths)):
        by_content[:] = 0.0
        for q in range(len(gains)):
            count, m = float(lengths[b, q]), queues.content[q]
            if count < ages.waiting[b, q] or count == 0:  # served by someone else, or a new episode
                ages.oldest[b, q] = ages.total[b, q] = 0.0
            ages.waiting[b, q] = count
            ages.oldest[b, q] += min(count, 1.0)
            ages.total[b, q] += count
            oldest, total = ages.oldest[b, q], ages.total[b, q]
            gains[q] = (
                _score(kind, count, oldest, total, count * count)
                - rule.threshold[b] * rule.power[q]
            )
            by_content[m, 0] += count
            by_content[m, 1] = max(by_content[m, 1], oldest)
            by_content[m, 2] += total
            by_content[m, 3] += count * count
        for m in range(contents):  # the macro station's queues come first, and it serves all
            score = _score(
                kind, by_content[m, 0], by_content[m, 1], by_content[m, 2], by_content[m, 3]
            )
            gains[m] = score - rule.threshold[b] * rule.power[m]

        by_macro = _best_sends(kind, gains, 0, contents, picks[:macro_channels])
        if not rule.shared_band:
            for m in picks[:macro_channels]:
                if m >= 0:
                    gains[queues.members[queues.first_member[m] : queues.first_member[m + 1]]] = 0.0
        for n in range(1, stations):
            own = picks[first_channel[n] : first_channel[n + 1]]
            claims[n] = _best_sends(kind, gains, first_at[n], first_at[n + 1], own)
        choose(turns, claims, scratch, on_air)
        by_cells = 0.0
        for n in range(1, stations):
            if on_air[n]:
                by_cells = _joined(kind, by_cells, claims[n])
            else:
                picks[first_channel[n] : first_channel[n + 1]] = -1
        if rule.shared_band and by_macro >= rule.cell_weight[b] * by_cells:
            picks[macro_channels:] = -1
        elif rule.shared_band:
            picks[:macro_channels] = -1
        _serve(picks, macro_channels, queues, ages, b, schedules)


@kernel(_nrt=False)
def _serve(
    picks: Array, macro_channels: int, queues: Queues, ages: Ages, b: int, schedules: Array
) -> None:
    for channel in range(len(picks)):
        q = picks[channel]
        if q < 0:
            continue
        m = queues.content[q]
        schedules[b, channel] = m + 1
        for other in queues.members[queues.first_member[m] : queues.first_member[m + 1]]:
            if other == q or channel < macro_channels:
                ages.waiting[b, other] = ages.oldest[b, other] = ages.total[b, other] = 0.0
