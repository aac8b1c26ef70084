"""The entry points that compute an optimal policy and its average cost."""

import time

from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.iteration import first_guess, relative_value_iteration
from hetcast_baselines.exact.limits import EXACT, ConvergenceError
from hetcast_baselines.exact.memory import fits
from hetcast_baselines.exact.model import Model, sent_queues
from hetcast_baselines.exact.policy_iteration import Outcome, Shortcut, policy_iteration
from hetcast_baselines.exact.solution import Solution
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import FIXED_NETWORK, Feature, ScenarioLike, Support
from hetcast_gym.support import require_choice, require_count

METHODS = ("rvi", "pia", "spia")
_MOST_POLICIES = 300  # By default, policy iteration tries at most this many policies.
_MOST_SWEEPS = 50_000  # The default limit on sweeps, if the linear solver does not fit in memory.
_RVI_BYTES, _PIA_BYTES = 22, 100  # The memory that the two methods need for each state.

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
    model = any_model(scenario, _RVI_BYTES if method == "rvi" else _PIA_BYTES)
    if method == "rvi":
        found = optimise(model, tolerance, max_iterations)
    else:
        shortcut: Shortcut = "new policy" if method == "spia" else "none"
        policies = max_iterations or _MOST_POLICIES
        found = policy_iteration(model, tolerance, policies, sent_queues(scenario), shortcut)
    bracket, values = found.bracket, found.values
    if not bracket.closed(tolerance):
        raise ConvergenceError(
            f"{found.method} did not converge in {bracket.iterations:,} iterations: the optimum "
            f"lies between {bracket.lower:.10g} and {bracket.upper:.10g}. Raise max_iterations or "
            "tolerance."
        )
    model.add_channel_values(values)
    return Solution(
        TablePolicy(scenario, found.policy.reshape(model.shape), values.reshape(model.shape)),
        bracket.lower,
        bracket.upper,
        found.method,
        bracket.iterations,
        time.perf_counter() - began,
        found.evaluation_seconds,
        found.improvement_seconds,
        found.skipped,
    )


def optimise(
    model: Model, tolerance: float, max_sweeps: int | None = None, discount: float = 1.0
) -> Outcome:
    """Find the optimal policy by value iteration, switching to policy iteration if that is slow.

    It never switches if `max_sweeps` is given.
    """
    values, expected = first_guess(model, tolerance), model.zeros()
    sweeps = max_sweeps or _MOST_SWEEPS
    bracket = relative_value_iteration(
        model, values, expected, tolerance, sweeps, discount, until_slow=not max_sweeps
    )
    found = Outcome(model.greedy(values, expected), values, bracket, "rvi")
    if bracket.closed(tolerance) or max_sweeps or not fits(_PIA_BYTES * model.states):
        return found
    return policy_iteration(model, tolerance, _MOST_POLICIES, start=found.policy, discount=discount)


def solve_as_printed(scenario: Scenario) -> tuple[TablePolicy, int]:
    """Run the paper's Algorithm 1 literally, and return its final policy and iteration count.

    As printed, the algorithm copies actions from the previous policy, so it can stop at a policy
    that is not optimal.
    """
    model = any_model(scenario, _PIA_BYTES)
    found = policy_iteration(model, 1e-8, 100, sent_queues(scenario), "as printed")
    return TablePolicy(scenario, found.policy.reshape(model.shape)), found.bracket.iterations
