"""Score one policy on one scenario, against the optimal cost or a lower bound on it."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetcast_baselines import Evaluation, Simulation, simulate
from hetcast_baselines.internal import (
    Reference,
    checked_budget,
    checked_simulation,
    delay_of,
    is_below,
    is_local,
    noted,
    reference_for,
    reference_of,
    remembered_frontier,
    score,
)
from hetcast_bench.board.entries.entrants import Entrant, enter, reason
from hetcast_bench.board.results.records import Scored
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.explanations import panel_of
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike, declare_like, declared, queues_in
from hetcast_gym.support import Array

_MAP_SIDE = 13  # A chart of a policy's actions shows queue lengths from 0 to 12.
# To allow for rounding, average power may exceed its budget by this times the largest send power.
_BUDGET_ROUNDING = 1e-7
_TIMING_SLOTS = 100  # A policy's decision time is its median over this many slots.


@dataclass(frozen=True, kw_only=True)
class Score(Evaluation):
    """An `Evaluation` together with its optimality gap, `average_cost / reference_cost - 1`.

    The reference is the optimal cost or a lower bound on it. A cost that is below the reference by
    more than its noise cannot be right, so its `gap` is None. So is any gap from a reference that
    drops over 1% of the requests for free. With a `power_budget`, the gap compares delays, and
    `reference_cost` is the least delay within that budget, or a bound on it.
    """

    gap: float | None
    reference: str
    reference_cost: float
    knows: str
    power_budget: float | None = None
    within_budget: bool | None = None
    reference_drop_rate: float | None = None


def evaluate(
    scenario: ScenarioLike,
    policy: Any,
    simulation: Simulation | None = None,
    *,
    exact: bool | None = None,
    power_budget: float | None = None,
    waits: bool = False,
    wrap: Any = None,
) -> Score:
    """Score a policy against the optimal cost or, on a large network, a lower bound on it.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: A baseline's name, a training run's folder, a saved solution, an SB3 model, a policy
            object, or a string `FILE.py:NAME` or `MODULE:NAME`. Such a string runs your code, in
            which `NAME(scenario)` must return a policy.
        simulation: The number, length and seed of the runs, if the policy is simulated.
        exact: By default the score is exact if the scenario is small enough and the policy has
            `stationary = True` or declares its `probabilities`. True asks for an exact score
            without these conditions, and False asks for a simulation. A policy that turns out not
            to be stationary is simulated, and its `note` says so.
        power_budget: A limit on average power. The policy's delay is then compared with the least
            delay within that limit, from `frontier`. A policy that exceeds the limit by more than
            noise gets `within_budget` False and no gap.
        waits: Also measure how long requests wait, always by simulation.
        wrap: For an SB3 model, a function from a HetCast env to the wrapped env that the model was
            trained on. The model then plays through those wrappers.

    Returns:
        An `Evaluation` that also has `gap`, `reference`, `reference_cost` and `knows`. If
        `settled` is False, the simulation did not reach steady state, and `note` says why.

    Raises:
        InputError: If the policy cannot be loaded, or returns an infeasible schedule.
    """
    scenario, simulation = load_scenario(scenario), checked_simulation(simulation)
    budget = None if power_budget is None else checked_budget(power_budget)
    entrant = enter(scenario, policy, wrap)
    # Fail before the slow scoring if the network has neither an optimum nor a bound.
    reference_for(scenario, simulation)
    evaluation = score_entrant(scenario, entrant, simulation, exact, waits=waits)
    if budget is not None:
        return _score_against_frontier(scenario, simulation, evaluation, budget, entrant.knows)
    return beside(evaluation, reference_of(scenario, simulation, evaluation), entrant.knows)


def score_entrant(
    scenario: Scenario,
    entrant: Entrant,
    simulation: Simulation,
    exact: bool | None = None,
    *,
    waits: bool = False,
) -> Evaluation:
    return score(
        scenario, entrant.policy, simulation, exact=exact, trusted=entrant.trusted, waits=waits
    )


def _score_against_frontier(
    scenario: Scenario, simulation: Simulation, evaluation: Evaluation, budget: float, knows: str
) -> Score:
    frontier = remembered_frontier(scenario, simulation)
    least_delay, drop_rate = frontier.delay_and_drop_rate(budget)
    kind, stop = (
        "least delay" if frontier.exact else "bound on the delay",
        frontier.objection_at(budget),
    )
    against = Reference(least_delay, kind, drop_rate, stop and f"the {kind} at {stop}")
    noise = evaluation.power_half_width + _BUDGET_ROUNDING * scenario.network.power.max()
    within = bool(evaluation.power_cost <= budget + noise)
    if not within:
        over = f"its power of {evaluation.power_cost:.5g} is over the budget of {budget:g}"
        evaluation = noted(evaluation, f"{over}, so it has no gap")
    elif evaluation.power_half_width and evaluation.power_cost > budget:
        over = f"its power of {evaluation.power_cost:.5g} is over the budget, though within noise"
        evaluation = noted(evaluation, f"{over}, so its gap may be too low")
    has_gap = within and evaluation.settled is not False
    return replace(
        beside(evaluation, against, knows),
        gap=against.gap(delay_of(scenario, evaluation)) if has_gap else None,
        power_budget=budget,
        within_budget=within,
    )


def beside(evaluation: Evaluation, against: Reference, knows: str) -> Score:
    return Score(
        **vars(noted(evaluation, against.objection)),
        gap=None if is_below(evaluation, against.cost) else against.gap(evaluation.average_cost),
        reference=against.kind,
        reference_cost=against.cost,
        reference_drop_rate=against.drop_rate,
        knows=knows,
    )


def describe(
    scenario: Scenario,
    entrant: Entrant,
    simulation: Simulation,
    evaluation: Evaluation,
    explain_with: UserCache | None = None,
) -> Scored:
    """Collect what a leaderboard records about an evaluated policy, such as its decision time.

    If the cache `explain_with` is given, the result also breaks down the policy's excess cost.
    """
    mapped = evaluation.exact and declared(entrant.policy).stationary
    try:
        against = reference_of(scenario, simulation, evaluation)
    except InputError as error:  # The network is too large for any bound.
        against, evaluation = None, noted(evaluation, f"it has no gap: {error}")
    explanation = None
    if explain_with is not None:
        try:
            explanation = panel_of(scenario, entrant.policy, simulation, explain_with)
        # The policy already has a score, so an error in explaining it must not fail its row.
        except Exception as error:
            evaluation = noted(evaluation, f"its cost could not be explained: {reason(error)}")
    return Scored(
        evaluation,
        against,
        entrant.knows,
        entrant.training_steps,
        _decision_microseconds(scenario, entrant.policy),
        local=_is_local(entrant.policy),
        map=_policy_map(scenario, entrant.policy) if mapped else None,
        explanation=explanation,
    )


def _is_local(policy: Policy) -> bool:
    # `is_local` tests the policy on made-up states. An error there must not fail a scored row.
    with suppress(Exception):
        return is_local(policy)
    return True  # Only a team whose stations see just their own queues gets that test.


class _Timed:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.seconds: list[float] = []
        declare_like(self, policy)

    def __call__(self, queues: Array) -> Array:
        began = time.perf_counter()
        schedules = self._policy(queues)
        self.seconds.append((time.perf_counter() - began) / len(queues_in(queues)))
        return schedules


def _decision_microseconds(scenario: Scenario, policy: Policy) -> float | None:
    timed = _Timed(policy)
    # The policy already has a score, so an error in this timing run must not fail its row.
    with suppress(Exception):
        simulate(scenario.fitted(), timed, Simulation(slots=_TIMING_SLOTS, burn_in=0))
    return float(np.median(timed.seconds) * 1e6) if timed.seconds else None


def _policy_map(scenario: Scenario, policy: Policy) -> dict[str, Any] | None:
    """Return the policy's schedules on a grid of lengths of the first and last queues.

    Every other queue holds one request. Return None if the network has only one queue, or if
    observations hold more than queue lengths.
    """
    network = scenario.network
    if network.queue_count < 2 or len(network.observed) > 1:
        return None
    across, up = np.argwhere(network.queues.exists)[[0, -1]]
    side = min(int(network.queues.limit[[0, -1]].min()) + 1, _MAP_SIDE)
    queues = np.tile(network.queues.exists.astype(np.float32), (side * side, 1, 1))
    queues[:, *up], queues[:, *across] = np.indices((side, side)).reshape(2, -1)
    return {
        "axes": [f"Q({n},{m + 1})" for n, m in (across, up)],
        "stations": network.station_of.tolist(),
        "schedules": np.asarray(policy(queues), dtype=int).reshape(side, side, -1).tolist(),
    }
