"""Split a policy's cost above the optimum or `index` by cause, for `explain` and HTML boards."""

from dataclasses import asdict, replace

from hetcast_baselines import Simulation, index
from hetcast_baselines.internal import (
    Explanation,
    accounts_of,
    bellman_gaps,
    explain_difference,
    explain_mistakes,
    plans_for,
)
from hetcast_bench.board.running.cache import UserCache
from hetcast_gym import Policy, Scenario

# A board's HTML page explains a policy's cost from short runs, and lists only the largest causes.
_PANEL_RUNS, _PANEL_SLOTS = 8, 1500
_PANEL_PARTS = 6


def explanation_of(
    scenario: Scenario, policy: Policy, simulation: Simulation, cache: UserCache
) -> Explanation:
    if bellman_gaps(scenario):
        return explain_mistakes(scenario, policy, simulation)
    plan = plans_for(scenario, policy, simulation)[0]
    of_index = cache.remembered(
        "accounts",
        [scenario.digest, asdict(plan)],
        lambda: accounts_of(scenario, index(scenario), plan),
    )
    return explain_difference(scenario, accounts_of(scenario, policy, plan), of_index, "index")


def panel_of(
    scenario: Scenario, policy: Policy, simulation: Simulation, cache: UserCache
) -> Explanation:
    """Return the largest causes of a policy's cost above the optimum or `index`, for the HTML page.

    The simulation is shortened, so that explaining adds little to the time that a board takes.
    """
    plan = plans_for(scenario, policy, simulation)[0]
    is_slow = plan.slots > simulation.slots
    slots = plan.slots if is_slow else min(plan.slots, _PANEL_SLOTS)
    short = replace(plan, runs=min(plan.runs, _PANEL_RUNS), slots=slots)
    return explanation_of(scenario, policy, short, cache).shortened(_PANEL_PARTS)
