"""The Markov chain of states under a fixed policy, and its limiting distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.decisions import Service
from hetcast_baselines.exact.iteration import DAMPED_STEP, SLOW_SWEEPS
from hetcast_baselines.exact.resolvent import Resolvent, iterations_that_fit
from hetcast_gym.support import Array, progress_bar

TOLERANCE = 1e-13
"""A distribution has converged once a step changes it by no more than this, in the L1 norm."""
# The budget for finding one limiting distribution, as states times steps.
_STATE_STEPS = 1_000_000_000
# One linear solve advances a distribution by about 1 / (1 - discount) slots. Its numerical error
# grows by the same factor, and can move probability between closed classes. So the discount rises
# gradually: each solve brings the distribution nearer its limit, which keeps the next error small.
_ONE_MINUS_DISCOUNTS = (1e-3, 1e-5, 1e-6, 1e-7, *[1e-8] * 12)
# The search for a limiting distribution gives up if `_STALL_STEPS` steps do not shrink its change
# per step to `_STALL_RATIO` of what it was.
_STALL_STEPS, _STALL_RATIO = 500, 0.999
# Two distributions are far apart if their L1 distance, which is at most 2, exceeds this.
_FAR = 0.5
# Reachability is tested with probabilities scaled by this, so that rare ones do not underflow.
_HUGE_MASS = 1e290
# For this many steps, a distribution moves this fraction of the way to the next slot's. Such light
# damping is faster if the chain mixes well. A heuristic.
_FIRST_STEPS, _FIRST_STEP_SIZE = 30, 0.9


class Limit(NamedTuple):
    """The limiting distribution that was found for a chain, and whether the search converged."""

    distribution: Array
    converged: bool
    slow: bool
    """Whether the distribution was still far from its limit after about a thousand slots."""


@dataclass(frozen=True, eq=False)
class Chain:
    """The Markov chain of states under a policy. In each slot it sends, then requests arrive."""

    model: AnyModel
    service: Service

    @property
    def max_steps(self) -> int:
        return min(max(_STATE_STEPS // self.model.states, 10_000), 500_000)

    def step(self, mass: Array) -> Array:
        """Return the distribution over states one slot after the distribution `mass`."""
        return self.model.arrive(self.service.push(mass))

    def point_mass(self, state: int) -> Array:
        mass = np.zeros(self.model.states)
        mass[state] = 1
        return mass

    def reachable_from(self, state: int) -> Array:
        """Return a mask of the states that the chain can reach from `state`, including `state`."""
        reached = frontier = self.point_mass(state) > 0
        while frontier.any():
            frontier = (self.step(frontier * _HUGE_MASS) > 0) & ~reached
            reached = reached | frontier
        return reached

    def restarting(self, at: Array, state: int) -> "Chain":
        """Return a chain in which each state in the mask `at` has the transitions of `state`."""
        return Chain(self.model, self.service.restarting(at, state))

    def limit(self, mass: Array, tolerance: float = TOLERANCE) -> Limit:
        """Advance the distribution `mass` in place, until it converges or stops making progress."""
        earlier, early = np.inf, mass
        with progress_bar("evaluating, step") as report:
            for done in range(1, self.max_steps + 1):
                if done == SLOW_SWEEPS:
                    self._take_resolvent_steps(mass, tolerance, _ONE_MINUS_DISCOUNTS[:1])
                    early = mass.copy()
                    self._take_resolvent_steps(mass, tolerance, _ONE_MINUS_DISCOUNTS[1:])
                change = self.step(mass) - mass
                change *= DAMPED_STEP if done > _FIRST_STEPS else _FIRST_STEP_SIZE
                mass += change
                moved = np.abs(change, out=change).sum()
                if moved <= tolerance:
                    break
                if done % _STALL_STEPS == 0:
                    if moved > _STALL_RATIO * earlier:
                        break
                    earlier = moved
                report(done, f"change {moved:.1e}")
        slow = bool(np.abs(mass - early).sum() > _FAR)
        return Limit(mass / mass.sum(), bool(moved <= tolerance), slow)

    def _take_resolvent_steps(
        self, mass: Array, tolerance: float, one_minus_discounts: Sequence[float]
    ) -> None:
        """Advance the distribution `mass` by about 1 / e slots for each e in `one_minus_discounts`.

        Each advance is one linear solve. Does nothing if there is not enough memory for the solver.
        """
        if not iterations_that_fit(self.model):
            return
        resolvent = Resolvent(self.model, self.service)
        with progress_bar("evaluating, resolvent step", len(one_minus_discounts)) as report:
            for done, one_minus_discount in enumerate(one_minus_discounts):
                if np.abs(change := self.step(mass) - mass).sum() <= tolerance / 100:
                    break
                mass += (1 - one_minus_discount) * resolvent.occupancy(change, one_minus_discount)
                report(done)
