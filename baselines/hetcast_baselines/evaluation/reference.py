"""Choosing a scenario's *reference cost*, against which every policy's gap is measured.

The reference is the exact optimum if the network is small enough to solve. Otherwise it is a lower
bound on the long-run cost, or a hindsight bound, which holds only for the simulated arrivals.
"""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from hetcast_baselines.bounds.hindsight import relaxed_drop_rate
from hetcast_baselines.bounds.regimes import can_be_told
from hetcast_baselines.bounds.sampled import needs_samples
from hetcast_baselines.evaluation.demand import is_fair_sample
from hetcast_baselines.evaluation.drops import drop_note
from hetcast_baselines.evaluation.hindsight import hindsight_bound, may_beat
from hetcast_baselines.evaluation.lower_bound import lower_bound
from hetcast_baselines.evaluation.records import Evaluation, Simulation, noted
from hetcast_baselines.evaluation.simulation import runs_to_play
from hetcast_baselines.exact.bellman_gaps import BellmanGaps
from hetcast_baselines.exact.limits import ConvergenceError, affordable
from hetcast_baselines.policies.optimal import remembered_solution
from hetcast_baselines.remembering import disk_cache
from hetcast_gym import Scenario
from hetcast_gym.internal import is_rung
from hetcast_gym.support import read_json

HINDSIGHT = "hindsight bound"
_SOLVER_TOLERANCE = 1e-8  # The solver is accurate to this, so smaller costs count as zero.
_RESOLUTION = 1e-7  # A cost may be below its lower bound by this relative error from rounding.
RUNG_BOUNDS = Path(__file__).with_name("rung_bounds.json")
"""The file of the rungs' lower bounds. The search for a bound is sensitive to rounding, so they
are shipped, which makes a gap the same on every machine."""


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
        who = {"optimum": "the optimum", "index": kind}.get(kind, "the solution behind the bound")
        objection = drop_note(scenario, who, drop_rate, "no gap is measured from it")
        return cls(cost, kind, drop_rate, objection)

    def gap(self, cost: float) -> float | None:
        """Return the gap `cost / self.cost - 1`, or None if `self.cost` is 0 or relies on drops."""
        if self.objection:
            return None
        if self.cost > _SOLVER_TOLERANCE:
            return cost / self.cost - 1 if abs(cost - self.cost) > _SOLVER_TOLERANCE else 0.0
        return 0.0 if cost <= _SOLVER_TOLERANCE else None

    def measure(self, evaluation: Evaluation) -> Evaluation:
        """Return `evaluation` with this optimum or bound, and its gap from it, filled in."""
        return replace(
            noted(evaluation, self.objection),
            gap=None if is_below(evaluation, self.cost) else self.gap(evaluation.average_cost),
            reference=self.kind,
            reference_cost=self.cost,
            reference_drop_rate=self.drop_rate,
            reference_objection=self.objection,
        )


def is_below(evaluation: Evaluation, floor: float | None) -> bool:
    """Return whether a cost is significantly below the lower bound `floor`, and so is wrong."""
    noise, degrees_of_freedom = evaluation.half_width, len(evaluation.run_costs) - 1
    if noise and degrees_of_freedom > 0:  # Widen the 95% interval to a one-sided 99.9% interval.
        from scipy.special import stdtrit

        noise *= stdtrit(degrees_of_freedom, 0.999) / stdtrit(degrees_of_freedom, 0.975)
    floor = floor or 0.0
    return bool(evaluation.average_cost + noise < floor - _RESOLUTION * (1 + floor))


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
    if not _has_long_run_bound(scenario):
        return None
    found = lower_bound(scenario)
    kind = f"bound by {found.method}"
    if found.confidence:
        kind = f"sampled bound, at {found.confidence:.0%} confidence"
    return Reference.of(scenario, found.lower_bound, kind + remark, found.drop_rate)


def reference_for(scenario: Scenario, simulation: Simulation) -> Reference:
    """Return the optimum, or else the tightest lower bound that holds for `simulation`'s runs."""
    is_fair = is_fair_sample(scenario, simulation.runs, simulation.slots)
    if is_fair and is_rung(scenario) and not affordable(scenario):
        return Reference(**read_json(RUNG_BOUNDS, ["bounds"])["bounds"][scenario.name])
    needs_no_sample = scenario.stationary or (scenario.churn and _has_long_run_bound(scenario))
    sample = None if is_fair and needs_no_sample else simulation
    facts = [scenario.digest, sample and asdict(sample)]
    kept = disk_cache.get()("reference", facts, lambda: asdict(_reference_for(scenario, sample)))
    return Reference(**kept)


@lru_cache(maxsize=32)
def _reference_for(scenario: Scenario, sample: Simulation | None) -> Reference:
    """Return the optimum or long-run bound, or a bound for `sample`'s arrivals if it is better."""
    is_fair = sample is None or is_fair_sample(scenario, sample.runs, sample.slots)
    long_run = long_run_reference(scenario) if is_fair else None
    if long_run and (sample is None or not may_beat(long_run.cost, scenario, sample)):
        return long_run
    cost = hindsight_bound(scenario, sample)
    of_sample = Reference.of(scenario, cost, HINDSIGHT, relaxed_drop_rate(scenario))
    return long_run if long_run and long_run.cost >= of_sample.cost else of_sample


def best_bound(scenario: Scenario, method: str, budget: int | None) -> dict[str, Any]:
    """Return a lower bound for the scenario, as a dict of plain data.

    If the traffic has no long-run bound, return a bound that knows all arrivals in advance, with a
    key `holds_for` that names the sample of arrivals for which it holds.
    """
    if method != "auto" or _has_long_run_bound(scenario):
        return lower_bound(scenario, method, budget=budget).summary()
    simulation = runs_to_play(scenario, Simulation(), None)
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
