"""Writing the result of `compare` as a CSV file, a LaTeX table and a figure."""

from csv import DictReader
from pathlib import Path
from typing import Any

import numpy as np

from hetcast_baselines.internal import MOST_DROPS
from hetcast_bench.board.running.planning import unused
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.report import latex, tables
from hetcast_bench.report.formats import DROPS, UNSETTLED, number
from hetcast_gym.support import PathLike, csv_text, keep_earlier, printable, replacing_all

_PANELS = {
    "average_cost": ("average cost", "half_width"),
    "delay_cost": ("average delay", "delay_half_width"),
    "power_cost": ("average power", "power_half_width"),
    "mean_wait": ("mean wait (slots)", ""),
    "cost_per_user": ("average cost per user", ""),
}
"""Maps each metric that can be plotted to its axis label and the column of its error bars."""
_DROPS = f"drops over {MOST_DROPS:.0%} of the requests"
_NOT_IN_STEADY_STATE = "not in steady state"


def save(found: Comparison, out: PathLike, name: str = "compare", label: str | None = None) -> None:
    """Write a comparison to `name` plus .csv, .tex, .png and .pdf in the folder `out`.

    Either all four files are written, or none. `label` is the title of the x-axis. Earlier files
    are kept if they have a result that these lack.
    """
    from hetcast_bench.report.plotting import write_figure

    figure, section = _figure(found, label or found.key), as_section(found)
    paths = [Path(out) / f"{name}.{kind}" for kind in ("csv", "tex", "png", "pdf")]
    text = csv_text(found.rows)
    if paths[0].is_file() and _results_in(paths[0].read_text("utf-8", "replace")) - _results_in(
        text
    ):
        keep_earlier(paths)
    with replacing_all(paths) as (csv, tex, png, pdf):
        csv.write_bytes(text.encode())
        tex.write_bytes(latex.latex_file([section]).encode())
        write_figure(figure, png, "png")
        write_figure(figure, pdf, "pdf")


def _results_in(csv: str) -> set[tuple[Any, ...]]:
    """Return the varied key with its value, the policy, and its results in each row of CSV text."""
    columns = "policy", "average_cost", "mean_wait"
    rows = DictReader(csv.splitlines())
    return {(str(next(iter(row.items()))), *map(row.get, columns)) for row in rows}


def _reference_name(found: Comparison) -> str:
    is_optimum = {kind == "optimum" for kind, _ in found.references() if kind}
    return (
        "optimum or bound"
        if len(is_optimum) > 1
        else "optimum"
        if all(is_optimum)
        else "lower bound"
    )


def _objected(found: Comparison) -> set[float]:
    """Return the values at which the optimum or bound drops too many requests to be a reference."""
    return {row[found.key] for row in found.rows if row["reference_objection"]}


def as_section(found: Comparison) -> tables.Section:
    """Return a table of average costs, with a row per parameter value and a column per policy."""
    reference = _reference_name(found)
    headings: dict[str, str] = {}
    # Rename any policy whose name is already a column heading of the table.
    for policy in found.policies:
        headings[policy] = unused(
            printable(policy), dict.fromkeys([found.key, reference, *headings.values()])
        )
    objected = _objected(found)
    lines = [
        {found.key: f"{value:.12g}", reference: number(cost) + DROPS * (value in objected)}
        | {headings[row["policy"]]: _cell(row) for row in found.rows if row[found.key] == value}
        for value, (_, cost) in zip(found.values, found.references(), strict=True)
    ]
    caption = (
        "Simulated costs have their 95% intervals."
        if any(row["half_width"] for row in found.rows)
        else "No cost here has simulation noise."
    )
    if objected or any(row["drops_requests"] for row in found.rows):
        caption += (
            f" A point with {DROPS} {_DROPS} for free, so its cost is too low. The share that it "
            "drops follows in brackets. To avoid that, leave out queue_limit or give a drop_cost."
        )
    if any(row["settled"] is False for row in found.rows):
        caption += f" A point with {UNSETTLED} is {_NOT_IN_STEADY_STATE}."
    notes = [
        printable(f"{row['policy']} failed at {row[found.key]:.12g}: {row['error']}")
        for row in found.rows
        if row["error"]
    ]
    return tables.Section(f"Average cost against {found.key}", caption, lines, notes)


def _cell(row: dict[str, Any]) -> str:
    if row["average_cost"] is None:
        return "failed" if row["error"] else UNSETTLED
    noise = f" ± {row['half_width']:.2g}" if row["half_width"] else ""
    marks = f"{DROPS} ({row['drop_rate']:.0%})" * row["drops_requests"] + UNSETTLED * (
        row["settled"] is False
    )
    return f"{number(row['average_cost'])}{noise}{marks}"


def _figure(found: Comparison, label: str) -> Any:
    from hetcast_bench.report import plotting
    from hetcast_bench.report.styles import policy_styles

    columns = [column for column in _PANELS if column in found.rows[0]]
    figure, axes = plotting.panels(len(columns))
    order, styles = np.argsort(found.values), policy_styles(found.policies)
    values, legend = np.array(found.values)[order], {}
    costs = np.array([cost for _, cost in found.references()], float)[order]
    costs[np.isin(values, list(_objected(found)))] = np.nan
    (line,) = axes[0].plot(values, costs, "k--", marker="_", linewidth=1.2)
    legend[line] = _reference_name(found)
    marks: dict[str, Any] = {}
    for axis, column in zip(axes, columns, strict=True):
        title, interval = _PANELS[column]
        for policy in found.policies:
            heights, noise = (found.series(policy, each)[order] for each in (column, interval))
            colour, marker = styles[policy]
            bars = axis.errorbar(
                values, heights, np.nan_to_num(noise), color=colour, marker=marker, markersize=4
            )
            legend |= {bars: plotting.label(policy)} if axis is axes[0] else {}
            for name, style, chosen in [
                (_DROPS, "kx", found.series(policy, "drops_requests")[order] == 1),
                (_NOT_IN_STEADY_STATE, "k+", found.series(policy, "settled")[order] == 0),
            ]:
                if chosen.any():
                    (marks[name],) = axis.plot(
                        values[chosen], heights[chosen], style, markersize=9, zorder=5
                    )
        axis.set(xlabel=plotting.label(label), ylabel=title)
        axis.xaxis.get_major_locator().set_params(integer=values.dtype.kind == "i")
        axis.grid(alpha=0.25)
    handles, names = [*legend, *marks.values()], [*legend.values(), *marks]
    figure.legend(
        handles, names, loc="outside upper center", ncols=min(len(names), 6), frameon=False
    )
    return figure
