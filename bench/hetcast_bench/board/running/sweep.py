"""An alias of `dispatch.run_jobs`, which `experiments.comparison` imports."""

from hetcast_bench.board.running.dispatch import run_jobs as sweep

__all__ = ["sweep"]
