"""A policy's average cost from empty queues, by simulation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from hetcast_baselines.evaluation.following import WaitWatcher
from hetcast_baselines.evaluation.records import Evaluation, Simulation, checked_simulation
from hetcast_baselines.evaluation.tally import Tally, Watcher
from hetcast_baselines.exact.bellman_gaps import BellmanGaps
from hetcast_baselines.policies.stochastic import playable
from hetcast_gym import ArrivalProcess, InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import (
    Network,
    Observation,
    ScenarioLike,
    Slot,
    State,
    announce_play,
    declared,
    first_state,
    generators,
    limits,
    make_traffic,
    play_slots,
    queues_in,
    require_policy,
    with_no_swaps,
)
from hetcast_gym.support import Array, progress_bar


def planned(
    scenario: Scenario, simulation: Simulation | None, traffic: ArrivalProcess | None
) -> Simulation:
    """What is played. A log is played once, whole: runs differ only in the policy's randomness."""
    plan = checked_simulation(simulation)
    if traffic is not None or scenario.scored_slots is None:
        return plan
    return replace(plan, slots=scenario.scored_slots, burn_in=0)


def simulate(
    scenario: ScenarioLike,
    policy: Policy,
    simulation: Simulation | None = None,
    *,
    traffic: ArrivalProcess | None = None,
    waits: bool = False,
) -> Evaluation:
    """Estimate any policy's average cost.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: From queues `[batch, N+1, M]` to schedules `[batch, channel]`. Row i is always
            run i, and `reset(seed)` is called first if it exists.
        simulation: The runs to play; by default `Simulation()`. A log is played once, whole.
        traffic: Your own `ArrivalProcess`, in place of the scenario's arrivals.
        waits: Also follow each request, and give the result its `waits`. That takes longer.

    Raises:
        InputError: If a schedule is infeasible, or the runs are too many.
    """
    require_policy(policy)
    scenario = load_scenario(scenario)
    policy, plan = playable(scenario.network, policy), planned(scenario, simulation, traffic)
    if not waits:
        return play(scenario, policy, plan, traffic).evaluation
    watcher = WaitWatcher(scenario.network, plan.burn_in + plan.slots)
    evaluation = play(scenario, policy, plan, traffic, watchers=[watcher]).evaluation
    return replace(evaluation, waits=watcher.waits())


class Played(NamedTuple):
    evaluation: Evaluation
    mean_gaps: Array
    """`[run]`: the mean Bellman gap of the scored actions; 0 if none were asked for."""
    corrected_costs: Array | None = None
    """`[run]`: the costs as if the demand had been at its long-run mean, if the demand moves."""


def play(
    scenario: Scenario,
    policy: Policy,
    simulation: Simulation | None,
    traffic: ArrivalProcess | None = None,
    gaps: BellmanGaps | None = None,
    watchers: Sequence[Watcher] = (),
) -> Played:
    announce_play(scenario)
    network, plan = scenario.network, planned(scenario, simulation, traffic)
    if plan.runs * max(network.queues.exists.size, 500) > limits.MAX_BATCH_ENTRIES:
        raise InputError(
            f"runs: {plan.runs:,} are too many for this network; lengthen them instead."
        )
    if (
        declared(policy).deterministic
        and traffic is None
        and scenario.replay is not None
        and plan.runs > 2
        and not watchers
    ):
        # All runs of a log are then alike. The second one checks that.
        pair = _played(scenario, policy, replace(plan, runs=2), None, None, ()).evaluation
        if pair.half_width == 0:
            return Played(
                replace(pair, run_costs=pair.run_costs[:1] * plan.runs), np.zeros(plan.runs)
            )
    return _played(scenario, policy, plan, traffic, gaps, watchers)


def _played(
    scenario: Scenario,
    policy: Policy,
    plan: Simulation,
    traffic: ArrivalProcess | None,
    gaps: BellmanGaps | None,
    watchers: Sequence[Watcher],
) -> Played:
    network, about = scenario.network, declared(policy)
    batch = 1 if about.one_run_at_a_time else plan.runs
    tally, length = Tally(network, plan, gaps), plan.burn_in + plan.slots
    watchers, slot = [tally, *watchers], 0
    clears = traffic is None and scenario.replay is not None and scenario.replay.clear_at_end

    def before_slot(schedules: Array) -> None:
        for watcher in watchers:
            watcher.before_slot(slot, schedules)

    with progress_bar("simulating, slot", length * plan.runs // batch) as report:
        for first in range(0, plan.runs, batch):
            process = make_traffic(scenario, traffic, scoring=True)
            rngs = generators(plan.seed + first, batch)
            state, slot = first_state(network, rngs), -plan.burn_in
            process.start(rngs)
            about.reset(plan.seed + plan.runs + first)
            for watcher in watchers:
                watcher.follow(np.s_[first : first + batch], state, process)
            usual = play_slots(network, policy, state, process.draw, watch=before_slot)
            clearing = _clearing(network, state, before_slot) if clears else ()
            for played in chain(islice(usual, length), clearing):
                for watcher in watchers:
                    watcher.after_slot(slot, played)
                report(first * length + plan.burn_in + slot)
                slot += 1
    # A log, or a user's own process, need have no long run.
    evaluation = tally.evaluation(test_for_drift=traffic is None and scenario.replay is None)
    return Played(evaluation, tally.gaps / plan.slots, tally.corrected_costs())


def _clearing(network: Network, state: State, watch: Callable[[Array], None]) -> Iterator[Slot]:
    """Further slots with no arrivals, in which the macro station sends the most wanted contents."""

    def most_wanted(observations: Observation) -> Array:
        waiting = queues_in(observations).sum(axis=1)
        order = np.argsort(-waiting, axis=1, kind="stable")[:, : network.channels[0]]
        return with_no_swaps(network, (order + 1) * (np.take_along_axis(waiting, order, 1) > 0))

    nothing = np.zeros((state.envs, *network.shape), np.int32)
    slots = play_slots(network, most_wanted, state, lambda: nothing, trusted=True, watch=watch)
    while state.lengths.any():
        yield next(slots)
