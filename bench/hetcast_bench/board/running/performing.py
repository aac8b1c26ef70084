"""Run one leaderboard job in this process: train the policy if it learns, and then score it."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from hetcast_baselines import Evaluation, Simulation, tabulate
from hetcast_baselines.internal import (
    PROTOCOL,
    as_played,
    bellman_gaps,
    reference_for,
    score,
)
from hetcast_bench.board.entries.entrants import Entrant, enter, load_policy, reason
from hetcast_bench.board.entries.learners import NotPortableError
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.ranks import compared_with_untrained
from hetcast_bench.board.results.rows import Row, as_seed, row_of
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.details import with_details
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.scoring import score_entrant
from hetcast_bench.learning.curves import curve_of
from hetcast_bench.learning.meter import Meter
from hetcast_bench.learning.regret import best_known, regret_from_cost, regret_from_policy
from hetcast_bench.learning.task import ResumableTask, Task, play_the_rest
from hetcast_gym import InputError
from hetcast_gym.internal import declared, makes_policies
from hetcast_gym.support import RunError


def perform(job: Job, runs: Path, cache: DiskCache) -> Row:
    """Train and score the job's policy, and return its result, with an `error` if it failed.

    An agent's run, or a learner's own files, are kept in the folder `runs`. In the job of a
    built-in baseline or agent, infrastructure failures and `OSError` are raised.
    """
    try:
        # `chdir` restores the working folder on exit, in case the user's code changes it.
        with chdir(Path.cwd()), cache.in_use():
            if job.is_agent:
                return _agents_row(job, runs / job.key)
            with _entered(job, runs / job.key) as entrant:
                return _row(job, entrant, _scored(job, entrant))
    except NotPortableError:
        raise
    except (Exception, SystemExit) as error:
        if not job.is_users and isinstance(error, OSError | RunError | MemoryError):
            raise
        return failure(job, reason(error))


def failure(job: Job, error: str) -> Row:
    row = Row(job.scenario.name, job.name, yours=job.is_users, settings=job.changed_settings)
    row = replace(row, error=error)
    return row if job.seed is None else as_seed(row, job.seed, error=error)


@contextmanager
def _entered(job: Job, folder: Path) -> Iterator[Entrant]:
    """Yield the job's baseline or user's policy, after training it if the job has a step budget."""
    given: Any = job.policy if job.is_users else job.name
    given = given(job.scenario) if makes_policies(given) else given
    if job.budget is None:
        yield enter(job.scenario, given)
    elif job.learner:
        with job.learner.loaded() as learn:
            yield _learned(job, learn, folder)
    elif job.is_baseline and (learner := REGISTRY[job.name].learner):
        yield _learned(job, resolve_name(learner), folder)
    else:
        # On a task, a finished policy acts as a learner that returns it without taking a step. It
        # is copied if possible, so that what it learns during one seed cannot help the next.
        with suppress(Exception):
            given = copy.deepcopy(given)
        yield _learned(job, lambda _: given, folder)


def _scored(job: Job, entrant: Entrant) -> Evaluation:
    return score_entrant(job.scenario, entrant, job.simulation, job.with_waits, job.traffic)


def _row(job: Job, entrant: Entrant, found: Evaluation) -> Row:
    row = replace(
        row_of(job.scenario.name, job.name, found),
        yours=job.is_users,
        told=entrant.told,
        settings=job.changed_settings,
        training_steps=entrant.training_steps,
        regret_from=best_known(job.scenario) if job.track == "learning" else None,
    )
    row = with_details(row, job, entrant.policy)
    if job.budget and not job.is_agent and (steps := entrant.training_steps or 0) > job.budget:
        row = row.noted(f"it took {steps:,} steps, past the budget of {job.budget:,}")
    if job.learner and job.enforce_budget and not entrant.training_steps:
        row = row.noted("it took no step in the task's envs, which are the only ones to train in")
    return row if job.seed is None else as_seed(row, job.seed, **entrant.learning)


def training_of(job: Job, folder: Path) -> Any:
    """Return the object that trains the job's built-in agent and keeps checkpoints in `folder`."""
    kind = REGISTRY[job.name].load()
    from hetcast_agents.internal import Training

    return Training(job.name, kind, job.scenario, job.seed or 0, job.settings, folder)


