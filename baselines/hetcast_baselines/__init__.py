"""Exact solvers, lower bounds, policy evaluation and the paper's policies."""

from hetcast_baselines.bounds import Bound, index, lower_bound
from hetcast_baselines.evaluation import Evaluation, Simulation, evaluate_exactly, simulate
from hetcast_baselines.export import export_mdp
from hetcast_baselines.greedy import greedy
from hetcast_baselines.hindsight import hindsight_bound
from hetcast_baselines.limits import ConvergenceError
from hetcast_baselines.randomized import randomized
from hetcast_baselines.solution import Solution, load_solution
from hetcast_baselines.solver import solve
from hetcast_baselines.ssa import ssa, ssa_table
from hetcast_baselines.structure import check_structure, idle_region, thresholds
from hetcast_baselines.tables import TablePolicy, tabulate

__all__ = [
    "Bound",
    "ConvergenceError",
    "Evaluation",
    "Simulation",
    "Solution",
    "TablePolicy",
    "check_structure",
    "evaluate_exactly",
    "export_mdp",
    "greedy",
    "hindsight_bound",
    "idle_region",
    "index",
    "load_solution",
    "lower_bound",
    "randomized",
    "simulate",
    "solve",
    "ssa",
    "ssa_table",
    "tabulate",
    "thresholds",
]
