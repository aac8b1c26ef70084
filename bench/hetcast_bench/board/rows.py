"""A leaderboard's rows, and their ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hetcast_baselines.internal import Yardstick, half_width

_RESOLUTION = 1e-7  # exact costs that agree to this share are equal


@dataclass(frozen=True)
class Row:
    """One policy on one scenario. An agent's figures are those of its median training seed."""

    scenario: str
    policy: str
    rank: int | None = None
    average_cost: float | None = None
    half_width: float | None = None
    """Of the 95% interval from simulation noise; 0 if exact."""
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
    seeds: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """Every training seed's cost, gap, seconds and learning curve."""
    run_costs: list[float] = field(default_factory=list, repr=False)
    map: dict[str, Any] | None = field(default=None, repr=False)


def make_row(
    scenario: str, policy: str, results: Sequence[dict[str, Any]], against: Yardstick | None
) -> Row:
    for result in results:
        if "error" in result:
            return Row(scenario, policy, error=result["error"])

    def gap(cost: float) -> float | None:
        return against.gap(cost) if against else None

    costs = [result["evaluation"]["average_cost"] for result in results]
    # Of an even number of seeds take the worse middle one, so that the row is a real run.
    median = results[int(np.argsort(costs, kind="stable")[len(costs) // 2])]
    evaluation = median["evaluation"] | {"run_costs": list(median["evaluation"]["run_costs"])}
    seeds = [
        {
            "seed": r["seed"],
            "average_cost": cost,
            "gap": gap(cost),
            "seconds": r["seconds"],
            "curve": r["curve"],
        }
        for r, cost in zip(results, costs, strict=True)
        if "seed" in r
    ]
    return Row(
        scenario,
        policy,
        **evaluation,
        **{key: median[key] for key in ("training_steps", "decision_microseconds", "knows", "map")},
        seed_spread=float(np.std(costs, ddof=1)) if len(costs) > 1 else None,
        gap=gap(evaluation["average_cost"]),
        reference=against.kind if against else None,
        reference_cost=against.cost if against else None,
        training_seconds=median.get("seconds"),
        seeds=seeds,
    )


def ranked(rows: Sequence[Row]) -> list[Row]:
    """Best first. A row shares the rank above it unless it is told apart from that rank's first."""
    scored = sorted(
        (row for row in rows if row.error is None), key=lambda row: row.average_cost or 0
    )
    ordered: list[Row] = []
    leader = None
    for place, row in enumerate(scored, start=1):
        if leader is None or _told_apart(leader, row):
            leader = replace(row, rank=place)
        ordered.append(replace(row, rank=leader.rank))
    return ordered + [row for row in rows if row.error is not None]


def _told_apart(better: Row, worse: Row) -> bool:
    """Runs met the same arrivals, so their noise is that of the differences. Seeds add theirs."""
    assert better.average_cost is not None and worse.average_cost is not None
    differences = np.subtract(worse.run_costs or [0], better.run_costs or [0])
    seeds = [[seed["average_cost"] for seed in row.seeds] for row in (better, worse)]
    noise = np.linalg.norm([half_width(samples) for samples in (differences, *seeds)])
    return bool(
        worse.average_cost - better.average_cost > noise + _RESOLUTION * (1 + worse.average_cost)
    )
