"""The Markov chain of states under a fixed policy, and its limiting distribution.

A good policy keeps the queues short, and never reaches most of the states. So a distribution is
advanced on a *subchain*, which holds only the states that can be reached.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hetcast_baselines.exact.acceleration import Acceleration
from hetcast_baselines.exact.iteration import DAMPED_STEP
from hetcast_baselines.exact.model import Model
from hetcast_baselines.exact.resolvent import PATIENCE, Resolvent, resolvent_fits
from hetcast_gym.support import Array, progress_bar

TOLERANCE = 1e-13
"""A distribution has converged once a step changes it by no more than this, in the L1 norm."""
# The budget for finding one limiting distribution, as states times steps.
_STATE_STEPS = 1_000_000_000
# Each linear solve advances a distribution by about the inverse of the first number of slots.
_ONE_MINUS_DISCOUNT, _MOST_SOLVES = 1e-8, 12
# A distribution that the last solve moved further than this has not converged, however little one
# more slot changes it.
_MOST_DRIFT = 1e-7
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
    """A Markov chain's limiting distribution, and whether the search for it converged."""

    distribution: Array
    converged: bool
    slow: bool
    """Whether the distribution was still far from its limit after the first few dozen slots."""


class Chain(NamedTuple):
    """The Markov chain of states under a policy. In each slot it sends, then requests arrive."""

    model: Model
    service: Any
    """`[state, afterstate]`: a sparse matrix of probabilities."""
    needs_solver: bool = False
    """Whether the chain is known to mix so slowly that it is no use advancing it slot by slot."""

    def reachable_from(self, starts: Any, ends: Any = ()) -> Array:
        """Return the states, in order, that the chain can visit from any of the states `starts`.

        A path stops at its next visit to one of the states `ends`.
        """
        frontier = np.atleast_1d(starts)
        reached, goes_on = np.zeros(self.model.states, bool), np.ones(self.model.states, bool)
        reached[frontier], goes_on[np.array(ends, int)] = True, False
        while len(frontier):
            mass = np.full(len(frontier), _HUGE_MASS) @ self.service[frontier]
            found = np.flatnonzero((self.model.arrive(mass) > 0) & ~reached)
            reached[found], frontier = True, found[goes_on[found]]
        return np.flatnonzero(reached)

    def subchain(self, starts: Any, restarts: Any = ()) -> "Subchain":
        """Return the part of the chain that it can reach from any of the states `starts`.

        On reaching any of `restarts`, the chain starts afresh. `starts` must then be one state.
        """
        states = self.reachable_from(starts, restarts)
        origins = np.where(np.isin(states, restarts), np.min(starts), states)
        return Subchain(self.model, states, self.service[origins], self.needs_solver)


@dataclass(eq=False)
class Subchain:
    """A Markov chain restricted to a closed set of `states`, by which its vectors are indexed."""

    model: Model
    states: Array
    service: Any
    """`[position in states, afterstate]`: a sparse matrix of probabilities."""
    needs_solver: bool
    """As for `Chain`. It becomes true when `limit` finds that out."""

    @property
    def max_steps(self) -> int:
        return min(max(_STATE_STEPS // self.model.states, 10_000), 500_000)

    @cached_property
    def resolvent(self) -> Resolvent | None:
        """The solver that advances this chain many slots at once, or None if memory is short."""
        fits = resolvent_fits(self.model)
        return Resolvent(self.model, self.states, self.service) if fits else None

    @cached_property
    def _to_afterstates(self) -> Any:
        return self.service.T

    def step(self, mass: Array) -> Array:
        """Return the distribution one slot after the distribution `mass`."""
        return self.model.arrive(self._to_afterstates @ mass).take(self.states)

    def point_mass(self, state: int) -> Array:
        return (self.states == state).astype(float)

    def on_all_states(self, mass: Array) -> Array:
        """Extend a distribution over this subset of states to all states, by adding zeros."""
        return np.bincount(self.states, mass, self.model.states)

    def limit(self, mass: Array, tolerance: float = TOLERANCE) -> Limit:
        """Advance the distribution `mass` in place, until it converges or stops making progress."""
        earlier, early, drift = np.inf, mass, None
        acceleration = Acceleration(mass, PATIENCE)
        with progress_bar("computing the long-run cost, iteration") as report:
            for done in range(1, self.max_steps + 1):
                if done == _FIRST_STEPS:
                    early = mass.copy()
                self.needs_solver |= acceleration.too_slow
                if self.needs_solver and drift is None:
                    drift = self._advance_by_linear_solves(mass, tolerance)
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
                acceleration.after_sweep(moved)
                report(done, f"still changing by {moved:.1e}")
        slow = bool(np.abs(mass - early).sum() > _FAR)
        mass = mass.clip(0)
        converged = bool(moved <= tolerance and (drift or 0) <= _MOST_DRIFT)
        return Limit(mass / mass.sum(), converged, slow)

    def _advance_by_linear_solves(self, mass: Array, tolerance: float) -> float:
        """Move `mass` towards its long-run limit. Return 0 on convergence, or the last change."""
        for _ in range(_MOST_SOLVES):
            change = self.step(mass) - mass
            if self.resolvent is None or np.abs(change).sum() <= tolerance / 100:
                return 0.0
            visits = self.resolvent.occupancy(change, _ONE_MINUS_DISCOUNT, tolerance / 1000)
            mass += (1 - _ONE_MINUS_DISCOUNT) * visits
            mass /= mass.sum()
        return float(np.abs(visits).sum())
