"""The search for the Lagrange multipliers that maximise the lower bound: the dual problem.

The multipliers are the prices of air time, and the share of a macro send's price that each group of
queues pays. A group's least cost is concave in the prices that it pays. The cost of any one policy
is linear in those prices, so each solution of the group gives a *cutting plane* that lies above its
least cost. A linear program finds the best multipliers under the planes so far, within a trust
region around the best point. Solving the groups at those multipliers gives the next planes.
"""

from collections import deque

import numpy as np

from hetcast_baselines.bounds.cutting_planes import Planes, highest_point
from hetcast_baselines.bounds.group import Effort
from hetcast_baselines.bounds.relaxation import DualPoint, Multipliers, Relaxation
from hetcast_gym.support import Array, progress_bar

_PLANES_KEPT = 12  # The linear program keeps the cutting planes of this many recent solutions.
_TOLERANCE = 1e-5  # Stop if the bound is predicted to rise by less than this fraction.
_EFFORT = Effort(passes=15, tolerance=3e-3)  # Groups are solved only roughly during the search.
# The trust region grows or shrinks by these factors if a step achieves more than the good fraction,
# or less than the poor fraction, of its predicted improvement. A heuristic.
_GOOD_RATIO, _GROWTH = 0.6, 1.5
_POOR_RATIO, _SHRINKAGE = 0.1, 0.6
# The trust region is proportional to each price and share. These floors let one that is 0 move.
_SEND_COST_FLOOR = 0.1  # A fraction of the mean cost of a macro send.
_ABSOLUTE_FLOOR = 1e-3
_EQUAL_SHARE_FLOOR = 0.2  # A fraction of the share that each group would pay in an equal split.


def maximise_dual(
    relaxation: Relaxation, start: Multipliers, trials: int, radius: float
) -> DualPoint:
    """Search for the multipliers with the highest bound, and return the relaxation solved at them.

    At most `trials` sets of multipliers are tried. `radius` is the initial size of the trust
    region, as a fraction of each price.
    """
    program = _MasterProblem(relaxation)
    with progress_bar("tightening the lower bound, round", trials) as report:
        best = relaxation.solve_subproblems(start, Effort(2 * _EFFORT.passes, _EFFORT.tolerance))
        best_plane, others = program.plane(best), deque[Planes](maxlen=_PLANES_KEPT)
        refined = False
        for trial in range(1, trials):
            report(trial, f"bound {best.value:.7g}")
            proposal, predicted = program.solve([best_plane, *others], best.at, radius)
            if predicted - best.value <= _TOLERANCE * abs(best.value):
                if refined:
                    break
                # Roughly solved groups overstate the bound at the best multipliers so far, so
                # better ones may look worse. Solve the groups there again before stopping.
                best, refined = relaxation.solve_subproblems(best.at, _EFFORT), True
                best_plane = program.plane(best)
                continue
            solved = relaxation.solve_subproblems(proposal, _EFFORT)
            achieved = (solved.value - best.value) / (predicted - best.value)
            if achieved > _GOOD_RATIO:
                radius *= _GROWTH
            elif achieved < _POOR_RATIO:
                radius *= _SHRINKAGE
            if achieved > 0:
                others.append(best_plane)
                best, best_plane, refined = solved, program.plane(solved), False
            else:
                others.append(program.plane(solved))
    return best


