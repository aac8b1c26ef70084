"""A policy's long-run average cost from empty queues: exactly, or by simulation."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hetcast_baselines.exact.iteration import from_empty, long_run_distribution
from hetcast_baselines.exact.limits import ConvergenceError, require_stationary
from hetcast_baselines.exact.model import network_model
from hetcast_baselines.exact.tables import tabulate
from hetcast_baselines.policies.randomized import RandomizedPolicy
from hetcast_gym import ArrivalProcess, InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import (
    Outcome,
    ScenarioLike,
    actions_of,
    advance,
    checked_schedules,
    generators,
    limits,
    make_traffic,
    serve,
)
from hetcast_gym.support import Array, require_count, task

_RAREST = 1e-9
_QUICK_STATES = 50_000
_STATE_STEPS = 1_000_000_000  # the work allowed for a distribution to settle


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages, a slot.

    Attributes:
        average_cost: `delay_cost` + weight * `power_cost`.
        delay_cost: Requests waiting.
        power_cost: Power, unweighted.
        drop_rate: The share of requests that met a full counter.
        exact: False if simulated.
        half_width: Of the 95% interval on `average_cost`; 0 if exact.
        run_costs: Each simulated run's average cost.
    """

    average_cost: float
    delay_cost: float
    power_cost: float
    drop_rate: float
    exact: bool
    half_width: float = 0.0
    run_costs: tuple[float, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Simulation:
    """Independent runs from empty queues.

    Args:
        runs: At least 2.
        slots: The scored slots of each run.
        burn_in: The unscored slots before them.
        seed: Run i has the arrivals of an env seeded `seed + i`.

    Raises:
        InputError: If one is not a whole number in range.
    """

    runs: int = 32
    slots: int = 5000
    burn_in: int = 1000
    seed: int = 1_000_000

    def __post_init__(self) -> None:
        for name, least in [("runs", 2), ("slots", 1), ("burn_in", 0), ("seed", 0)]:
            require_count(name, getattr(self, name), least)


def planned(
    scenario: Scenario, simulation: Simulation | None, traffic: ArrivalProcess | None
) -> Simulation:
    """What is played. A log is played once, whole: runs differ only in the policy's randomness."""
    plan = simulation or Simulation()
    if traffic is not None or scenario.scored_slots is None:
        return plan
    return replace(plan, slots=scenario.scored_slots, burn_in=0)


def simulate(
    scenario: ScenarioLike,
    policy: Policy,
    simulation: Simulation | None = None,
    *,
    traffic: ArrivalProcess | None = None,
) -> Evaluation:
    """Estimate any policy's average cost.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: From queues `[batch, N+1, M]` to schedules `[batch, N+1]`. Row i is always run i,
            and `reset(seed)` is called first if it exists.
        simulation: The runs to play; by default `Simulation()`. A log is played once, whole.
        traffic: Your own `ArrivalProcess`, in place of the scenario's arrivals.

    Raises:
        InputError: If a schedule is infeasible, or the runs are too many.
    """
    scenario = load_scenario(scenario)
    network, plan = scenario.network, planned(scenario, simulation, traffic)
    if plan.runs * max(network.cached.size, 500) > limits.MAX_BATCH_ENTRIES:
        raise InputError(
            f"runs: {plan.runs:,} are too many for this network; lengthen them instead."
        )
    batch = 1 if getattr(policy, "one_run_at_a_time", False) else plan.runs
    totals, arrived, length = np.zeros((5, plan.runs)), 0, plan.burn_in + plan.slots
    with task("simulating, slot", length * plan.runs // batch) as report:
        for first in range(0, plan.runs, batch):
            process = make_traffic(scenario, traffic, scoring=True)
            process.start(generators(plan.seed + first, batch))
            if hasattr(policy, "reset"):
                policy.reset(plan.seed + plan.runs + first)
            queues = np.zeros((batch, *network.shape), dtype=np.int32)
            for slot in range(length):
                schedules = checked_schedules(network, policy(queues.astype(np.float32)), batch)
                arrivals = process.draw()
                outcome = advance(network, queues, schedules, arrivals)
                if slot >= plan.burn_in:
                    totals[:, first : first + batch] += outcome
                    arrived += int(arrivals.sum())
                report(first * length + slot)
    costs = -totals[Outcome.REWARD] / plan.slots
    return Evaluation(
        average_cost=float(costs.mean()),
        delay_cost=float(totals[Outcome.DELAY].mean() / plan.slots),
        power_cost=float(totals[Outcome.POWER].mean() / plan.slots),
        drop_rate=float(totals[Outcome.DROPPED].sum() / max(arrived, 1)),
        exact=False,
        half_width=half_width(costs),
        run_costs=tuple(costs.tolist()),
    )


def half_width(samples: Any) -> float:
    """Half the width of Student's 95% interval on the mean; 0 where nothing varies."""
    from scipy.special import stdtrit

    if len(samples) < 2 or np.ptp(samples) == 0:
        return 0.0
    return float(stdtrit(len(samples) - 1, 0.975) * np.std(samples, ddof=1) / len(samples) ** 0.5)


def evaluate_exactly(scenario: ScenarioLike, policy: Policy) -> Evaluation:
    """A policy's exact long-run average cost from empty queues.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: A deterministic function of the queues alone; or `randomized`, at any size.

    Raises:
        InputError: If the traffic moves, a schedule is infeasible, or the states will not fit.
        ConvergenceError: If some queue changes too rarely for its long run to be found.
    """
    scenario = load_scenario(scenario)
    require_stationary(scenario)
    network = scenario.network
    if isinstance(policy, RandomizedPolicy):
        clearing, expected = policy.queue_values(scenario)
        lengths = clearing * expected[:, 0]
        power = (policy.sending * network.power[:, 1:]).sum()
        return _exact(scenario, lengths.sum(), power, clearing @ lengths)
    model = network_model(scenario, bytes_per_state=72)
    rates = network.by_queue(scenario.rates)
    if ((rates > 0) & (rates < _RAREST)).any():
        raise ConvergenceError(
            f"A queue gets under {_RAREST:g} requests a slot, so whether it fills in the long run "
            "is lost in rounding. Give its content popularity 0, or simulate."
        )
    table = tabulate(scenario, policy).table.ravel()
    after = model.afterstates(table)
    steps = min(max(_STATE_STEPS // model.states, 10_000), 500_000)
    mass, settled = long_run_distribution(model, after, from_empty(model), 1e-13, steps)
    if not settled:
        raise ConvergenceError(
            f"The policy's distribution over states did not settle in {steps:,} steps: some "
            "queue changes extremely rarely. Simulate it instead."
        )
    schedules = actions_of(network, "joint").table
    powers = serve(network, np.zeros((len(schedules), *network.shape)), schedules)[1][Outcome.POWER]
    delay = float(mass @ model.delay)
    return _exact(scenario, delay, mass @ powers[table], delay - mass @ model.delay[after])


def quick_cost(scenario: Scenario, policy: Policy, simulation: Simulation) -> float:
    """A stationary policy's cost: exact where that is as quick as a short simulation."""
    if scenario.stationary and scenario.network.state_count <= _QUICK_STATES:
        with suppress(ConvergenceError):
            return evaluate_exactly(scenario, policy).average_cost
    return simulate(scenario, policy, simulation).average_cost


def _exact(scenario: Scenario, delay: float, power: Array | float, served: float) -> Evaluation:
    # In the long run, what arrives is either served or dropped.
    load = scenario.rates.sum()
    dropped = 1 - served / load if load else 0.0
    cost = delay + scenario.network.weight * power
    drop_rate = min(float(dropped), 1.0) if dropped > 1e-11 else 0.0
    return Evaluation(float(cost), float(delay), float(power), drop_rate, exact=True)
