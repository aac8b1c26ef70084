"""The search for the prices that make a Lagrangian bound greatest. Any prices >= 0 are valid."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hetcast_baselines.bounds.cutting_planes import Planes, highest_point
from hetcast_gym.support import Array, progress_bar

Dual = Callable[[Array], tuple[float, Array]]
"""Prices to the bound that they give, and a supergradient."""


class _Spent(Exception):
    pass


def best_prices(dual: Dual, start: Array, evaluations: int, tolerance: float) -> Array:
    """Quasi-Newton steps get close in any dimension, and cutting planes finish at the kinks."""
    from scipy.optimize import minimize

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

    with progress_bar("pricing, trial") as report, suppress(_Spent):
        options = {"maxfun": evaluations // 2, "maxls": 5, "ftol": tolerance, "gtol": 0}
        bounds = [(0, None)] * len(start)
        minimize(
            negated, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        radius = 0.1
        while True:
            centre, best = points[int(np.argmax(values))], max(values)
            slope = np.array(slopes)
            # Heights are measured from the best value so far.
            intercept = np.array(values) - best - (slope * points).sum(axis=1)
            planes = list(map(Planes, slope[:, np.newaxis], intercept[:, np.newaxis]))
            box = np.column_stack([np.maximum(centre - radius, 0), centre + radius])
            found = highest_point(planes, np.zeros(len(start)), box)
            if found is None or found[1] <= tolerance * abs(best):
                break
            proposal, promised = found
            gained = -negated(proposal)[0] - best
            radius *= 2 if gained > promised / 2 else 0.9
    return points[int(np.argmax(values))] * scale
