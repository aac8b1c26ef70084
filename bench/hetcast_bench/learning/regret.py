"""Compute a learner's regret from the costs that were recorded while it trained.

On a network that can be solved exactly, regret is the sum of the Bellman gaps, `Q*(s, a) - V*(s)`,
of the actions taken. On other networks it is the learner's cost minus the cost of the best
known policy on the same arrivals. That replay takes about as long as training does, so where rows
are not ranked by regret, it is instead the cost above the lower bound.
"""

import copy
from itertools import islice, pairwise
from typing import Any

import numpy as np

from hetcast_baselines.internal import bellman_gaps
from hetcast_bench.learning.curves import total_costs
from hetcast_bench.learning.meter import Meter
from hetcast_bench.learning.streams import saved_by_streams
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import (
    Observation,
    Traffic,
    concatenated,
    declared,
    generators,
    make_traffic,
    observation,
    play_slots,
    rows_of,
    seed_fading,
    slot_cost,
    state_of,
    time_scale,
)
from hetcast_gym.support import Array, progress_bar

# Play is near-optimal if its regret per step is at most this fraction of the optimal cost.
NEAR = 0.01
# A *tail* is extra play that measures the future cost of the state in which a learner left a
# stream. It lasts several time scales, within limits, and uses seeds that no stream uses.
_TAIL_SEED = 2**41
_TAIL_TIME_SCALES, _MIN_TAIL_SLOTS, _MAX_TAIL_SLOTS = 5, 100, 20_000


def best_known(scenario: Scenario) -> str:
    """Return the name of the best known policy, against whose cost regret is measured.

    The same policy is played to produce the starting state of each of a task's envs.
    """
    if bellman_gaps(scenario):
        return "optimal"
    return "index" if scenario.shifting is None else "adaptive"


def regret_from_cost(meter: Meter, cost: float) -> dict[str, Any]:
    """Return one seed's regret above `cost` per step, which is the optimum or a lower bound.

    The result's `regret` lists pairs of a step count and the cumulative regret by then.
    """
    if not meter.bellman_gaps:
        return _facts({n: total - n * cost for n, total in total_costs(meter).items()}, cost)
    regret = {steps: float(totals.bellman_gaps.sum()) for steps, totals in meter.totals.items()}
    return _facts(regret, cost, steps_to_near_optimal(regret, cost))


def regret_from_policy(meter: Meter, policy: Policy) -> dict[str, Any]:
    """Return one seed's regret against the best known `policy`, and what a rank by it needs."""
    if meter.bellman_gaps:
        facts = regret_from_cost(meter, meter.bellman_gaps.optimum)
    else:
        facts = _facts(*against_reference(meter, policy))
    dropped, served = meter.final.dropped.sum(), meter.final.served.sum()
    return facts | {
        "saved_by_streams": saved_by_streams(meter, facts["regret"][-1][1]),
        "drop_rate_while_learning": float(dropped / max(dropped + served, 1)),
    }


def _facts(regret: dict[int, float], base: float, near: int | None = None) -> dict[str, Any]:
    pairs = [list(point) for point in regret.items()]
    return {"regret": pairs, "base_cost": base, "steps_to_1_percent": near}


def steps_to_near_optimal(regret: dict[int, float], optimum: float) -> int | None:
    """Return the step count after which regret per step stays within 1% of the optimal cost.

    Regret per step is averaged between consecutive step counts in `regret`. Return None if it is
    still too high in the last interval.
    """
    points = [(0, 0.0), *regret.items()]
    far = [
        end
        for (start, before), (end, after) in pairwise(points)
        if after - before > NEAR * optimum * (end - start)
    ]
    return None if points[-1][0] in far else max(far, default=0)


def against_reference(meter: Meter, policy: Policy) -> tuple[dict[int, float], float]:
    """Return the learner's regret against `policy` by step count, and `policy`'s cost per step.

    `policy` replays every env's trajectory from the same start with the same arrivals. The learner
    is also charged for the state that it leaves: `policy` plays on from both the learner's state
    and its own, and the difference in cost is added to the regret.
    """
    scenario, last = meter.scenario, meter.final
    count = int(np.flatnonzero(last.steps)[-1]) + 1
    traffic, spent = make_traffic(scenario), np.zeros(count)
    network, rngs = scenario.network, generators(meter.seeds[0], count)
    state = state_of(network, meter.starts(range(count)))
    seed_fading(network, state, rngs, restart=False)
    traffic.start(rngs)
    # Each measurement needs a simulation, so only the roundest step counts get one.
    measured = [
        n for n in meter.totals if str(n).rstrip("0") in ("1", "2", "5") or n == meter.budget
    ]
    regret, reference_total = dict.fromkeys(measured, 0.0), 0.0
    # For each stream length, the total step counts at which regret is measured for such a stream.
    due: dict[int, list[int]] = {}
    for milestone in measured:
        lengths = meter.totals[milestone].steps
        for slot in np.unique(lengths[lengths > 0]).astype(int).tolist():
            due.setdefault(slot, []).append(milestone)
    declared(policy).reset(0)
    with progress_bar("measuring regret, slot", max(due)) as report:
        played = play_slots(network, policy, state, traffic.draw, trusted=True)
        for slot, latest in enumerate(islice(played, max(due)), 1):
            spent += slot_cost(network.weights, latest.outcome)
            for milestone in due.get(slot, []):
                totals = meter.totals[milestone]
                rows = np.flatnonzero(totals.steps == slot)
                seen = totals.observations, observation(network, state)
                ends = concatenated(rows_of(each, rows) for each in seen)
                future = generators(_TAIL_SEED + slot * count, count)
                left_behind = _extra_cost_from(scenario, policy, ends, traffic, future, rows)
                regret[milestone] += float((totals.costs[rows] - spent[rows]).sum() + left_behind)
                reference_total += spent[rows].sum() if totals is last else 0
            report(slot)
    return regret, float(reference_total / last.steps.sum())


def _extra_cost_from(
    scenario: Scenario,
    policy: Policy,
    ends: Observation,
    traffic: Traffic,
    future: list[np.random.Generator],
    rows: Array,
) -> float:
    """Return how much more `policy` costs from the learner's final states than from its own.

    `ends` holds the learner's states, then `policy`'s. Both draw arrivals from `future[rows]`.
    """
    network, fresh, both = scenario.network, copy.copy(policy), np.concatenate([rows, rows])
    declared(fresh).reset(0)
    state, extra = state_of(network, ends), 0.0
    seed_fading(network, state, [future[row] for row in both], restart=False)
    branch = traffic.branched(future)
    played = play_slots(network, fresh, state, lambda: branch.draw()[both], trusted=True)
    slots = np.clip(_TAIL_TIME_SCALES * time_scale(scenario), _MIN_TAIL_SLOTS, _MAX_TAIL_SLOTS)
    for slot in islice(played, int(slots)):
        costs = slot_cost(network.weights, slot.outcome)
        extra += costs[: len(rows)].sum() - costs[len(rows) :].sum()
    return extra
