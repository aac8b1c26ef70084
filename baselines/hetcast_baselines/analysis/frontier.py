"""The delay-power frontier: the least average delay that is achievable at each average power.

This module has the interface that the exact frontier and its lower bound share. If caches can
change, the cost of fetching contents into them is counted as delay.
"""

import numbers
import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

from hetcast_baselines.evaluation.protocol import MOST_DROPS
from hetcast_baselines.evaluation.records import Evaluation
from hetcast_gym import InputError, Policy, Scenario
from hetcast_gym.support import quoted


@dataclass(frozen=True)
class Point:
    """The average power, delay and drop rate that one policy achieves."""

    power: float
    delay: float
    drop_rate: float
    weight: float
    """The power weight that the policy was built for; infinite for the policy that never sends."""
    policy: Policy = field(repr=False, compare=False)

    @classmethod
    def of(
        cls, scenario: Scenario, evaluation: Evaluation, weight: float, policy: Policy
    ) -> "Point":
        return cls(
            evaluation.power_cost,
            delay_of(scenario, evaluation),
            evaluation.drop_rate,
            weight,
            policy,
        )

    @property
    def drops(self) -> bool:
        """Whether the policy drops over 1% of the requests, which makes its delay look too low."""
        return self.drop_rate > MOST_DROPS


def delay_of(scenario: Scenario, evaluation: Evaluation) -> float:
    """Return the average cost without its power term: the delay plus the cost of cache fetches."""
    return evaluation.delay_cost + scenario.network.weights.fetch * evaluation.fetches


def checked_budget(budget: Any) -> float:
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not budget >= 0:  # type: ignore[operator]
        raise InputError(f"A power budget must be a number of at least 0, not {quoted(budget)}.")
    return float(budget) if budget < sys.float_info.max else sys.float_info.max


class Frontier:
    """The least average delay at each average power, as returned by `frontier`.

    Power is not multiplied by a weight here, so the scenario's `weight` has no effect.

    Attributes:
        scenario: The scenario that was analysed.
        exact: True if the curve is the exact frontier, and False if it is a lower bound on it.
        points: Policies in order of increasing power, each with its `power`, `delay`, `drop_rate`,
            `weight` and `policy`. They are the main corners of an exact frontier, or else the
            results of the `index` policy at several power weights.
    """

    scenario: Scenario
    exact: bool
    points: list[Point]

    def least_delay(self, budget: float) -> float:
        """Return a lower bound on the delay of any policy whose average power is at most `budget`.

        The bound is attained if the frontier is exact. A warning is issued if the policies near
        this budget drop over 1% of the requests.
        """
        delay, drop_rate = self.delay_and_drop_rate(checked_budget(budget))
        if drop_rate > MOST_DROPS:
            warnings.warn(drops_at(budget, drop_rate), stacklevel=2)
        return delay

    def policy(self, budget: float) -> Policy:
        """Return a stationary policy whose average power is at most `budget`.

        On an exact frontier, the policy attains `least_delay(budget)`, and may be stochastic.
        Otherwise it is the `index` policy, at a weight whose simulated power is just within the
        budget.
        """
        return self._policy(checked_budget(budget))

    def curve(self) -> list[tuple[float, float]]:
        """Return (power, delay) pairs along the curve for plotting, by increasing power."""
        raise NotImplementedError

    def plot(self, axis: Any = None) -> Any:
        """Draw the frontier on a matplotlib `axis`, or on a new figure, and return the axis."""
        from matplotlib.figure import Figure

        axis = axis or Figure(figsize=(6, 4.2), layout="constrained").subplots()
        label = "least delay" if self.exact else "certified lower curve"
        axis.plot(*zip(*self.curve(), strict=True), color="#222222", linewidth=1.4, label=label)
        marks = {
            False: ("o", "#0072b2", "optimal for some weight" if self.exact else "index"),
            True: ("x", "#d55e00", f"drops over {MOST_DROPS:.0%} of the requests"),
        }
        for drops, (marker, colour, name) in marks.items():
            if own := [(point.power, point.delay) for point in self.points if point.drops == drops]:
                axis.plot(*zip(*own, strict=True), marker, color=colour, markersize=4.5, label=name)
        axis.set(xlabel="average power", ylabel="average delay (requests waiting)")
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
        axis.legend(frameon=False)
        return axis

    def delay_and_drop_rate(self, budget: float) -> tuple[float, float]:
        """Return the least delay at a power budget, and the approximate drop rate there."""
        raise NotImplementedError

    def _policy(self, budget: float) -> Policy:
        raise NotImplementedError


def drops_at(budget: float, drop_rate: float) -> str:
    """Return the warning that a frontier's delay at this budget is too low because of drops."""
    return (
        f"At a power of {budget:g}, {drop_rate:.1%} of the requests are dropped at full queues. "
        "Drops are free, so this delay is too low: raise queue_limit"
    )
