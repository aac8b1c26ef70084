"""Arrival processes, which draw each slot's new requests. `make_traffic` builds a scenario's.

A process draws for several *streams* at once. A stream is the arrivals of one env or one run.
"""

import copy

from hetcast_gym.scenario import Scenario
from hetcast_gym.traffic.process import ArrivalProcess, Checked, Traffic, generators
from hetcast_gym.traffic.replayed import Replayed
from hetcast_gym.traffic.sampled import Churning, ShiftingRanks, Stationary

__all__ = ["ArrivalProcess", "Traffic", "generators", "make_traffic"]


def make_traffic(
    scenario: Scenario, custom: ArrivalProcess | None = None, *, scoring: bool = False
) -> Traffic:
    """Create the scenario's arrival process, or a copy of `custom` whose draws are validated.

    For a replayed log, `scoring` selects the held-out part instead of the training part.
    """
    if custom is not None:
        return Checked(copy.deepcopy(custom), scenario.network.shape)
    if scenario.replay is not None:
        return Replayed(scenario.replay.requests, scenario.replay.train_slots, scoring)
    if scenario.churn is not None:
        return Churning(scenario, scenario.churn)
    if scenario.shifting is not None:
        return ShiftingRanks(scenario, scenario.shifting)
    return Stationary(scenario)
