"""Run a single leaderboard job in the current process."""

import copy
import errno
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from hetcast_baselines import Evaluation, Simulation
from hetcast_baselines.internal import noted, score
from hetcast_bench.board.entries.entrants import UNDECLARED, enter, reason
from hetcast_bench.board.entries.learners import Learner
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.records import Failed, Result, Scored, Training
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.metering import run_learner
from hetcast_bench.board.running.scoring import describe, score_entrant
from hetcast_bench.board.running.training import train
from hetcast_gym.support import RunError

_DISK_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO


def is_infrastructure_error(error: BaseException) -> bool:
    """Return whether `error` is an infrastructure failure, like a full disk, and not bad input."""
    if isinstance(error, OSError):
        return error.errno in _DISK_FAULTS
    return isinstance(error, RunError | MemoryError)


def perform(job: Job, runs: Path, cache: UserCache) -> Result:
    """Run `job`, and return its score or a `Failed` record with the error message.

    In the job of a built-in baseline or agent, infrastructure failures and `OSError` are raised.
    """
    try:
        # `chdir` restores the working folder on exit, in case the user's code changes it.
        with chdir(Path.cwd()), cache.keeping_references():
            return _performed(job, runs, cache if job.explained else None)
    except (Exception, SystemExit) as error:
        if not job.is_users and (is_infrastructure_error(error) or isinstance(error, OSError)):
            raise
        return Failed(reason(error))


def _performed(job: Job, runs: Path, explain_with: UserCache | None) -> Scored:
    if job.learner:
        return _run_users_learner(job, job.learner, explain_with)
    given = job.name if job.policy is None else job.policy
    trains = not (job.is_users or job.is_baseline)
    if job.budget is not None:
        if job.is_users:
            return _learned(job, lambda _: _own_copy(given), explain_with)
        return _run_built_in_on_task(job)
    if trains:
        return _trained(job, job.run_folder(runs))
    entrant = enter(job.scenario, given)
    evaluation = score_entrant(job.scenario, entrant, job.simulation, waits=job.with_waits)
    scored = describe(job.scenario, entrant, job.simulation, evaluation, explain_with)
    return scored if job.seed is None else replace(scored, training=Training(job.seed))


def _own_copy(policy: Any) -> Any:
    """Copy `policy` if possible, so that what it learns during one seed cannot help the next."""
    with suppress(Exception):
        return copy.deepcopy(policy)
    return policy


def _learned(
    job: Job, learn: Callable[[Any], Any], explain_with: UserCache | None = None
) -> Scored:
    assert job.seed is not None and job.budget is not None
    return run_learner(
        job.scenario,
        learn,
        job.seed,
        job.budget,
        job.simulation,
        with_regret=job.with_regret,
        enforce_budget=job.enforce_budget,
        explain_with=explain_with,
    )


def _run_users_learner(job: Job, learner: Learner, explain_with: UserCache | None) -> Scored:
    with learner.loaded() as (learn, imported):
        scored = _learned(job, learn, explain_with)
    assert scored.metering is not None
    metering = replace(scored.metering, changed=learner.has_changed())
    return replace(scored, metering=metering, imported=imported)


def _run_built_in_on_task(job: Job) -> Scored:
    """Run a built-in agent or baseline as a learner on a `Task`.

    A baseline that cannot learn acts as a learner that returns its policy without taking a step.
    """
    entry = REGISTRY[job.name]
    if entry.learns:
        kind = entry.load()
        from hetcast_agents.internal import learn_on_budget

        scored = _with_untrained(job, _learned(job, partial(learn_on_budget, kind, job.settings)))
    else:
        scored = _learned(job, resolve_name(entry.learner) if entry.learner else lambda _: job.name)
    return replace(scored, knows=entry.knows) if scored.knows == UNDECLARED else scored


def _trained(job: Job, folder: Path) -> Scored:
    assert job.seed is not None
    run = train(job.scenario, job.name, folder, seed=job.seed, settings=job.settings)
    entrant = enter(job.scenario, folder)
    if job.simulation == Simulation() and folder.name == job.key and not job.with_waits:
        evaluation = Evaluation(**{f.name: getattr(run.score, f.name) for f in fields(Evaluation)})
    else:
        evaluation = score_entrant(job.scenario, entrant, job.simulation, waits=job.with_waits)
    if folder.name != job.key:
        evaluation = noted(evaluation, "trained by an earlier release")
    scored = describe(job.scenario, entrant, job.simulation, evaluation)
    scored = replace(scored, training=Training(job.seed, run.seconds, run.curve))
    return _with_untrained(job, scored)


def _with_untrained(job: Job, scored: Scored) -> Scored:
    """Add to `scored` the score of the same agent before training, on the same simulated slots."""
    from hetcast_agents.internal import untrained_policy

    kind, trained, plan = REGISTRY[job.name].load(), scored.evaluation, job.simulation
    policy = untrained_policy(job.name, kind, job.scenario, job.seed or 0, job.settings)
    if trained.slots is not None and job.scenario.replay is None:
        plan = replace(plan, slots=trained.slots, burn_in=trained.burn_in or 0)
        vars(policy).update(longest_run=plan.slots + plan.burn_in)
    return replace(scored, untrained=score(job.scenario, policy, plan))
