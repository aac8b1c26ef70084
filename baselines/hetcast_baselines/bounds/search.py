"""The search for the best Lagrangian bound, in stages with ever larger groups of queues.

The first stage solves each queue alone. Each later stage solves more of a content's queues together
as one MDP, and starts from the previous stage's multipliers (*prices*). Small groups are quick to
solve, so the early stages do most of the search for prices.
"""

from dataclasses import astuple, dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from hetcast_baselines.bounds.box import Box
from hetcast_baselines.bounds.dual import maximise_dual
from hetcast_baselines.bounds.group import Effort
from hetcast_baselines.bounds.partitions import Partition, Partitioner
from hetcast_baselines.bounds.regimes import Regimes, regimes_of
from hetcast_baselines.bounds.relaxation import DualPoint, Relaxation
from hetcast_baselines.bounds.statistics import QueueStatistics, statistics_by_queue
from hetcast_baselines.remembering import remembered_arrays
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import is_rung
from hetcast_gym.support import Array, counted

BUDGET = 1_000_000
"""The default limit on the total number of states in all groups of queues."""
TRIALS = 200
"""The default limit on the price vectors that are tried for each grouping of the queues."""
MOST_STATES = 20_000_000
"""The largest budget of states that a user may ask for, which limits time and memory."""
# No groups are formed if more queues than this share their content with another queue. The budget
# would then allow only groups that are too small to tighten the bound.
_MOST_SHARED_QUEUES = 10_000
# Fading multiplies the budget of states by this, so that two channel states do not shrink groups.
_FADING_ALLOWANCE = 2
# The search for prices runs in stages with ever larger groups, and a trial solves all groups at one
# price vector. A stage that uses the whole budget of states gets the fewest trials. A smaller stage
# gets more, by the factor (budget / states) ** exponent. These numbers are heuristic.
_FEWEST_STAGE_TRIALS, _MOST_STAGE_TRIALS, _TRIALS_EXPONENT = 3, 30, 0.7
# After each search for prices, the groups are solved again at the best prices. With fewer states
# than `_FEW_STATES`, solving them almost exactly is cheap. The numbers are heuristic.
_FEW_STATES = 50_000
_EXACT_FINISH, _ROUGH_FINISH = Effort(passes=40, tolerance=1e-9), Effort(passes=40, tolerance=3e-4)
_TIE = 1e-9  # Bounds that differ by less than this fraction count as equal.
# The first guess at an air-time price is raised by at most this factor in a good channel state.
_MOST_PRICE_FACTOR = 2


class _Stage(NamedTuple):
    budget_divisor: int
    """The groups in this round of the price search may have 1 / this of the budget of states."""
    first_step: float
    """How far the first step in this round of the search may move a price, as a fraction of it."""


# Later rounds of the search start nearer the best prices, so they take smaller steps. A heuristic.
_STAGES = _Stage(64, first_step=0.4), _Stage(8, first_step=0.1), _Stage(1, first_step=0.04)


@dataclass(frozen=True, eq=False)
class Certificate:
    """A proven lower bound, with the Lagrange multipliers and values that `index` is built from."""

    value: float
    method: str
    """What was solved as one subproblem: each "queue", each "content", or a "group" in between."""
    prices: Array
    """`[regime, clique]`: the prices of air time at which the bound was proven."""
    statistics: QueueStatistics
    whole: dict[int, tuple[Box, Array]]
    """The state space and afterstate values `[regime, state]` of each content solved as one group.
    """
    paid: Array
    """`[station, content]`: a send's mean cost in the relaxation, for both power and air time."""
    regimes: Regimes

    @property
    def name(self) -> str:
        shifts = len(self.regimes) > 1 and not self.regimes.fading_stations
        return f"{self.method}, told the ranking" if shifts else self.method

    @property
    def drop_rate(self) -> float:
        """A low estimate of the share of requests dropped by the solution behind this bound."""
        return self.regimes.by_queue[0].drop_rate(self.paid)


def certify(
    scenario: Scenario,
    method: str,
    budget: int,
    trials: int,
    stage_trials: int = _MOST_STAGE_TRIALS,
) -> Certificate:
    """Return the best proven lower bound on the optimal cost, from ever larger groups of queues.

    `method` says what is solved as one MDP: each "queue", all queues of a "content", or a "group"
    in between. `budget` limits the total number of states in the groups. At most `trials` price
    vectors are tried for the bound by queue, and at most the lesser of `trials` and `stage_trials`
    for each grouping.
    """
    regimes, found = regimes_of(scenario), []
    queues, (prices, statistics) = regimes.by_queue[0], _first_guess(regimes, trials)
    if len(regimes) == 1:
        (paid,) = regimes.send_prices(prices)
        value = max(float(queues.certify(paid)[0].sum() - prices.sum() - regimes.refund), 0.0)
        found.append(Certificate(value, "queue", prices, statistics, {}, paid, regimes))

    queues_of = [queues.network.queues.of_content(m) for m in range(queues.network.shape[1])]
    shared = sum(len(own) for own in queues_of if len(own) > 1)
    if method == "queue" or shared > _MOST_SHARED_QUEUES:
        budget = 0
    last_states, copies = 0, len(regimes) / (_FADING_ALLOWANCE if regimes.fading_stations else 1)
    for divisor, radius in _STAGES:
        partitioner = Partitioner(statistics, queues_of, queues.network.queues.limit)
        required = _required(partitioner, queues_of, method, closed_form=len(regimes) == 1)
        members = partitioner.improved(required, int(budget / divisor / copies))
        if not members:
            continue
        relaxation = Relaxation(regimes, members, statistics)
        if divisor == 1 and relaxation.states == last_states:
            break
        states, last_states = relaxation.states * copies, relaxation.states
        weights = np.transpose([statistics.share[:, each.queues].sum(axis=1) for each in members])
        scaled = _FEWEST_STAGE_TRIALS * (max(budget, BUDGET) / states) ** _TRIALS_EXPONENT
        affordable = int(np.clip(scaled, _FEWEST_STAGE_TRIALS, stage_trials))
        start = relaxation.multipliers(prices, weights)
        best = maximise_dual(relaxation, start, min(trials, affordable), radius)
        finish = _EXACT_FINISH if states < _FEW_STATES else _ROUGH_FINISH
        best = relaxation.solve_subproblems(best.at, finish)
        found.append(_certificate(relaxation, best, queues_of))
        prices, statistics = best.at.prices, found[-1].statistics
    if method == "content":
        found = [each for each in found if each.method == "content"] or [
            # Every content has only one queue, so the bound by queue is also the bound by content.
            replace(found[0], method="content")
        ]
    # Among equal bounds, prefer the largest groups, whose values give a better index policy.
    greatest = max(each.value for each in found)
    return [each for each in found if each.value >= greatest * (1 - _TIE)][-1]


