"""The rows of a leaderboard, and how each is built from job results.

Each *track* has a row type. The final track ranks finished policies by cost, the team track ranks
teams of stations by cost, and the learning track ranks learners by regret.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from hetcast_baselines import Evaluation
from hetcast_baselines.internal import MOST_DROPS, drops_too_many, half_width, is_below
from hetcast_bench.board.results.records import Failed, Result, Scored
from hetcast_bench.board.results.significance import is_clearly_behind
from hetcast_bench.board.results.told import told
from hetcast_gym.support import Array

# Training counts as an improvement only if it closes this fraction of the untrained agent's gap.
_MIN_GAIN = 0.02
_CHANGED = (
    "the learner modified variables outside its function, so seeds that ran in one process may "
    "have learned from each other: keep all state inside the function"
)
_UNMETERED = (
    "it also played the scenario outside its task, where steps are not "
    "counted: use task.make_env in place of gym.make"
)
# A row reports the regret at these step counts, and at the end of the budget.
_REGRET_SHOWN = 1000, 10_000, 100_000
_OF_EACH_SEED = "average_cost", "gap", "settled", "run_costs", "drop_rate", "drop_cost"


@dataclass(frozen=True)
class Row:
    """One policy's result on one scenario. An agent's metrics are from its median training seed."""

    scenario: str
    policy: str
    rank: int | None = None
    average_cost: float | None = None
    half_width: float | None = None
    """The half-width of the 95% confidence interval of a simulated cost, or 0 for an exact cost."""
    seed_spread: float | None = None
    """The standard deviation of the cost over training seeds."""
    gap: float | None = None
    reference: str | None = None
    reference_cost: float | None = None
    delay_cost: float | None = None
    power_cost: float | None = None
    drop_rate: float | None = None
    macro_share: float | None = None
    cell_share: float | None = None
    exact: bool | None = None
    training_steps: int | None = None
    training_seconds: float | None = None
    decision_microseconds: float | None = None
    knows: str | None = None
    error: str | None = None
    settled: bool | None = None
    """False, and unranked, if the simulation never reached steady state or beat the reference."""
    slots: int | None = None
    burn_in: int | None = None
    note: str | None = None
    by_bellman_gaps: bool | None = None
    fetches: float | None = None
    """The average number of cache swaps per slot, summed over all cells."""
    tied_with_previous: bool | None = None
    """True if this row is not significantly worse than the row ranked just before it."""
    streams: int | None = None
    """The number of streams (envs) that a learner used, as the maximum over its seeds."""
    unmetered: bool | None = None
    """True if the learner took steps outside its task. The learning track does not rank it."""
    seeds: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """For each training seed: its cost, costs by run, gap, training time and learning curve."""
    run_costs: list[float] = field(default_factory=list, repr=False)
    map: dict[str, Any] | None = field(default=None, repr=False)
    demand_corrected: bool | None = None
    yours: bool | None = None
    """True for a user's own policy or learner."""
    told: str | None = None
    """What the policy was told in advance, as a category that is derived from `knows`.

    It is "nothing", "the costs", "the arrival distribution" or "not declared".
    """
    untrained_gap: float | None = None
    """For a built-in agent, its optimality gap before any training, scored on the same slots."""
    beats_untrained: bool | None = None
    """Whether the agent is clearly better than before training. If not, `note` says so."""

    delay_half_width: float | None = None
    power_half_width: float | None = None
    waits: dict[str, Any] | None = field(default=None, repr=False)
    """Statistics of how long requests waited, if measured.

    The keys are those of `Waits.summary`, including the mean waits `by_content` and `by_station`.
    """
    explanation: dict[str, Any] | None = field(default=None, repr=False)
    """For a user's policy, the largest causes of its excess cost, from `explain`."""
    dropped: float | None = None
    """The average number of requests that were dropped per slot."""
    drop_cost: float | None = None
    """The scenario's cost of a drop. If it is None, a row that drops over 1% has no rank."""
    reference_objection: str | None = None
    """Why the row has no gap, if its optimum or bound drops over 1% of the requests for free."""

    def to_dict(self) -> dict[str, Any]:
        """Return the row as a dict, with None for the fields that only other tracks' rows have."""
        return asdict(self) | {name: None for name in _OF_OTHER_TRACKS if name not in vars(self)}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> None:
            """Return None for a field of another track's row type, so that all rows read alike."""
            if name not in _OF_OTHER_TRACKS:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


@dataclass(frozen=True)
class TeamRow(Row):
    local: bool | None = None
    """Whether each station saw only its own queues. If not, the row has no rank."""


