"""Measure all results on one scenario from the same optimum or lower bound.

The search for a bound is sensitive to rounding, so jobs that ran on different machines can return
slightly different bounds. Each is valid, so the highest is used.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from hetcast_baselines.internal import HINDSIGHT, Reference
from hetcast_bench.board.results.records import Result, Scored
from hetcast_bench.board.running.jobs import Job


def with_shared_references(results: Mapping[Job, Result]) -> dict[Job, Result]:
    """Return the results, each with the highest bound that any job found for its scenario."""
    by_problem: dict[Hashable, list[tuple[Job, Scored, Reference]]] = {}
    for job, result in results.items():
        if isinstance(result, Scored) and (reference := result.reference):
            # A hindsight bound holds only for the slots that were played.
            played = job.simulation, result.evaluation.slots, result.evaluation.burn_in
            problem = job.scenario.digest, played if reference.kind == HINDSIGHT else None
            by_problem.setdefault(problem, []).append((job, result, reference))
    shared = dict(results)
    for group in by_problem.values():
        highest = max((reference for _, _, reference in group), key=lambda each: each.cost)
        shared |= {job: replace(result, reference=highest) for job, result, _ in group}
    return shared
