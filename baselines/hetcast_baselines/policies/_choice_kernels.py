"""The compiled choice of a schedule, behind `lookahead`."""

from typing import NamedTuple

from hetcast_baselines.policies._turn_kernels import Turns, choose
from hetcast_baselines.policies._value_kernels import (
    Afterstate,
    Queues,
    Values,
    begin,
    clear,
    saving,
)
from hetcast_gym.support import Array, kernel

_TIE = 1e-9


class Stations(NamedTuple):
    first_channel: Array
    """`[N+2]`: where each station's entries begin in a schedule."""
    power: Array
    """`[queue]`: the weighted power of its own station's send."""
    rents: Array
    """`[N+1]`: the price of each station's air time, which the values assume."""
    shared_band: bool
    macro_options: Array
    """`[option, channel]`: the macro station's sends to try, by their rank in gain; -1 for idle."""


class Scratch(NamedTuple):
    macro_gains: Array
    macro_picks: Array
    """The macro station's best sends, best first, and their contents' columns."""
    gains: Array
    picks: Array
    """The same for one cell, by queue."""
    claims: Array
    on_air: Array
    """`[N+1]`."""
    best_from: Array
    """For `choose`."""
    trial: Array
    """A schedule."""


@kernel(inline="always")
def _beats(gain: float, best: float) -> bool:
    return gain > best + _TIE * (1 + best)


@kernel(inline="always")
def _offer(gains: Array, picks: Array, places: int, gain: float, pick: int) -> None:
    """Keep the `places` best gains above 0, in order. In a tie, the earlier stays ahead."""
    place = places
    while place and _beats(gain, gains[place - 1]):
        if place < places:
            gains[place], picks[place] = gains[place - 1], picks[place - 1]
        place -= 1
    if place < places:
        gains[place], picks[place] = gain, pick


@kernel(inline="always")
def _rank_macro_sends(stations: Stations, after: Afterstate, scratch: Scratch) -> float:
    """Returns what all its due sends gain above its rent."""
    gains, picks, overdue = scratch.macro_gains, scratch.macro_picks, 0.0
    for place in range(len(gains)):
        gains[place], picks[place] = 0.0, -1
    for m in range(len(after.value)):
        gain = after.value[m] - stations.power[m]
        overdue += max(gain - stations.rents[0], 0.0)
        _offer(gains, picks, len(gains), gain, m)
    return overdue


@kernel(_nrt=False)
def _rank_cell_sends(
    queues: Queues, values: Values, stations: Stations, after: Afterstate, scratch: Scratch, n: int
) -> tuple[float, float]:
    """Returns what its best sends gain, one a channel, and what all due ones do above its rent."""
    gains, picks, overdue = scratch.gains, scratch.picks, 0.0
    channels = stations.first_channel[n + 1] - stations.first_channel[n]
    for place in range(channels):
        gains[place], picks[place] = 0.0, -1
    for q in range(queues.first_at[n], queues.first_at[n + 1]):
        if after.left[q]:
            gain = saving(queues, values, after, q) - stations.power[q]
            overdue += max(gain - stations.rents[n], 0.0)
            _offer(gains, picks, channels, gain, q)
    total = 0.0
    for place in range(channels):
        total += gains[place]
    return total, overdue


@kernel(inline="always")
def _let_cells_send(
    queues: Queues,
    values: Values,
    stations: Stations,
    turns: Turns,
    after: Afterstate,
    scratch: Scratch,
) -> tuple[float, float]:
    """Settle which cells go on air. They then choose in turn, each given the earlier choices."""
    for contested in (turns.order, turns.others):
        for n in contested:
            gain, overdue = _rank_cell_sends(queues, values, stations, after, scratch, n)
            scratch.claims[n] = gain + overdue
    choose(turns, scratch.claims, scratch.best_from, scratch.on_air)
    all_gain, all_overdue = 0.0, 0.0
    for n in range(1, len(scratch.on_air)):
        if scratch.on_air[n]:
            gain, overdue = _rank_cell_sends(queues, values, stations, after, scratch, n)
            all_gain, all_overdue = all_gain + gain, all_overdue + overdue
            first = stations.first_channel[n]
            for place in range(stations.first_channel[n + 1] - first):
                q = scratch.picks[place]
                if q >= 0:
                    clear(queues, values, after, q)
                    scratch.trial[first + place] = queues.content[q] + 1
    return all_gain, all_overdue


@kernel(inline="always")
def _let_macro_send(ranks: Array, scratch: Scratch) -> float:
    """Begin a trial schedule with the sends of these ranks, and return what they gain."""
    gain = 0.0
    for channel in range(len(scratch.trial)):
        scratch.trial[channel] = 0
    for channel in range(len(ranks)):
        if ranks[channel] >= 0:
            scratch.trial[channel] = scratch.macro_picks[ranks[channel]] + 1
            gain += scratch.macro_gains[ranks[channel]]
    return gain


@kernel(inline="always")
def _reset(lengths: Array, queues: Queues, values: Values, after: Afterstate) -> None:
    for q in range(len(lengths)):
        after.left[q] = lengths[q]
    begin(queues, values, after)


@kernel(_nrt=False)  # it allocates nothing, and counting references would take most of its time
def look_ahead(
    lengths: Array,
    queues: Queues,
    values: Values,
    stations: Stations,
    turns: Turns,
    after: Afterstate,
    scratch: Scratch,
    schedules: Array,
) -> None:
    """For each row of `lengths[batch, queue]`, try each macro option with the cells' best reply."""
    for b in range(len(lengths)):
        best, macro_overdue, untouched = 0.0, 0.0, False
        for option in range(len(stations.macro_options)):
            if not untouched:
                _reset(lengths[b], queues, values, after)
                macro_overdue = _rank_macro_sends(stations, after, scratch)
            claim = _let_macro_send(stations.macro_options[option], scratch)
            untouched = stations.shared_band and stations.macro_options[option, 0] >= 0
            if untouched:  # the cells are silent
                claim += macro_overdue
            else:
                for sent in scratch.trial[: stations.first_channel[1]]:
                    if sent:
                        for k in range(queues.first_member[sent - 1], queues.first_member[sent]):
                            after.left[queues.members[k]] = 0
                gain, overdue = _let_cells_send(queues, values, stations, turns, after, scratch)
                claim += gain + overdue if stations.shared_band else gain
            if _beats(claim, best):
                best = claim
                for channel in range(len(scratch.trial)):
                    schedules[b, channel] = scratch.trial[channel]
