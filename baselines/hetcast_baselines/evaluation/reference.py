"""Choosing a scenario's *reference cost*, against which every policy's gap is measured.

The reference is the exact optimum if the network is small enough to solve. Otherwise it is a lower
bound on the long-run cost, or a hindsight bound, which holds only for the simulated arrivals.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from hetcast_baselines.bounds.hindsight import relaxed_drop_rate
from hetcast_baselines.bounds.regimes import can_be_told
from hetcast_baselines.bounds.sampled import CONFIDENCE, needs_samples, sampled_bound
from hetcast_baselines.bounds.search import TRIALS, remembered_certificate
from hetcast_baselines.evaluation.demand import is_fair_sample
from hetcast_baselines.evaluation.drops import drop_note
from hetcast_baselines.evaluation.hindsight import hindsight_bound, may_beat
from hetcast_baselines.evaluation.lower_bound import lower_bound
from hetcast_baselines.evaluation.records import Evaluation, Simulation
from hetcast_baselines.evaluation.simulation import planned
from hetcast_baselines.exact.bellman_gaps import BellmanGaps
from hetcast_baselines.exact.limits import ConvergenceError, affordable
from hetcast_baselines.policies.optimal import remembered_solution
from hetcast_gym import InputError, Scenario

HINDSIGHT = "hindsight bound"
_SOLVER_TOLERANCE = 1e-8  # The solver is accurate to this, so smaller costs count as zero.


@dataclass(frozen=True)
class Reference:
    """The optimal cost, or a lower bound on it, that policies are compared with."""

    cost: float
    kind: str
    """How the reference cost was found, in words.

    The text starts with "optimum", "hindsight bound", "sampled bound" or "bound by".
    """
    drop_rate: float = 0.0
    """The share of the requests that the optimal policy drops, or a low estimate for a bound."""
    objection: str | None = None
    """Why no gap may be measured from this cost, if it is low only because drops are free."""

    @classmethod
    def of(cls, scenario: Scenario, cost: float, kind: str, drop_rate: float) -> "Reference":
        who = "the optimum" if kind == "optimum" else "the solution behind the bound"
        objection = drop_note(scenario, who, drop_rate, "no gap is measured from it")
        return cls(cost, kind, drop_rate, objection)

    def gap(self, cost: float) -> float | None:
        """Return `cost / reference - 1`, or None if there is an `objection` or a division by 0."""
        if self.objection:
            return None
        if self.cost > _SOLVER_TOLERANCE:
            return cost / self.cost - 1 if abs(cost - self.cost) > _SOLVER_TOLERANCE else 0.0
        return 0.0 if cost <= _SOLVER_TOLERANCE else None


@lru_cache(maxsize=16)
def long_run_reference(scenario: Scenario) -> Reference | None:
    """Return the optimum if it is quick to compute, or else a lower bound on the long-run cost.

    Return None if the traffic has no long-run bound, as for a replayed log.
    """
    remark = ""
    if affordable(scenario):
        try:
            solution = remembered_solution(scenario)
            return Reference.of(scenario, solution.average_cost, "optimum", solution.drop_rate)
        except ConvergenceError:
            remark = ", since the solver did not converge"
    if needs_samples(scenario):
        kind = f"sampled bound, at {CONFIDENCE:.0%} confidence{remark}"
        value, _, prices = sampled_bound(scenario, TRIALS)
        return Reference.of(scenario, value, kind, relaxed_drop_rate(scenario, prices))
    if not _has_long_run_bound(scenario):
        return None
    found = remembered_certificate(scenario)
    return Reference.of(scenario, found.value, f"bound by {found.name}{remark}", found.drop_rate)


Store = Callable[[Scenario, Simulation | None, Callable[[], Reference]], Reference]
"""A cache of reference costs, called with a scenario, a simulation and a function for a miss.

The simulation is None if the reference cost does not depend on the sampled arrivals.
"""
_store: ContextVar[Store | None] = ContextVar("store of references", default=None)


@contextmanager
def storing_references(store: Store) -> Iterator[None]:
    """Make `reference_for` use the cache `store` inside this context."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def reference_for(scenario: Scenario, simulation: Simulation) -> Reference:
    """Return the tightest reference cost that is valid for the runs that `simulation` specifies."""
    if (store := _store.get()) is None:
        return _reference_for(scenario, simulation)
    of_sample = not (scenario.stationary or scenario.churn) or not is_fair_sample(
        scenario, simulation.runs, simulation.slots
    )
    return store(
        scenario, simulation if of_sample else None, lambda: _reference_for(scenario, simulation)
    )


@lru_cache(maxsize=32)
def _reference_for(scenario: Scenario, simulation: Simulation) -> Reference:
    fair = is_fair_sample(scenario, simulation.runs, simulation.slots)
    long_run = long_run_reference(scenario) if fair else None
    if long_run and (
        scenario.stationary or scenario.churn or not may_beat(long_run.cost, scenario, simulation)
    ):
        return long_run
    cost = hindsight_bound(scenario, simulation)
    of_sample = Reference.of(scenario, cost, HINDSIGHT, relaxed_drop_rate(scenario))
    return long_run if long_run and long_run.cost >= of_sample.cost else of_sample


def is_long_run(scenario: Scenario, simulation: Simulation) -> bool:
    """Return whether these runs' reference holds in the long run, not only on their arrivals."""
    try:
        return reference_for(scenario, simulation).kind != HINDSIGHT
    except InputError:  # The network is too large for any lower bound.
        return is_fair_sample(scenario, simulation.runs, simulation.slots)


def reference_of(scenario: Scenario, simulation: Simulation, evaluation: Evaluation) -> Reference:
    """Return the reference cost for the runs that `evaluation` actually played.

    The scoring protocol may have made those runs longer than `simulation` specifies.
    """
    if (scenario.shifting or scenario.churn) and evaluation.slots is not None:
        simulation = replace(simulation, slots=evaluation.slots, burn_in=evaluation.burn_in or 0)
    return reference_for(scenario, simulation)


def best_bound(scenario: Scenario, method: str, budget: int | None) -> dict[str, Any]:
    """Return a lower bound for the scenario, as a dict of plain data.

    If the traffic has no long-run bound, return the hindsight bound, with a key `holds_for` that
    names the sample of arrivals for which it holds.
    """
    if method != "auto" or _has_long_run_bound(scenario):
        return lower_bound(scenario, method, budget=budget).summary()
    simulation = planned(scenario, Simulation(), None)
    sample = f"{simulation.runs} runs of {simulation.slots:,} slots from seed {simulation.seed:,}"
    if scenario.replay is not None:
        sample = f"the log's {simulation.slots:,} scored slots"
    return {
        "lower_bound": hindsight_bound(scenario),
        "method": "hindsight",
        "drop_rate": relaxed_drop_rate(scenario),
        "holds_for": f"{sample} alone; it is not a bound on the long-run cost",
    }


def _has_long_run_bound(scenario: Scenario) -> bool:
    return scenario.stationary or needs_samples(scenario) or can_be_told(scenario)


@lru_cache(maxsize=2)
def bellman_gaps(scenario: Scenario) -> BellmanGaps | None:
    """Return a function that gives Q(s, a) - V(s) under the scenario's optimal values.

    Return None if the network is too large to solve, or the solver does not converge.
    """
    if affordable(scenario):
        with suppress(ConvergenceError):
            return BellmanGaps(remembered_solution(scenario))
    return None
