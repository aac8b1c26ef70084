"""The optimal policy, solved once for all who ask."""

from functools import lru_cache

from hetcast_baselines.exact.limits import affordable
from hetcast_baselines.exact.solution import Solution
from hetcast_baselines.exact.solver import solve
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike


def optimal(scenario: ScenarioLike) -> Policy:
    """The optimal policy of the scenario, or of its fitted model if the traffic moves."""
    model = load_scenario(scenario).fitted()
    if not affordable(model):
        return solve(model).policy
    shared = remembered_solution(model)  # the caller may change what it is given
    return TablePolicy(model, shared.policy.table.copy(), shared.relative_values.copy())


@lru_cache(maxsize=2)
def remembered_solution(scenario: Scenario) -> Solution:
    return solve(scenario)
