"""Statistical tests of whether simulated runs have reached steady state.

Runs *drift* if their cost still changes over time, or if some queue keeps growing.
"""

import numpy as np

from hetcast_gym.internal import QueueTable, station_label
from hetcast_gym.support import Array

# This begins the note on a result that is not in steady state, which boards mark "unsettled".
NOT_IN_STEADY_STATE = "unsettled (not in steady state)"
BLOCKS = 10  # The steady-state tests cut the scored slots of each run into this many blocks.
_FALSE_ALARM = 0.001  # The significance level of each test for a cost that still changes.
_NEGLIGIBLE = 0.003  # A change below this fraction of the mean cost still counts as steady state.
_FEWEST_REQUESTS = 8  # A queue that is ever served must gain this many requests to be growing.


def changing_cost(costs: Array) -> str | None:
    """Describe a significant change in cost between the two halves of the runs, or return None.

    `costs[run, block]` is the average cost in each of `BLOCKS` equal blocks of slots. A t-test
    detects a change that all runs share. An F-test detects a large change in only a few runs, as
    when a policy fails in one run after another.
    """
    from scipy.special import fdtri, stdtrit

    runs, per_half = len(costs), BLOCKS // 2
    halves = costs.reshape(runs, 2, per_half)
    early, late = halves.mean(axis=2).T
    change = late - early
    if abs(change.mean()) <= _NEGLIGIBLE * costs.mean():
        return None
    t_threshold = stdtrit(runs - 1, 1 - _FALSE_ALARM / 2) * change.std(ddof=1) / runs**0.5
    expected_square = 2 * halves.var(axis=2, ddof=1).mean() / per_half
    # The F threshold is at least 3, as the costs of successive blocks of slots are correlated.
    f_threshold = max(fdtri(runs, 2 * runs * (per_half - 1), 1 - _FALSE_ALARM), 3)
    if abs(change.mean()) > t_threshold or np.square(change).mean() > f_threshold * expected_square:
        return (
            f"the cost went from {early.mean():.5g} in the first half of the runs to "
            f"{late.mean():.5g} in the second"
        )
    return None


def growing_queue(queues: QueueTable, growth: Array, arrived: Array, waited: Array) -> str | None:
    """Describe a queue that keeps growing, or return None.

    A test for changing costs misses a neglected queue that fills slowly, since it adds little cost
    at first. Each array has a sum over the runs for each queue: its `growth` in length, the
    requests that `arrived`, and whether requests `waited` there halfway in, with the queue not yet
    full.
    """
    growing = (2 * growth > arrived) & (growth >= _FEWEST_REQUESTS)
    # Also flag a queue that was never served, although a request waited there for half a run. Such
    # a queue will eventually fill, however rare its requests are.
    growing |= (growth >= arrived) & (waited > 0) & (growth > 0)
    if not growing.any():
        return None
    station, column = queues.station[growing][0], queues.column[growing][0]
    return f"requests for content {column + 1} were still piling up at {station_label(station)}"
