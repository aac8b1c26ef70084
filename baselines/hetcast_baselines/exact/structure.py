"""Checks that a tabulated policy has the threshold structure that the paper proves.

Theorem 1 (for the optimal policy) and Theorem 2 (for the paper's suboptimal algorithm, SSA) make
the same two claims, so one check serves both. Part 1 says that the policy idles throughout a region
of short queues, the *idle region*. Part 2 says that each send has a *threshold*: a send that is
made at some length of its queue is also made at every greater length.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.exact._bellman_kernels import TIE
from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.model import sent_queues
from hetcast_baselines.exact.solver import solve
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import InputError
from hetcast_gym.internal import FIXED_NETWORK, MOVING_TRAFFIC, Support
from hetcast_gym.support import Array

_STRUCTURE = Support(
    FIXED_NETWORK,
    ignores=MOVING_TRAFFIC,
    name="The study of a policy's thresholds",
    instead="As in the paper, it needs fixed caches and fixed powers.",
)
_NOT_COVERED = (
    "The paper's theorems do not cover this network: they assume one channel per station, one "
    "band and no interference. So the states that are listed do not contradict the theorems."
)


@dataclass(frozen=True, eq=False)
class Structure:
    """The states that violate each of the paper's structural claims, as rows of queue lengths."""

    values: Array
    """The states valued below a state with one request fewer, against the paper's Lemma 2."""
    idle_region: Array
    """The states in which the policy sends, although the paper's theorems require idling."""
    thresholds: Array
    """The states that lack a send which the policy makes when the sent queue is shorter."""
    macro_thresholds: Array
    """The states that lack a macro send made when a cell's queue for its content is shorter."""
    caveat: str | None = None
    """A warning if the theorems do not cover this network, so that violations are to be expected.
    """

    @property
    def holds(self) -> bool:
        claims = self.values, self.idle_region, self.thresholds, self.macro_thresholds
        return not any(map(len, claims))


def idle_region(policy: TablePolicy) -> Array:
    """Return a mask of the states in the policy's idle region, which the paper calls Q_0.

    A state is in the region if, for each queue, the policy idles at that queue's current length or
    at some greater length, with the other queues held fixed.

    Args:
        policy: A table from `solve` or `tabulate`. The result has the shape of this table.
    """
    _STRUCTURE.require(policy.scenario)
    idle = policy.table == 0
    inside = np.ones_like(idle)
    for axis in range(idle.ndim):
        inside &= np.flip(np.logical_or.accumulate(np.flip(idle, axis), axis), axis)
    return inside


def thresholds(policy: TablePolicy, action: int, station: int, content: int) -> Array:
    """Return the shortest length of one queue at which the policy takes `action`.

    The paper calls this threshold phi^-. It depends on the lengths of the other queues.

    Args:
        policy: A table from `solve` or `tabulate`.
        action: The index of a joint action.
        station: The queue's station, where 0 is the macro station.
        content: The queue's content, counted from 1.

    Returns:
        An array with one axis for each other queue, infinite where the action is never taken.

    Raises:
        InputError: If there is no such queue or action.
    """
    _STRUCTURE.require(policy.scenario)
    network = policy.scenario.network
    queues = [(n, m + 1) for n, m in np.argwhere(network.queues.exists).tolist()]
    if (station, content) not in queues:
        raise InputError(f"Station {station} has no queue for content {content}.")
    if not 0 <= action < network.action_count:
        raise InputError(f"action must be from 0 to {network.action_count - 1}, not {action}.")
    axis, taken = queues.index((station, content)), policy.table == action
    return np.where(taken.any(axis), taken.argmax(axis), np.inf)


@_STRUCTURE
def check_structure(policy: TablePolicy, values: Array | None = None) -> Structure:
    """Find the states in which a policy violates the structure that the paper proves.

    Lemma 2 says that values rise with every queue. Theorems 1 and 2 say that the policy idles while
    the queues are short, and that it keeps making a send as the sent queue grows.

    Args:
        policy: A table from `solve` or `tabulate`.
        values: Relative values in the table's shape, which are used to detect ties. An action that
            ties with the action that a theorem requires is not a violation. The default is the
            policy's own values, or the optimal values if it has none.

    Returns:
        The states that violate each claim. Its `holds` is true if there are none. If the theorems
        do not cover the network, its `caveat` says so, and a warning is issued.

    Raises:
        InputError: If `values` has the wrong shape, or the states do not fit in memory.
    """
    scenario, table = policy.scenario, policy.table
    _STRUCTURE.require(scenario)
    model, sent = any_model(scenario, bytes_per_state=64), sent_queues(scenario)
    values = policy.values if values is None else np.asarray(values, dtype=float)
    values = solve(scenario).relative_values if values is None else values
    if values.shape != table.shape:
        raise InputError(f"values must have the table's shape {table.shape}, not {values.shape}.")
    expected = model.zeros()
    expected[:] = values.ravel()
    model.afterstate_values(expected, expected)

    def cost_of(actions: Array) -> Array:
        flat = actions.ravel()
        return (model.costs[flat] + expected[model.afterstates(flat)]).reshape(table.shape)

    taken = cost_of(table)
    falls, own, macro = np.zeros((3, *table.shape), dtype=bool)
    for axis in range(table.ndim):
        falls |= np.diff(values, axis=axis, prepend=-np.inf) < -TIE
    inside = idle_region(policy)
    for action in range(len(model.costs)):
        differs = np.abs(cost_of(np.full_like(table, action)) - taken) > 2 * TIE
        if action == 0:
            inside &= differs
        for axis in np.flatnonzero(model.cleared[action]).tolist():
            demanded = np.logical_or.accumulate(table == action, axis)
            (own if sent[action, axis] else macro)[demanded & differs] = True
    caveat = None if scenario.network.is_the_papers else _NOT_COVERED
    if caveat:
        warnings.warn(caveat, stacklevel=2)
    return Structure(
        np.argwhere(falls), np.argwhere(inside), np.argwhere(own), np.argwhere(macro), caveat
    )
