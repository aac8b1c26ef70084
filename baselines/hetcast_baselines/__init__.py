"""Exact solvers, lower bounds, policy evaluation and baseline policies for HetCast scenarios."""

from hetcast_baselines.analysis.analyse import analyse
from hetcast_baselines.analysis.frontier import frontier
from hetcast_baselines.analysis.hardness import hardness
from hetcast_baselines.evaluation.exactly import evaluate_exactly
from hetcast_baselines.evaluation.hindsight import hindsight_bound
from hetcast_baselines.evaluation.lower_bound import Bound, lower_bound
from hetcast_baselines.evaluation.records import Evaluation, Simulation
from hetcast_baselines.evaluation.simulation import simulate
from hetcast_baselines.exact.export import export_mdp
from hetcast_baselines.exact.limits import ConvergenceError
from hetcast_baselines.exact.solution import Solution, load_solution
from hetcast_baselines.exact.solver import solve
from hetcast_baselines.exact.structure import check_structure, idle_region, thresholds
from hetcast_baselines.exact.tables import TablePolicy, tabulate
from hetcast_baselines.policies.greedy import greedy
from hetcast_baselines.policies.index import index
from hetcast_baselines.policies.randomized import randomized
from hetcast_baselines.policies.ssa import ssa, ssa_table

__all__ = [
    "Bound",
    "ConvergenceError",
    "Evaluation",
    "Simulation",
    "Solution",
    "TablePolicy",
    "analyse",
    "check_structure",
    "evaluate_exactly",
    "export_mdp",
    "frontier",
    "greedy",
    "hardness",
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
