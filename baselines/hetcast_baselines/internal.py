"""All that the agents and the bench may use of this package, beyond its public names.

These names are not for users: they may change in any release.
"""

from hetcast_baselines.bound import best_bound
from hetcast_baselines.evaluation import quick_cost
from hetcast_baselines.exact.limits import affordable
from hetcast_baselines.exact.solver import solve_as_printed
from hetcast_baselines.policies.turns import cells_on_air, turns_of
from hetcast_baselines.protocol import PROTOCOL, is_below, noted, score
from hetcast_baselines.yardstick import Yardstick, yardstick

__all__ = [
    "PROTOCOL",
    "Yardstick",
    "affordable",
    "best_bound",
    "cells_on_air",
    "is_below",
    "noted",
    "quick_cost",
    "score",
    "solve_as_printed",
    "turns_of",
    "yardstick",
]
