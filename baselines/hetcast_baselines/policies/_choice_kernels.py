"""The compiled choice of a schedule, behind `lookahead`."""

from typing import NamedTuple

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


class Costs(NamedTuple):
    power: Array
    """`[queue]`: the weighted power of its own station's send."""
    rents: Array
    """`[N+1]`: the price of each station's air time, which the values assume."""


@kernel(inline="always")
def _beats(gain: float, best: float) -> bool:
    return gain > best + _TIE * (1 + best)


@kernel(_nrt=False)  # it allocates nothing, and counting references would take most of its time
def look_ahead(
    lengths: Array,
    queues: Queues,
    values: Values,
    costs: Costs,
    after: Afterstate,
    schedules: Array,
) -> None:
    """Choose for each row of `lengths[batch, queue]`. Cells choose in turn."""
    cells = schedules.shape[1] - 1
    for b in range(len(lengths)):
        for q in range(len(after.left)):
            after.left[q] = lengths[b, q]
        begin(queues, values, after)
        by_macro, macro_content, macro_overdue = 0.0, 0, 0.0
        for m in range(len(after.value)):
            gain = after.value[m] - costs.power[m]
            macro_overdue += max(gain - costs.rents[0], 0.0)
            if _beats(gain, by_macro):
                by_macro, macro_content = gain, m + 1

        by_cells = 0.0
        for n in range(1, cells + 1):
            best, chosen = 0.0, -1
            for q in range(queues.first_at[n], queues.first_at[n + 1]):
                if after.left[q]:
                    gain = saving(queues, values, after, q) - costs.power[q]
                    by_cells += max(gain - costs.rents[n], 0.0)
                    if _beats(gain, best):
                        best, chosen = gain, q
            if chosen >= 0:
                clear(queues, values, after, chosen)
                schedules[b, n] = queues.content[chosen] + 1
            by_cells += best

        if not _beats(by_cells, by_macro + macro_overdue):
            for n in range(cells + 1):
                schedules[b, n] = macro_content if n == 0 else 0
