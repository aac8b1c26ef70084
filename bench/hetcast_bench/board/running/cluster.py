"""Running jobs on a Dask cluster, which itself starts a lost worker's job again on another."""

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
from hetcast_bench.board.running.processes import Keep
from hetcast_gym import InputError, __version__
from hetcast_gym.support import RunError, progress_bar, quoted, replacing

_POLL_SECONDS = 0.1


def on_cluster(
    jobs: list[Job], runs: Path, scheduler: str, keep: Keep, tick: Callable[[], None]
) -> None:
    with (
        _quiet_logs(),
        _connect(scheduler) as client,
        progress_bar("waiting for Dask workers, second") as report,
    ):
        began = time.monotonic()
        while not _ask(scheduler, client.nthreads):
            time.sleep(_POLL_SECONDS)
            report(time.monotonic() - began)
        _require_our_version(scheduler, client)
        left = {client.submit(perform_remotely, job, __version__, pure=False): job for job in jobs}
        while left:
            for future in [future for future in left if future.status == "finished"]:
                job, (result, files) = left.pop(future), _ask(scheduler, future.result)
                _store(files, runs / job.key)
                keep(job, result)
            if client.status != "running":
                raise RunError(f"The Dask scheduler at {quoted(scheduler)} was lost.")
            for future in left:
                if future.status in ("error", "cancelled"):
                    _ask(scheduler, future.result, f" on {left[future]}")
            tick()
            time.sleep(_POLL_SECONDS)


def perform_remotely(job: Job, version: str) -> tuple[Result, dict[str, bytes]]:
    """On a cluster's worker: the result, and the run's files by their paths with `/`."""
    if version != __version__:
        raise RunError(f"A worker has HetCast {__version__}, and this machine {version}.")
    if job.code != code_digest(agents=job.needs_agents):
        raise RunError(f"A worker has HetCast {version} too, but other code or weights.")
    if job.is_users:
        return in_fresh_process(job, UserCache(), Path.cwd()), {}
    with tempfile.TemporaryDirectory() as scratch:
        result, folder = perform(job, Path(scratch), UserCache()), job.run_folder(Path(scratch))
        files = (path for path in folder.rglob("[!.]*") if path.is_file())
        return result, {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Dask logs tracebacks as it tries to reconnect; we name the cause once, ourselves."""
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


def _ask(scheduler: str, question: Any, about: str = "") -> Any:
    """A job's own errors come back as results, so whatever is raised here is the cluster's."""
    try:
        return question()
    except Exception as error:
        raise RunError(
            f"The Dask scheduler at {quoted(scheduler)} or a worker failed{about}: "
            f"{type(error).__name__}: {error}"
        ) from None


def _require_our_version(scheduler: str, client: Any) -> None:
    """Asked with nothing of ours, which another version may lack. Jobs check latecomers too."""
    found = _ask(scheduler, lambda: client.run(metadata.version, "hetcast-gym", on_error="return"))
    for worker, version in found.items():
        if version != __version__ and not isinstance(version, OSError):
            has = f"HetCast {version}" if isinstance(version, str) else "no HetCast"
            raise RunError(
                f"The worker at {worker} has {has}, and this machine {__version__}. Install the "
                "same version on each."
            )


def _store(files: dict[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        path = PureWindowsPath(name)  # which splits at either separator
        if path.anchor or ".." in path.parts:
            raise RunError(f"A worker sent a file outside its run's folder: {quoted(name)}.")
        with replacing(folder.joinpath(*path.parts)) as scratch:
            scratch.write_bytes(content)
