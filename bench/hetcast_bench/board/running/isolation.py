"""Run a user's job in a fresh process, where it cannot affect the leaderboard or other entries."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import nullcontext
from pathlib import Path

from hetcast_bench.board.entries.imports import recording_imports
from hetcast_bench.board.results.records import Failed, Result
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.performing import perform

_POLL_SECONDS = 0.05
# A killed process is retried once, since the cause may be a passing shortage of memory.
_ATTEMPTS = 2
# The child runs this script. It adopts the parent's `sys.path` before importing HetCast, because
# the parent may have changed that path.
_START = f"""
import pickle, sys
with open(sys.argv[1], "rb") as file:
    sys.path[:] = pickle.load(file)
    from {__name__} import _serve
    _serve(*pickle.load(file))
"""


def worker_environment() -> dict[str, str]:
    """Return environment variables that limit a worker to one thread.

    On a terminal they also turn off the worker's progress bars, since the parent process draws one.
    """
    quiet = {"HETCAST_PROGRESS": "0"} if os.isatty(2) else {}
    return quiet | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def become_worker(parent: int) -> None:
    """Set up a worker process: send stdout to stderr, ignore Ctrl-C, and exit if `parent` dies."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def in_fresh_process(
    job: Job, cache: UserCache, working_folder: Path, stop: threading.Event | None = None
) -> Result:
    """Run `job` in a new Python process and return its result. Setting `stop` kills the process."""
    with tempfile.TemporaryDirectory(prefix="hetcast-") as scratch:
        job_file, answer = Path(scratch, "job"), Path(scratch, "result")
        path = [str(working_folder / entry) for entry in sys.path]
        job_file.write_bytes(pickle.dumps(path) + pickle.dumps((job, cache, answer, os.getpid())))
        for _ in range(_ATTEMPTS):
            status = _run(job_file, working_folder, stop or threading.Event())
            if answer.exists():
                return pickle.loads(answer.read_bytes())
            if status >= 0 or (stop and stop.is_set()):
                break
    cause = f"exited with {status}" if status >= 0 else f"was killed by signal {-status}"
    return Failed(f"The job's process {cause} without a result. It may have run out of memory.")


def _run(job_file: Path, working_folder: Path, stop: threading.Event) -> int:
    command = [sys.executable, "-P", "-c", _START, str(job_file)]
    environment = os.environ | worker_environment()
    with subprocess.Popen(
        command, cwd=working_folder, env=environment, stdin=subprocess.DEVNULL, stdout=2
    ) as process:
        try:
            while process.poll() is None and not stop.wait(_POLL_SECONDS):
                pass
        finally:
            process.kill()
    return process.returncode


def _serve(job: Job, cache: UserCache, answer: Path, parent: int) -> None:
    become_worker(parent)
    sys.argv = sys.argv[:1]  # Hide this process's arguments from a user's script that parses them.
    # `recording_imports` compiles a user's files from source, avoiding stale bytecode. A learner
    # enters that context by itself, in `Learner.loaded`.
    with nullcontext() if job.learner else recording_imports():
        result = perform(job, answer.parent, cache)
    answer.with_suffix(".partial").write_bytes(pickle.dumps(result))
    answer.with_suffix(".partial").replace(answer)
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream and not stream.closed:
            stream.flush()
    os._exit(0)  # Exit at once, without waiting for threads that the user's code left running.
