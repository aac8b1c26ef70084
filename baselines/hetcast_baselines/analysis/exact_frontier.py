"""The exact delay-power frontier of a network that is small enough to solve.

The frontier is convex and piecewise linear. Each *corner* is a deterministic policy that is optimal
for some power weight. A *chord* is the straight line between two known corners. If its slope is -w,
then solving the MDP at the weight w either finds a new corner below the chord, or proves that the
chord is part of the frontier. There can be thousands of tiny corners, so `points` lists only the
main corners, and a query for a power budget refines only the chord that contains that budget.
"""

import heapq
import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hetcast_baselines.analysis.frontier_base import Frontier, Point, before_drops
from hetcast_baselines.evaluation.exactly import BYTES_PER_STATE, averages_under, long_run_of
from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.limits import ConvergenceError
from hetcast_baselines.exact.solver import solve
from hetcast_baselines.exact.states import state_numbers
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_baselines.policies.stochastic import StochasticPolicy
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import Observation
from hetcast_gym.support import Array, progress_bar

# A new corner counts only if its delay is this far below the line between its two neighbours.
_DELAY_TOLERANCE = 1e-7
# A corner that lowers the delay by less than this fraction ends the search on either side of it.
_LEAST_DEPTH = 0.002
_MOST_POINTS = 40  # The search for the frontier's main corners stops at this many.
# Powers count as equal if they differ by less than this fraction of the frontier's highest power.
_POWER_TOLERANCE = 2e-9
# A mixture of two corner policies may spend these fractions of the slots on picking one by a coin
# flip, so as not to get stuck with either. Each is tried only if the one before failed.
_BRIDGE_SHARES = 1e-8, 1e-7, 1e-6, 1e-5
# The odds between two corner policies are adjusted at most this many times to meet a power budget.
_MOST_CALIBRATIONS = 12
_LEAST_MASS = 1e-13  # A state with a lower long-run probability counts as never visited.
_LEAST_SHARE = 1e-12  # A mixture's shares stay this far from 0 and 1, so that log-odds are finite.


class _Chord(NamedTuple):
    """The line between two policies in the delay-power plane. `low` is the one with less power."""

    low: Point
    high: Point

    @property
    def weight(self) -> float:
        """The power weight at which the two end policies have equal `delay + weight * power`."""
        return (self.low.delay - self.high.delay) / (self.high.power - self.low.power)

    def share_of_high(self, power: float) -> float:
        return (power - self.low.power) / (self.high.power - self.low.power)

    def depth_of(self, point: Point) -> float:
        """Return how far a policy's delay lies below this line, at that policy's power."""
        return self.low.delay - point.delay - self.weight * (point.power - self.low.power)


class ExactFrontier(Frontier):
    """The exact least delay at each power. The curve's corners are found on demand, and cached."""

    exact = True

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._model = scenario, any_model(scenario, BYTES_PER_STATE)
        self._below: dict[tuple[float, float], Point | None] = {}
        never = TablePolicy(scenario, np.zeros(self._model.shape, np.uint8))
        self._at_weight = scenario.with_limits().replace
        fastest = solve(self._at_weight(weight=0)).policy
        self._ends = _Chord(self._point(never, math.inf), self._point(fastest, 0.0))
        self._tolerance = _POWER_TOLERANCE * (self._ends.high.power or 1)

    def _point(self, policy: TablePolicy, weight: float) -> Point:
        decisions = Decisions(self._model, policy.table.ravel())
        distribution = long_run_of(self.scenario, decisions).distribution
        evaluation = averages_under(self.scenario, decisions, distribution)
        return Point.of(self.scenario, evaluation, weight, TablePolicy(self.scenario, policy.table))

    def _corner_below(self, chord: _Chord) -> Point | None:
        key = chord.low.weight, chord.high.weight
        if key not in self._below:
            self._below[key] = self._solve_below(chord)
        return self._below[key]

    def _solve_below(self, chord: _Chord) -> Point | None:
        """Return a policy below the line between two frontier points, or None if none exists."""
        if chord.high.power - chord.low.power <= self._tolerance or chord.weight <= 0:
            return None
        solution = solve(self._at_weight(weight=chord.weight))
        on_chord = chord.low.delay + chord.weight * chord.low.power
        if solution.upper >= on_chord - 2 * _DELAY_TOLERANCE:
            return None
        corner = self._point(solution.policy, chord.weight)
        return corner if chord.depth_of(corner) > _DELAY_TOLERANCE else None

    @cached_property
    def points(self) -> list[Point]:  # type: ignore[override]
        points, chords = list(self._ends), [(0.0, 0, self._ends)]
        with progress_bar("finding the frontier, point") as report:
            while chords and len(points) < _MOST_POINTS:
                chord = heapq.heappop(chords)[2]
                if chord.high.drops or (corner := self._corner_below(chord)) is None:
                    continue
                points.append(corner)
                depth = chord.depth_of(corner) / max(corner.delay, _DELAY_TOLERANCE)
                if depth > _LEAST_DEPTH:
                    heapq.heappush(chords, (-depth, 2 * len(points), _Chord(chord.low, corner)))
                    heapq.heappush(
                        chords, (-depth, 2 * len(points) + 1, _Chord(corner, chord.high))
                    )
                report(len(points))
        # At weight 0, useless sends are free, so the policy found there may waste power. Add the
        # corner next to it, which may reach the same delay with less power.
        points.append(self._chord_at(self._ends.high.power)[0].low)
        # Drop dominated points: those for which another point has no more power and a lower delay.
        efficient = list[Point]()
        for point in sorted(
            points, key=lambda point: (round(point.power / self._tolerance), point.delay)
        ):
            if not efficient or point.delay < efficient[-1].delay - _DELAY_TOLERANCE:
                efficient.append(point)
        return before_drops(efficient)

    def _chord_at(self, budget: float) -> tuple[_Chord, float]:
        """Return the segment of the delay-power curve that holds `budget`, and a position on it.

        The position runs from 0 at the segment's low-power end to 1 at its high-power end.
        """
        chord = self._ends
        while (corner := self._corner_below(chord)) is not None:
            within = corner.power <= budget + self._tolerance
            chord = _Chord(corner, chord.high) if within else _Chord(chord.low, corner)
        if chord.high.delay >= chord.low.delay:
            return chord, 0.0
        if budget >= chord.high.power - self._tolerance:
            return chord, 1.0
        at_low = budget <= chord.low.power + self._tolerance
        return chord, 0.0 if at_low else chord.share_of_high(budget)

    def curve(self) -> list[tuple[float, float]]:
        return [(point.power, point.delay) for point in self.points]

    def delay_and_drop_rate(self, budget: float) -> tuple[float, float]:
        (low, high), share = self._chord_at(budget)
        return (
            (1 - share) * low.delay + share * high.delay,
            (1 - share) * low.drop_rate + share * high.drop_rate,
        )

    def _policy(self, budget: float) -> Policy:
        chord, share = self._chord_at(budget)
        tables = np.array([end.policy.table.ravel() for end in chord])  # type: ignore[attr-defined]
        if share in (0, 1):
            return TablePolicy(self.scenario, tables[int(share)].reshape(self._model.shape))
        return _Mixer(self.scenario, chord, tables).policy_at(budget, self._tolerance)