def trained(job: Job, training: Any) -> tuple[Entrant, Evaluation]:
    """Train and score a built-in agent, save its result, and return its policy and evaluation."""
    entrant = _learned(job, training.learn, training.folder, training.envs, training.twins)
    found = _scored(job, replace(entrant, trusted=True))
    protocol = PROTOCOL if job.simulation == Simulation() else "custom"
    training.finish(found, found.gap, protocol=protocol, knows=entrant.knows)
    learning = {"curve": training.progress["curve"]} | entrant.learning
    learning |= {"streams": training.envs, "seconds": training.progress["seconds"]}
    return replace(entrant, training_steps=training.progress["steps"], learning=learning), found


def _agents_row(job: Job, folder: Path) -> Row:
    training = training_of(job, folder)
    with training.claimed():
        if job.has_regret:
            training.start_in_one_go()
        entrant, found = trained(job, training)
    # Score the agent as it was before training, on the same simulated slots.
    simulation = job.simulation
    if found.slots is not None and job.scenario.replay is None:
        simulation = as_played(simulation, found)
        vars(training.untrained).update(longest_run=simulation.slots + simulation.burn_in)
    untrained = score(job.scenario, training.untrained, simulation)
    return compared_with_untrained(_row(job, entrant, found), found, untrained)


def _learned(
    job: Job, learn: Callable[[Any], Any], folder: Path, envs: int = 1, twins: int = 1
) -> Entrant:
    """Call `learn` on step-counting envs, and return its policy, learning curve and any regret."""
    assert job.seed is not None and job.budget is not None
    # An agent that may resume, or train on other networks, measures its own curve.
    scenario, has_curve = job.scenario, job.has_regret or not job.is_agent
    gaps = bellman_gaps(scenario) if has_curve else None
    best = lru_cache(partial(load_policy, scenario, best_known(scenario)))
    meter = Meter(scenario, job.seed, job.budget, best, gaps, job.enforce_budget, envs, twins)
    task, began = (ResumableTask if job.is_agent else Task)(meter, folder), time.perf_counter()
    try:
        finished = learn(task)
    finally:
        meter.end_learning()
    learning: dict[str, Any] = {"run": folder.name} if folder.exists() else {}
    learning |= {"seconds": time.perf_counter() - began, "streams": max(meter.streams_used, 1)}
    if finished is None:
        raise InputError("A learner must return its policy, and this one returned None.")
    entrant = enter(scenario, finished)
    if not job.is_users:
        entrant = entrant.as_built_in(REGISTRY[job.name], scenario)
    elif knows := declared(learn).knows or declared(getattr(learn, "func", None)).knows:
        # A learner that returns a baseline also inherits what that baseline was told.
        is_baseline = isinstance(finished, str) and finished in REGISTRY
        entrant = entrant.declaring(f"{knows}; {entrant.knows}" if is_baseline else knows)
    # If the learner took no steps under an enforced budget, keep the training steps that its policy
    # declares, so that training done elsewhere also counts against the budget.
    if meter.steps or not job.enforce_budget:
        entrant = replace(entrant, training_steps=meter.steps)
    # Measure regret before scoring the policy, since a policy that learns as it plays would
    # otherwise get free practice from the scoring runs.
    if job.has_regret and meter.steps < job.budget:
        tabulable = gaps and entrant.trusted and declared(entrant.policy).stationary
        play_the_rest(task, tabulate(scenario, entrant.policy) if tabulable else entrant.policy)
    if has_curve:
        meter.record_early_end()
        reference = None
        with suppress(InputError):  # A log's training part has no bound, nor have some networks.
            reference = None if scenario.replay else reference_for(scenario, job.simulation)
        learning["curve"] = curve_of(meter, reference)
        if job.track == "learning":
            learning |= regret_from_policy(meter, best())
        elif job.has_regret and reference:
            learning |= regret_from_cost(meter, reference.cost)
    return replace(entrant, learning=learning)
