"""Run one job in the current process: train the entry if it learns, score it, and build its row."""

import copy
import errno
import time
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import asdict, replace
from functools import lru_cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from hetcast_baselines import Evaluation, Simulation, tabulate
from hetcast_baselines.internal import PROTOCOL, Reference, bellman_gaps, noted, reference_of, score
from hetcast_bench.board.entries.entrants import UNDECLARED, Entrant, enter, load_policy, reason
from hetcast_bench.board.entries.learners import NotPortableError
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.rows import Row, as_seed, compared_with_untrained, row_of
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.details import (
    decision_microseconds,
    panel_of,
    plays_locally,
    policy_map,
)
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.learning.meter import MAX_STREAMS, UNCOUNTABLE_ENV, Meter
from hetcast_bench.learning.regret import best_known, milestones, regret_of
from hetcast_bench.learning.task import ResumableTask, Task, play_the_rest
from hetcast_gym import InputError
from hetcast_gym.internal import declared
from hetcast_gym.support import RunError

_DISK_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO


def is_infrastructure_error(error: BaseException) -> bool:
    """Return whether `error` is an infrastructure failure, like a full disk, and not bad input."""
    if isinstance(error, OSError):
        return error.errno in _DISK_FAULTS
    return isinstance(error, RunError | MemoryError)


def perform(job: Job, runs: Path, cache: DiskCache) -> Row:
    """Run `job`, and return its row, which has an `error` if the job failed.

    An agent's run is kept in the folder `runs`. In the job of a built-in baseline or agent,
    infrastructure failures and `OSError` are raised.
    """
    try:
        # `chdir` restores the working folder on exit, in case the user's code changes it.
        with chdir(Path.cwd()), cache.keeping_references():
            return _performed(job, runs, cache)
    except NotPortableError:
        raise
    except (Exception, SystemExit) as error:
        if not job.is_users and (is_infrastructure_error(error) or isinstance(error, OSError)):
            raise
        return failure(job, reason(error))


def failure(job: Job, error: str) -> Row:
    return Row(job.scenario.name, job.name, error=error, yours=job.is_users)


def _performed(job: Job, runs: Path, cache: DiskCache) -> Row:
    if job.is_agent:
        return _agents_row(job, runs / job.key, cache)
    if job.budget is None:
        entrant = enter(job.scenario, job.name if job.policy is None else job.policy)
        row = _row(job, entrant, *_scored(job, entrant), cache)
        return row if job.seed is None else as_seed(row, job.seed)
    if job.learner:
        with job.learner.loaded() as learn:
            return _learners_row(job, learn, cache)
    # On a task, a finished policy acts as a learner that returns it without taking a step.
    if job.is_users:
        return _learners_row(job, lambda _: _own_copy(job.policy), cache)
    learner = REGISTRY[job.name].learner
    return _learners_row(job, resolve_name(learner) if learner else lambda _: job.name, cache)


def _own_copy(policy: Any) -> Any:
    """Copy `policy` if possible, so that what it learns during one seed cannot help the next."""
    with suppress(Exception):
        return copy.deepcopy(policy)
    return policy


def _scored(job: Job, entrant: Entrant) -> tuple[Evaluation, Reference | None]:
    scenario, simulation = job.scenario, job.simulation
    found = score(
        scenario, entrant.policy, simulation, trusted=entrant.trusted, waits=job.with_waits
    )
    try:
        return found, reference_of(scenario, simulation, found)
    except InputError as error:  # The network is too large for any bound.
        return noted(found, f"it has no gap: {error}"), None


def _row(
    job: Job, entrant: Entrant, found: Evaluation, reference: Reference | None, cache: DiskCache
) -> Row:
    scenario, policy, explanation = job.scenario, entrant.policy, None
    if job.explained:
        try:
            explanation = panel_of(scenario, policy, job.simulation, cache)
        # The policy already has a score, so an error in explaining it must not fail its row.
        except Exception as error:
            found = noted(found, f"its cost could not be explained: {reason(error)}")
    return row_of(
        scenario.name,
        job.name,
        found,
        reference,
        yours=job.is_users,
        knows=entrant.knows,
        settings=job.changed_settings,
        training_steps=entrant.training_steps,
        decision_microseconds=decision_microseconds(scenario, policy),
        local=plays_locally(policy) if job.track == "team" else None,
        map=policy_map(scenario, policy) if found.exact and declared(policy).stationary else None,
        explanation=explanation,
        regret_from=best_known(scenario) if job.track == "learning" else None,
    )


def _learners_row(job: Job, learn: Callable[[Task], Any], cache: DiskCache) -> Row:
    entrant, facts = _learned(job, learn)
    return _as_learned(job, _row(job, entrant, *_scored(job, entrant), cache), facts)


