"""Policy iteration (PIA) and its structured form (SPIA, the paper's Algorithm 1).

A policy on the way may be multichain, as all-idle is when a queue has no traffic. Its gain then
depends on the state, and improvement compares gains before values (Puterman, section 9.2).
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
_EVALUATION_SWEEPS = 5000
_SWEEPS_A_POLICY = 30
_LEAK = 1e-8
_MOST_RESOLVENT_STEPS = 4
_UNICHAIN = np.empty(0)


@dataclass(frozen=True, eq=False)
class Outcome:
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
    """If the chains are known to be `slow`, every evaluation uses the resolvent at once."""
    policy = np.zeros(model.states, dtype=policy_dtype(len(model.costs)))
    values, expected = model.zeros(), model.zeros()
    evaluating, improving, skipped = 0.0, 0.0, 0
    seen = set()
    with progress_bar("policy iteration") as report:
        for iteration in range(1, max_iterations + 1):
            began = time.perf_counter()
            expected_gain = evaluate(
                model, policy, values, tolerance / 10, 0 if slow else SLOW_SWEEPS
            )
            model.expect(values, expected)
            evaluated = time.perf_counter()
            previous = policy.copy()
            skipped += improve(
                model, policy, sent, shortcut, expected, expected_gain, tolerance / 10
            )
            evaluating += evaluated - began
            improving += time.perf_counter() - evaluated

            bracket = Bracket(*model.bellman(values, expected, 0.0), iteration)
            stable = np.array_equal(policy, previous)
            if bracket.closed(tolerance) or (stable and shortcut == "as printed"):
                break
            # The shortcut is proven only for monotone values. If it leads back to an earlier
            # policy while the full Bellman residual is still open, finish without it.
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
    """Improve the `values` of a slow chain with changing caches, in place."""
    expected = model.expect(values, model.zeros())
    with progress_bar("policy iteration") as report:
        for iteration in range(1, max_iterations + 1):
            policy = model.greedy(values, expected, tie=tolerance / 100)
            evaluate(model, policy, values, tolerance / 10, patience=0)
            # The greedy policy ignores gains below its tie tolerance, and these sweeps do not.
            swept = relative_value_iteration(model, values, expected, tolerance, _SWEEPS_A_POLICY)
            bracket = Bracket(swept.lower, swept.upper, iteration)
            if bracket.closed(tolerance):
                break
            model.expect(values, expected)
            report(iteration, f"bracket {bracket.upper - bracket.lower:.1e}")
    return bracket


def evaluate(
    model: AnyModel, policy: Array, values: Array, tolerance: float, patience: int
) -> Array:
    """Step 2: solve theta + V = g + E V' for `values`, in place, by damped iteration.

    Returns the expected next gain if the gain depends on the state. After `patience` sweeps it
    uses the resolvent. If the values have still not converged, the next iteration goes on.
    """
    after, cost = model.afterstates(policy), model.slot_costs(policy)
    scratch, gain = model.zeros(), model.zeros()
    for sweep in range(_EVALUATION_SWEEPS):
        residual = cost + model.expect(values, scratch)[after] - values
        if Bracket(residual.min(), residual.max(), sweep).closed(tolerance):
            break
        settled = np.abs(residual - gain).max() <= 1e-14 * (np.abs(values).max() + cost.max())
        if sweep and settled and np.ptp(residual) > 1e-5:
            # Each class has drifted by its own gain at every sweep.
            values -= sweep * DAMPED_STEP * (residual - residual[model.start])
            return model.expect(gain, scratch)
        if sweep == patience and iterations_that_fit(model):
            _take_resolvent_steps(model, after, cost, values, tolerance)
            break
        gain[:] = residual
        values += DAMPED_STEP * (residual - residual[model.start])
    return _UNICHAIN


def _take_resolvent_steps(
    model: AnyModel, after: Array, cost: Array, values: Array, tolerance: float
) -> None:
    """Add the residuals of the next 100 million slots, again and again. If the gain depends on the
    state, that many slots of it soon outweigh all else, so improvement still puts gains first."""
    resolvent, scratch = Resolvent(model, FixedService(after)), model.zeros()
    for _ in range(_MOST_RESOLVENT_STEPS):
        residual = cost + model.expect(values, scratch)[after] - values
        # Rough values do for improving a policy; one that stays is evaluated again.
        tolerance = max(tolerance, 1e-6 * min(np.ptp(residual), 1e4))
        if Bracket(residual.min(), residual.max(), 0).closed(tolerance):
            return
        ahead = resolvent.ahead(residual - residual[model.start], _LEAK)
        values += ahead - ahead[model.start]


def improve(
    model: FixedCacheModel,
    policy: Array,
    sent: Array,
    shortcut: Shortcut,
    expected: Array,
    expected_gain: Array = _UNICHAIN,
    tie: float = 1e-9,
) -> int:
    """Step 3, in place. Returns how many minimisations the shortcut skipped."""
    previous = policy.copy() if shortcut == "as printed" else policy
    copy_from = policy[:0] if shortcut == "none" else previous
    skipped = 0
    parts = (
        np.split(each, model.channel_states)
        for each in (policy, copy_from, expected, expected_gain)
    )
    for costs, own, copied, ahead, gain in zip(model.costs_by_channel, *parts, strict=True):
        choices = _policy_kernels.Choices(model.sides, model.cleared, sent, costs)
        prospects = _policy_kernels.Prospects(ahead, gain, tie)
        skipped += _policy_kernels.improve(own, copied, choices, prospects)
    if shortcut == "as printed":
        # Its condition also holds with Q' = Q, so a state that sends never changes again.
        policy[previous > 0] = previous[previous > 0]
    return skipped
