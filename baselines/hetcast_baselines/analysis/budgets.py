"""The public `frontier` function, which gives the exact frontier or else a lower bound on it."""

import warnings
from functools import lru_cache

from hetcast_baselines.analysis.bounded_frontier import BoundedFrontier
from hetcast_baselines.analysis.exact_frontier import ExactFrontier
from hetcast_baselines.analysis.frontier import Frontier
from hetcast_baselines.evaluation.protocol import MOST_DROPS
from hetcast_baselines.evaluation.records import Simulation, checked_simulation
from hetcast_baselines.exact.limits import affordable
from hetcast_gym import Scenario, load_scenario
from hetcast_gym.internal import USES_EVERYTHING, ScenarioLike


@USES_EVERYTHING
def frontier(scenario: ScenarioLike, simulation: Simulation | None = None) -> Frontier:
    """Compute the delay-power frontier: the least average delay at each average power.

    The frontier is exact if the network is small enough to solve. Otherwise the result is a proven
    lower bound on it, with the power and delay of the `index` policy at several power weights. A
    warning is issued if any policy in the result's `points` drops over 1% of the requests.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        simulation: The runs on which `index` is simulated, if the network is too large to solve.
    """
    found = frontier_of(load_scenario(scenario), checked_simulation(simulation))
    if dropping := [point.power for point in found.points if point.drops]:
        warnings.warn(
            f"{len(dropping)} of the frontier's {len(found.points)} points, at powers up to "
            f"{max(dropping):.4g}, drop over {MOST_DROPS:.0%} of the requests. Drops are free, so "
            "their delays are too low: raise queue_limit.",
            stacklevel=2,
        )
    return found


def frontier_of(scenario: Scenario, simulation: Simulation) -> Frontier:
    return (
        ExactFrontier(scenario) if affordable(scenario) else BoundedFrontier(scenario, simulation)
    )


@lru_cache(maxsize=2)
def remembered_frontier(scenario: Scenario, simulation: Simulation) -> Frontier:
    return frontier_of(scenario, simulation)
