"""What a row shows beside the score: the causes of the gap, the decision time and the actions."""

import time
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hetcast_baselines import Simulation, index, simulate
from hetcast_baselines.internal import (
    Explanation,
    accounts_of,
    bellman_gaps,
    explain_difference,
    explain_mistakes,
    is_local,
    simulations_for,
)
from hetcast_bench.board.running.cache import DiskCache
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import declare_like, queues_in
from hetcast_gym.support import Array

# A board's HTML page explains a policy's cost from short runs, and lists only the largest causes.
_PANEL_RUNS, _PANEL_SLOTS = 8, 1500
_PANEL_PARTS = 6
_MAP_SIDE = 13  # A chart of a policy's actions shows queue lengths from 0 to 12.
_TIMING_SLOTS = 100  # A policy's decision time is its median over this many slots.


def explanation_of(
    scenario: Scenario, policy: Policy, simulation: Simulation, cache: DiskCache
) -> Explanation:
    if bellman_gaps(scenario):
        return explain_mistakes(scenario, policy, simulation)
    actual = simulations_for(scenario, policy, simulation)[0]
    of_index = cache.remembered(
        "accounts",
        [scenario.digest, asdict(actual)],
        lambda: accounts_of(scenario, index(scenario), actual),
    )
    return explain_difference(scenario, accounts_of(scenario, policy, actual), of_index, "index")


def panel_of(
    scenario: Scenario, policy: Policy, simulation: Simulation, cache: DiskCache
) -> dict[str, Any]:
    """Return the largest causes of a policy's cost above the optimum or `index`, for the HTML page.

    The simulation is shortened, so that explaining adds little to the time that a board takes.
    """
    actual = simulations_for(scenario, policy, simulation)[0]
    is_slow = actual.slots > simulation.slots
    slots = actual.slots if is_slow else min(actual.slots, _PANEL_SLOTS)
    short = replace(actual, runs=min(actual.runs, _PANEL_RUNS), slots=slots)
    found = explanation_of(scenario, policy, short, cache).shortened(_PANEL_PARTS)
    return asdict(found) | {"headline": found.headline}


def plays_locally(policy: Policy) -> bool:
    # `is_local` tests the policy on made-up states. An error there must not fail a scored row.
    with suppress(Exception):
        return is_local(policy)
    return True  # Only a team whose stations see just their own queues gets that test.


class _Timed:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.seconds: list[float] = []
        declare_like(self, policy)

    def __call__(self, queues: Array) -> Array:
        began = time.perf_counter()
        schedules = self._policy(queues)
        self.seconds.append((time.perf_counter() - began) / len(queues_in(queues)))
        return schedules


def decision_microseconds(scenario: Scenario, policy: Policy) -> float | None:
    timed = _Timed(policy)
    # The policy already has a score, so an error in this timing run must not fail its row.
    with suppress(Exception):
        simulate(scenario.fitted(), timed, Simulation(slots=_TIMING_SLOTS, burn_in=0))
    return float(np.median(timed.seconds) * 1e6) if timed.seconds else None


def policy_map(scenario: Scenario, policy: Policy) -> dict[str, Any] | None:
    """Return the policy's schedules on a grid of lengths of the first and last queues.

    Every other queue holds one request. Return None if the network has only one queue, or if
    observations hold more than queue lengths.
    """
    network = scenario.network
    if network.queue_count < 2 or len(network.observed) > 1:
        return None
    across, up = np.argwhere(network.queues.exists)[[0, -1]]
    side = min(int(network.queues.limit[[0, -1]].min()) + 1, _MAP_SIDE)
    queues = np.tile(network.queues.exists.astype(np.float32), (side * side, 1, 1))
    queues[:, *up], queues[:, *across] = np.indices((side, side)).reshape(2, -1)
    return {
        "axes": [f"Q({n},{m + 1})" for n, m in (across, up)],
        "stations": network.station_of.tolist(),
        "schedules": np.asarray(policy(queues), dtype=int).reshape(side, side, -1).tolist(),
    }
