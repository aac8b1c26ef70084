"""Compiled loops that choose a schedule by one-step lookahead. `lookahead` explains the method."""

from typing import NamedTuple

from hetcast_baselines.policies._independent_set_kernels import heaviest_independent_set
from hetcast_baselines.policies._send_kernels import (
    Choice,
    Stations,
    beats,
    gain_of,
    pick_best,
    pick_for_station,
    write_schedule,
)
from hetcast_baselines.policies._value_kernels import (
    Afterstate,
    Levels,
    Values,
    begin,
    clear,
    saving,
    select_levels,
)
from hetcast_gym.support import Array, kernel

_TIE = 1e-9  # Two sends' gains count as equal within this relative tolerance.


class Options(NamedTuple):
    prices: Array
    """`[N+1]`: the price of each station's air time that the afterstate values assume."""
    macro_ranks: Array
    """`[option, channel]`: the macro sends to try, as ranks by gain (0 is best), or -1 for idle."""


@kernel(inline="always")
def _backlog(stations: Stations, options: Options, choice: Choice, n: int) -> float:
    """Sum, over station n's sends, any excess of the send's gain over the price of air time."""
    total = 0.0
    for q in range(stations.queues.first_at[n], stations.queues.first_at[n + 1]):
        total += max(choice.gains[q] - options.prices[n], 0.0)
    return total


@kernel(_nrt=False)
def _pick_for_cell(
    stations: Stations, values: Values, options: Options, after: Afterstate, choice: Choice, n: int
) -> tuple[float, float]:
    """Pick cell n's best sends, by how much they lower the future cost, net of their power.

    Return their total gain, and the total by which all the cell's sends gain more than their price.
    """
    queues = stations.queues
    for q in range(queues.first_at[n], queues.first_at[n + 1]):
        choice.gains[q] = 0.0
        if after.left[q] and after.held[q]:
            choice.gains[q] = saving(queues, values, after, q) - stations.send_costs[q]
    return pick_for_station(stations, choice, n, _TIE, True), _backlog(stations, options, choice, n)


@kernel(inline="always")
def _let_cells_send(
    stations: Stations, values: Values, options: Options, after: Afterstate, choice: Choice
) -> tuple[float, float]:
    """Decide which cells transmit and what they send. Return their total gain and `_backlog`.

    The cells choose in turn, and each takes the earlier cells' sends into account.
    """
    for contested in (stations.plan.order, stations.plan.others):
        for n in contested:
            gain, backlog = _pick_for_cell(stations, values, options, after, choice, n)
            choice.weights[n] = gain + backlog
    heaviest_independent_set(stations.plan, choice.weights, choice.best_from, choice.on_air)
    all_gain, all_backlog = 0.0, 0.0
    for n in range(1, len(choice.on_air)):
        if choice.on_air[n]:
            gain, backlog = _pick_for_cell(stations, values, options, after, choice, n)
            all_gain, all_backlog = all_gain + gain, all_backlog + backlog
        for channel in range(stations.first_channel[n], stations.first_channel[n + 1]):
            if not choice.on_air[n]:
                choice.picks[channel] = -1
            elif choice.picks[channel] >= 0:
                clear(stations.queues, values, after, choice.picks[channel])
    return all_gain, all_backlog


# Numba's reference counting is off: this allocates nothing, and counting would dominate its time.
@kernel(_nrt=False)
def look_ahead(
    lengths: Array,
    held: Array,
    level_of: Array,
    send_costs: Array,
    prices: Array,
    stations: Stations,
    values: Values,
    levels: Levels,
    options: Options,
    after: Afterstate,
    choice: Choice,
    ranking: Array,
    schedules: Array,
) -> None:
    """Write the best schedule for each row of `lengths[batch, queue]` into `schedules`.

    Each macro send in `options` is tried together with the cells' best sends given that send.
    `held[batch, queue]` is empty if the caches are fixed, and `level_of[batch, M]` is empty if
    there is only one demand level. Under fading, `send_costs[batch, queue]` and `prices[batch,
    N+1]` replace those in `stations` and `options`; otherwise they have no columns. `ranking` is
    working memory for the macro station's best sends.
    """
    queues, macro_picks = stations.queues, choice.picks[: stations.first_channel[1]]
    for b in range(len(lengths)):
        best, cells_silent = 0.0, False
        for q in range(held.shape[1]):
            after.held[q] = held[b, q]
        for q in range(send_costs.shape[1]):
            stations.send_costs[q] = send_costs[b, q]
        for n in range(prices.shape[1]):
            options.prices[n] = prices[b, n]
        if len(level_of):
            select_levels(queues, levels, level_of[b], values)
        for ranks in options.macro_ranks:
            # Start again from the observed queues, unless the previous macro send that was tried
            # kept the cells silent and so left `after` unchanged.
            if not cells_silent:
                for q in range(queues.size):
                    after.left[q] = lengths[b, q]
                begin(queues, values, after)
                for m in range(len(after.value)):
                    choice.gains[m] = after.value[m] - stations.send_costs[m]
                pick_best(choice.gains, 0, len(after.value), _TIE, ranking)
            for channel in range(len(ranks)):
                macro_picks[channel] = ranking[ranks[channel]] if ranks[channel] >= 0 else -1
            total_gain = gain_of(choice.gains, macro_picks, True)
            cells_silent = stations.shared_band and ranks[0] >= 0
            if cells_silent:
                total_gain += _backlog(stations, options, choice, 0)
            else:
                for m in macro_picks:
                    if m >= 0:
                        for k in range(queues.first_member[m], queues.first_member[m + 1]):
                            after.left[queues.members[k]] = 0
                gain, backlog = _let_cells_send(stations, values, options, after, choice)
                total_gain += gain + backlog if stations.shared_band else gain
            if beats(total_gain, best, _TIE):
                best = total_gain
                write_schedule(stations, choice.picks, cells_silent, schedules[b])
