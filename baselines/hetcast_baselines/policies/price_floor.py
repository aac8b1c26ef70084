"""A floor under the prices of air time that `index` plans with.

In the relaxation no send ever waits for another, so in light traffic its prices fall to 0. If power
is cheap as well, every waiting request then looks due at once, and the values no longer tell a rare
content, which should go first, from a popular one, whose requests will soon gather. Higher prices
restore that order. They also make the policy more eager, so a trial run decides whether they help.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.policies.tuning import Arrivals, unless_beaten
from hetcast_gym import Policy, Scenario
from hetcast_gym.support import Array

_FLOOR = 10.0  # The prices sum to at least this. The value was chosen by trial.
Planned = TypeVar("Planned", bound=Policy)


def floored(prices: Array) -> Array:
    """Raise each of `prices[clique]` to at least an equal share of the floor."""
    return np.maximum(prices, _FLOOR / len(prices))


def floor_matters(model: Scenario, prices: Array) -> bool:
    """Return whether the floor raises the prices, and some send is cheaper than the floor."""
    send_prices = AirTime(model.network).send_prices(prices)[model.network.queues.exists]
    return send_prices.min() < _FLOOR and floored(prices).sum() > prices.sum() + 1


def with_floor_if_better(
    model: Scenario,
    usual: Planned,
    prices: Array,
    plan_at: Callable[[Array], Planned],
    arrivals: Arrivals | None = None,
) -> Planned:
    """Return `usual`, or the same policy at the floored prices if that does clearly better.

    `usual` was planned at `prices`, and `plan_at` plans the policy at any prices.
    """
    if not floor_matters(model, prices):
        return usual
    return unless_beaten(model, usual, plan_at(floored(prices)), arrivals)
