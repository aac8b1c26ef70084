"""A policy's values, and the optimal policy for a discount.

With c the slot's cost, P the policy's transitions and d the discount (1 for the long-run average),
the *residual* of some values V is c + d P V - V. Once it is the same number g in every state, V is
the relative value function. Without a discount, g is the average cost. With one, the discounted
values are V + g / (1 - d). Working with V keeps the numbers small as d approaches 1.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.iteration import DAMPED_STEP, SLOW_SWEEPS, relative_value_iteration
from hetcast_baselines.exact.limits import ConvergenceError
from hetcast_baselines.exact.resolvent import Resolvent, iterations_that_fit
from hetcast_gym.support import Array, progress_bar

_TOLERANCE = 1e-10  # The widest range of the residual.
_ROUNDING = 2e-14  # As a share of the largest value, this much of the residual is rounding error.
# As a share of the largest cost, more than this is never put down to rounding.
_LARGEST_ERROR = 1e-6
_MOST_RESOLVENT_STEPS, _MOST_SWEEPS, _MOST_POLICIES = 20, 100_000, 300
_LONGEST_LOOK = 1e-9  # Without a discount, a resolvent step sums the inverse of this many slots.
# The greedy policy ignores differences below 1e-7 in each of its choices.
_LEAST_IMPROVEMENT = 3e-7


class Values(NamedTuple):
    relative: Array
    """`[state]`, with 0 in the model's start state. It has the padding that `expect` needs."""
    residual: float


def policy_values(
    decisions: Decisions, discount: float, guess: Array | None = None, patience: int = SLOW_SWEEPS
) -> Values | None:
    """None if the residual does not level out, as when two closed classes differ in cost.

    After `patience` damped sweeps, resolvent steps take over if they fit in memory.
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
                step = resolvent.ahead(residual, max(1 - discount, _LONGEST_LOOK))
                values += step - step[model.start]
            report(sweep, f"residual {width:.1e}")
    return None


def discounted_optimum(model: AnyModel, discount: float) -> tuple[Decisions, Values]:
    """Value iteration comes near, and policy iteration finishes."""
    values, expected = model.zeros(), model.zeros()
    swept = relative_value_iteration(model, values, expected, _TOLERANCE, SLOW_SWEEPS, discount)
    patience = SLOW_SWEEPS if swept.closed(1e-6) else 0
    for _ in range(_MOST_POLICIES):
        decisions = Decisions(model, model.greedy(values, expected))
        found = policy_values(decisions, discount, values, patience)
        if found is None:
            break
        model.expect(values, expected)
        expected *= discount
        better = Decisions(model, model.greedy(values, expected))
        residual = better.slot_costs + better.service.pull(expected) - values
        if found.residual - residual.min() <= _LEAST_IMPROVEMENT + _ROUNDING * np.abs(values).max():
            return decisions, found
    raise ConvergenceError(
        f"The optimal policy for the discount {discount} was not found, because the network's "
        "queues move too slowly. Use a lower discount, or none."
    )
