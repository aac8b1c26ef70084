"""The entry points that compute an optimal policy and its average cost."""

import time

import numpy as np

from hetcast_baselines.exact.any_model import any_model, fixed_cache_model
from hetcast_baselines.exact.caching import CachingModel
from hetcast_baselines.exact.iteration import SLOW_SWEEPS, first_guess, relative_value_iteration
from hetcast_baselines.exact.limits import EXACT, ConvergenceError, require_memory
from hetcast_baselines.exact.model import Model, sent_queues
from hetcast_baselines.exact.policy_iteration import (
    Shortcut,
    policy_iteration,
    policy_iteration_with_swaps,
)
from hetcast_baselines.exact.resolvent import iterations_that_fit
from hetcast_baselines.exact.solution import Solution
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import FIXED_NETWORK, Feature, ScenarioLike, Support
from hetcast_gym.support import Array, require_choice, require_count

METHODS = ("rvi", "pia", "spia")
_MOST_POLICIES = 300  # By default, policy iteration tries at most this many policies.
_MOST_SWEEPS = 50_000  # The default limit on sweeps, if the linear solver does not fit in memory.
# With changing caches, value iteration gets this many sweeps before policy iteration takes over. It
# needs more than usual, because the values of different cache contents separate slowly.
_SLOW_SWEEPS_WITH_SWAPS = 1000

POLICY_ITERATION = Support(
    FIXED_NETWORK | Feature.FADING,
    name="Policy iteration",
    instead='It needs fixed caches, as in the paper. Use the default method, "rvi".',
)


@EXACT
def solve(
    scenario: ScenarioLike,
    method: str = "rvi",
    *,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
) -> Solution:
    """Compute an optimal policy, with a lower and an upper bound on its average cost.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        method: "rvi" (relative value iteration), "pia" (policy iteration) or "spia" (the paper's
            structured policy iteration, which skips most searches over actions). Only "rvi"
            supports caches that change.
        tolerance: The largest acceptable difference between the two bounds.
        max_iterations: The most sweeps for "rvi", or the most policies for the other methods. By
            default, policy iteration tries up to 300 policies, and "rvi" switches to policy
            iteration if it converges slowly.

    Raises:
        InputError: If the traffic is not stationary, or the states do not fit in memory.
        ConvergenceError: If the iterations run out. The message gives the bounds so far.
    """
    scenario = load_scenario(scenario)
    require_choice("method", method, METHODS)
    if not 0 < tolerance < float("inf"):
        raise InputError(f"tolerance must be a number above 0, not {tolerance}.")
    if max_iterations is not None:
        require_count("max_iterations", max_iterations)
    began = time.perf_counter()
    (EXACT if method == "rvi" else POLICY_ITERATION).require(scenario)
    model = any_model(scenario, bytes_per_state=22 if method == "rvi" else 100)
    steps, slow = {}, False
    if method == "rvi":
        values, expected = first_guess(model), model.zeros()
        patience = _SLOW_SWEEPS_WITH_SWAPS if isinstance(model, CachingModel) else SLOW_SWEEPS
        sweeps = max_iterations or (patience if iterations_that_fit(model) else _MOST_SWEEPS)
        bracket = relative_value_iteration(model, values, expected, tolerance, sweeps)
        slow = max_iterations is None and not bracket.closed(tolerance)
        if slow:
            require_memory(scenario, bytes_per_state=100)
            method = "pia"
        if slow and isinstance(model, CachingModel):
            bracket = policy_iteration_with_swaps(model, values, tolerance, _MOST_POLICIES)
            table = model.greedy(values, model.afterstate_values(values, expected))
        elif not slow:
            table = model.greedy(values, expected)
    if method != "rvi" and not isinstance(model, CachingModel):
        shortcut: Shortcut = "new policy" if method == "spia" else "none"
        sent, policies = sent_queues(scenario), max_iterations or _MOST_POLICIES
        outcome = policy_iteration(model, sent, shortcut, tolerance, policies, slow=slow)
        table, values, bracket = outcome.policy, outcome.values, outcome.bracket
        names = "evaluation_seconds", "improvement_seconds", "skipped"
        steps = {name: getattr(outcome, name) for name in names}
    if not bracket.closed(tolerance):
        raise ConvergenceError(
            f"{method} did not converge in {bracket.sweeps:,} iterations: the optimum lies between "
            f"{bracket.lower:.10g} and {bracket.upper:.10g}. Raise max_iterations or tolerance."
        )
    model.complete(values)
    policy = TablePolicy(scenario, table.reshape(model.shape), values.reshape(model.shape))
    seconds = time.perf_counter() - began
    return Solution(policy, bracket.lower, bracket.upper, method, bracket.sweeps, seconds, **steps)


def best_policy(model: Model, tolerance: float = 1e-6) -> Array:
    """Return the optimal action in each state, for a `Model` that was built without a scenario."""
    values, expected = first_guess(model), model.zeros()
    if relative_value_iteration(model, values, expected, tolerance, SLOW_SWEEPS).closed(tolerance):
        return model.greedy(values, expected)
    no_shortcut = np.zeros_like(model.cleared)
    return policy_iteration(model, no_shortcut, "none", tolerance, _MOST_POLICIES, slow=True).policy


def solve_as_printed(scenario: Scenario) -> tuple[TablePolicy, int]:
    """Run the paper's Algorithm 1 literally, and return its final policy and iteration count.

    As printed, the algorithm copies actions from the previous policy, so it can stop at a policy
    that is not optimal.
    """
    model = fixed_cache_model(scenario, bytes_per_state=100)
    outcome = policy_iteration(
        model, sent_queues(scenario), "as printed", tolerance=1e-8, max_iterations=100
    )
    return TablePolicy(scenario, outcome.policy.reshape(model.shape)), outcome.bracket.sweeps
