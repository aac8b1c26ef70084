"""Certified lower bounds on the optimal average cost, and the index policy that they suggest."""

import time
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hetcast_baselines.bounds.by_content import ByContent, content_limits, work
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.prices import best_prices
from hetcast_baselines.evaluation import Simulation, quick_cost
from hetcast_baselines.exact.limits import require_stationary
from hetcast_baselines.policies.lookahead import Lookahead
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array, counted, require_choice, require_count, task

METHODS = ("auto", "content", "queue")
_AUTOMATIC_STATES = 500_000
_MOST_STATES = 20_000_000
_HANDICAPS = 0, 0.05, 0.1, 0.2, 0.5
_TUNING = Simulation(runs=4, slots=1000, burn_in=500, seed=3_000_000)


@dataclass(frozen=True, eq=False)
class Bound:
    """A certified lower bound.

    Attributes:
        lower_bound: No policy's average cost is below it.
        method: The relaxation that gave it.
        prices: What a slot of air time is worth, for each cell.
        seconds: How long it took.
    """

    lower_bound: float
    method: str
    prices: tuple[float, ...]
    seconds: float
    _scenario: Scenario = field(repr=False)
    _lookahead: Lookahead = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The figures, as a dict of plain numbers and text."""
        return {
            name: getattr(self, name) for name in ("lower_bound", "method", "prices", "seconds")
        }

    @cached_property
    def policy(self) -> Policy:
        """The index policy."""
        network, air_time = self._scenario.network, sum(self.prices)
        if self.method == "content" or not air_time or not network.cached[1:].any():
            return self._lookahead
        # Values by queue flatter the small cells, whose sends put a content's queues out of step.
        # So the cells must beat the macro station by the margin that does best on the model.
        policies = [self._lookahead.handicapped(share * air_time) for share in _HANDICAPS]
        with task("tuning the index, trial", len(policies)) as report:
            costs = []
            for policy in policies:
                costs.append(quick_cost(self._scenario, policy, _TUNING))
                report(len(costs))
        return policies[int(np.argmin(np.round(costs, 9)))]


def lower_bound(scenario: ScenarioLike, method: str = "auto", *, trials: int = 200) -> Bound:
    """Certify a lower bound on the optimal average cost.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        method: "content", "queue", or "auto" for the tighter if it is affordable.
        trials: The most prices to try. Any number gives a valid bound.

    Raises:
        InputError: If the traffic moves, or the method needs too many states.
    """
    scenario = load_scenario(scenario)
    require_choice("method", method, METHODS)
    require_count("trials", trials)
    require_stationary(scenario)
    began = time.perf_counter()

    def certified(name: str, relaxation: ByQueue | ByContent, prices: Array) -> Bound:
        brackets, groups = relaxation.certify(prices)
        policy = Lookahead(scenario.network, groups)
        value = max(float(brackets.sum() - prices.sum()), 0.0)
        return Bound(
            value, name, tuple(prices.tolist()), time.perf_counter() - began, scenario, policy
        )

    queues = ByQueue(scenario)
    prices = best_prices(queues.dual, _first_prices(queues), trials, 1e-8)
    if method == "queue":
        return certified("queue", queues, prices)
    limits = content_limits(queues, prices)
    states = work(queues, limits)
    if method == "auto" and states > _AUTOMATIC_STATES:
        return certified("queue", queues, prices)
    if states > _MOST_STATES:
        raise InputError(
            f"The bound by content needs {counted(states)} states, past the limit of "
            f"{_MOST_STATES:,}. Use the bound by queue."
        )
    contents = ByContent(queues, limits)
    return certified("content", contents, best_prices(contents.dual, prices, min(trials, 40), 1e-6))


def _first_prices(queues: ByQueue) -> Array:
    """Equal prices, doubled until the air time is no longer overdrawn."""
    prices = np.ones(max(queues.network.shape[0] - 1, 1))
    while queues.dual(2 * prices)[1].sum() > 0:
        prices *= 2
    return prices


@lru_cache(maxsize=4)
def remembered_bound(scenario: Scenario) -> Bound:
    return lower_bound(scenario)


def index(scenario: ScenarioLike) -> Policy:
    """The policy that looks one step ahead on the values of the relaxed problem.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
    """
    return remembered_bound(load_scenario(scenario).fitted()).policy
