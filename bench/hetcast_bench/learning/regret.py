"""Regret, from a meter's totals: by Bellman gaps, or beside a reference policy."""

import copy
from itertools import islice, pairwise

import numpy as np

from hetcast_bench.learning.meter import Meter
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

NEAR = 0.01  # of the optimum
_TAIL_SEED = 2**41


def checkpoints(budget: int, fine: bool) -> list[int]:
    """Evenly spaced on a logarithmic axis. Beside a reference policy each costs time, so fewer."""
    leading = (10, 15, 20, 30, 50, 70) if fine else (10, 20, 50)
    grid = (lead * 10**power for power in range(1, len(str(budget))) for lead in leading)
    return [*(steps for steps in grid if steps < budget), budget]


def by_bellman_gaps(meter: Meter) -> dict[int, float]:
    return {steps: float(totals.gaps.sum()) for steps, totals in meter.totals.items()}


def steps_to_come_near(regret: dict[int, float], optimum: float) -> int | None:
    """From when on each stretch between two checkpoints lost at most `NEAR` of the optimum."""
    points = [(0, 0.0), *regret.items()]
    far = [
        end
        for (start, before), (end, after) in pairwise(points)
        if after - before > NEAR * optimum * (end - start)
    ]
    return None if points[-1][0] in far else max(far, default=0)


def beside_reference(meter: Meter, policy: Policy) -> tuple[dict[int, float], float]:
    """The cost above `policy`'s, on the same arrivals from the same start; and its cost a step.

    What the learner leaves behind counts too: `policy` plays on from where each of the two got to.
    """
    scenario, last = meter.scenario, meter.totals[max(meter.totals)]
    count = int(np.flatnonzero(last.steps)[-1]) + 1
    traffic, spent = make_traffic(scenario), np.zeros(count)
    network, rngs = scenario.network, generators(meter.seeds[0], count)
    state = state_of(network, meter.starts(range(count)))
    seed_fading(network, state, rngs, restart=False)
    traffic.start(rngs)
    regret, reference_total = dict.fromkeys(meter.totals, 0.0), 0.0
    due: dict[int, list[int]] = {}  # by slot, the checkpoints at which some stream stood there
    for checkpoint, totals in meter.totals.items():
        for slot in np.unique(totals.steps[totals.steps > 0]).astype(int).tolist():
            due.setdefault(slot, []).append(checkpoint)
    declared(policy).reset(0)
    with progress_bar("playing the reference, slot", max(due)) as report:
        played = play_slots(network, policy, state, traffic.draw, trusted=True)
        for slot, latest in enumerate(islice(played, max(due)), 1):
            spent += slot_cost(network.weights, latest.outcome)
            for checkpoint in due.get(slot, []):
                totals = meter.totals[checkpoint]
                rows = np.flatnonzero(totals.steps == slot)
                ends = (
                    rows_of(totals.observations, rows),
                    rows_of(observation(scenario.network, state), rows),
                )
                future = generators(_TAIL_SEED + slot * count, count)
                left_behind = _extra_cost_from(scenario, policy, *ends, traffic, future, rows)
                regret[checkpoint] += float((totals.costs[rows] - spent[rows]).sum() + left_behind)
                reference_total += spent[rows].sum() if totals is last else 0
            report(slot)
    return regret, float(reference_total / last.steps.sum())


def _extra_cost_from(
    scenario: Scenario,
    policy: Policy,
    ours: Observation,
    theirs: Observation,
    traffic: Traffic,
    future: list[np.random.Generator],
    rows: Array,
) -> float:
    """How much more `policy` pays from `ours` than from `theirs`, on those `rows` of a `future`."""
    network, fresh, both = scenario.network, copy.copy(policy), np.concatenate([rows, rows])
    declared(fresh).reset(0)
    state, extra = state_of(network, concatenated([ours, theirs])), 0.0
    seed_fading(network, state, [future[row] for row in both], restart=False)
    branch = traffic.branched(future)
    played = play_slots(network, fresh, state, lambda: branch.draw()[both], trusted=True)
    for slot in islice(played, int(np.clip(5 * time_scale(scenario), 100, 20_000))):
        costs = slot_cost(network.weights, slot.outcome)
        extra += costs[: len(rows)].sum() - costs[len(rows) :].sum()
    return extra
