"""Proven lower bounds on the optimal average cost, for networks too large to solve exactly.

This module is the public interface to the relaxations in `hetcast_baselines.bounds`.
"""

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hetcast_baselines.bounds import search
from hetcast_baselines.bounds.hindsight import relaxed_drop_rate
from hetcast_baselines.bounds.sampled import CONFIDENCE, needs_samples, sampled_bound
from hetcast_baselines.policies.adaptive import adaptive
from hetcast_baselines.policies.index import index, index_from
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import require_choice, require_count

METHODS = ("auto", "group", "content", "queue")


@dataclass(frozen=True, eq=False)
class Bound:
    """A proven lower bound on the optimal average cost, as returned by `lower_bound`.

    Attributes:
        lower_bound: No policy has a long-run average cost below this value.
        method: The relaxation that gave the bound: "queue", "group" or "content". If popularity
            shifts, ", told the ranking" is appended, because the relaxed scheduler knows the
            current popularity ranking. If caches change or contents churn, the method is "sampled
            hindsight".
        prices: The Lagrange multiplier on air time for each set of mutually conflicting stations
            (each maximal clique of the conflict graph). Prices are averaged over popularity
            rankings and fading states, if there are several.
        seconds: The time taken to compute the bound.
        drop_rate: A low estimate of the share of the requests that the relaxed solution drops. If
            it is over 1% and the scenario has no `drop_cost`, no gap is measured from the bound.
        confidence: None if the bound is certain. A bound that is estimated from sampled traffic is
            a lower confidence limit, and holds with this probability.
    """

    lower_bound: float
    method: str
    prices: tuple[float, ...]
    seconds: float
    _scenario: Scenario = field(repr=False)
    _certificate: search.Certificate | None = field(repr=False)
    confidence: float | None = None
    drop_rate: float = 0.0

    def summary(self) -> dict[str, Any]:
        """Return the attributes that are not None, as a dict of plain numbers and text."""
        names = "lower_bound", "method", "confidence", "drop_rate", "prices", "seconds"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @cached_property
    def policy(self) -> Policy:
        """The `index` policy, built from this bound's Lagrange multipliers unless it was sampled.

        If popularity shifts and the bound was not sampled, it is instead the `adaptive` policy,
        which infers the current ranking.
        """
        if self._certificate is None:
            return index(self._scenario)
        if self._scenario.stationary:
            return index_from(self._scenario, self._certificate)
        return adaptive(self._scenario)


def lower_bound(
    scenario: ScenarioLike, method: str = "auto", *, trials: int = 200, budget: int | None = None
) -> Bound:
    """Compute a proven lower bound on the optimal long-run average cost.

    The bound is a Lagrangian relaxation. Air time is given a price instead of a limit, so that the
    network splits into small groups of queues that can be solved separately.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`. If
            popularity shifts, the bound is for a scheduler that knows the current popularity
            ranking. If caches change or contents churn, the bound is estimated from sampled
            traffic, and `method` must be "auto".
        method: "queue" solves each queue separately, and is the fastest. "content" solves all the
            queues of each content together, and is the tightest. "group" or "auto" solves groups of
            queues that are as large as `budget` allows.
        trials: The most sets of prices to try in each stage of the search for the highest bound.
            Any number gives a valid bound.
        budget: The maximum total number of states in all groups, from 1 to 20 million. The default
            is 1 million, and time and memory grow in proportion. Under fading, twice as many states
            are allowed.

    Raises:
        InputError: If the scenario replays a log, or the method needs too many states.
    """
    scenario, budget = load_scenario(scenario), search.BUDGET if budget is None else budget
    require_choice("method", method, METHODS)
    require_count("trials", trials)
    require_count("budget", budget)
    if budget > search.MOST_STATES:
        raise InputError(f"budget: {budget:,} is past the limit of {search.MOST_STATES:,} states.")
    began = time.perf_counter()
    if needs_samples(scenario):
        if method != "auto":
            raise InputError(
                f"The bound by {method} needs fixed caches and no churn. Leave the method as auto "
                "to get the sampled bound, which is estimated from simulated traffic."
            )
        value, mean_prices = sampled_bound(scenario, trials)
        seconds, at = time.perf_counter() - began, tuple(mean_prices.tolist())
        drop_rate = relaxed_drop_rate(scenario, mean_prices)
        return Bound(value, "sampled hindsight", at, seconds, scenario, None, CONFIDENCE, drop_rate)
    settings = "group" if method == "auto" else method, budget, trials
    if settings == ("group", search.BUDGET, search.TRIALS):
        found = search.remembered_certificate(scenario)
    else:
        found = search.certify(scenario, *settings)
    prices = tuple((found.regimes.stationary @ found.prices).tolist())
    seconds = time.perf_counter() - began
    return Bound(found.value, found.name, prices, seconds, scenario, found, None, found.drop_rate)
