"""The significance test that decides whether one leaderboard row is worse than another."""

import math
from collections.abc import Sequence

from hetcast_baselines.internal import half_width
from hetcast_gym.support import Array

RESOLUTION = 1e-7  # Costs that agree within this relative tolerance count as equal.


def is_clearly_behind(
    worse: Array, better: Array, *, trained: Sequence[bool] = (True, True)
) -> bool:
    """Return whether the costs `worse` are significantly higher than `better`, by Student's t-test.

    Both arrays are indexed by `[seed, run]`. At most 5% of equally good pairs are reported as
    different. Runs are paired, since they saw the same arrivals, and seeds are paired if both rows
    have equally many. The intervals of independent sources of noise are added in quadrature, which
    is conservative for small samples.

    `trained` says whether each row comes from training. If such a row has only one seed, its
    variance over seeds is unknown, and the result is False.
    """
    if any(learns and len(row) < 2 for learns, row in zip(trained, (worse, better), strict=True)):
        return False
    by_run = worse.mean(axis=0) - better.mean(axis=0)
    by_seed = [worse.mean(axis=1), better.mean(axis=1)]
    if len(worse) == len(better):
        by_seed = [by_seed[0] - by_seed[1]]
    margin = math.hypot(*map(half_width, [by_run, *by_seed]))
    return bool(by_run.mean() - margin > RESOLUTION * (1 + abs(better.mean())))
