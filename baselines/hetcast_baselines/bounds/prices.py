"""The search for the prices that make a Lagrangian bound greatest. Any prices >= 0 are valid."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hetcast_gym.support import Array, task

Dual = Callable[[Array], tuple[float, Array]]
"""Prices to the bound that they give, and a supergradient."""


class _Spent(Exception):
    pass


def best_prices(dual: Dual, start: Array, evaluations: int, tolerance: float) -> Array:
    """Quasi-Newton steps get close in any dimension, and cutting planes finish at the kinks."""
    from scipy.optimize import linprog, minimize

    points: list[Array] = []
    values: list[float] = []
    slopes: list[Array] = []
    scale = max(float(start.mean()), 1.0)

    def negated(scaled: Array) -> tuple[float, Array]:
        if len(points) >= evaluations:
            raise _Spent
        value, slope = dual(np.maximum(scaled, 0) * scale)
        points.append(np.maximum(scaled, 0))
        values.append(value)
        slopes.append(slope * scale)
        report(len(points), f"bound {max(values):.7g}")
        return -value, -slope * scale

    with task("pricing, trial") as report, suppress(_Spent):
        options = {"maxfun": evaluations // 2, "maxls": 5, "ftol": tolerance, "gtol": 0}
        bounds = [(0, None)] * len(start)
        minimize(
            negated, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        radius = 0.1
        while True:
            centre, best = points[int(np.argmax(values))], max(values)
            # Maximise t, below every tangent plane, within a box around the best point so far.
            plan = linprog(
                np.append(np.zeros(len(start)), -1.0),
                np.column_stack([-np.array(slopes), np.ones(len(slopes))]),
                np.array(values) - best - (np.array(slopes) * points).sum(axis=1),
                bounds=[*((max(x - radius, 0), x + radius) for x in centre), (None, None)],
            )
            if not plan.success or -plan.fun <= tolerance * abs(best):
                break
            gained = -negated(plan.x[:-1])[0] - best
            radius *= 2 if gained > -0.5 * plan.fun else 0.9
    return points[int(np.argmax(values))] * scale
