"""All that the other three packages may use of this one, beyond its public names and `support`.

These names are not for users: they may change in any release.
"""

from hetcast_gym.actions import actions_of, usable_mode
from hetcast_gym.dynamics import (
    Outcome,
    advance,
    checked_queues,
    checked_schedules,
    queue_lengths,
    rules_of,
    serve,
    without_clashes,
)
from hetcast_gym.estimates import Estimator
from hetcast_gym.network import Network
from hetcast_gym.scenario import ScenarioLike, limits
from hetcast_gym.scenario.builtin import IDS, SCENARIOS
from hetcast_gym.scenario.definition import phases
from hetcast_gym.scenario.requests import Requests
from hetcast_gym.team import Team
from hetcast_gym.traffic import generators, make_traffic
from hetcast_gym.wrappers import convention_of, flat_queues, flat_space

__all__ = [
    "IDS",
    "SCENARIOS",
    "Estimator",
    "Network",
    "Outcome",
    "Requests",
    "ScenarioLike",
    "Team",
    "actions_of",
    "advance",
    "checked_queues",
    "checked_schedules",
    "convention_of",
    "flat_queues",
    "flat_space",
    "generators",
    "limits",
    "make_traffic",
    "phases",
    "queue_lengths",
    "rules_of",
    "serve",
    "usable_mode",
    "without_clashes",
]
