"""Computing a fixed policy's values.

Let c be the cost per slot, P the policy's transition matrix and d the discount (1 for the long-run
average). The *residual* of values V is c + d P V - V. When the residual is the same number g in
every state, V is the relative value function. Without a discount, g is the average cost. With a
discount, the discounted values are V + g / (1 - d). Working with V keeps the numbers small as d
approaches 1.

A *sweep* adds a damped residual to V. If sweeps are too slow, a linear solve adds the residuals of
the next 10^8 slots at once. A *multichain* policy's average cost depends on where it starts. Its
values never converge, but the sum of that cost over so many slots dominates them. So policy
improvement still compares long-run costs first (Puterman, Markov Decision Processes, section 9.2).
"""

import numpy as np

from hetcast_baselines.exact.acceleration import Acceleration
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.iteration import DAMPED_STEP, Bracket
from hetcast_baselines.exact.resolvent import PATIENCE, Resolvent, resolvent_fits
from hetcast_gym.support import Array, progress_bar

# The convergence test allows for rounding error of the first fraction of the largest value, up to
# the second fraction of the largest cost per slot.
_ROUNDING, _LARGEST_ERROR = 2e-14, 1e-6
_LEAST_DISCOUNT_RATE = 1e-8  # A linear solve needs a discount below 1, by at least this much.
_SOLVE_REDUCTION = 1e-4  # Each linear solve shrinks the span of the residuals by this factor.
_MOST_SWEEPS, _MOST_ROUGH_SWEEPS, _MOST_SOLVES = 100_000, 5000, 40


def policy_values(
    decisions: Decisions,
    values: Array,
    discount: float,
    tolerance: float,
    *,
    rough: bool = False,
    slow: bool = False,
) -> float | None:
    """Evaluate a policy, by updating `values` in place to its relative values (the paper's step 2).

    Returns their Bellman residual, which is the average cost if `discount` is 1, once it varies
    over states by at most `tolerance`. Returns None if it never does. `rough` stops after one
    linear solve, which is enough to improve the policy. `slow` goes straight to linear solves.
    """
    model, service, costs = decisions.model, decisions.service, decisions.slot_costs
    # Policy iteration may come back for more accuracy, so rough values allow for no rounding error.
    expected, ceiling = model.zeros(), 0.0 if rough else _LARGEST_ERROR * costs.max()
    acceleration, resolvent, solves = Acceleration(values, PATIENCE), None, 0
    with progress_bar("computing a policy's values, iteration") as report:
        for sweep in range(_MOST_ROUGH_SWEEPS if rough else _MOST_SWEEPS):
            residual = costs + discount * (service @ model.expect(values, expected)) - values
            span = Bracket(residual.min(), residual.max(), sweep)
            if span.closed(tolerance + min(_ROUNDING * np.abs(values).max(), ceiling)):
                return float(span.lower + span.width / 2)
            residual -= residual[model.start]
            if not resolvent and (slow or acceleration.too_slow) and resolvent_fits(model):
                resolvent = Resolvent(model, np.arange(model.states), service)
            if resolvent:
                error = max(_SOLVE_REDUCTION * span.width, tolerance / 4)
                ahead = resolvent.ahead(residual, max(1 - discount, _LEAST_DISCOUNT_RATE), error)
                values += ahead - ahead[model.start]
                solves += 1
                if rough or solves == _MOST_SOLVES:
                    break
            else:
                values += DAMPED_STEP * residual
                acceleration.after_sweep(span.width)
            report(sweep, f"known to within {span.width:.1e}")
    return None
