"""Policy iteration (PIA), and its structured form (SPIA), which is the paper's Algorithm 1.

Both alternate between `evaluate` and `improve`. An intermediate policy may be multichain: for
example, always idling is multichain if some queue gets no requests. The long-run average cost then
depends on the starting state, and improvement compares those before values (Puterman, Markov
Decision Processes, section 9.2).

SPIA adds a *shortcut* to improvement. If a queue is sent at some length, it is also sent when it is
one request longer, with no search over the actions.
"""

import hashlib
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hetcast_baselines.exact import _policy_kernels
from hetcast_baselines.exact.any_model import AnyModel, FixedCacheModel
from hetcast_baselines.exact.caching import CachingModel
from hetcast_baselines.exact.decisions import FixedService
from hetcast_baselines.exact.iteration import (
    DAMPED_STEP,
    SLOW_SWEEPS,
    Bracket,
    relative_value_iteration,
)
from hetcast_baselines.exact.model import policy_dtype
from hetcast_baselines.exact.resolvent import Resolvent, iterations_that_fit
from hetcast_gym.support import Array, progress_bar

Shortcut = Literal["none", "new policy", "as printed"]
"""The policy from which structured policy iteration copies actions, instead of searching.

"none" is plain policy iteration. "new policy" copies from the policy that is being built. "as
printed" copies from the previous policy, as the paper's text does, and can stop before the optimum.
"""
_EVALUATION_SWEEPS = 5000  # The most sweeps that are spent on evaluating one policy.
# With changing caches, each policy evaluation is followed by this many sweeps of value iteration.
_SWEEPS_PER_POLICY = 30
_ONE_MINUS_DISCOUNT = 1e-8  # With this discount, one linear solve covers about 100 million slots.
_MOST_RESOLVENT_STEPS = 4
_UNICHAIN = np.empty(0)  # This stands for a policy whose average cost is the same from every state.
_ROUNDING = 1e-14  # Residuals that change by this fraction of the largest value have converged.
_DISTINCT_COSTS = 1e-5  # Converged residuals that differ by more show that a policy is multichain.
# A rough evaluation shrinks the residuals' span by this factor, but never stops above 0.01.
_ROUGH_REDUCTION, _LARGEST_SPAN = 1e-6, 1e4


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of policy iteration, with its timings and the searches over actions it skipped."""

    policy: Array
    values: Array
    bracket: Bracket
    evaluation_seconds: float
    improvement_seconds: float
    skipped: int


def policy_iteration(
    model: FixedCacheModel,
    sent: Array,
    shortcut: Shortcut,
    tolerance: float,
    max_iterations: int,
    *,
    slow: bool = False,
) -> Outcome:
    """Run policy iteration from the policy that always idles.

    `sent[action, queue]` is true if the queue's own station sends its content. With `slow`, for a
    slowly mixing chain, each policy is evaluated by the linear solver without first trying sweeps.
    """
    policy = np.zeros(model.states, dtype=policy_dtype(len(model.costs)))
    values, expected = model.zeros(), model.zeros()
    evaluating, improving, skipped = 0.0, 0.0, 0
    seen = set()
    with progress_bar("policy iteration") as report:
        for iteration in range(1, max_iterations + 1):
            began = time.perf_counter()
            expected_average = evaluate(
                model, policy, values, tolerance / 10, 0 if slow else SLOW_SWEEPS
            )
            model.afterstate_values(values, expected)
            evaluated = time.perf_counter()
            previous = policy.copy()
            skipped += improve(
                model, policy, sent, shortcut, expected, expected_average, tolerance / 10
            )
            evaluating += evaluated - began
            improving += time.perf_counter() - evaluated

            bracket = Bracket(*model.bellman(values, expected, 0.0), iteration)
            stable = np.array_equal(policy, previous)
            if bracket.closed(tolerance) or (stable and shortcut == "as printed"):
                break
            # Copying the action of a shorter queue is proven only for values that rise with every
            # queue. If it leads back to an earlier policy before convergence, stop copying.
            digest = hashlib.sha256(policy.data).digest()
            if digest in seen and shortcut == "new policy":
                shortcut = "none"
            seen.add(digest)
            report(iteration, f"bracket {bracket.upper - bracket.lower:.1e}")
    if shortcut != "as printed":
        policy = model.greedy(values, expected)
    return Outcome(policy, values, bracket, evaluating, improving, skipped)


def policy_iteration_with_swaps(
    model: CachingModel, values: Array, tolerance: float, max_iterations: int
) -> Bracket:
    """Improve `values` in place by policy iteration, for a model whose caches change.

    Returns the bounds on the optimal average cost. This is for chains on which value iteration is
    too slow.
    """
    expected = model.afterstate_values(values, model.zeros())
    with progress_bar("policy iteration") as report:
        for iteration in range(1, max_iterations + 1):
            policy = model.greedy(values, expected, tie=tolerance / 100)
            evaluate(model, policy, values, tolerance / 10, patience=0)
            # `greedy` ignores swaps that save less than `tie`, so add sweeps that count them.
            swept = relative_value_iteration(model, values, expected, tolerance, _SWEEPS_PER_POLICY)
            bracket = Bracket(swept.lower, swept.upper, iteration)
            if bracket.closed(tolerance):
                break
            model.afterstate_values(values, expected)
            report(iteration, f"bracket {bracket.upper - bracket.lower:.1e}")
    return bracket


def evaluate(
    model: AnyModel, policy: Array, values: Array, tolerance: float, patience: int
) -> Array:
    """Update `values` in place to the relative values of `policy` (the paper's step 2).

    This solves average cost + V(state) = cost(state) + E V(next state) by damped sweeps, and
    switches to a linear solver after `patience` sweeps. The values may be left unconverged, since
    the next evaluation continues from them.

    Returns each afterstate's expected long-run average cost if that depends on the state, and
    otherwise an empty array.
    """
    after, cost = model.afterstates(policy), model.slot_costs(policy)
    scratch, average_cost = model.zeros(), model.zeros()
    for sweep in range(_EVALUATION_SWEEPS):
        residual = cost + model.expect(values, scratch)[after] - values
        if Bracket(residual.min(), residual.max(), sweep).closed(tolerance):
            break
        converged = np.abs(residual - average_cost).max() <= _ROUNDING * (
            np.abs(values).max() + cost.max()
        )
        if sweep and converged and np.ptp(residual) > _DISTINCT_COSTS:
            # Undo the shift that each sweep gave each closed class's values, by its average cost.
            values -= sweep * DAMPED_STEP * (residual - residual[model.start])
            return model.expect(average_cost, scratch)
        if sweep == patience and iterations_that_fit(model):
            _take_resolvent_steps(model, after, cost, values, tolerance)
            break
        average_cost[:] = residual
        values += DAMPED_STEP * (residual - residual[model.start])
    return _UNICHAIN


def _take_resolvent_steps(
    model: AnyModel, after: Array, cost: Array, values: Array, tolerance: float
) -> None:
    """Correct a policy's `values`, by adding the Bellman residuals of the next 10^8 slots.

    If the long-run average cost depends on the state, then its sum over so many slots dominates the
    values. So policy improvement still compares long-run costs first.
    """
    resolvent, scratch = Resolvent(model, FixedService(after)), model.zeros()
    for _ in range(_MOST_RESOLVENT_STEPS):
        residual = cost + model.expect(values, scratch)[after] - values
        # Rough values are enough to improve a policy. If the policy does not change, the next
        # iteration evaluates it more accurately.
        tolerance = max(tolerance, _ROUGH_REDUCTION * min(np.ptp(residual), _LARGEST_SPAN))
        if Bracket(residual.min(), residual.max(), 0).closed(tolerance):
            return
        ahead = resolvent.ahead(residual - residual[model.start], _ONE_MINUS_DISCOUNT)
        values += ahead - ahead[model.start]


def improve(
    model: FixedCacheModel,
    policy: Array,
    sent: Array,
    shortcut: Shortcut,
    expected: Array,
    expected_average: Array = _UNICHAIN,
    tie: float = 1e-9,
) -> int:
    """Improve `policy` in place (step 3 of the paper's Algorithm 1).

    Returns the number of states that copied a neighbour's action instead of searching all actions.
    """
    previous = policy.copy() if shortcut == "as printed" else policy
    copy_from = policy[:0] if shortcut == "none" else previous
    skipped = 0
    parts = (
        np.split(each, model.channel_states)
        for each in (policy, copy_from, expected, expected_average)
    )
    for costs, own, copied, ahead, average_cost in zip(model.costs_by_channel, *parts, strict=True):
        choices = _policy_kernels.Choices(model.sides, model.cleared, sent, costs)
        afterstate_values = _policy_kernels.AfterstateValues(ahead, average_cost, tie)
        skipped += _policy_kernels.improve(own, copied, choices, afterstate_values)
    if shortcut == "as printed":
        # The paper's condition for copying an action also holds when a state is compared with
        # itself. So a state that sends under the previous policy never changes its action.
        policy[previous > 0] = previous[previous > 0]
    return skipped
