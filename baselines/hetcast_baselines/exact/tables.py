"""Policies written out state by state."""

from typing import Any

import numpy as np

from hetcast_baselines.exact.limits import require_memory
from hetcast_baselines.exact.model import policy_dtype
from hetcast_baselines.exact.states import coordinates_of, observations_of, state_shape
from hetcast_gym import InputError, Policy, load_scenario
from hetcast_gym.internal import (
    ScenarioLike,
    actions_of,
    answer_of,
    require_policy,
    state_of,
)
from hetcast_gym.support import Array, progress_bar

_CHUNK = 16_384


class TablePolicy:
    """A policy written out state by state. It maps `[batch, N+1, M]` to schedules.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        table: The joint action of each state, with one axis per queue, station by station.
            Where caches change, a first axis numbers the ways to fill them. Under fading, it
            numbers the channels' joint states, with the last station's changing fastest.
        values: The relative values that the policy is greedy for, in the same shape, if known.

    Raises:
        InputError: If the table has another shape, or holds an action that does not exist.
    """

    stationary = True

    def __init__(self, scenario: ScenarioLike, table: Any, values: Array | None = None) -> None:
        self.scenario = load_scenario(scenario)
        network = self.scenario.network
        shape, table = state_shape(network), np.asarray(table)
        if table.shape != shape or table.dtype.kind not in "iu":
            raise InputError(
                f"A table is integers of shape {shape}, not {table.dtype} {table.shape}."
            )
        if table.min() < 0 or table.max() >= network.action_count:
            raise InputError(f"A table holds actions from 0 to {network.action_count - 1}.")
        self.table = np.ascontiguousarray(table, dtype=policy_dtype(network.action_count))
        self.values = values

    def __call__(self, queues: Array) -> Array:
        network = self.scenario.network
        return actions_of(network, "joint").table[self.table[coordinates_of(network, queues)]]


def tabulate(scenario: ScenarioLike, policy: Policy) -> TablePolicy:
    """Ask a policy for its action in every state.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: A deterministic function of the queues alone.

    Raises:
        InputError: If a schedule is infeasible, or the states will not fit in memory.
    """
    scenario = load_scenario(scenario)
    require_policy(policy)
    if (
        type(policy) is TablePolicy
        and policy.scenario == scenario
        and "cached" not in scenario.network.observed  # A table may swap what its cache lacks.
    ):
        return TablePolicy(scenario, policy.table, policy.values)  # which checks the table again
    require_memory(scenario, 4)
    network, actions = scenario.network, actions_of(scenario.network, "joint")
    table = np.empty(network.state_count, dtype=policy_dtype(network.action_count))
    with progress_bar("tabulating, state", len(table)) as report:
        for first in range(0, len(table), _CHUNK):
            states = np.arange(first, min(first + _CHUNK, len(table)))
            seen = observations_of(network, states)
            table[states] = actions.encode(
                answer_of(network, policy, seen, state_of(network, seen))
            )
            report(states[-1])
    return TablePolicy(scenario, table.reshape(state_shape(network)))