class _Mixer:
    """Builds a stochastic stationary policy whose power lies between two deterministic policies.

    The target is a mixture of the two policies' long-run state distributions. In each state, the
    mixed policy follows each of the two in proportion to its share of the visits to that state. If
    they visit no states in common, as when one leaves a queue full for ever, the mixed policy would
    get stuck with one of them. So a tiny share of a *bridge* policy is mixed in too, which follows
    either policy with probability 1/2 in every slot.
    """

    def __init__(self, scenario: Scenario, chord: _Chord, tables: Array) -> None:
        self._scenario, self._chord, self._tables = scenario, chord, tables
        self._model = any_model(scenario, 2 * BYTES_PER_STATE)
        self._visits = [self._long_run(Decisions(self._model, table)) for table in tables]

    def _long_run(self, decisions: Decisions) -> Array:
        shares = long_run_of(self._scenario, decisions).distribution
        return np.where(shares > _LEAST_MASS, shares, 0)

    def _decisions(self, of_high: Array) -> Decisions:
        """Return a mix that follows the higher-power policy with probability `of_high[state]`."""
        from scipy import sparse

        states = np.tile(np.arange(self._model.states), 2)
        entries = np.append(1 - of_high, of_high), (states, self._tables.ravel())
        matrix = sparse.csr_array(entries, (self._model.states, len(self._model.costs)))
        matrix.eliminate_zeros()
        return Decisions(self._model, matrix)

    def _mixture(self, log_odds: float, bridge: Array | float) -> tuple[Decisions, float]:
        """Return a random mixture of the two deterministic policies, and its average power.

        `log_odds` favours the one with more power. `bridge` is added to both policies' visits to
        each state, so that the mixture does not get stuck with either.
        """
        low, high = self._visits[0] + bridge, math.exp(log_odds) * self._visits[1] + bridge
        decisions = self._decisions(np.divide(high, low + high, np.ones_like(low), where=low > 0))
        shares = long_run_of(self._scenario, decisions).distribution
        return decisions, averages_under(self._scenario, decisions, shares).power_cost

    def _log_odds(self, power: float) -> float:
        share = min(max(self._chord.share_of_high(power), _LEAST_SHARE), 1 - _LEAST_SHARE)
        return math.log(share / (1 - share))

    def _calibrated(self, budget: float, tolerance: float, bridge_share: float) -> Policy | None:
        """Return a policy with the mean power `budget`, or None on failure.

        It chooses at random between the optimal policies just below and just above that power.
        """
        wanted = log_odds = self._log_odds(budget)
        bridge: Array | float = 0.0
        if bridge_share:
            coin = self._decisions(np.full(self._model.states, 0.5))
            bridge = bridge_share * min(math.exp(wanted), 1) * (self._long_run(coin) + _LEAST_MASS)
        for _ in range(_MOST_CALIBRATIONS if bridge_share else 1):
            decisions, power = self._mixture(log_odds, bridge)
            if abs(power - budget) <= tolerance:
                probabilities = partial(_rows_of, self._scenario, decisions.choices)
                return StochasticPolicy(self._scenario.network, probabilities)
            # Rounding errors make the odds between the two corners, as implied by the measured
            # power, differ from exp(log_odds) by a constant factor. The next try divides it out.
            log_odds += wanted - self._log_odds(power)
        return None

    def policy_at(self, budget: float, tolerance: float) -> Policy:
        for bridge_share in (0.0, *_BRIDGE_SHARES):
            with suppress(ConvergenceError):
                if policy := self._calibrated(budget, tolerance, bridge_share):
                    return policy
        low, high = self._chord
        raise ConvergenceError(
            f"No stationary policy was found that has a power of exactly {budget:g}. The optimal "
            f"policies for the powers {low.power:.9g} and {high.power:.9g} cannot be mixed, since "
            "neither leads to the other's states. Ask for one of those budgets."
        )


def _rows_of(scenario: Scenario, matrix: Any, observations: Observation) -> Array:
    return matrix[state_numbers(scenario.network, observations)].toarray()
