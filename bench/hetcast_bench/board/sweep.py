"""Running jobs here, in local processes or on a Dask cluster, and keeping what is finished."""

import os
import signal
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import as_completed
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from hetcast_bench.board.entrants import reason
from hetcast_bench.board.jobs import Job, perform
from hetcast_gym import InputError
from hetcast_gym.support import quoted, read_json, replacing, task, write_json

Finished = Generator[tuple[Job, tuple[dict[str, Any], dict[str, bytes]]], None, None]


def sweep(
    jobs: Sequence[Job], out: Path, workers: int | None, scheduler: str | None
) -> dict[str, dict[str, Any]]:
    """Each job's result by its key. Results are kept in `out`, but failures are not."""
    results = {}
    for job in jobs:
        with suppress(InputError):
            results[job.key] = read_json(out / "jobs" / f"{job.key}.json", ["result"])["result"]
    left = list({job.key: job for job in jobs if job.key not in results}.values())
    if not left:
        return results
    finished = _on_cluster(left, scheduler) if scheduler else _locally(left, out / "runs", workers)
    with task("leaderboard, job", len(results) + len(left)) as report, closing(finished):
        for job, (result, files) in finished:
            for name, content in files.items():
                with replacing(out / "runs" / job.key / name) as scratch:
                    scratch.write_bytes(content)
            if "error" not in result:
                write_json(out / "jobs" / f"{job.key}.json", {"result": result})
            results[job.key] = result
            report(len(results), f"{job.name} on {job.scenario.name}")
    return results


def _locally(jobs: list[Job], runs: Path, workers: int | None) -> Finished:
    from loky import ProcessPoolExecutor, cpu_count

    # Baselines share this process's solutions and bounds; training is what is worth spreading.
    training = [job for job in jobs if job.seed is not None]
    workers = min(workers or cpu_count(), len(training))
    for job in jobs:
        if job.seed is None or workers == 1:
            yield job, perform(job, runs)
    if workers < 2:
        return
    quiet = {"HETCAST_PROGRESS": "0"} if os.isatty(2) else {}
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pool = ProcessPoolExecutor(
        workers, initializer=_serve, initargs=(os.getpid(),), env=quiet | threads
    )
    try:
        futures = {pool.submit(perform, job, runs): job for job in training}
        for future in as_completed(futures):
            yield futures[future], _outcome(future)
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


def _on_cluster(jobs: list[Job], scheduler: str) -> Finished:
    try:
        import distributed
    except ModuleNotFoundError:
        raise InputError(
            "--scheduler needs the `cluster` extra: pip install '.[cluster]' in a clone of HetCast."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {quoted(scheduler)}: {error}") from None
    with client, task("waiting for a Dask worker, second") as report:
        waited = 0
        while not client.nthreads():
            with suppress(TimeoutError):
                client.wait_for_workers(1, timeout=1)
            report(waited := waited + 1)
        futures = {client.submit(perform, job, None, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures.pop(future), _outcome(future)


def _outcome(future: Any) -> tuple[dict[str, Any], dict[str, bytes]]:
    try:
        return future.result()
    except Exception as error:  # the worker died; a job's own errors come back as results
        return {"error": reason(error)}, {}
