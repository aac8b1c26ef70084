"""Relative value iteration, which is the paper's RVIA.

In the notation of `model`, each sweep moves V towards T V, and subtracts a constant that keeps the
value of the start state at 0. The sweeps are *damped*: they move only part of the way. That is
equivalent to a chain that sometimes stays in its state, which has the same long-run averages but
cannot be periodic.
"""

from dataclasses import dataclass

import numpy as np

from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.model import Model
from hetcast_gym.support import Array, progress_bar

DAMPED_STEP = 0.7
"""To avoid oscillating, values move only this fraction of the way to their update. A heuristic."""
SLOW_SWEEPS = 300
"""An iteration that has not converged after this many sweeps switches to a linear solver."""
# A warm start from halved queue limits saves no time in a model with fewer states than the first
# number. Only queues with at least the second number of possible lengths are halved.
_FEWEST_GUESSED_STATES, _SHORTEST_HALVED_SIDE = 50_000, 7
_GUESS_SWEEPS = 12  # The sweeps spent on the model with halved queue limits. A heuristic.
_FULL_SWEEPS = 4  # The number of first sweeps that apply the whole Bellman update. A heuristic.
_LONG_STEP = 0.95  # The fraction of each Bellman update applied until a stall. A heuristic.
# A sweep has stalled if it keeps over this fraction of the distance between the cost's two bounds.
_STALL_RATIO = 0.8
_RELATIVE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Bracket:
    """A lower and an upper bound on an average cost, and the iterations taken to find them."""

    lower: float
    upper: float
    sweeps: int

    def closed(self, tolerance: float) -> bool:
        # The tolerance also has a relative floor, since floats cannot resolve a huge cost to 1e-8.
        return self.upper - self.lower <= max(tolerance, _RELATIVE_TOLERANCE * abs(self.upper))


def relative_value_iteration(
    model: AnyModel,
    values: Array,
    expected: Array,
    tolerance: float,
    max_sweeps: int,
    discount: float = 1.0,
) -> Bracket:
    """Improve `values` in place until the bounds on the average cost are within `tolerance`.

    `expected` is a work array. If `discount` is 1, the returned bounds contain the optimal average
    cost even when the iteration stops at `max_sweeps`.
    """
    step, width = 1.0, np.inf
    with progress_bar("solving, sweep") as report:
        for sweep in range(1, max_sweeps + 1):
            model.afterstate_values(values, expected, discount)
            bracket = Bracket(*model.bellman(values, expected, step), sweep)
            if bracket.closed(tolerance):
                break
            # Nearly whole updates converge fastest if the chain mixes well, so shrink the step
            # further only when the bounds on the cost stop closing quickly.
            if sweep >= _FULL_SWEEPS:
                stalled = bracket.upper - bracket.lower > _STALL_RATIO * width
                step = min(step, DAMPED_STEP if stalled else _LONG_STEP)
            width = bracket.upper - bracket.lower
            report(sweep, f"bracket {width:.1e}")
    return bracket


def first_guess(model: AnyModel) -> Array:
    """Return initial values for value iteration, from a smaller model with half the queue limits.

    Each request beyond the halved limit is charged for one slot of waiting. Good policies rarely
    reach long queues, so this warm start saves most of the sweeps. It does not affect the final
    answer. Small models, and models with fading or changing caches, start from zeros.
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
    for _ in range(_GUESS_SWEEPS):
        np.add(coarse.expect(guess, expected), overflow, out=expected)
        coarse.bellman(guess, expected, _LONG_STEP)
    full, known = values.reshape(model.shape), tuple(map(slice, coarse.shape))
    full[known] = guess.reshape(coarse.shape)
    for axis, side in reversed(list(enumerate(coarse.shape))):
        part = np.moveaxis(full[known[:axis]], axis, -1)
        further = np.arange(1.0, model.shape[axis] - side + 1)
        np.add(part[..., side - 1, None], further, out=part[..., side:])
    return values