def _first_guess(regimes: Regimes, trials: int) -> tuple[Array, QueueStatistics]:
    """Guess the bound's Lagrange multipliers and queue statistics, by solving each queue alone.

    The multipliers have a column for each set of stations that cannot send at once, and a row for
    each order of popularity or state of the fading channels.
    """
    if not regimes.fading_stations:
        prices = np.array([queues.best_prices(trials) for queues in regimes.by_queue])
        return prices, statistics_by_queue(regimes.by_queue, regimes.send_prices(prices))
    queues, mean_costs = (
        regimes.by_queue[0],
        np.tensordot(regimes.stationary, regimes.send_costs, 1),
    )
    prices = queues.best_prices(trials, mean_costs)
    send_prices = [queues.air_time.send_prices(prices, mean_costs)] * len(regimes)
    statistics = statistics_by_queue(regimes.by_queue, send_prices)
    # Sends concentrate in the slots where the macro station's channel is good. So guess that the
    # price of air time in those slots is higher, by the cost of the power that is saved.
    saving = (mean_costs[0] - regimes.send_costs[:, 0]).mean(axis=1, keepdims=True)
    macro_price = queues.air_time.station_prices(prices)[0]
    return prices * np.clip(1 + saving / (macro_price + 1e-9), 0, _MOST_PRICE_FACTOR), statistics


def _required(
    partitioner: Partitioner, queues_of: list[Array], method: str, *, closed_form: bool
) -> dict[int, Partition]:
    """Return the groups of each content's queues that must be formed, whatever the state budget.

    The method "content" needs each content's queues in one group. Also, every queue needs a group
    unless the `closed_form` solution for single queues applies, which it does only without fading
    or shifting popularity.
    """
    if method != "content":
        return {m: partitioner.singly(m) for m in range(len(queues_of)) if not closed_form}
    grouped = [m for m, own in enumerate(queues_of) if len(own) > 1 or not closed_form]
    partitions = {m: partitioner.whole(m) for m in grouped}
    if (states := sum(partition.states for partition in partitions.values())) > MOST_STATES:
        raise InputError(
            f"The bound by content needs at least {counted(states)} states, past the limit of "
            f"{MOST_STATES:,}. Use the bound by queue or by group."
        )
    return partitions


def _certificate(relaxation: Relaxation, best: DualPoint, queues_of: list[Array]) -> Certificate:
    members = [group.members for group in relaxation.groups]
    whole = {
        each.content: (each.box, group.values)
        for each, group in zip(members, relaxation.groups, strict=True)
        if len(each.queues) == len(queues_of[each.content])
    }
    if all(content in whole or len(own) == 1 for content, own in enumerate(queues_of)):
        method = "content"
    elif all(len(each.queues) == 1 for each in members):
        method = "queue"
    else:
        method = "group"
    value = relaxation.certify(best.at)
    statistics, paid = relaxation.statistics(best), relaxation.as_paid(best)
    return Certificate(value, method, best.at.prices, statistics, whole, paid, relaxation.regimes)


@lru_cache(maxsize=4)
def remembered_certificate(scenario: Scenario) -> Certificate:
    """Return the default lower bound, cached so that scoring and the `index` policy share it."""
    search = partial(certify, scenario, "group", BUDGET, TRIALS)
    if not is_rung(scenario):
        return search()
    # Each seed of a user's learner needs `index` in a fresh process. A certificate takes
    # megabytes, so only those of the rungs are worth their room on disk.
    kept = remembered_arrays("certificate", [scenario.digest], lambda: _as_arrays(search()))
    whole = {
        m: (Box(kept[f"caps {m}"], int(kept[f"total {m}"])), kept[f"values {m}"])
        for m in kept["whole"].tolist()
    }
    value, method, prices = float(kept["value"]), str(kept["method"]), kept["prices"]
    statistics = QueueStatistics(*kept["statistics"])
    return Certificate(value, method, prices, statistics, whole, kept["paid"], regimes_of(scenario))


def _as_arrays(found: Certificate) -> dict[str, Any]:
    arrays = {name: getattr(found, name) for name in ("value", "method", "prices", "paid")}
    for m, (box, values) in found.whole.items():
        arrays |= {f"caps {m}": box.caps, f"total {m}": box.total, f"values {m}": values}
    return arrays | {"whole": list(found.whole), "statistics": astuple(found.statistics)}
