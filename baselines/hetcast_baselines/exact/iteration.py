"""Relative value iteration on a `Model`.

Its steps are damped: a chain that stays put now and then has the same averages and no period.
"""

from dataclasses import dataclass

import numpy as np

from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.model import Model
from hetcast_gym.support import Array, progress_bar

DAMPED_STEP = 0.7
SLOW_SWEEPS = 300
"""A chain that has not converged after this many sweeps is worth solving by its resolvent."""
_FEWEST_GUESSED_STATES, _SHORTEST_HALVED_SIDE = 50_000, 7  # Smaller models gain nothing by a guess.


@dataclass(frozen=True)
class Bracket:
    lower: float
    upper: float
    sweeps: int

    def closed(self, tolerance: float) -> bool:
        # Costs in the millions cannot be resolved to an absolute 1e-8.
        return self.upper - self.lower <= max(tolerance, 1e-12 * abs(self.upper))


def relative_value_iteration(
    model: AnyModel,
    values: Array,
    expected: Array,
    tolerance: float,
    max_sweeps: int,
    discount: float = 1.0,
) -> Bracket:
    """Improve `values` in place. Without a discount, the bracket always holds the optimum."""
    step, width = 1.0, np.inf
    with progress_bar("solving, sweep") as report:
        for sweep in range(1, max_sweeps + 1):
            model.expect(values, expected)
            if discount < 1:
                expected *= discount
            bracket = Bracket(*model.bellman(values, expected, step), sweep)
            if bracket.closed(tolerance):
                break
            # Long steps are fastest on chains that mix well; damp once they stop paying.
            if sweep >= 4:
                stalled = bracket.upper - bracket.lower > 0.8 * width
                step = min(step, DAMPED_STEP if stalled else 0.95)
            width = bracket.upper - bracket.lower
            report(sweep, f"bracket {width:.1e}")
    return bracket


def first_guess(model: AnyModel) -> Array:
    """Values to start from: those of half the limit, where each further request costs one slot.

    Good policies rarely see long queues, so this saves most sweeps. The answer does not rest on it.
    """
    values = model.zeros()
    if not isinstance(model, Model) or model.states < _FEWEST_GUESSED_STATES:
        return values
    halved = model.sides >= _SHORTEST_HALVED_SIDE
    if len(model.sides) < 3 or not halved.any():
        return values
    limits = np.where(halved, model.sides // 2, model.sides - 1)
    coarse = Model(limits, model.moves, model.cleared, model.costs)
    guess, expected, overflow = first_guess(coarse), coarse.zeros(), coarse.overflow()
    for _ in range(12):
        coarse.bellman(guess, np.add(coarse.expect(guess, expected), overflow, out=expected), 0.95)
    full, known = values.reshape(model.shape), tuple(map(slice, coarse.shape))
    full[known] = guess.reshape(coarse.shape)
    for axis, side in reversed(list(enumerate(coarse.shape))):
        part = np.moveaxis(full[known[:axis]], axis, -1)
        further = np.arange(1.0, model.shape[axis] - side + 1)
        np.add(part[..., side - 1, None], further, out=part[..., side:])
    return values
