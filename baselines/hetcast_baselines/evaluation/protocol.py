"""The scoring protocol: the rules by which `evaluate` and the leaderboards measure a policy.

A stationary policy on a small network is evaluated exactly. Any other policy is simulated, with
longer and longer runs until they reach steady state. A network's *time scale* is roughly the number
of slots between two sends that serve the same queue.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hetcast_baselines.evaluation.drift import NOT_IN_STEADY_STATE
from hetcast_baselines.evaluation.drops import MOST_DROPS, drop_note
from hetcast_baselines.evaluation.exactly import evaluate_choices, evaluate_exactly, is_separable
from hetcast_baselines.evaluation.records import Evaluation, Simulation
from hetcast_baselines.evaluation.reference import bellman_gaps, is_long_run, reference_for
from hetcast_baselines.evaluation.simulation import play, simulate
from hetcast_baselines.evaluation.stationarity import choices_of, is_declared_stationary
from hetcast_baselines.evaluation.tally import half_width
from hetcast_baselines.exact.limits import EXACT, ConvergenceError, affordable
from hetcast_baselines.exact.states import state_shape
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import InputError, Policy, Scenario
from hetcast_gym.internal import declared, time_scale
from hetcast_gym.support import Array

PROTOCOL = 5  # The version of the scoring rules, which is stored with every leaderboard.
# The first simulation's burn-in and scored slots last at least these multiples of the time scale.
_BURN_IN, _HORIZON = 5, 25
_UNSERVED = "the waiting times are too low, because they leave out requests that were never served"
_LONGEST_RUN = 400_000  # Runs grow to at most this many slots, unless the policy sets a limit.
# On large networks, a run's slots times stations times contents is kept to about this number.
_MOST_ENTRY_SLOTS = 100_000_000
_RESOLUTION = 1e-7  # A cost may be below its lower bound by this relative error from rounding.
_SAME_COST = 1e-6  # Two estimates of a cost that differ by this relative error count as equal.


def score(
    scenario: Scenario,
    policy: Policy,
    simulation: Simulation,
    *,
    exact: bool | None = None,
    trusted: bool = True,
    waits: bool = False,
) -> Evaluation:
    """Evaluate a policy by the scoring protocol, and add a note on any caveat to the result.

    Args:
        scenario: The network and its traffic.
        policy: A function from a batch of observations to schedules.
        simulation: The runs to play if the policy is simulated. Default lengths may be increased.
        exact: True asks for exact evaluation whatever the network's size, and False for simulation.
            None chooses between them.
        trusted: If False, a policy that declares itself stationary is tested before it is evaluated
            exactly.
        waits: Also simulate the waiting times of the requests.
    """
    evaluation = _exact_or_simulated(scenario, policy, simulation, exact, trusted)
    if waits:
        actual = simulations_for(scenario, policy, simulation)[0]
        if evaluation.slots is not None:
            actual = replace(actual, slots=evaluation.slots, burn_in=evaluation.burn_in or 0)
        evaluation = replace(evaluation, waits=simulate(scenario, policy, actual, waits=True).waits)
        if evaluation.drop_rate > MOST_DROPS or evaluation.settled is False:
            evaluation = noted(evaluation, _UNSERVED)
    evaluation = noted(evaluation, declared(policy).note)
    if support := declared(policy).support:
        evaluation = noted(evaluation, support.remark(scenario))
    drops = drop_note(scenario, "the policy", evaluation.drop_rate, "its cost is too low to rank")
    return replace(evaluation, notes=[*evaluation.notes, *filter(None, [drops])])


def _exact_or_simulated(
    scenario: Scenario, policy: Policy, simulation: Simulation, exact: bool | None, trusted: bool
) -> Evaluation:
    """Evaluate the policy exactly if that is allowed and possible, and otherwise simulate it."""
    if exact is not False and is_separable(policy, scenario):
        return evaluate_exactly(scenario, policy)
    claimed = is_declared_stationary(policy)
    note = None
    if exact or (exact is None and claimed and affordable(scenario, policy)):
        EXACT.require(scenario)
        check = _simulations(scenario, Simulation(), _LONGEST_RUN)[0]
        choices = choices_of(scenario, policy, check, trusted=trusted and claimed)
        if isinstance(choices, str):
            how = "declared stationary" if claimed else "an exact score was requested"
            note = f"{how}, but {choices}, so it is simulated"
        else:
            try:
                return _exactly(scenario, policy, choices, simulation)
            except ConvergenceError:
                if exact:
                    raise
                note = "the policy's exact long-run cost could not be found, so it is simulated"
    return noted(_simulate_to_steady_state(scenario, policy, simulation), note)


def _exactly(
    scenario: Scenario, policy: Policy, choices: Any, simulation: Simulation
) -> Evaluation:
    """Evaluate a tabulated policy exactly.

    If the policy is slow to reach steady state, the result's note also gives a simulated cost.
    """
    evaluation = evaluate_choices(scenario, choices)
    if not evaluation.notes:
        return evaluation
    actual = _simulations(scenario, simulation, _LONGEST_RUN)[0]
    if isinstance(choices, np.ndarray):  # A table lookup is faster than calling the policy.
        policy = TablePolicy(scenario, choices.reshape(state_shape(scenario.network)))
    else:
        actual = simulations_for(scenario, policy, simulation)[0]
    simulated = play(scenario, policy, actual).evaluation.average_cost
    note = f"its simulated cost over {actual.slots:,} slots is {simulated:.5g}"
    return replace(evaluation, notes=[*evaluation.notes, note])


def noted(evaluation: Evaluation, note: str | None) -> Evaluation:
    """Return a copy of the evaluation with `note` placed before any note that it already has."""
    return replace(evaluation, notes=[note, *evaluation.notes]) if note else evaluation


def is_below(evaluation: Evaluation, floor: float) -> bool:
    """Return whether a cost is significantly below the lower bound `floor`, and so is wrong."""
    from scipy.special import stdtrit

    noise, degrees_of_freedom = evaluation.half_width, len(evaluation.run_costs) - 1
    if noise and degrees_of_freedom > 0:  # Widen the 95% interval to a one-sided 99.9% interval.
        noise *= stdtrit(degrees_of_freedom, 0.999) / stdtrit(degrees_of_freedom, 0.975)
    return bool(evaluation.average_cost + noise < floor - _RESOLUTION * (1 + floor))


def _simulate_to_steady_state(
    scenario: Scenario, policy: Policy, simulation: Simulation
) -> Evaluation:
    """Simulate longer and longer runs until they reach steady state or the length limit.

    Where possible, the cost is corrected for unusual demand, or estimated from Bellman gaps.
    """
    gaps = bellman_gaps(scenario)
    for actual in simulations_for(scenario, policy, simulation):
        result, mean_gaps, corrected_costs = play(scenario, policy, actual, gaps=gaps)
        if corrected_costs is not None and is_long_run(scenario, actual):
            result = replace(_with_run_costs(result, corrected_costs), demand_corrected=True)
        if result.settled is not False and _is_impossible(scenario, actual, result):
            note = (
                f"{NOT_IN_STEADY_STATE} after {result.slots:,} slots: the measured cost is below "
                "the lowest possible long-run cost"
            )
            result = replace(result, settled=False, notes=[note])
        if result.settled is not False:
            break
    if _may_lengthen(scenario, simulation) and actual.burn_in < (needed := time_scale(scenario)):
        note = (
            f"{NOT_IN_STEADY_STATE}: the burn-in is shorter than the roughly {needed:,.0f} slots "
            "that pass between two sends of a content in this network"
        )
        result = replace(result, settled=False, notes=[note])
    if gaps is None or result.settled is False:
        return result
    return _by_bellman_gaps(result, gaps.optimum + mean_gaps)


def _is_impossible(scenario: Scenario, simulation: Simulation, result: Evaluation) -> bool:
    try:
        return is_below(result, reference_for(scenario, simulation).cost)
    except InputError:  # The network is too large for any lower bound.
        return False


def _by_bellman_gaps(plain: Evaluation, costs: Array) -> Evaluation:
    """Choose between the measured cost and `costs`, its estimate from Bellman gaps in each run.

    The estimate is the optimum plus the mean of Q(s, a) - V(s) under the optimal values, and
    usually has less noise. The measured cost is kept if it is at least as precise and no lower, as
    for a policy that never sends.
    """
    if half_width(costs) >= plain.half_width and plain.average_cost >= costs.mean() * (
        1 - _SAME_COST
    ):
        return plain
    return replace(_with_run_costs(plain, costs), by_bellman_gaps=True)


def _with_run_costs(plain: Evaluation, costs: Array) -> Evaluation:
    """Return the evaluation with its average cost and interval recomputed from per-run `costs`.

    The delay, power and fetch terms keep their measured values.
    """
    return replace(
        plain,
        average_cost=float(costs.mean()),
        half_width=half_width(costs),
        run_costs=tuple(costs.tolist()),
    )


def _may_lengthen(scenario: Scenario, simulation: Simulation) -> bool:
    """Return whether runs may be lengthened: they have the default lengths, and replay no log."""
    default = Simulation()
    chosen = (simulation.slots, simulation.burn_in) != (default.slots, default.burn_in)
    return scenario.replay is None and not chosen


def simulations_for(scenario: Scenario, policy: Policy, simulation: Simulation) -> list[Simulation]:
    """Return the successively longer simulations to try until the policy reaches steady state."""
    return _simulations(scenario, simulation, declared(policy).longest_run or _LONGEST_RUN)


def _simulations(scenario: Scenario, simulation: Simulation, most_slots: int) -> list[Simulation]:
    """Return simulations of increasing length, each with at most about `most_slots` slots a run.

    The first length is set by the network's time scale. Each later simulation is up to four times
    as long, and its burn-in is the whole length of the previous simulation.
    """
    if not _may_lengthen(scenario, simulation):
        return [simulation]
    shortest = simulation.burn_in + simulation.slots
    longest = np.clip(
        _MOST_ENTRY_SLOTS // scenario.network.queues.exists.size, 4 * shortest, most_slots
    )
    scale = min(time_scale(scenario), longest / (_BURN_IN + _HORIZON))
    burn_in = max(simulation.burn_in, int(_BURN_IN * scale))
    slots = max(simulation.slots, int(_HORIZON * scale))
    attempts = [replace(simulation, slots=slots, burn_in=burn_in)]
    while 2 * (played := attempts[-1].burn_in + attempts[-1].slots) <= longest:
        attempts.append(
            replace(simulation, burn_in=played, slots=int(min(3 * played, longest - played)))
        )
    return attempts
