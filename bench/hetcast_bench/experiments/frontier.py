"""The files and the table of the delay-power frontier."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hetcast_baselines import frontier
from hetcast_baselines.internal import checked_budget
from hetcast_bench.experiments.files import write_files
from hetcast_bench.report.formats import number, percent
from hetcast_bench.report.tables import Section


def write_frontier(scenario: str, budgets: Sequence[float], out: Path) -> dict[str, Any]:
    """Write the frontier's files, and return its points and the least delay at each budget."""
    budgets, found = list(map(checked_budget, budgets)), frontier(scenario)
    least = {f"{budget:.12g}": found.least_delay(budget) for budget in budgets}
    points = [
        {"power": point.power, "delay": point.delay, "drop_rate": point.drop_rate}
        | {"weight": point.weight if point.weight < math.inf else None}
        | ({} if found.exact else {"least_delay": found.delay_and_drop_rate(point.power)[0]})
        for point in found.points
    ]
    write_files(out / "frontier", points, found.plot().figure)
    note = (stop := found.objection_at(0)) and f"The least delay at {stop}."
    return {"exact": found.exact, "points": points, "least_delay": least, "note": note}


def frontier_section(
    exact: bool, points: list[dict[str, Any]], least_delay: dict[str, float], note: str | None
) -> Section:
    lines = [
        {
            "power": number(point["power"]),
            "delay": number(point["delay"]),
            "at least": number(point.get("least_delay")),
            "drops": percent(point["drop_rate"]),
            "weight": "" if point["weight"] is None else f"{point['weight']:.4g}",
        }
        for point in points
    ]
    kind, caption = "least delay", "These are the main corner points of the exact curve."
    if not exact:
        kind = "bound on the delay"
        caption = "The index policy reaches these points. No policy's delay is below 'at least'."
    notes = [
        f"At a power of {at}, the {kind} is {delay:.10g}." for at, delay in least_delay.items()
    ]
    return Section("The delay-power frontier", caption, lines, [*notes, note] if note else notes)
