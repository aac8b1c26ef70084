"""Computing a policy's average cost, and the optimum or lower bound that it is compared with."""

from hetcast_baselines.evaluation.exactly import evaluate_exactly

__all__ = ["evaluate_exactly"]
