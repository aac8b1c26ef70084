"""Run one learner on one scenario with one seed, measure its regret, and score its final policy."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from hetcast_baselines import Simulation, tabulate
from hetcast_baselines.internal import bellman_gaps
from hetcast_bench.board.entries.entrants import Entrant, enter, load_policy
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.records import Metering, Regret, Scored, Training
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.scoring import describe, score_entrant
from hetcast_bench.learning import regret
from hetcast_bench.learning.meter import UNCOUNTABLE_ENV, Meter
from hetcast_bench.learning.streams import saved_by_streams
from hetcast_bench.learning.task import Task, play_the_rest
from hetcast_gym import InputError, Policy, Scenario
from hetcast_gym.internal import declared, watching_play


def best_known(scenario: Scenario) -> str:
    """Return the name of the best known policy, against whose cost regret is measured.

    The same policy is played to produce the starting state of each of a task's envs.
    """
    if bellman_gaps(scenario):
        return "optimal"
    return "index" if scenario.shifting is None else "adaptive"


def run_learner(
    scenario: Scenario,
    learn: Callable[[Task], Any],
    seed: int,
    budget: int,
    simulation: Simulation,
    *,
    with_regret: bool,
    enforce_budget: bool = False,
    explain_with: UserCache | None = None,
) -> Scored:
    gaps = bellman_gaps(scenario) if with_regret else None

    @cache
    def reference() -> Policy:
        return load_policy(scenario, best_known(scenario))

    checkpoints = regret.checkpoints(budget, bool(gaps))
    meter = Meter(scenario, seed, checkpoints, reference, gaps, budget if enforce_budget else None)
    task, began = Task(meter, budget, seed), time.perf_counter()
    finished, unmetered = _learned(learn, task, meter)
    training, measured = Training(seed, time.perf_counter() - began), None
    entrant = _entered(scenario, learn, finished)
    # If the learner took no steps under an enforced budget, keep the training steps that its policy
    # declares, so that training done elsewhere also counts against the budget.
    if meter.steps or not enforce_budget:
        entrant = replace(entrant, training_steps=meter.steps)
    metering = Metering(budget, max(meter.streams_used, 1), unmetered)
    if with_regret:
        # Measure regret before scoring the policy, since a policy that learns as it plays would
        # otherwise get free practice from the scoring runs.
        if meter.steps < budget:
            tabulable = gaps and entrant.trusted and declared(entrant.policy).stationary
            quickest = tabulate(scenario, entrant.policy) if tabulable else entrant.policy
            play_the_rest(task, quickest, budget)
        measured = _regret(meter, reference)
    evaluation = score_entrant(scenario, entrant, simulation)
    scored = describe(scenario, entrant, simulation, evaluation, explain_with)
    return replace(scored, training=training, metering=metering, regret=measured)


def _learned(learn: Callable[[Task], Any], task: Task, meter: Meter) -> tuple[Any, bool]:
    """Run the learner. Return its result, and whether it played the scenario outside its task."""
    outside = []

    def notice(scenario: Scenario) -> None:
        # A task's own envs show the scenario with its rates set to 0, so only other envs match.
        if scenario == meter.scenario and scenario.rates.any():
            outside.append(True)

    try:
        with watching_play(notice):
            return learn(task), bool(outside)
    finally:
        meter.learning = False
        # A task's env was used in a child process. Fail even if the learner caught that error.
        if meter.used_in_child:
            raise InputError(UNCOUNTABLE_ENV)


def _entered(scenario: Scenario, learn: Any, finished: Any) -> Entrant:
    if finished is None:
        raise InputError("A learner must return its policy, and this one returned None.")
    entrant = enter(scenario, finished)
    knows = declared(learn).knows
    if knows and isinstance(finished, str) and finished in REGISTRY:
        # A learner that returns a baseline also inherits what that baseline was told.
        knows += f"; {entrant.knows}"
    return replace(entrant, knows=knows or entrant.knows)


def _regret(meter: Meter, reference: Callable[[], Policy]) -> Regret:
    near = None
    if meter.bellman_gaps:
        curve, base = regret.by_bellman_gaps(meter), meter.bellman_gaps.optimum
        near = regret.steps_to_near_optimal(curve, base)
    else:
        curve, base = regret.against_reference(meter, reference())
    last = meter.totals[max(meter.totals)]
    return Regret(
        curve=list(curve.items()),
        measured_from=best_known(meter.scenario),
        base_cost=base,
        steps_to_1_percent=near,
        drop_rate=float(last.dropped.sum() / max(last.dropped.sum() + last.served.sum(), 1)),
        saved_by_streams=saved_by_streams(meter, curve[max(curve)]),
    )