@dataclass(frozen=True)
class LearningRow(Row):
    regret: dict[int, float] | None = field(default=None, repr=False)
    """The cumulative regret in units of cost, averaged over seeds and keyed by step count."""
    regret_half_width: dict[int, float] | None = field(default=None, repr=False)
    """The half-widths of the 95% confidence intervals of `regret`, if there are several seeds."""
    regret_from: str | None = None
    """The name of the best known policy, against whose cost regret is measured."""
    relative_regret: float | None = None
    """The final regret divided by the best known policy's total cost over the step budget."""
    steps_to_1_percent: int | None = None
    """The step count after which regret per step stayed within 1% of the optimal cost.

    This is the median over seeds, or None if the median seed never got there.
    """

    @property
    def final_regrets(self) -> Array:
        """Each seed's cumulative regret at the end of the step budget."""
        return np.array([seed["regret"][-1][1] for seed in self.seeds])


ROW_TYPES: dict[str, type[Row]] = {"final": Row, "learning": LearningRow, "team": TeamRow}
_OF_OTHER_TRACKS = [
    each.name for kind in (LearningRow, TeamRow) for each in fields(kind)[len(fields(Row)) :]
]


def with_regret(rows: Sequence[Row]) -> list[LearningRow]:
    return [row for row in rows if isinstance(row, LearningRow) and row.regret]


def is_central(row: Row) -> bool:
    """Return whether `row` is a team-track row whose stations see more than their own queues."""
    return isinstance(row, TeamRow) and row.local is False


