"""The search for the prices and shares that make the bound by group greatest.

A group's least cost is concave in what it pays, and each policy that it answers with is a plane
above that cost at all prices. A linear program finds the best multipliers under the planes so far,
within a box around the best point, and the groups answer those with new planes.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from hetcast_baselines.bounds.group import Effort
from hetcast_baselines.bounds.relaxation import Multipliers, Relaxation, Response
from hetcast_gym.support import Array, task

_REMEMBERED = 12
_TOLERANCE = 1e-5
_EFFORT = Effort(passes=15, tolerance=3e-3)


def climb(relaxation: Relaxation, start: Multipliers, trials: int, radius: float) -> Response:
    """The best of at most `trials` responses. `radius` is the first box, as a share of a price."""
    program = _Program(relaxation)
    with task(f"pricing {relaxation.states:,} states, trial", trials) as report:
        best = relaxation.respond(start, Effort(2 * _EFFORT.passes, _EFFORT.tolerance))
        best_plane, others = program.plane(best), deque[_Plane](maxlen=_REMEMBERED)
        settled = False
        for trial in range(1, trials):
            report(trial, f"bound {best.value:.7g}")
            proposal, promised = program.solve([best_plane, *others], best.at, radius)
            if promised - best.value <= _TOLERANCE * abs(best.value):
                if settled:
                    break
                # Unfinished values flatter a point, and may hide a better one. Finish them.
                best, settled = relaxation.respond(best.at, _EFFORT), True
                best_plane = program.plane(best)
                continue
            response = relaxation.respond(proposal, _EFFORT)
            kept = (response.value - best.value) / (promised - best.value)
            if kept > 0.6:
                radius *= 1.5
            elif kept < 0.1:
                radius *= 0.6
            if kept > 0:
                others.append(best_plane)
                best, best_plane, settled = response, program.plane(response), False
            else:
                others.append(program.plane(response))
    return best


class _Plane(NamedTuple):
    """Each subproblem's cost is at most `intercept + slope @ point`."""

    slope: Any
    intercept: Array


class _Program:
    """A *point* has, for each ranking, the sets' prices, the stations' rents, and what each group
    pays for a macro send. The program's variables are a point, and then each subproblem's cost."""

    def __init__(self, relaxation: Relaxation) -> None:
        from scipy import sparse

        self._relaxation, self._air_time = relaxation, relaxation.air_time
        self._sets, stations = self._air_time.usage.shape
        self._groups = groups = len(relaxation.groups)
        contents, content_of = np.unique(relaxation.contents, return_inverse=True)
        self._siblings = np.bincount(content_of)[content_of]

        # Rents follow from prices, and a content's groups pay its macro price between them.
        membership = sparse.csr_array((np.ones(groups), (content_of, np.arange(groups))))
        macro_rent = sparse.csr_array(np.ones((len(contents), 1)) * np.eye(1, stations))
        ties = sparse.block_array(
            [
                [self._air_time.usage.T, -sparse.eye_array(stations), None],
                [None, -macro_rent, membership],
            ]
        )
        tied = sparse.block_diag([ties] * len(relaxation.rankings))
        self._tied = sparse.hstack([tied, sparse.csr_array((tied.shape[0], groups + 1))])
        tied_to = np.append(np.zeros(stations), self._air_time.power[0, contents])
        self._tied_to = np.tile(tied_to, len(relaxation.rankings))

    def _macro_prices(self, at: Multipliers) -> Array:
        """`[ranking, group]`."""
        macro_rent = self._air_time.rents(at.prices)[:, :1]
        return self._air_time.power[0, self._relaxation.contents] + macro_rent

    def _point(self, at: Multipliers) -> Array:
        rents = self._air_time.rents(at.prices)
        return np.hstack([at.prices, rents, at.shares * self._macro_prices(at)])

    def plane(self, response: Response) -> _Plane:
        from scipy import sparse

        point = self._point(response.at)
        subproblem, ranking, station = np.nonzero(response.sends)
        # A group pays for a macro send through its share, and for all else by the station's rent.
        by_share = (station == 0) & (subproblem < self._groups)
        column = np.where(
            by_share, point.shape[1] - self._groups + subproblem, self._sets + station
        )
        slope = sparse.csr_array(
            (
                response.sends[subproblem, ranking, station] / len(point),
                (subproblem, ranking * point.shape[1] + column),
            ),
            shape=(self._groups + 1, point.size),
        )
        return _Plane(slope, response.costs - slope @ point.ravel())

    def _box(self, centre: Multipliers, radius: float) -> Array:
        """Least and greatest of each variable. A price of 0 has room in proportion to the usual."""
        here = self._point(centre)
        usual_price = centre.prices.mean() + 0.1 * self._air_time.power[0].mean() / self._sets
        equal_share = self._macro_prices(centre) / self._siblings
        reach = np.full(here.shape, np.inf)
        reach[:, : self._sets] = radius * (centre.prices + usual_price + 1e-3) / 2
        by_share = radius * (here[:, -self._groups :] + 0.2 * equal_share)
        reach[:, -self._groups :] = np.where(self._siblings > 1, by_share, np.inf)
        box = np.column_stack([np.maximum(here - reach, 0).ravel(), (here + reach).ravel()])
        return np.vstack([box, np.tile([-np.inf, np.inf], (self._groups + 1, 1))])

    def solve(
        self, planes: list[_Plane], centre: Multipliers, radius: float
    ) -> tuple[Multipliers, float]:
        """The multipliers near `centre` that the planes rate best, and that rating."""
        from scipy import sparse
        from scipy.optimize import linprog

        paid = np.zeros_like(self._point(centre))
        paid[:, : self._sets] = 1 / len(paid)
        slopes = sparse.vstack([plane.slope for plane in planes])
        costs = sparse.vstack([sparse.eye_array(self._groups + 1, format="csr")] * len(planes))
        plan = linprog(
            np.append(paid, -np.ones(self._groups + 1)),
            A_ub=sparse.hstack([-slopes, costs]),
            b_ub=np.concatenate([plane.intercept for plane in planes]),
            A_eq=self._tied,
            b_eq=self._tied_to,
            bounds=self._box(centre, radius),
        )
        if not plan.success:
            return centre, -np.inf
        found = plan.x[: paid.size].reshape(paid.shape)
        at = self._relaxation.multipliers(found[:, : self._sets], found[:, -self._groups :])
        return at, -plan.fun
