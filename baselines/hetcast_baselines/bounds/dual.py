"""Maximising the dual: the search for the prices and shares that give the best bound by group.

A group's least cost is concave in what it pays, and each policy that it answers with is a plane
above that cost at all prices. A linear program finds the best multipliers under the planes so far,
within a box around the best point, and the groups answer those with new planes.
"""

from collections import deque

import numpy as np

from hetcast_baselines.bounds.cutting_planes import Planes, highest_point
from hetcast_baselines.bounds.group import Effort
from hetcast_baselines.bounds.relaxation import DualPoint, Multipliers, Relaxation
from hetcast_gym.support import Array, progress_bar

_REMEMBERED = 12
_TOLERANCE = 1e-5
_EFFORT = Effort(passes=15, tolerance=3e-3)


def maximise_dual(
    relaxation: Relaxation, start: Multipliers, trials: int, radius: float
) -> DualPoint:
    """The best of at most `trials` points. `radius` is the first box, as a share of a price."""
    program = _Program(relaxation)
    with progress_bar(f"pricing {relaxation.states:,} states, trial", trials) as report:
        best = relaxation.solve_subproblems(start, Effort(2 * _EFFORT.passes, _EFFORT.tolerance))
        best_plane, others = program.plane(best), deque[Planes](maxlen=_REMEMBERED)
        settled = False
        for trial in range(1, trials):
            report(trial, f"bound {best.value:.7g}")
            proposal, promised = program.solve([best_plane, *others], best.at, radius)
            if promised - best.value <= _TOLERANCE * abs(best.value):
                if settled:
                    break
                # Values that have not converged overstate the bound at the best point, so that
                # a better point may look worse. Solve it further before stopping.
                best, settled = relaxation.solve_subproblems(best.at, _EFFORT), True
                best_plane = program.plane(best)
                continue
            solved = relaxation.solve_subproblems(proposal, _EFFORT)
            kept = (solved.value - best.value) / (promised - best.value)
            if kept > 0.6:
                radius *= 1.5
            elif kept < 0.1:
                radius *= 0.6
            if kept > 0:
                others.append(best_plane)
                best, best_plane, settled = solved, program.plane(solved), False
            else:
                others.append(program.plane(solved))
    return best


class _Program:
    """The master problem. Its variables are, for each regime, the cliques' prices, the stations'
    prices, and what each group pays for a macro send."""

    def __init__(self, relaxation: Relaxation) -> None:
        from scipy import sparse

        self._relaxation, self._air_time = relaxation, relaxation.air_time
        self._cliques, stations = self._air_time.usage.shape
        self._groups = groups = len(relaxation.groups)
        contents, content_of = np.unique(relaxation.contents, return_inverse=True)
        self._siblings = np.bincount(content_of)[content_of]

        # A station's price follows from its cliques', and a content's groups share its macro price.
        membership = sparse.csr_array((np.ones(groups), (content_of, np.arange(groups))))
        macro_price = sparse.csr_array(np.ones((len(contents), 1)) * np.eye(1, stations))
        ties = sparse.block_array(
            [
                [self._air_time.usage.T, -sparse.eye_array(stations), None],
                [None, -macro_price, membership],
            ]
        )
        tied = sparse.block_diag([ties] * len(relaxation.regimes))
        tied_to = np.pad(relaxation.send_costs[:, 0, contents], ((0, 0), (stations, 0)))
        self._ties, self._stationary = (tied, tied_to.ravel()), relaxation.regimes.stationary

    def _macro_prices(self, at: Multipliers) -> Array:
        """`[regime, group]`."""
        macro_price = self._air_time.station_prices(at.prices)[:, :1]
        return self._relaxation.send_costs[:, 0, self._relaxation.contents] + macro_price

    def _point(self, at: Multipliers) -> Array:
        station_prices = self._air_time.station_prices(at.prices)
        return np.hstack([at.prices, station_prices, at.shares * self._macro_prices(at)])

    def plane(self, solved: DualPoint) -> Planes:
        from scipy import sparse

        point = self._point(solved.at)
        subproblem, regime, station = np.nonzero(solved.sends)
        # A group pays for a macro send through its share, and for all else at the station's price.
        by_share = (station == 0) & (subproblem < self._groups)
        column = np.where(
            by_share, point.shape[1] - self._groups + subproblem, self._cliques + station
        )
        slope = sparse.csr_array(
            (
                solved.sends[subproblem, regime, station] * self._stationary[regime],
                (subproblem, regime * point.shape[1] + column),
            ),
            shape=(self._groups + 1, point.size),
        )
        return Planes(slope, solved.costs - slope @ point.ravel())

    def _box(self, centre: Multipliers, radius: float) -> Array:
        """Least and greatest of each variable. A price of 0 has room in proportion to the usual."""
        here = self._point(centre)
        usual_price = (
            centre.prices.mean() + 0.1 * self._relaxation.send_costs[:, 0].mean() / self._cliques
        )
        equal_share = self._macro_prices(centre) / self._siblings
        reach = np.full(here.shape, np.inf)
        reach[:, : self._cliques] = radius * (centre.prices + usual_price + 1e-3) / 2
        by_share = radius * (here[:, -self._groups :] + 0.2 * equal_share)
        reach[:, -self._groups :] = np.where(self._siblings > 1, by_share, np.inf)
        return np.column_stack([np.maximum(here - reach, 0).ravel(), (here + reach).ravel()])

    def solve(
        self, planes: list[Planes], centre: Multipliers, radius: float
    ) -> tuple[Multipliers, float]:
        """The multipliers near `centre` that the planes rate best, and that rating."""
        paid = np.zeros_like(self._point(centre))
        paid[:, : self._cliques] = self._stationary[:, np.newaxis]
        found = highest_point(planes, -paid.ravel(), self._box(centre, radius), self._ties)
        if found is None:
            return centre, -np.inf
        point = found[0].reshape(paid.shape)
        at = self._relaxation.multipliers(point[:, : self._cliques], point[:, -self._groups :])
        return at, found[1] - self._relaxation.regimes.refund