class _MasterProblem:
    """The linear program that proposes the next multipliers from the cutting planes so far.

    For each ranking or channel state, its variables are the air-time price of each set of
    conflicting stations, that of each station, and the amount that each group of queues pays for a
    macro send.
    """

    def __init__(self, relaxation: Relaxation) -> None:
        from scipy import sparse

        self._relaxation, self._air_time = relaxation, relaxation.queues.air_time
        self._cliques, stations = self._air_time.usage.shape
        self._groups = groups = len(relaxation.groups)
        contents, content_of = np.unique(relaxation.contents, return_inverse=True)
        self._siblings = np.bincount(content_of)[content_of]

        # There are two kinds of equality constraint. A station's price is determined by the prices
        # of its cliques, and the payments of a content's groups sum to the price of a macro send.
        membership = sparse.csr_array((np.ones(groups), (content_of, np.arange(groups))))
        macro_price = sparse.csr_array(np.ones((len(contents), 1)) * np.eye(1, stations))
        ties = sparse.block_array(
            [
                [self._air_time.usage.T, -sparse.eye_array(stations), None],
                [None, -macro_price, membership],
            ]
        )
        tied = sparse.block_diag([ties] * len(relaxation.regimes))
        tied_to = np.pad(relaxation.regimes.send_costs[:, 0, contents], ((0, 0), (stations, 0)))
        self._ties, self._stationary = (tied, tied_to.ravel()), relaxation.regimes.stationary

    def _macro_prices(self, at: Multipliers) -> Array:
        """Return a macro send's power cost plus its Lagrange multiplier, for each group of queues.

        The first axis is the order of the contents' popularity, or the state of the fading
        channels.
        """
        return self._relaxation.regimes.send_prices(at.prices)[:, 0, self._relaxation.contents]

    def _point(self, at: Multipliers) -> Array:
        station_prices = self._air_time.station_prices(at.prices)
        return np.hstack([at.prices, station_prices, at.shares * self._macro_prices(at)])

    def plane(self, solved: DualPoint) -> Planes:
        """Return cutting planes that bound each group of queues' cost, with its sends as slope."""
        from scipy import sparse

        point = self._point(solved.at)
        subproblem, regime, station = np.nonzero(solved.sends)
        # A group's macro sends multiply the variable for its share of the macro send's price. All
        # other sends multiply the variable for the sending station's air-time price.
        by_share = (station == 0) & (subproblem < self._groups)
        first_share = point.shape[1] - self._groups
        column = np.where(by_share, first_share + subproblem, self._cliques + station)
        sends = solved.sends[subproblem, regime, station] * self._stationary[regime]
        entries = subproblem, regime * point.shape[1] + column
        slope = sparse.csr_array((sends, entries), shape=(self._groups + 1, point.size))
        return Planes(slope, solved.costs - slope @ point.ravel())

    def _box(self, centre: Multipliers, radius: float) -> Array:
        """Return the trust region around the multipliers `centre`, as limits on each variable.

        The range of a price or share grows with its own size and with a typical size of its kind,
        so that it can move even from 0. The coefficients are heuristic.
        """
        here = self._point(centre)
        send_cost = self._relaxation.regimes.send_costs[:, 0].mean()
        usual_price = centre.prices.mean() + _SEND_COST_FLOOR * send_cost / self._cliques
        equal_share = self._macro_prices(centre) / self._siblings
        reach = np.full(here.shape, np.inf)
        reach[:, : self._cliques] = radius * (centre.prices + usual_price + _ABSOLUTE_FLOOR) / 2
        by_share = radius * (here[:, -self._groups :] + _EQUAL_SHARE_FLOOR * equal_share)
        reach[:, -self._groups :] = np.where(self._siblings > 1, by_share, np.inf)
        return np.column_stack([np.maximum(here - reach, 0).ravel(), (here + reach).ravel()])

    def solve(
        self, planes: list[Planes], centre: Multipliers, radius: float
    ) -> tuple[Multipliers, float]:
        """Return the best multipliers near `centre` under the cutting planes, and their bound."""
        paid = np.zeros_like(self._point(centre))
        paid[:, : self._cliques] = self._stationary[:, np.newaxis]
        found = highest_point(planes, -paid.ravel(), self._box(centre, radius), self._ties)
        if found is None:
            return centre, -np.inf
        point = found[0].reshape(paid.shape)
        at = self._relaxation.multipliers(point[:, : self._cliques], point[:, -self._groups :])
        return at, found[1] - self._relaxation.regimes.refund