def make_row(
    track: str, scenario: str, policy: str, results: Sequence[Result], *, yours: bool = False
) -> Row:
    """Build a policy's row from its job results: a single result, or one per training seed."""
    if failed := [result for result in results if isinstance(result, Failed)]:
        return ROW_TYPES[track](scenario, policy, error=failed[0].error, yours=yours)
    scored = [result for result in results if isinstance(result, Scored)]
    rows = [_row_of(scenario, policy, result) for result in scored]
    costs = [long_run_cost(vars(row)) for row in rows]
    measured = [each.average_cost or 0.0 for each in rows if each.settled is not False]
    # With an even number of seeds, take the worse middle seed, so that the row shows a real run.
    order = np.lexsort([[result.evaluation.average_cost for result in scored], costs])
    row = replace(
        rows[order[len(costs) // 2]],
        seed_spread=float(np.std(measured, ddof=1)) if len(measured) > 1 else None,
        seeds=[seed for row in rows for seed in row.seeds],
        yours=yours,
    )
    row = _with_metering(row, scored)
    if track == "team":
        return TeamRow(**vars(row), local=all(result.local for result in scored))
    return _with_regret(row, scored) if track == "learning" else row


def _row_of(scenario: str, policy: str, result: Scored) -> Row:
    evaluation, against, training = result.evaluation, result.reference, result.training
    metrics: dict[str, Any] = vars(evaluation) | {"run_costs": list(evaluation.run_costs)}
    metrics["waits"] = evaluation.waits and evaluation.waits.summary(in_detail=True)
    if explanation := result.explanation:
        metrics["explanation"] = asdict(explanation) | {"headline": explanation.headline}
    row = Row(
        scenario,
        policy,
        **metrics,
        reference=against.kind if against else None,
        reference_cost=against.cost if against else None,
        reference_objection=against.objection if against else None,
        gap=against.gap(evaluation.average_cost) if against else None,
        training_steps=result.training_steps,
        training_seconds=training.seconds if training else None,
        decision_microseconds=result.decision_microseconds,
        knows=result.knows,
        told=told(result.knows),
        map=result.map,
    )
    if against and is_below(evaluation, against.cost):
        row = replace(row, average_cost=None, half_width=None, delay_cost=None, power_cost=None)
        note = (
            evaluation.note or "its measured cost is below the optimum or bound, so it is not shown"
        )
        row = replace(row, gap=None, run_costs=[], settled=False, note=note)
    if result.untrained:
        row = _compared_with_untrained(row, result, result.untrained)
    if training is None:
        return row
    seed = {key: getattr(row, key) for key in _OF_EACH_SEED}
    seed |= {"note": row.note} if row.note else {}
    seed |= asdict(training) | ({"streams": result.metering.streams} if result.metering else {})
    if regret := result.regret:
        seed["regret"] = [list(point) for point in regret.curve]
        seed |= {
            key: getattr(regret, key)
            for key in ("base_cost", "steps_to_1_percent", "saved_by_streams")
        }
        seed["drop_rate_while_learning"] = regret.drop_rate
    return replace(row, seeds=[seed])


def _compared_with_untrained(row: Row, result: Scored, untrained: Evaluation) -> Row:
    worse, better = (
        np.array([each.run_costs or [each.average_cost]]) for each in (untrained, result.evaluation)
    )
    # Exact costs have no noise, so any fall in cost after training is significant. It must
    # therefore also close a minimum fraction of the untrained agent's gap.
    room = untrained.average_cost - (result.reference.cost if result.reference else 0)
    gain = untrained.average_cost - result.evaluation.average_cost
    beats = gain > _MIN_GAIN * room and is_clearly_behind(worse, better, trained=(False, False))
    if drops_too_many(result.evaluation):
        beats = False
    elif drops_too_many(untrained):  # Its cost is then too low to compare with.
        beats = True
    note = f"it is not clearly better than untrained (untrained cost: {untrained.average_cost:.6g})"
    return replace(
        row,
        untrained_gap=result.reference.gap(untrained.average_cost) if result.reference else None,
        beats_untrained=beats,
        note=row.note if beats else "; ".join(filter(None, [row.note, note])),
    )


def _with_metering(row: Row, results: Sequence[Scored]) -> Row:
    if not (meterings := [result.metering for result in results if result.metering]):
        return row
    steps, budget = max(result.training_steps or 0 for result in results), meterings[0].budget
    unmetered = any(metering.unmetered for metering in meterings)
    drops = np.mean([result.regret.drop_rate if result.regret else 0 for result in results])
    remarks = {
        _UNMETERED: unmetered,
        _CHANGED: len(results) > 1 and any(metering.changed for metering in meterings),
        f"it took {steps:,} steps, past the budget of {budget:,}": steps > budget,
        f"while learning it dropped {drops:.1%} of the requests, and drops are free": (
            row.drop_cost is None and drops > MOST_DROPS
        ),
    }
    notes = [row.note, *(remark for remark, holds in remarks.items() if holds)]
    return replace(
        row,
        note="; ".join(filter(None, notes)) or None,
        unmetered=unmetered,
        streams=max(metering.streams for metering in meterings),
        training_steps=steps,
    )


def _with_regret(row: Row, results: Sequence[Scored]) -> LearningRow:
    regrets = [result.regret for result in results if result.regret]
    curves = [dict(regret.curve) for regret in regrets]
    budget = max(curves[0])
    shown = [steps for steps in curves[0] if steps in _REGRET_SHOWN or steps == budget]
    by_seed = {steps: [curve[steps] for curve in curves] for steps in shown}
    half_widths = {steps: half_width(each) for steps, each in by_seed.items()}
    base = budget * np.mean([regret.base_cost for regret in regrets])
    has_base = base > 1e-8 and row.reference_objection is None
    near = sorted((regret.steps_to_1_percent for regret in regrets), key=lambda n: (n is None, n))
    return LearningRow(
        **vars(row),
        regret={steps: float(np.mean(each)) for steps, each in by_seed.items()},
        regret_half_width=half_widths if len(curves) > 1 else None,
        regret_from=regrets[0].measured_from,
        relative_regret=float(np.mean(by_seed[budget]) / base) if has_base else None,
        steps_to_1_percent=near[len(near) // 2],
    )


def row_from(track: str, stored: dict[str, Any]) -> Row:
    kind, stored = ROW_TYPES[track], dict(stored)
    for name in set(_OF_OTHER_TRACKS) - {each.name for each in fields(kind)}:
        stored.pop(name, None)
    # JSON turned the step counts that key the regrets into strings.
    for name in ("regret", "regret_half_width"):
        if stored.get(name) is not None:
            stored[name] = {int(steps): value for steps, value in dict(stored[name]).items()}
    if stored.get("knows"):  # Boards from older releases have no `told` field.
        stored.setdefault("told", told(stored["knows"]))
    return kind(**stored)


def long_run_cost(metrics: Mapping[str, Any]) -> float:
    """Return a seed's average cost, or infinity if it drops too many or is not in steady state.

    Otherwise a policy that lets its queues grow or overflow could look better than it is.
    """
    drops = SimpleNamespace(**{key: metrics.get(key) for key in ("drop_rate", "drop_cost")})
    unsound = metrics.get("settled") is False or drops_too_many(drops)
    return np.inf if unsound else metrics["average_cost"]


def owes_cost_to_drops(row: Row) -> bool:
    """Return whether the policy drops over 1% of the requests for free, or did while learning."""
    learning = np.mean([seed.get("drop_rate_while_learning", 0) for seed in row.seeds] or [0])
    return drops_too_many(row) or drops_too_many(replace(row, drop_rate=float(learning)))
