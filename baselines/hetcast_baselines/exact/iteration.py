"""Relative value iteration for the optimal average cost, which the paper calls RVIA.

Each sweep moves the values V towards their Bellman update T V, and subtracts a constant that keeps
the value of the start state at 0. The sweeps are *damped*: they move only part of the way. That is
equivalent to a chain that sometimes stays in its state, which has the same long-run averages but
cannot be periodic.
"""

from dataclasses import dataclass, replace

import numpy as np

from hetcast_baselines.exact.acceleration import Acceleration
from hetcast_baselines.exact.model import Model
from hetcast_baselines.exact.resolvent import resolvent_fits
from hetcast_gym.support import Array, progress_bar

DAMPED_STEP = 0.7
"""To avoid oscillating, values move only this fraction of the way to their update. A heuristic."""
PATIENCE = 300
"""Policy iteration costs thousands of sweeps, so value iteration is judged over this many."""
# A warm start from halved queue limits saves no time in a model with fewer states than the first
# number. Only queues with at least the second number of possible lengths are halved.
_FEWEST_GUESSED_STATES, _SHORTEST_HALVED_SIDE = 50_000, 7
_GUESS_EFFORT = 4  # A warm start may cost as much as this many sweeps of the whole model.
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
    iterations: int

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def closed(self, tolerance: float) -> bool:
        # The tolerance also has a relative floor, since floats cannot resolve a huge cost to 1e-8.
        return self.width <= max(tolerance, _RELATIVE_TOLERANCE * abs(self.upper))


def relative_value_iteration(
    model: Model,
    values: Array,
    expected: Array,
    tolerance: float,
    max_sweeps: int,
    discount: float = 1.0,
    *,
    until_slow: bool = False,
) -> Bracket:
    """Improve `values` in place until the bounds on the average cost are within `tolerance`.

    `expected` is a work array. If `discount` is 1, the returned bounds contain the optimal average
    cost even when the iteration stops early: at `max_sweeps` or, with `until_slow`, once the bounds
    close too slowly and a linear solver could take over.
    """
    step, width, acceleration = 1.0, np.inf, Acceleration(values, PATIENCE)
    with progress_bar("finding the optimum, iteration") as report:
        for sweep in range(1, max_sweeps + 1):
            model.afterstate_values(values, expected, discount)
            bracket = Bracket(*model.bellman(values, expected, step), sweep)
            if bracket.closed(tolerance):
                break
            if until_slow and acceleration.too_slow and resolvent_fits(model):
                break
            # Nearly whole updates converge fastest if the chain mixes well, so shrink the step
            # further only when the bounds on the cost stop closing quickly.
            if sweep >= _FULL_SWEEPS:
                stalled = bracket.width > _STALL_RATIO * width
                step = min(step, DAMPED_STEP if stalled else _LONG_STEP)
            width = bracket.width
            acceleration.after_sweep(width)
            report(sweep, f"known to within {width:.1e}")
    return bracket


def first_guess(model: Model, tolerance: float) -> Array:
    """Return initial values for value iteration, from a smaller model with half the queue limits.

    Each request beyond the halved limit is charged for one slot of waiting. Good policies rarely
    reach long queues, so this warm start saves most of the sweeps. It does not affect the final
    answer. Small models, and models with fading or changing caches, start from zeros.
    """
    values = model.zeros()
    halved = model.sides >= _SHORTEST_HALVED_SIDE
    if model.states < _FEWEST_GUESSED_STATES or len(model.shape) > len(model.sides):
        return values
    if len(model.sides) < 3 or not halved.any():
        return values
    sides = np.where(halved, model.sides // 2 + 1, model.sides)
    coarse = replace(model, shape=tuple(sides.tolist()), drop_costs=None)
    guess, expected = first_guess(coarse, tolerance), coarse.zeros()
    # These are the requests dropped after each afterstate, less a constant that does not matter.
    expected[:] = coarse.delay
    coarse.drop_costs = coarse.delay - coarse.expect(expected, expected)
    sweeps = min(_GUESS_EFFORT * model.states // coarse.states, PATIENCE)
    relative_value_iteration(coarse, guess, expected, tolerance / 2, sweeps)
    full, known = values.reshape(model.shape), tuple(map(slice, coarse.shape))
    full[known] = guess.reshape(coarse.shape)
    for axis, side in reversed(list(enumerate(coarse.shape))):
        part = np.moveaxis(full[known[:axis]], axis, -1)
        further = np.arange(1.0, model.shape[axis] - side + 1)
        np.add(part[..., side - 1, None], further, out=part[..., side:])
    return values
