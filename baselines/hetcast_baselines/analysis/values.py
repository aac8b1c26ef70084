"""Computing a fixed policy's value function, and the optimal policy for a discount factor.

Let c be the cost per slot, P the policy's transition matrix and d the discount (1 for the long-run
average). The *residual* of values V is c + d P V - V. When the residual is the same number g in
every state, V is the relative value function. Without a discount, g is the average cost. With a
discount, the discounted values are V + g / (1 - d). Working with V keeps the numbers small as d
approaches 1.

A *sweep* adds a damped residual to V. A *resolvent step* solves a linear system to do the work of
many sweeps at once.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.iteration import DAMPED_STEP, SLOW_SWEEPS, relative_value_iteration
from hetcast_baselines.exact.limits import ConvergenceError
from hetcast_baselines.exact.resolvent import Resolvent, iterations_that_fit
from hetcast_gym.support import Array, progress_bar

# Values have converged once the Bellman residual varies by at most this much over the states.
_TOLERANCE = 1e-10
# The convergence test also allows for rounding error of this fraction of the largest state value.
_ROUNDING = 2e-14
# The convergence test's rounding allowance is at most this fraction of the largest cost per slot.
_LARGEST_ERROR = 1e-6
_MOST_RESOLVENT_STEPS, _MOST_SWEEPS, _MOST_POLICIES = 20, 100_000, 300
# The linear solve that replaces many sweeps needs a discount below 1, by at least this much.
_LEAST_DISCOUNT_RATE = 1e-9
# Policy iteration stops when no state improves by more than this. It must exceed 1e-7, because the
# greedy step treats actions within 1e-7 as tied.
_LEAST_IMPROVEMENT = 3e-7
_NEARLY_CONVERGED = 1e-6  # If value iteration gets this close, more sweeps are worth trying.


class Values(NamedTuple):
    """A policy's relative values V, and cost + discount * E[next V] - V, equal in all states."""

    relative: Array
    """`[state]`: relative values, 0 in the start state. The array is padded for `model.expect`."""
    residual: float


def policy_values(
    decisions: Decisions, discount: float, guess: Array | None = None, patience: int = SLOW_SWEEPS
) -> Values | None:
    """Compute a tabulated policy's relative values, or return None if they do not converge.

    They fail to converge if, for example, the policy has two closed classes of states with
    different average costs. After `patience` damped sweeps, the iteration switches to resolvent
    steps (linear solves), if those fit in memory.
    """
    model, service, costs = decisions.model, decisions.service, decisions.slot_costs
    values, expected = model.zeros() if guess is None else guess, model.zeros()
    resolvent, ceiling = None, _LARGEST_ERROR * costs.max()
    sweeps = patience + _MOST_RESOLVENT_STEPS if iterations_that_fit(model) else _MOST_SWEEPS
    with progress_bar("a policy's values, sweep") as report:
        for sweep in range(sweeps):
            residual = costs + discount * service.pull(model.expect(values, expected)) - values
            width = np.ptp(residual)
            if width <= _TOLERANCE + min(_ROUNDING * np.abs(values).max(), ceiling):
                return Values(values, float(residual.min() + width / 2))
            if sweep == patience and iterations_that_fit(model):
                resolvent = Resolvent(model, service)
            residual -= residual[model.start]
            if resolvent is None:
                values += DAMPED_STEP * residual
            else:
                step = resolvent.ahead(residual, max(1 - discount, _LEAST_DISCOUNT_RATE))
                values += step - step[model.start]
            report(sweep, f"residual {width:.1e}")
    return None


def discounted_optimum(model: AnyModel, discount: float) -> tuple[Decisions, Values]:
    """Return the optimal policy for a discount factor, and its values.

    Value iteration gives a starting point, and policy iteration then finds the exact optimum.
    """
    values, expected = model.zeros(), model.zeros()
    swept = relative_value_iteration(model, values, expected, _TOLERANCE, SLOW_SWEEPS, discount)
    patience = SLOW_SWEEPS if swept.closed(_NEARLY_CONVERGED) else 0
    for _ in range(_MOST_POLICIES):
        decisions = Decisions(model, model.greedy(values, expected))
        found = policy_values(decisions, discount, values, patience)
        if found is None:
            break
        model.afterstate_values(values, expected, discount)
        better = Decisions(model, model.greedy(values, expected))
        ahead = discount * better.service.pull(model.expect(values, model.zeros()))
        residual = better.slot_costs + ahead - values
        if found.residual - residual.min() <= _LEAST_IMPROVEMENT + _ROUNDING * np.abs(values).max():
            return decisions, found
    raise ConvergenceError(
        f"The optimal policy for the discount {discount} was not found, because the network's "
        "queues move too slowly. Use a lower discount, or none."
    )
