"""Run a leaderboard's jobs, reusing saved results and saving each new one as it arrives."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import loky

from hetcast_baselines.internal import HINDSIGHT, Reference
from hetcast_bench.board.entries.learners import NotPortableError
from hetcast_bench.board.results.rows import Row, merged
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.cluster import Cluster
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.local import LocalPool
from hetcast_bench.board.running.performing import perform
from hetcast_gym.support import claimed, progress_bar, say

Planned = Mapping[Any, Mapping[str, Sequence[Job]]]
"""A leaderboard's training and scoring jobs, keyed by scenario and then by policy name."""
_POLL_SECONDS = 0.1
# If the baselines' `Entry.effort` sums to less than this, they finish before a worker could start.
_EFFORT_OF_STARTING = 4
_MOST_ON_A_CLUSTER = 1000  # A cluster is given at most this many jobs at a time.
# These are averages over the core ladder, on one core of a slow machine.
_STEPS_PER_SECOND, _SECONDS_TO_SCORE = 12_000, 20
_HOW_TO_RESUME = (
    "To go on, repeat the command with --resume, or the call with resume=True. Without it, your "
    "own entries run again, and only HetCast's finished jobs are reused."
)


@contextmanager
def board_folder(out: Path, work: str) -> Iterator[None]:
    """Lock the folder of a board's jobs. If anything stops the work, say how to resume it."""
    with claimed(out, work, subfolder="jobs"):
        try:
            yield
        except BaseException as error:
            error.add_note(_HOW_TO_RESUME)
            raise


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
    saved, rows = DiskCache(out / "jobs"), dict[str, Row]()

    def keep(job: Job, row: Row) -> None:
        rows[job.key] = row
        if row.error is None:
            for store in [saved, cache] if job.is_baseline else [saved]:
                store.put(job.key, row.to_dict())

    for key, job in jobs.items():
        if job.is_users and not resume:
            # Otherwise, resuming this board later could mix in the results of older code.
            saved.discard(key)
        elif stored := saved.get(key):
            rows[key] = Row.from_dict(stored)
        elif job.is_baseline and (stored := cache.get(key)):
            keep(job, Row.from_dict(stored))
    left = [job for key, job in jobs.items() if key not in rows]
    for job in left:
        if job.learner:
            _set_aside(out / "runs" / job.key, out / "earlier" / "runs")
    cores = workers or loky.cpu_count()
    if not scheduler:
        _say_how_long([job for job in left if job.enforce_budget], cores)
    _run(left, keep, out / "runs", cache, cores, scheduler)
    _share_references(jobs, rows)
    return {
        label: [
            replace(merged([rows[job.key] for job in own]), scenario=str(label), policy=name)
            for name, own in by_name.items()
        ]
        for label, by_name in planned.items()
    }


def _set_aside(folder: Path, earlier: Path) -> None:
    """Move away the files of a learner's earlier run, which must not help its next one."""
    if folder.exists():
        earlier.mkdir(parents=True, exist_ok=True)
        names = (earlier / f"{folder.name}-{number}" for number in count(1))
        folder.rename(next(name for name in names if not name.exists()))


def _say_how_long(trainings: list[Job], cores: int) -> None:
    if trainings:
        steps, cores = sum(job.budget or 0 for job in trainings), min(cores, len(trainings))
        seconds = (steps / _STEPS_PER_SECOND + len(trainings) * _SECONDS_TO_SCORE) / cores
        say(
            f"Training runs: {len(trainings):,}, {cores} at a time. They take about "
            f"{max(seconds / 60, 1):,.0f} min if the learner takes {_STEPS_PER_SECOND:,} steps a "
            "second, as mlp-ppo does."
        )


def _run(
    jobs: list[Job],
    keep: Callable[[Job, Row], None],
    runs: Path,
    cache: DiskCache,
    cores: int,
    scheduler: str | None,
) -> None:
    """Run each job on the cluster, in a local worker or in this thread. Pass results to `keep`."""
    remote = [job for job in jobs if scheduler and job.can_leave_machine]
    pooled = _worth_a_worker([job for job in jobs if job not in remote], cores)
    pending: dict[Future[None], Job] = {}
    here = [job for job in jobs if job not in remote and job not in pooled]
    with ExitStack() as stack:

        def hand_out(its_jobs: list[Job], workers: LocalPool | Cluster, at_once: int) -> None:
            # A thread waits for each job, so that its row is kept even while this thread is busy.
            threads = ThreadPoolExecutor(at_once)
            stack.callback(threads.shutdown, cancel_futures=True)
            stack.enter_context(closing(workers))
            for job in its_jobs:
                pending[threads.submit(lambda each: keep(each, workers.run(each)), job)] = job

        report = stack.enter_context(progress_bar("job", len(jobs)))
        if scheduler and remote:
            hand_out(remote, Cluster(scheduler, runs), _MOST_ON_A_CLUSTER)
        # This thread takes baselines itself, so it counts as a worker if there is no other job.
        only_baselines = all(job.is_baseline for job in pooled)
        hand_out(pooled, LocalPool(runs, cache), max(cores - only_baselines, 1))
        shared = [future for future, job in pending.items() if job.is_baseline and job in pooled]
        while here or pending:
            if here:
                job = here.pop(0)
                keep(job, perform(job, runs, cache))
            elif shared:
                if (last := shared.pop()).cancel():
                    here.append(pending.pop(last))
            else:
                for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                    job = pending.pop(future)
                    try:
                        future.result()
                    except NotPortableError:
                        here.append(job)
            report(len(jobs) - len(here) - len(pending))


def _worth_a_worker(jobs: list[Job], cores: int) -> list[Job]:
    """Return the jobs worth sending to worker processes, longest first to balance the load.

    A user's file or module always gets a fresh process. Other jobs go only if that saves time.
    """
    baselines = [job for job in jobs if job.is_baseline and job.can_leave_machine]
    training = [job for job in jobs if job.can_leave_machine and not job.is_baseline]
    chosen = [job for job in jobs if job.is_named]
    if cores > 1 and len(training) > 1:
        chosen += training
    if cores > 1 and len(jobs) > 1 and sum(job.effort for job in baselines) >= _EFFORT_OF_STARTING:
        chosen += baselines
    return sorted(dict.fromkeys(chosen), key=lambda job: -job.effort)


def _share_references(jobs: Mapping[str, Job], rows: dict[str, Row]) -> None:
    """Recompute each scenario's gaps from the highest lower bound that any of its jobs found.

    The search for a bound is sensitive to rounding, so jobs that ran on different machines can
    return slightly different bounds. Each is valid.
    """
    by_problem = defaultdict(list)
    for key, job in jobs.items():
        if (row := rows[key]).reference:
            # A hindsight bound holds only for the slots that were played.
            played = row.reference == HINDSIGHT and (job.simulation, row.slots, row.burn_in)
            by_problem[job.scenario.digest, played].append(key)
    for keys in by_problem.values():
        best: Any = max((rows[key] for key in keys), key=lambda row: row.reference_cost or 0)
        highest = Reference(best.reference_cost, best.reference, objection=best.reference_objection)
        rows |= {key: rows[key].measured_from(highest) for key in keys}
