"""What a scenario's policies are measured against, and how each is best scored."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from hetcast_baselines.bound import remembered_bound
from hetcast_baselines.bounds.hindsight import hindsight_bound
from hetcast_baselines.evaluation import Evaluation, Simulation, evaluate_exactly, simulate
from hetcast_baselines.exact.limits import ConvergenceError, affordable
from hetcast_baselines.exact.solution import Solution
from hetcast_baselines.exact.solver import solve
from hetcast_baselines.policies.randomized import RandomizedPolicy
from hetcast_gym import Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike


@dataclass(frozen=True)
class Yardstick:
    cost: float
    kind: str
    """`optimum`, `bound by content`, `bound by queue` or `hindsight bound`."""

    def gap(self, cost: float) -> float | None:
        """cost / yardstick - 1; None if a cost is compared with nothing to pay at all."""
        if self.cost > 1e-8:
            # Within the solver's bracket there is no gap.
            return cost / self.cost - 1 if abs(cost - self.cost) > 1e-8 else 0.0
        return 0.0 if cost <= 1e-8 else None


@lru_cache(maxsize=16)
def yardstick(scenario: Scenario, simulation: Simulation) -> Yardstick:
    if not scenario.stationary:
        return Yardstick(hindsight_bound(scenario, simulation), "hindsight bound")
    if affordable(scenario):
        with suppress(ConvergenceError):
            return Yardstick(_remembered_solution(scenario).average_cost, "optimum")
    bound = remembered_bound(scenario)
    return Yardstick(bound.lower_bound, f"bound by {bound.method}")


def tabulable(scenario: Scenario, policy: Policy) -> bool:
    return getattr(policy, "stationary", False) is True and affordable(scenario)


def score(scenario: Scenario, policy: Policy, simulation: Simulation) -> Evaluation:
    """Exact where that is affordable and the policy declares `stationary = True`."""
    separable = isinstance(policy, RandomizedPolicy) and scenario.stationary
    if separable or tabulable(scenario, policy):
        with suppress(ConvergenceError):
            return evaluate_exactly(scenario, policy)
    return simulate(scenario, policy, simulation)


def optimal(scenario: ScenarioLike) -> Policy:
    """The optimal policy of the scenario, or of its fitted model if the traffic moves."""
    model = load_scenario(scenario).fitted()
    return (_remembered_solution(model) if affordable(model) else solve(model)).policy


@lru_cache(maxsize=2)
def _remembered_solution(scenario: Scenario) -> Solution:
    return solve(scenario)
