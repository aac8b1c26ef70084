"""Run a batch of leaderboard jobs, reusing saved results and saving each new one as it arrives."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hetcast_bench.board.results.records import Result, Scored, scored_from
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.cluster import run_on_cluster
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.processes import run_locally
from hetcast_bench.board.running.references import with_shared_references
from hetcast_gym import InputError
from hetcast_gym.support import progress_bar, read_json, write_json


def run_jobs(
    jobs: Sequence[Job], out: Path, cache: UserCache, workers: int | None, scheduler: str | None
) -> dict[Job, Result]:
    """Return the result of every job, running only the jobs that have no saved result.

    Successful results are saved in `out`, and those of baselines also in `cache`. Failures and the
    results of users' policies are not saved.
    """
    # Jobs with the same `key` run once, except for users' policies, which the key does not hash.
    first_with_key = {job.key: job for job in reversed(jobs) if job.policy is None}
    done_as = {job: first_with_key[job.key] if job.policy is None else job for job in jobs}
    results: dict[Job, Result] = {}

    def on_result(job: Job, result: Result) -> None:
        if isinstance(result, Scored) and job.policy is None:
            write_json(_file_of(job, out), {"result": result.to_dict()})
            if job.is_baseline:
                cache.put(job.key, result.to_dict())
        results[job] = result

    for job in first_with_key.values():
        if kept := _saved_result(job, out):
            results[job] = kept
        elif job.is_baseline and (cached := scored_from(cache.get(job.key))):
            results[job] = cached
            write_json(_file_of(job, out), {"result": cached.to_dict()})
    left = [job for job in dict.fromkeys(done_as.values()) if job not in results]
    remote = [job for job in left if scheduler and job.can_leave_machine]
    with progress_bar("leaderboard, job", len(results) + len(left)) as report:

        def show_progress() -> None:
            report(len(results))

        if scheduler and remote:
            run_on_cluster(remote, out / "runs", scheduler, on_result, show_progress)
        run_locally(
            [job for job in left if job not in results],
            out / "runs",
            cache,
            workers,
            on_result,
            show_progress,
        )
    return with_shared_references({job: results[done_as[job]] for job in jobs})


def _file_of(job: Job, out: Path) -> Path:
    return out / "jobs" / f"{job.key}.json"


def _saved_result(job: Job, out: Path) -> Scored | None:
    with suppress(InputError):
        kept = scored_from(read_json(_file_of(job, out), ["result"])["result"])
        if kept and job.can_reuse(kept):
            return kept
    return None
