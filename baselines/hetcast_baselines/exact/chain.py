"""The Markov chain that a policy induces, and the limit of a distribution under it."""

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
"""A distribution has converged once a step moves no more mass than this."""
_STATE_STEPS = 1_000_000_000  # The work that one distribution may take.
# A resolvent step's error, divided by 1 - discount, moves mass between closed classes. So the
# discounts rise gradually, and each step makes the next one's error small.
_ONE_MINUS_DISCOUNTS = (1e-3, 1e-5, 1e-6, 1e-7, *[1e-8] * 12)
_STALL_STEPS, _STALL_RATIO = 500, 0.999  # Slower progress than this would never finish.
_FAR = 0.5  # A distance between distributions, of at most 2.
_HUGE_MASS = 1e290  # The rarest transitions still carry some of it.


class Limit(NamedTuple):
    distribution: Array
    converged: bool
    slow: bool
    """Whether it was still far from its limit after about a thousand slots."""


@dataclass(frozen=True, eq=False)
class Chain:
    """In each slot, the policy serves some queues, and then the requests arrive."""

    model: AnyModel
    service: Service

    @property
    def max_steps(self) -> int:
        return min(max(_STATE_STEPS // self.model.states, 10_000), 500_000)

    def step(self, mass: Array) -> Array:
        """The distribution one slot later."""
        return self.model.arrive(self.service.push(mass))

    def point_mass(self, state: int) -> Array:
        mass = np.zeros(self.model.states)
        mass[state] = 1
        return mass

    def reachable_from(self, state: int) -> Array:
        """`[state]`: true for the state itself and for all that can follow it."""
        reached = frontier = self.point_mass(state) > 0
        while frontier.any():
            frontier = (self.step(frontier * _HUGE_MASS) > 0) & ~reached
            reached = reached | frontier
        return reached

    def restarting(self, at: Array, state: int) -> "Chain":
        """The chain in which every state of the mask `at` behaves as `state` does."""
        return Chain(self.model, self.service.restarting(at, state))

    def limit(self, mass: Array, tolerance: float = TOLERANCE) -> Limit:
        """Follow `mass` forwards, in place, until it stops moving or stalls."""
        earlier, early = np.inf, mass
        with progress_bar("evaluating, step") as report:
            for done in range(1, self.max_steps + 1):
                if done == SLOW_SWEEPS:
                    self._take_resolvent_steps(mass, tolerance, _ONE_MINUS_DISCOUNTS[:1])
                    early = mass.copy()
                    self._take_resolvent_steps(mass, tolerance, _ONE_MINUS_DISCOUNTS[1:])
                change = self.step(mass) - mass
                change *= DAMPED_STEP if done > 30 else 0.9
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

    def _take_resolvent_steps(self, mass: Array, tolerance: float, leaks: Sequence[float]) -> None:
        """Skip about 1 / leak slots ahead for each of the `leaks`, if a resolvent fits."""
        if not iterations_that_fit(self.model):
            return
        resolvent = Resolvent(self.model, self.service)
        with progress_bar("evaluating, resolvent step", len(leaks)) as report:
            for done, leak in enumerate(leaks):
                if np.abs(change := self.step(mass) - mass).sum() <= tolerance / 100:
                    break
                mass += (1 - leak) * resolvent.onward(change, leak)
                report(done)
