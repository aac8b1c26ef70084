"""Run leaderboard jobs in parallel on this machine.

A *lane* runs one job at a time. The calling thread is the first lane while baselines remain, so
that a small board never waits for a worker process to start. Every other lane is a thread that
sends built-in jobs to its own long-lived worker process, and starts a fresh process for each user's
job.
"""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, cast

from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.records import Result
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.isolation import (
    become_worker,
    in_fresh_process,
    worker_environment,
)
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.performing import perform
from hetcast_gym.support import RunError

OnResult = Callable[[Job, Result], None]
"""A callback that receives each job's result as soon as it is ready. Any thread may call it."""
_MAX_WORKER_DEATHS = 3  # A job is given up after this many workers in a row die while running it.
_POLL_SECONDS = 0.2
# Seconds to wait before starting a worker for baselines, which the calling thread may finish first.
_WORKER_DELAY_SECONDS = 0.3


def run_locally(
    jobs: list[Job],
    runs: Path,
    cache: UserCache,
    workers: int | None,
    on_result: OnResult,
    show_progress: Callable[[], None],
) -> None:
    """Run `jobs` on up to `workers` cores, and pass each result to `on_result`.

    `show_progress` is called periodically from the calling thread.
    """
    from loky import cpu_count

    count = max(min(workers or cpu_count(), len(jobs)), 1)

    # A lone training job stays in this process, since a worker would not make it faster.
    side_by_side = count > 1 and sum(job.seed is not None for job in jobs if job.policy is None) > 1
    staying = {
        job
        for job in jobs
        if not job.is_named and (not job.can_leave_process or not (job.is_baseline or side_by_side))
    }
    lanes = _Lanes([job for job in jobs if job not in staying], runs, cache, on_result)
    with ThreadPoolExecutor(count) as threads:
        try:
            running = [threads.submit(lanes.run_lane) for _ in range(count - 1)]
            baselines = iter(lambda: lanes.take(lambda job: job.is_baseline), None)
            for job in chain((job for job in jobs if job in staying), baselines):
                on_result(job, perform(job, runs, cache))
                _raise_any_error(running)
                show_progress()
            running.append(threads.submit(lanes.run_lane))
            while wait(running, _POLL_SECONDS, FIRST_EXCEPTION).not_done:
                _raise_any_error(running)
                show_progress()
            _raise_any_error(running)
        finally:
            lanes.stop.set()


def _raise_any_error(lanes: list[Future[None]]) -> None:
    for lane in lanes:
        if lane.done():
            lane.result()


class _Stopped(Exception):
    pass


class _Lanes:
    """The queue of waiting jobs, shared by the threads that run them."""

    def __init__(self, jobs: list[Job], runs: Path, cache: UserCache, on_result: OnResult) -> None:
        # Long jobs go first, so that the parallel workers finish at about the same time.
        self._waiting = sorted(
            jobs, key=lambda job: -REGISTRY[job.name].effort if job.is_baseline else -math.inf
        )
        self._runs, self._cache, self._on_result, self._folder = runs, cache, on_result, Path.cwd()
        self._lock, self.stop = threading.Lock(), threading.Event()

    def take(self, wanted: Callable[[Job], bool]) -> Job | None:
        with self._lock:
            job = next(filter(wanted, self._waiting), None)
            if job:
                self._waiting.remove(job)
            return job

    def run_lane(self) -> None:
        """Take jobs from the queue and run them one at a time, until none are left."""
        worker = _Worker(self.stop)
        try:
            with suppress(_Stopped):
                while job := self._next(worker):
                    if job.is_users:
                        result = in_fresh_process(job, self._cache, self._folder, self.stop)
                    else:
                        result = worker.perform(job, self._runs, self._cache)
                    if not self.stop.is_set():
                        self._on_result(job, result)
        finally:
            worker.close()

    def _next(self, worker: "_Worker") -> Job | None:
        if self.stop.is_set():
            return None
        if job := self.take(lambda job: not job.is_baseline):
            return job

        def all_taken() -> bool:
            return not any(job.is_baseline for job in list(self._waiting))

        # Claim a baseline's job only once the worker process is ready. Until then the calling
        # thread is free to run that job, and may finish it sooner.
        if not (worker.is_started or all_taken()):
            self.stop.wait(_WORKER_DELAY_SECONDS)
            worker.start(unless=all_taken)
        return self.take(lambda job: job.is_baseline)


class _Worker:
    """A long-lived worker process, which reuses exact solutions and lower bounds across jobs."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop, self._pool = stop, cast(Any, None)

    @property
    def is_started(self) -> bool:
        return self._pool is not None

    def start(self, unless: Callable[[], bool]) -> None:
        """Start the process and wait until it has imported HetCast, or until `unless()` is true."""
        if not (self._stop.is_set() or unless()):
            try:
                self._answer(self._submit(_import_libraries), unless)
            except BrokenExecutor:
                self.close()

    def perform(self, job: Job, runs: Path, cache: UserCache) -> Result:
        """Run `job` in the worker process. If that process dies, retry in a new one.

        A training run then resumes from its last checkpoint.
        """
        for _ in range(_MAX_WORKER_DEATHS):
            try:
                return self._answer(self._submit(perform, job, runs, cache))
            except BrokenExecutor:
                self.close()
        raise RunError(
            f"A worker process was killed {_MAX_WORKER_DEATHS} times in a row, with {job} left "
            f"to do in {runs}. If memory ran out, use fewer --workers."
        )

    def _submit(self, *call: Any) -> Future[Any]:
        from loky import ProcessPoolExecutor

        self._pool = self._pool or ProcessPoolExecutor(
            1, initializer=become_worker, initargs=(os.getpid(),), env=worker_environment()
        )
        return self._pool.submit(*call)

    def _answer(self, future: Future[Any], unless: Callable[[], bool] = lambda: False) -> Any:
        while not wait([future], _POLL_SECONDS / 4).done:
            if self._stop.is_set() or unless():
                raise _Stopped
        return future.result()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool = None


def _import_libraries() -> None:
    """Do nothing. Unpickling this function makes a new worker import everything that jobs need."""
