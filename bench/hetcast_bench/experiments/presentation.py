"""The table and the figure of a `Comparison`."""

from pathlib import Path
from typing import Any

import numpy as np

from hetcast_baselines.internal import MOST_DROPS
from hetcast_bench.board.running.planning import unused
from hetcast_bench.experiments.files import write_files
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.report import plotting
from hetcast_bench.report.formats import DROPS, UNSETTLED, legend, number
from hetcast_bench.report.styles import Style, add_legend, policy_styles
from hetcast_bench.report.tables import Section

_METRICS = {
    "average_cost": ("average cost", "half_width"),
    "delay_cost": ("average delay", "delay_half_width"),
    "power_cost": ("average power", "power_half_width"),
    "mean_wait": ("mean wait (slots)", ""),
    "cost_per_user": ("average cost per user", ""),
}
"""Maps each metric that can be plotted to its axis label and the column of its error bars."""
_FLAWS = [
    ("drops_requests", True, "x", f"drops over {MOST_DROPS:.0%} of the requests"),
    ("settled", False, "+", "not in steady state"),
]
"""The points that a figure marks: the column and value that find them, the marker, and why."""


def save(found: Comparison, stem: Path, label: str) -> None:
    """Write a comparison's files. Its figure has a panel for each metric, against `label`."""
    metrics = [column for column in _METRICS if column in found.rows[0]]
    figure, axes = plotting.panels(len(metrics))
    entries: dict[str, Style] = {}
    for axis, metric in zip(axes, metrics, strict=True):
        entries |= {str(style): style for style in draw_metric(axis, found, metric)}
        axis.set_xlabel(plotting.label(label))
    add_legend(figure, list(entries.values()), "upper center", ncols=min(len(entries), 6))
    write_files(stem, found.rows, figure, as_section(found))


def draw_metric(axis: Any, found: Comparison, metric: str) -> list[Style]:
    """Draw each policy's `metric` against the varied key, and return the entries for a legend."""
    title, interval = _METRICS[metric]
    order, styles = np.argsort(found.values), policy_styles(found.policies)
    values, entries = np.array(found.values)[order], list(styles.values())
    for policy, style in styles.items():
        heights, noise = (found.series(policy, each)[order] for each in (metric, interval))
        axis.errorbar(values, heights, np.nan_to_num(noise), ms=4, **style)
    if metric == "average_cost":
        costs = np.array([cost for _, cost in found.references()], float)[order]
        objected = [row[found.key] for row in found.rows if row["reference_objection"]]
        costs[np.isin(values, objected)] = np.nan
        entries.append({"color": "k", "ls": "--", "marker": "_", "label": _reference_name(found)})
        axis.plot(values, costs, lw=1.2, zorder=3, **entries[-1])
    for column, flaw, marker, why in _FLAWS:
        if points := [(row[found.key], row[metric]) for row in found.rows if row[column] is flaw]:
            entries.append({"color": "k", "ls": "", "marker": marker, "ms": 9, "label": why})
            axis.plot(*np.array(points, float).T, zorder=5, **entries[-1])
    axis.set_ylabel(title)
    axis.locator_params("x", integer=values.dtype.kind == "i")
    axis.grid(alpha=0.25)
    return entries


def _reference_name(found: Comparison) -> str:
    kinds = [kind for kind, _ in found.references() if kind]
    names = {"optimum" if kind == "optimum" else "lower bound" for kind in kinds}
    return names.pop() if len(names) == 1 else "optimum or bound"


def as_section(found: Comparison) -> Section:
    """Return a table of average costs, with a line for each value and a column for each policy."""
    reference, lines = _reference_name(found), []
    for value, (_, cost) in zip(found.values, found.references(), strict=True):
        rows = [row for row in found.rows if row[found.key] == value]
        mark = DROPS * any(row["reference_objection"] for row in rows)
        lines.append(line := {found.key: f"{value:.12g}", reference: number(cost) + mark})
        for row in rows:
            line[unused(row["policy"], line)] = _cell(row)
    caption = "No cost here has simulation noise."
    if any(row["half_width"] for row in found.rows):
        caption = "Simulated costs have their 95% intervals."
    caption += legend(lines)
    if DROPS in caption:
        caption += " Brackets give the share of dropped requests. To avoid drops, leave out "
        caption += "queue_limit or give a drop_cost."
    failed = [row for row in found.rows if row["error"]]
    notes = [f"{row['policy']} failed at {row[found.key]:.12g}: {row['error']}" for row in failed]
    return Section(f"Average cost against {found.key}", caption, lines, notes)


def _cell(row: dict[str, Any]) -> str:
    if row["error"]:
        return "failed"
    noise = f" ± {row['half_width']:.2g}" if row["half_width"] else ""
    drops = f"{DROPS} ({row['drop_rate']:.0%})" * row["drops_requests"]
    return f"{number(row['average_cost'])}{noise}{drops}{UNSETTLED * (row['settled'] is False)}"
