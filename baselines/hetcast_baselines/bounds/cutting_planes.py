"""One step of Kelley's cutting-plane method, within a box-shaped trust region.

A concave function lies below each of its tangent planes. So the minimum of the planes found so far
is an upper approximation of the function. A linear program finds the highest point of that
approximation within the box.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hetcast_gym.support import Array


class Planes(NamedTuple):
    """One tangent plane for each term in a sum of concave functions.

    Term i is at most `intercept[i] + slope[i] @ point`, at every point.
    """

    slope: Any
    intercept: Array


def highest_point(
    planes: Sequence[Planes], linear: Array, box: Array, equal: tuple[Any, Array] | None = None
) -> tuple[Array, float] | None:
    """Maximise the cutting-plane approximation of a sum of concave terms, plus `linear @ point`.

    `box[coordinate]` holds that coordinate's lower and upper limit. If `equal` is `(A, b)`, the
    point must also satisfy `A @ point == b`. Returns the best point and its value, or None if the
    linear program fails.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    parts = len(planes[0].intercept)
    stack = sparse.vstack if sparse.issparse(planes[0].slope) else np.vstack
    slopes = sparse.csr_array(stack([each.slope for each in planes]))
    heights = sparse.kron(np.ones((len(planes), 1)), sparse.eye_array(parts), format="csr")
    matrix, target = equal or (sparse.csr_array((0, len(linear))), np.zeros(0))
    plan = linprog(
        -np.append(linear, np.ones(parts)),
        A_ub=sparse.hstack([-slopes, heights]),
        b_ub=np.concatenate([each.intercept for each in planes]),
        A_eq=sparse.hstack([matrix, sparse.csr_array((len(target), parts))]),
        b_eq=target,
        bounds=np.vstack([box, np.tile([-np.inf, np.inf], (parts, 1))]),
    )
    return (plan.x[: len(linear)], -plan.fun) if plan.success else None
