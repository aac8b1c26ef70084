"""The published results that ship with HetCast, with every seed and curve.

Each leaderboard has a folder, with a JSON file for each policy. The file holds one row for each
job, that is, for each scenario and seed. `bench/publish_ladder.py` writes these files.
"""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hetcast_baselines.internal import Reference
from hetcast_bench.board.results.ladder import MOST_GAP
from hetcast_bench.board.results.rows import Row, merged
from hetcast_gym.support import read_json, require_choice

FOLDER = Path(__file__).parent


def published_boards() -> list[str]:
    return sorted({file.parent.name for file in FOLDER.glob("*/*.json")})


def official_protocol(board: str) -> dict[str, Any]:
    require_choice("official board", board, published_boards())
    return read_json(min(FOLDER.glob(f"{board}/*.json")), ["protocol"])["protocol"]


def official_jobs(board: str, policy: str = "*") -> list[Row]:
    """Return a published leaderboard's result for each scenario and seed, for one policy or all."""
    files = sorted(FOLDER.glob(f"{board}/{policy}.json"))
    return [Row.from_dict(row) for file in files for row in read_json(file, ["rows"])["rows"]]


def official_rows(board: str, scenarios: Collection[str], steps: int) -> dict[str, list[Row]]:
    """Return the published results by scenario, with learners as they were after `steps` steps."""
    jobs: dict[str, dict[str, list[Row]]] = {scenario: {} for scenario in scenarios}
    for row in official_jobs(board):
        if row.scenario in jobs:
            jobs[row.scenario].setdefault(row.policy, []).append(_after(steps, row))
    return {
        scenario: [replace(merged(own), official=True) for own in by_policy.values()]
        for scenario, by_policy in jobs.items()
    }


def _after(steps: int, row: Row) -> Row:
    """Return a published row as it was after `steps` steps, interpolating its learning curve."""
    if not row.seeds or steps >= row.seeds[0]["curve"][-1]["steps"]:
        return row
    (whole,) = row.seeds
    reference = Reference(row.reference_cost or 0, row.reference or "")
    cost, note = _cost_after(steps, row, reference)
    then: dict[str, Any] = {"average_cost": cost, "gap": reference.gap(cost)}
    earlier = [point for point in whole["curve"] if point["steps"] < steps]
    regret = float(np.interp(steps, *np.transpose([[0, 0], *whole["regret"]])))
    seed = then | {
        "seed": whole["seed"],
        "seconds": None,
        "curve": [*earlier, then | {"steps": steps}],
        "regret": [*(pair for pair in whole["regret"] if pair[0] < steps), [steps, regret]],
        "base_cost": whole["base_cost"],
        "steps_to_1_percent": None,
    }
    kept = "scenario", "policy", "reference", "reference_cost", "knows", "told", "yours", "settings"
    return Row(
        **{name: getattr(row, name) for name in kept},
        **then,
        training_steps=steps,
        seeds=[seed],
        notes=[note],
    )


def _cost_after(steps: int, row: Row, reference: Reference) -> tuple[float, str]:
    """Return a published seed's cost per step after `steps` steps, and a note on its source."""
    curve = row.seeds[0]["curve"]
    places, costs = ([point[key] for point in curve] for key in ("steps", "average_cost"))
    if steps >= places[0]:
        note = f"its cost is read from its learning curve at {steps:,} steps"
        return float(np.interp(np.log(steps), np.log(places), costs)), note
    # An untrained agent that is never in steady state has no gap.
    gap = max(MOST_GAP, curve[0]["gap"]) if row.untrained_gap is None else row.untrained_gap
    note = "its cost is interpolated between the untrained agent's and its curve's first point"
    return float(np.interp(steps, [0, places[0]], [(1 + gap) * reference.cost, costs[0]])), note