def _as_learned(job: Job, row: Row, facts: dict[str, Any]) -> Row:
    assert job.seed is not None and job.budget is not None
    if (steps := row.training_steps or 0) > job.budget and not job.is_agent:
        row = row.noted(f"it took {steps:,} steps, past the budget of {job.budget:,}")
    return as_seed(replace(row, streams=facts["streams"]), job.seed, **facts)


def training_of(job: Job, folder: Path) -> Any:
    """Return the `Training` of an agent's job."""
    kind = REGISTRY[job.name].load()
    from hetcast_agents.internal import Training

    return Training(job.name, kind, job.scenario, job.seed or 0, job.settings, folder)


def trained(
    job: Job, training: Any
) -> tuple[Entrant, Evaluation, Reference | None, dict[str, Any]]:
    """Train an agent on a task, score it, and finish its run.

    Return the policy, its score, its reference cost, and the facts that its seed's record holds.
    """
    entrant, facts = _learned(job, training.learn, training.envs, training.twins)
    entrant = replace(entrant, training_steps=training.progress["steps"], trusted=True)
    found, reference = _scored(job, entrant)
    training.finish(
        found,
        row_of("", "", found, reference).gap,
        protocol=PROTOCOL if job.simulation == Simulation() else "custom",
        yardstick=reference and asdict(reference),
        knows=entrant.knows,
    )
    facts |= {key: training.progress[key] for key in ("seconds", "curve")}
    return (
        entrant,
        found,
        reference,
        facts | {"streams": training.envs, "run": training.folder.name},
    )


def _agents_row(job: Job, folder: Path, cache: DiskCache) -> Row:
    training = training_of(job, folder)
    with training.claimed():
        if job.track == "learning":  # Regret counts from the first step.
            training.start_again()
        entrant, found, reference, facts = trained(job, training)
    # Score the agent as it was before training, on the same simulated slots.
    simulation = job.simulation
    if found.slots is not None and job.scenario.replay is None:
        simulation = replace(simulation, slots=found.slots, burn_in=found.burn_in or 0)
        vars(training.untrained).update(longest_run=simulation.slots + simulation.burn_in)
    untrained = score(job.scenario, training.untrained, simulation)
    row = _row(job, entrant, found, reference, cache)
    return _as_learned(job, compared_with_untrained(row, found, untrained, reference), facts)


def _learned(
    job: Job, learn: Callable[[Any], Any], envs: int = 1, twins: int = 1
) -> tuple[Entrant, dict[str, Any]]:
    """Run a learner on the job's task. Return its policy, and the facts for its seed's record."""
    assert job.seed is not None and job.budget is not None
    scenario, budget, with_regret = job.scenario, job.budget, job.track == "learning"
    gaps = bellman_gaps(scenario) if with_regret else None
    best = lru_cache(partial(load_policy, scenario, best_known(scenario)))
    enforced, streams = budget if job.enforce_budget else None, max(envs, MAX_STREAMS)
    points = milestones(budget, bool(gaps))
    meter = Meter(scenario, job.seed, points, best, gaps, enforced, streams, twins)
    task, began = (
        (ResumableTask if job.is_agent else Task)(meter, budget, job.seed),
        time.perf_counter(),
    )
    try:
        finished = learn(task)
    finally:
        meter.learning = False
        # A task's env was used in a child process. Fail even if the learner caught that error.
        if meter.used_in_child:
            raise InputError(UNCOUNTABLE_ENV)
    facts = {"seconds": time.perf_counter() - began, "streams": max(meter.streams_used, 1)}
    entrant = _entered(job, learn, finished)
    # If the learner took no steps under an enforced budget, keep the training steps that its policy
    # declares, so that training done elsewhere also counts against the budget.
    if meter.steps or not job.enforce_budget:
        entrant = replace(entrant, training_steps=meter.steps)
    # Measure regret before scoring the policy, since a policy that learns as it plays would
    # otherwise get free practice from the scoring runs.
    if with_regret and meter.steps < budget:
        tabulable = gaps and entrant.trusted and declared(entrant.policy).stationary
        play_the_rest(
            task, tabulate(scenario, entrant.policy) if tabulable else entrant.policy, budget
        )
    return entrant, facts | (regret_of(meter, best()) if with_regret else {})


def _entered(job: Job, learn: Any, finished: Any) -> Entrant:
    if finished is None:
        raise InputError("A learner must return its policy, and this one returned None.")
    entrant = enter(job.scenario, finished)
    knows = declared(learn).knows
    if knows and isinstance(finished, str) and finished in REGISTRY:
        # A learner that returns a baseline also inherits what that baseline was told.
        knows += f"; {entrant.knows}"
    if entrant.knows == UNDECLARED and not job.is_users:
        knows = REGISTRY[job.name].knows
    return replace(entrant, knows=knows or entrant.knows)
