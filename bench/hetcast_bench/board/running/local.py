"""The pool of worker processes on this machine.

Each process has an executor of its own, so that a crash affects only the job that it was running.
A user's job gets a fresh process. HetCast's own jobs share long-lived ones, which remember exact
solutions and lower bounds.
"""

import multiprocessing
import os
import re
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.performing import failure, perform
from hetcast_gym.support import RunError

# A killed process is replaced, since the cause may be a passing shortage of memory. A training run
# then resumes from its last checkpoint.
_ATTEMPTS = 3
_starting = threading.Lock()


def core_count() -> int:
    from loky import cpu_count

    return cpu_count()


class LocalPool:
    """Runs up to `count` jobs at a time. It starts no process until a job needs one."""

    def __init__(self, count: int, runs: Path, cache: DiskCache) -> None:
        self._threads, self._runs, self._cache = ThreadPoolExecutor(count), runs, cache
        self._folder, self._is_closed = Path.cwd(), False
        self._idle: list[Any] = []
        self._processes: set[Any] = set()

    def submit(self, job: Job) -> Future[Row]:
        return self._threads.submit(self._run, job)

    def row_from(self, job: Job, future: Future[Row]) -> Row:
        return future.result()

    def require_alive(self) -> None:
        """Do nothing, since this pool replaces any worker that it loses."""

    def close(self) -> None:
        with _starting:
            self._is_closed = True
        for process in list(self._processes):
            self._end(process)
        self._threads.shutdown(cancel_futures=True)

    def _run(self, job: Job) -> Row:
        for _ in range(_ATTEMPTS):
            process, future = self._begin(job)
            try:
                row = future.result()
            except BrokenExecutor as error:
                self._end(process)
                cause = re.search(r"\{(\w+)\((-?\d+)\)\}", str(error))
                if job.is_users and cause and cause[1] == "EXIT":
                    return failure(
                        job, f"The job's process exited with {cause[2]} without a result."
                    )
                continue
            if job.is_users:
                self._end(process)
            else:
                self._idle.append(process)
            return row
        killed = f"was killed {_ATTEMPTS} times in a row{f' by {cause[1]}' if cause else ''}"
        if job.is_users:
            return failure(job, f"The job's process {killed}. It may have run out of memory.")
        raise RunError(
            f"A worker process {killed}, with {job} left to do in {self._runs}. If memory ran out, "
            "use fewer --workers."
        )

    def _begin(self, job: Job) -> tuple[Any, Future[Row]]:
        from loky import ProcessPoolExecutor

        with _starting:
            if self._is_closed:
                raise CancelledError
            if self._idle and not job.is_users:
                process = self._idle.pop()
            else:
                # On a terminal, only the calling process draws a progress bar.
                variables = {"HETCAST_PROGRESS": "0"} if os.isatty(2) else {}
                process = ProcessPoolExecutor(
                    1,
                    initializer=_become_worker,
                    initargs=(os.getpid(), self._folder),
                    env=variables | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                )
            self._processes.add(process)
            # Python forbids a daemon, such as a worker of a `multiprocessing.Pool`, to have
            # children that could outlive it. Ours exit with their parent.
            caller = multiprocessing.current_process()
            was_daemon, caller.daemon = caller.daemon, False
            try:
                return process, process.submit(_perform_and_flush, job, self._runs, self._cache)
            except BrokenExecutor as error:  # The process died while it was idle.
                dead: Future[Row] = Future()
                dead.set_exception(error)
                return process, dead
            finally:
                caller.daemon = was_daemon

    def _end(self, process: Any) -> None:
        self._processes.discard(process)
        process.shutdown(kill_workers=True)


def _become_worker(parent: int, folder: Path) -> None:
    """Set up a worker process: send stdout to stderr, ignore Ctrl-C, and exit if `parent` dies."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    # A user's code should find what it would in a script of its own.
    os.chdir(folder)
    sys.argv = sys.argv[:1]
    multiprocessing.set_start_method(None, force=True)


def _perform_and_flush(job: Job, runs: Path, cache: DiskCache) -> Row:
    try:
        return perform(job, runs, cache)
    finally:
        if sys.__stdout__ and not sys.__stdout__.closed:
            sys.__stdout__.flush()
