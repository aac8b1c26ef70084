"""A scenario's network under other traffic, for policies and bounds to plan on."""

from typing import Any

import numpy as np

from hetcast_gym.scenario.definition import Scenario, with_popularity
from hetcast_gym.scenario.schema import STATION_TRAFFIC_KEYS, TRAFFIC_KEYS, StationKeys
from hetcast_gym.support import Array, InputError, quoted


def with_rates(scenario: Scenario, rates: Array, fixed_caches: Array | None = None) -> Scenario:
    """Return the same network under Poisson traffic with `rates[N+1, M]` mean requests per slot.

    With a third axis, `rates` is instead the distribution of the requests in a slot, as in `pmf`.
    All keys but the traffic's are copied, so keys that are added to the schema are kept too. If
    `fixed_caches[N+1, M]` is given, the cells hold those contents and cannot swap.
    """
    given = scenario.with_limits()._keys
    cached = scenario.network.cached if fixed_caches is None else fixed_caches
    arrivals, key = ("pmf", "pmf") if rates.ndim == 3 else ("poisson", "rates")
    dropped = TRAFFIC_KEYS | {"macro", "small_cells"}
    keys = given.model_dump(exclude_none=True, exclude=dropped)
    keys.get("layout", {}).pop("users", None)  # Users' positions would reveal the request rates.
    if fixed_caches is not None:
        keys.pop("fetch_cost", None)

    def station(n: int, own: StationKeys) -> dict[str, Any]:
        kept = own.model_dump(
            exclude_none=True, exclude=STATION_TRAFFIC_KEYS | {"cache_size", "count"}
        )
        return kept | {key: rates[n]} | ({"cache": np.flatnonzero(cached[n]) + 1} if n else {})

    macro, *cells = (station(n, own) for n, own in enumerate(given.each_station()))
    return Scenario(keys | {"arrivals": arrivals, "macro": macro, "small_cells": cells})


def without_traffic(scenario: Scenario) -> Scenario:
    """Return the scenario with every request rate set to 0, so that a learner may be shown it."""
    return with_rates(scenario, np.zeros(scenario.network.shape))


def phases(scenario: Scenario) -> list[Scenario]:
    """Return a stationary scenario for each popularity ranking of a shifting scenario."""
    if scenario.shifting is None:
        raise InputError(f"{quoted(scenario.name)} has no [shifting] table.")
    orders = scenario.shifting.orders
    return [with_popularity(scenario, scenario.popularity[order]) for order in orders]
