"""All that the agents and the bench may use of this package, beyond its public names.

These names are not for users: they may change in any release.
"""

from hetcast_baselines.bound import best_bound
from hetcast_baselines.evaluation import quick_cost
from hetcast_baselines.exact.limits import affordable
from hetcast_baselines.exact.solver import solve_as_printed
from hetcast_baselines.simulation import half_width
from hetcast_baselines.yardstick import Yardstick, score, tabulable, yardstick

__all__ = [
    "Yardstick",
    "affordable",
    "best_bound",
    "half_width",
    "quick_cost",
    "score",
    "solve_as_printed",
    "tabulable",
    "yardstick",
]
