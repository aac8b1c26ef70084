"""What a scenario's policies are measured against."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from hetcast_baselines.bounds.hindsight import hindsight_bound, may_beat
from hetcast_baselines.bounds.search import can_be_told, remembered_certificate
from hetcast_baselines.exact.limits import ConvergenceError, affordable
from hetcast_baselines.policies.optimal import remembered_solution
from hetcast_baselines.simulation import Simulation
from hetcast_gym import Scenario


@dataclass(frozen=True)
class Yardstick:
    cost: float
    kind: str
    """`optimum`, `hindsight bound`, or `bound by` and a `Bound`'s method."""

    def gap(self, cost: float) -> float | None:
        """cost / yardstick - 1; None if a cost is compared with nothing to pay at all."""
        if self.cost > 1e-8:
            # Within the solver's bracket there is no gap.
            return cost / self.cost - 1 if abs(cost - self.cost) > 1e-8 else 0.0
        return 0.0 if cost <= 1e-8 else None


@lru_cache(maxsize=16)
def yardstick(scenario: Scenario, simulation: Simulation) -> Yardstick:
    """The optimum where that is affordable, and otherwise the tightest valid bound."""
    if affordable(scenario):
        with suppress(ConvergenceError):
            return Yardstick(remembered_solution(scenario).average_cost, "optimum")
    bounds = []
    if scenario.stationary or can_be_told(scenario):
        found = remembered_certificate(scenario)
        bounds.append(Yardstick(found.value, f"bound by {found.name}"))
    if not scenario.stationary and (not bounds or may_beat(bounds[0].cost, scenario, simulation)):
        bounds.append(Yardstick(hindsight_bound(scenario, simulation), "hindsight bound"))
    return max(bounds, key=lambda bound: bound.cost)
