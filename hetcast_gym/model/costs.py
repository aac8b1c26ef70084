"""What is measured in a slot, and the one statement of what it costs: the paper's g = d + w p.

Each field of `OUTCOME` reaches the envs' `info`, datasets and simulations by its name. The engine's
`serve` kernel measures the fields. Bounds and policies take a send's part from `send_outcomes`.
"""

from typing import Any, NamedTuple

import numpy as np

from hetcast_gym.support import Array

OUTCOME = np.dtype(
    [
        ("delay_cost", np.float64),  # the requests that waited, d
        ("power_cost", np.float64),  # the power that was spent, p, unweighted
        ("served", np.int64),
        ("dropped", np.int64),  # requests that met a full queue
        ("fetches", np.int64),  # swaps; the last field, since fixed caches do not report it
    ]
)
METRICS: tuple[str, ...] = OUTCOME.names or ()


class Weights(NamedTuple):
    """What a unit of each term costs. The unit of cost is one request waiting for one slot."""

    power: float
    """The paper's w."""
    fetch: float = 0.0


def slot_cost(weights: Weights, outcome: Any) -> Any:
    """For anything that has `OUTCOME`'s fields by name: one slot's `info`, or an array of many."""
    cost = outcome["delay_cost"] + weights.power * outcome["power_cost"]
    return cost + weights.fetch * outcome["fetches"] if weights.fetch else cost


def send_outcomes(power: Array) -> Array:
    """What each send adds to its slot's outcome, whatever the queues, in the shape of `power`."""
    outcomes = np.zeros(power.shape, OUTCOME)
    outcomes["power_cost"] = power
    return outcomes
