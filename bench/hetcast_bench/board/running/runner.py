"""Run a board's jobs, reusing saved results and saving each new one as it arrives."""

import math
import threading
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hetcast_baselines.internal import HINDSIGHT, Reference
from hetcast_bench.board.entries.learners import NotPortableError
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.rows import Row, merged
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.cluster import Cluster
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.local import LocalPool, core_count
from hetcast_bench.board.running.performing import perform
from hetcast_gym.support import progress_bar

Planned = Mapping[Any, Mapping[str, Sequence[Job]]]
"""The jobs of each row, keyed by the scenario's label and then by the row's name."""
_POLL_SECONDS = 0.1
# If the baselines' `Entry.effort` sums to less than this, they finish before a worker could start.
_EFFORT_OF_STARTING = 4
_HOW_TO_RESUME = (
    "To go on, repeat the command with --resume, or the call with resume=True. Without it, your "
    "own entries run again, and only HetCast's finished jobs are reused."
)


def run_board(
    planned: Planned,
    out: Path,
    cache: DiskCache,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> dict[Any, list[Row]]:
    """Return each scenario's unranked rows, running only the jobs that have no saved result.

    Results are saved in `out`, and those of baselines also in `cache`. Failures are not saved. The
    saved result of a user's entry is reused only with `resume`, since its code may have changed.
    """
    jobs = {job.key: job for rows in planned.values() for own in rows.values() for job in own}
    run = _Run(out, cache)
    left = [job for job in jobs.values() if not run.reuse(job, resume)]
    try:
        run.run(left, workers or core_count(), scheduler)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(_HOW_TO_RESUME)
        raise
    rows = _with_shared_references(jobs, run.rows)
    return {
        label: [
            replace(merged([rows[job.key] for job in own]), scenario=str(label), policy=name)
            for name, own in by_name.items()
        ]
        for label, by_name in planned.items()
    }


class _Run:
    def __init__(self, out: Path, cache: DiskCache) -> None:
        self._runs, self._saved, self._cache = out / "runs", DiskCache(out / "jobs"), cache
        self.rows: dict[str, Row] = {}
        self._lock = threading.Lock()

    def reuse(self, job: Job, resume: bool) -> bool:
        if job.is_users and not resume:
            # Otherwise, resuming this board later could mix in the results of older code.
            self._saved.discard(job.key)
        elif stored := self._saved.get(job.key):
            self.rows[job.key] = Row.from_dict(stored)
        elif job.is_baseline and (stored := self._cache.get(job.key)):
            self._keep(job, Row.from_dict(stored))
        return job.key in self.rows

    def _keep(self, job: Job, row: Row) -> None:
        if row.error is None:
            for store in [self._saved, self._cache] if job.is_baseline else [self._saved]:
                store.put(job.key, row.to_dict())
        self.rows[job.key] = row

    def run(self, jobs: list[Job], cores: int, scheduler: str | None) -> None:
        remote = [job for job in jobs if scheduler and job.can_leave_machine]
        local = [job for job in jobs if job not in remote]
        pooled = _worth_a_worker(local, cores)
        with ExitStack() as stack:
            total = len(self.rows) + len(jobs)
            report = stack.enter_context(progress_bar("leaderboard, job", total))
            # This thread takes baselines itself, so it counts as a worker if there is no other job.
            count = max(cores - all(job.is_baseline for job in pooled), 1)
            pool = stack.enter_context(closing(LocalPool(count, self._runs, self._cache)))
            executors: list[tuple[Any, list[Job]]] = [(pool, pooled)]
            if scheduler and remote:
                executors.append((stack.enter_context(Cluster(scheduler, self._runs)), remote))
            pending = {
                self._submit(each, job): (each, job) for each, own in executors for job in own
            }

            def run_here(job: Job) -> None:
                self._keep(job, perform(job, self._runs, self._cache))
                report(len(self.rows))

            for job in local:
                if job not in pooled:
                    run_here(job)
            for future, (executor, job) in reversed(list(pending.items())):
                if executor is pool and job.is_baseline and future.cancel():
                    run_here(pending.pop(future)[1])
            while pending:
                for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                    executor, job = pending.pop(future)
                    try:
                        self._collect(executor, job, future)
                    except NotPortableError:
                        run_here(job)
                for executor, _ in executors:
                    executor.require_alive()
                report(len(self.rows))

    def _submit(self, executor: Any, job: Job) -> Future[Any]:
        def save_at_once(future: Future[Any]) -> None:
            """Save a worker's result now, so that Ctrl-C keeps it even if the caller is busy."""
            with suppress(BaseException):  # The loop in `run` meets the same error, and raises it.
                self._collect(executor, job, future)

        future = executor.submit(job)
        future.add_done_callback(save_at_once)
        return future

    def _collect(self, executor: Any, job: Job, future: Future[Any]) -> None:
        with self._lock:
            if job.key not in self.rows:
                self._keep(job, executor.row_from(job, future))


def _worth_a_worker(jobs: list[Job], cores: int) -> list[Job]:
    """Return the jobs to send to local workers, longest first so that they finish together.

    A user's file or module always gets a fresh process. Other jobs go only if that saves time.
    """

    def effort(job: Job) -> float:
        return REGISTRY[job.name].effort if job.is_baseline else math.inf

    movable = [job for job in jobs if job.can_leave_process]
    training = [job for job in movable if not job.is_baseline and job.policy is None]
    baselines = [job for job in movable if job.is_baseline]
    chosen = [job for job in movable if job.is_named]
    if cores > 1 and len(training) > 1:
        chosen += training
    if cores > 1 and len(jobs) > 1 and sum(map(effort, baselines)) >= _EFFORT_OF_STARTING:
        chosen += baselines
    return sorted(dict.fromkeys(chosen), key=effort, reverse=True)


def _with_shared_references(jobs: Mapping[str, Job], rows: Mapping[str, Row]) -> dict[str, Row]:
    """Measure all rows of one scenario from the highest bound that any of their jobs found.

    The search for a bound is sensitive to rounding, so jobs that ran on different machines can
    return slightly different bounds. Each is valid.
    """
    by_problem: dict[Hashable, list[str]] = {}
    for key, job in jobs.items():
        if (row := rows[key]).reference:
            # A hindsight bound holds only for the slots that were played.
            played = (
                (job.simulation, row.slots, row.burn_in) if row.reference == HINDSIGHT else None
            )
            by_problem.setdefault((job.scenario.digest, played), []).append(key)
    shared = dict(rows)
    for keys in by_problem.values():
        best: Any = max((rows[key] for key in keys), key=lambda row: row.reference_cost or 0)
        highest = Reference(best.reference_cost, best.reference, objection=best.reference_objection)
        shared |= {key: rows[key].measured_from(highest) for key in keys}
    return shared
