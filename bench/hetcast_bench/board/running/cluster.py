"""Run leaderboard jobs on a Dask cluster. If a worker is lost, Dask reruns its job on another."""

import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

from hetcast_bench.board.results.records import Result
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.fingerprint import code_digest
from hetcast_bench.board.running.isolation import in_fresh_process
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.performing import perform
from hetcast_bench.board.running.processes import OnResult
from hetcast_gym import InputError, __version__
from hetcast_gym.support import RunError, progress_bar, quoted, replacing

_POLL_SECONDS = 0.1


def run_on_cluster(
    jobs: list[Job],
    runs: Path,
    scheduler: str,
    on_result: OnResult,
    show_progress: Callable[[], None],
) -> None:
    with (
        _quiet_logs(),
        _connect(scheduler) as client,
        progress_bar("waiting for Dask workers, second") as report,
    ):
        began = time.monotonic()
        while not _call_cluster(scheduler, client.nthreads):
            time.sleep(_POLL_SECONDS)
            report(time.monotonic() - began)
        _require_our_version(scheduler, client)
        left = {client.submit(perform_remotely, job, __version__, pure=False): job for job in jobs}
        while left:
            for future in [future for future in left if future.status == "finished"]:
                job, (result, files) = left.pop(future), _call_cluster(scheduler, future.result)
                _store(files, runs / job.key)
                on_result(job, result)
            if client.status != "running":
                raise RunError(f"The Dask scheduler at {quoted(scheduler)} was lost.")
            for future in left:
                if future.status in ("error", "cancelled"):
                    _call_cluster(scheduler, future.result, f" on {left[future]}")
            show_progress()
            time.sleep(_POLL_SECONDS)


def perform_remotely(job: Job, version: str) -> tuple[Result, dict[str, bytes]]:
    """Run `job` on a Dask worker, and return its result and the files of its training run.

    The files' contents are keyed by their paths within the run's folder, with `/` separators.
    """
    if version != __version__:
        raise RunError(f"A worker has HetCast {__version__}, and this machine {version}.")
    if job.code != code_digest(agents=job.needs_agents):
        raise RunError(f"A worker has HetCast {version}, but its code or shipped weights differ.")
    if job.is_users:
        return in_fresh_process(job, UserCache(), Path.cwd()), {}
    with tempfile.TemporaryDirectory() as scratch:
        result, folder = perform(job, Path(scratch), UserCache()), job.run_folder(Path(scratch))
        files = (path for path in folder.rglob("[!.]*") if path.is_file())
        return result, {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Silence the tracebacks that Dask logs while reconnecting. We report the error ourselves."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


def _connect(scheduler: str) -> Any:
    try:
        import distributed
    except ModuleNotFoundError:
        raise InputError(
            "--scheduler needs the `cluster` extra: pip install '.[cluster]' in a clone of HetCast."
        ) from None
    try:
        return distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {quoted(scheduler)}: {error}") from None


def _call_cluster(scheduler: str, call: Any, about: str = "") -> Any:
    """Return `call()`, and raise any exception from it as a `RunError` about the cluster.

    A job's own errors are returned as `Failed` results, so an exception means that the cluster
    failed.
    """
    try:
        return call()
    except Exception as error:
        raise RunError(
            f"The Dask scheduler at {quoted(scheduler)} or a worker failed{about}: "
            f"{type(error).__name__}: {error}"
        ) from None


def _require_our_version(scheduler: str, client: Any) -> None:
    """Raise `RunError` unless every connected worker has the same HetCast version as this process.

    The query uses only the standard library, since a worker's HetCast may be different or missing.
    Workers that join later are checked by `perform_remotely`.
    """
    found = _call_cluster(
        scheduler, lambda: client.run(metadata.version, "hetcast-gym", on_error="return")
    )
    for worker, version in found.items():
        if version != __version__ and not isinstance(version, OSError):
            has = f"HetCast {version}" if isinstance(version, str) else "no HetCast"
            raise RunError(
                f"The worker at {worker} has {has}, and this machine {__version__}. Install the "
                "same version on each."
            )


def _store(files: dict[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        path = PureWindowsPath(name)  # This splits at both / and \, so no `..` goes unseen.
        if path.anchor or ".." in path.parts:
            raise RunError(f"A worker sent a file outside its run's folder: {quoted(name)}.")
        with replacing(folder.joinpath(*path.parts)) as scratch:
            scratch.write_bytes(content)
