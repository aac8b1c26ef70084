"""The optimal policy as a baseline. Recent solutions are cached for reuse."""

from functools import lru_cache

import numpy as np

from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.caching import CachingModel
from hetcast_baselines.exact.limits import affordable
from hetcast_baselines.exact.solution import Solution
from hetcast_baselines.exact.solver import POLICY_ITERATION, optimise, solve
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import Policy, Scenario, load_scenario
from hetcast_gym.internal import MOVING_TRAFFIC, PLANS_ON_FITTED_MODEL, ScenarioLike, Support


@PLANS_ON_FITTED_MODEL
def optimal(scenario: ScenarioLike) -> Policy:
    """Return the optimal policy, or that for a stationary model of the traffic if it varies."""
    model = load_scenario(scenario).fitted()
    if not affordable(model):
        return solve(model).policy
    # The cached policy and values are copied below, since the caller may change them.
    shared = remembered_solution(model)
    return TablePolicy(model, shared.policy.table.copy(), shared.relative_values.copy())


@PLANS_ON_FITTED_MODEL
def optimal_without_swaps(scenario: Scenario) -> Policy:
    """Return the policy that never changes the caches, and sends optimally for what they hold."""
    model = scenario.fitted()
    caching = any_model(model, bytes_per_state=22)
    assert isinstance(caching, CachingModel)
    tables = [optimise(mdp, tolerance=1e-6).policy for mdp in caching.with_each_placement_fixed()]
    return TablePolicy(model, np.reshape(tables, caching.shape))


@Support(POLICY_ITERATION.handles, ignores=MOVING_TRAFFIC, name="spia", instead="Use `optimal`.")
def spia(scenario: Scenario) -> Policy:
    """Return the optimal policy as the paper's structured policy iteration algorithm finds it."""
    return solve(scenario.fitted(), "spia").policy


@lru_cache(maxsize=2)
def remembered_solution(scenario: Scenario) -> Solution:
    return solve(scenario)
