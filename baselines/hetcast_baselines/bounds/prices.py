"""The search for the prices that maximise a Lagrangian bound.

Any non-negative prices give a valid bound, so the search may stop at any point.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hetcast_baselines.bounds.cutting_planes import Planes, highest_point
from hetcast_gym.support import Array, progress_bar

Dual = Callable[[Array], tuple[float, Array]]
"""A function from prices to the lower bound that they give, and its supergradient in the prices."""

# The trust region's first radius, as a fraction of the mean starting price. Then the factors on it
# after a step that gains over half the predicted rise in the bound, and after any other step.
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.1, 2, 0.9


class _OutOfEvaluations(Exception):
    """Raised to stop the price search once it has evaluated the bound as often as allowed."""


def best_prices(dual: Dual, start: Array, evaluations: int, tolerance: float) -> Array:
    """Return the non-negative prices that maximise `dual`, calling it at most `evaluations` times.

    L-BFGS-B first gets close to the maximum, even with many prices. Cutting planes then finish the
    search, because the function is not smooth there.
    """
    from scipy.optimize import minimize

    points: list[Array] = []
    values: list[float] = []
    slopes: list[Array] = []
    scale = max(float(start.mean()), 1.0)

    def negated(scaled: Array) -> tuple[float, Array]:
        if len(points) >= evaluations:
            raise _OutOfEvaluations
        value, slope = dual(np.maximum(scaled, 0) * scale)
        points.append(np.maximum(scaled, 0))
        values.append(value)
        slopes.append(slope * scale)
        report(len(points), f"bound {max(values):.7g}")
        return -value, -slope * scale

    with progress_bar("pricing, trial") as report, suppress(_OutOfEvaluations):
        options = {"maxfun": evaluations // 2, "maxls": 5, "ftol": tolerance, "gtol": 0}
        bounds = [(0, None)] * len(start)
        minimize(
            negated, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        radius = _FIRST_RADIUS
        while True:
            centre, best = points[int(np.argmax(values))], max(values)
            slope = np.array(slopes)
            # Subtract the best bound so far, so the linear program predicts the bound's rise.
            intercept = np.array(values) - best - (slope * points).sum(axis=1)
            planes = list(map(Planes, slope[:, np.newaxis], intercept[:, np.newaxis]))
            box = np.column_stack([np.maximum(centre - radius, 0), centre + radius])
            found = highest_point(planes, np.zeros(len(start)), box)
            if found is None or found[1] <= tolerance * abs(best):
                break
            proposal, predicted = found
            gained = -negated(proposal)[0] - best
            radius *= _GROWTH if gained > predicted / 2 else _SHRINKAGE
    return points[int(np.argmax(values))] * scale
