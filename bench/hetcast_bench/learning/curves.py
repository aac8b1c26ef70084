"""Compute a learning curve, of cost against steps, from the costs recorded during training.

A point is the mean cost per step since the point before, so it includes the cost of exploring.
Where the network can be solved, it is the optimum plus the mean Bellman gap of the actions taken,
which has less noise and charges at once for requests that are left waiting.
"""

from itertools import pairwise
from typing import Any

from hetcast_baselines.internal import Reference
from hetcast_bench.learning.meter import Meter
from hetcast_gym.internal import time_scale

# A point averages over at least this share of the steps so far.
_LEAST_SHARE = 0.2
# A poor policy's queues take up to about this many time scales to grow from a warm start.
_FILLING_TIME_SCALES = 10
_NEAR_THE_PEAK = 0.95


def total_costs(meter: Meter) -> dict[int, float]:
    """Return the learner's cumulative cost at each step count that was recorded during training."""
    if gaps := meter.bellman_gaps:
        return {
            n: n * gaps.optimum + float(at.bellman_gaps.sum()) for n, at in meter.totals.items()
        }
    return {steps: float(at.costs.sum()) for steps, at in meter.totals.items()}


def curve_of(meter: Meter, reference: Reference | None) -> list[dict[str, Any]]:
    """Return the learning curve, as points that each have `steps`, `average_cost` and `gap`."""
    totals = {0: 0.0} | total_costs(meter)
    # Far fewer steps than pass between two sends may hold no decision at all. And if each stream
    # plays fewer, the plain cost of never sending looks lower than the optimum.
    shortest = time_scale(meter.scenario) * (1 if meter.bellman_gaps else meter.streams_used)
    ends = [max(totals)]
    for steps in reversed(totals):
        is_long_enough = ends[-1] - steps >= max(shortest, _LEAST_SHARE * ends[-1])
        if steps < ends[-1] and (steps == 0 or (is_long_enough and steps >= shortest)):
            ends.append(steps)
    costs = {
        end: (totals[end] - totals[start]) / (end - start) for start, end in pairwise(ends[::-1])
    }
    curve = [
        {"steps": steps, "average_cost": cost, "gap": reference.gap(cost) if reference else None}
        for steps, cost in costs.items()
    ]
    return curve if meter.bellman_gaps else _once_filled(curve, _FILLING_TIME_SCALES * shortest)


def _once_filled(curve: list[dict[str, Any]], filling_steps: float) -> list[dict[str, Any]]:
    """Leave out the first points of a curve, while the cost still rises from the warm start.

    Each env starts with the short queues of the best known policy, so any policy looks good at
    first. The curve begins where the cost nears its peak, which is sought within `filling_steps`.
    """
    early = sum(point["steps"] < filling_steps for point in curve)
    costs = [point["average_cost"] for point in curve[: early + 1]]
    peaks = (place for place, cost in enumerate(costs) if cost >= _NEAR_THE_PEAK * max(costs))
    return curve[next(peaks, 0) :]
