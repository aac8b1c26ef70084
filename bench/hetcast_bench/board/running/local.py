"""The pool of worker processes on this machine.

Each process has an executor of its own, so that a crash affects only the job that it was running.
A user's job gets a fresh process. HetCast's own jobs share long-lived ones, which remember exact
solutions and lower bounds.
"""

import re
import shutil
import sys
import threading
from concurrent.futures import BrokenExecutor, CancelledError
from pathlib import Path
from typing import Any

from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.performing import failure, perform
from hetcast_bench.processes import new_process, submitted
from hetcast_gym.support import RunError

# A killed process is replaced, since the cause may be a passing shortage of memory. A training run
# then resumes from its last checkpoint.
_ATTEMPTS = 3
_starting = threading.Lock()


class LocalPool:
    """A pool of local worker processes, started on demand. Each calling thread runs one job."""

    def __init__(self, runs: Path, cache: DiskCache) -> None:
        self._runs, self._cache, self._folder, self._is_closed = runs, cache, Path.cwd(), False
        self._idle: list[Any] = []
        self._processes: set[Any] = set()

    def run(self, job: Job) -> Row:
        for _ in range(_ATTEMPTS):
            try:
                return self._attempt(job)
            except BrokenExecutor as error:
                cause = re.search(r"\{(\w+)\((-?\d+)\)\}", str(error))
            if job.is_users and cause and cause[1] == "EXIT":
                return failure(job, f"The job's process exited with {cause[2]} without a result.")
        killed = f"was killed {_ATTEMPTS} times in a row{f' by {cause[1]}' if cause else ''}"
        if job.is_users:
            return failure(job, f"The job's process {killed}. It may have run out of memory.")
        raise RunError(
            f"A worker process {killed}, with {job} left to do in {self._runs}. If memory ran out, "
            "use fewer --workers."
        )

    def _attempt(self, job: Job) -> Row:
        with _starting:
            if self._is_closed:
                raise CancelledError
            if job.learner:  # The files of a killed attempt must not help the next one.
                shutil.rmtree(self._runs / job.key, ignore_errors=True)
            is_reused = self._idle and not job.is_users
            process = self._idle.pop() if is_reused else new_process(self._folder)
            self._processes.add(process)
            future = submitted(process, _perform_and_flush, job, self._runs, self._cache)
        row = future.result()
        if job.is_users:
            self._end(process)
        else:
            self._idle.append(process)
        return row

    def close(self) -> None:
        with _starting:
            self._is_closed = True
        for process in list(self._processes):
            self._end(process)

    def _end(self, process: Any) -> None:
        self._processes.discard(process)
        process.shutdown(kill_workers=True)


def _perform_and_flush(job: Job, runs: Path, cache: DiskCache) -> Row:
    try:
        return perform(job, runs, cache)
    finally:
        if sys.__stdout__ and not sys.__stdout__.closed:
            sys.__stdout__.flush()
