"""Running jobs on this machine."""

import os
import signal
import threading
import time
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import closing, suppress
from pathlib import Path

from hetcast_bench.board.jobs import Job, Result, perform
from hetcast_gym.support import RunError

Finished = Generator[tuple[Job, Result], None, None]
_MOST_LOSSES = 3  # in a row, with no job finished between them


def locally(jobs: list[Job], runs: Path, workers: int | None) -> Finished:
    from loky import cpu_count

    # Baselines share this process's solutions and bounds; training is what is worth spreading.
    training = [job for job in jobs if job.seed is not None]
    workers = min(workers or cpu_count(), len(training))
    for job in jobs:
        if job.seed is None or workers == 1:
            yield job, perform(job, runs)
    losses = 0
    while training and workers > 1:
        # A killed worker breaks the whole pool. In a new one, runs go on from their checkpoints.
        with suppress(BrokenExecutor), closing(_in_pool(list(training), runs, workers)) as finished:
            for job, result in finished:
                training, losses = [other for other in training if other is not job], 0
                yield job, result
        losses += 1
        if training and losses == _MOST_LOSSES:
            raise RunError(
                f"A worker process was killed {losses} times in a row, with {training[0]} and "
                f"{len(training) - 1} more left to do in {runs}. If memory ran out, use fewer "
                "--workers."
            )


def _in_pool(jobs: list[Job], runs: Path, workers: int) -> Finished:
    from loky import ProcessPoolExecutor

    quiet = {"HETCAST_PROGRESS": "0"} if os.isatty(2) else {}
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pool = ProcessPoolExecutor(
        workers, initializer=_serve, initargs=(os.getpid(),), env=quiet | threads
    )
    try:
        futures = {pool.submit(perform, job, runs): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
