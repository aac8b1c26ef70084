"""Draw page-wide figures of the policies' gaps and learning curves on a ladder's networks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator

from hetcast_baselines.internal import PAGE_WIDTH, TEXT_SIZE, Style, Told, policy_styles
from hetcast_bench.board.results.ladder import (
    LEAST_GAP,
    LadderRow,
    best_first,
    counted_gap,
    groups_of,
    median_interval,
)
from hetcast_bench.board.results.rows import Row
from hetcast_bench.report.plotting import add_legend, figure_bytes, percent_tick
from hetcast_bench.report.tables import by_scenario
from hetcast_gym.internal import RUNG_OF

_COLUMNS = 4  # The figure of curves has at most this many panels side by side.
_LEGEND_LINE = 0.165  # The height of a line of the legend, in inches.
_YOURS, _OTHERS = {"ms": 4.5, "lw": 2.0, "zorder": 3}, {"ms": 3.5, "lw": 0.8}
_YOUR_BEST = {"color": "#e4002b", "marker": "o", "ls": "-"}
_TOLD = {Told.DISTRIBUTION: "told the arrivals", Told.UNDECLARED: "not declared"}


def ladder_pictures(
    summary: Sequence[LadderRow], rows: Sequence[Row], protocol: Mapping[str, Any]
) -> dict[str, bytes]:
    """Return PDF and PNG files, by name, of a ladder's gap figure and any learning curves."""
    styles = policy_styles(each.policy for each in summary)
    # A gap that is low only because requests are dropped, for example, must not look good.
    counted = {(row.policy, row.scenario): counted_gap(row, protocol["steps"]) for row in rows}
    summary, groups = best_first(summary), groups_of(protocol["ladder"], by_scenario(rows))
    lines = {
        each.policy: styles[each.policy] | (_YOURS if each.yours else _OTHERS) for each in summary
    }
    if yours := [each.policy for each in summary if each.yours]:
        lines[yours[0]] = lines[yours[0]] | _YOUR_BEST
    figures = {"gaps": _gaps(summary, counted, groups, lines)}
    if learned := [row for row in rows if any(seed["curve"] for seed in row.seeds)]:
        figures["curves"] = _curves(learned, lines)
    return {
        f"{name}.{kind}": figure_bytes(figure, kind)
        for name, figure in figures.items()
        for kind in ("pdf", "png")
    }


def _gaps(
    summary: Sequence[LadderRow],
    counted: Mapping[tuple[str, str], float],
    groups: Mapping[str, list[str]],
    lines: Mapping[str, Style],
) -> Figure:
    """Draw the mean gaps, and then a panel per group of networks with the median gap on each."""
    legend: list[Style] = []
    for told in Told:
        if members := [lines[each.policy] for each in summary if each.told == told]:
            legend += [{"label": _TOLD.get(told, f"told {told}")}, *members]
    widths = [len(by_rung) for by_rung in groups.values()]
    height = max(2.9, _LEGEND_LINE * sum(1 + each["label"].count("\n") for each in legend) + 0.2)
    figure, (first, *others) = _panels(height, 1, len(groups) + 1, [sum(widths) / 6, *widths])
    scored = [each for each in summary if each.mean_gap is not None]
    for place, each in enumerate(scored):
        _draw(first, [place], [each.mean_gap], [each.mean_gap_interval], lines[each.policy])
    first.set(xticks=[], xlim=(-1, len(scored)))
    first.set_title("mean gap", size=TEXT_SIZE)
    for axis, (group, rungs) in zip(others, groups.items(), strict=True):
        played = [each for each in summary if any((each.policy, rung) in counted for rung in rungs)]
        # Equal gaps would otherwise hide each other.
        nudges = np.linspace(-0.42, 0.42, len(played) + 2)[1:-1]
        for each, nudge in zip(played, nudges, strict=True):
            gaps = [counted.get((each.policy, rung)) for rung in rungs]
            intervals = list(map(each.gap_intervals.get, rungs))
            _draw(axis, np.arange(len(rungs)) + nudge, gaps, intervals, lines[each.policy])
        names = [RUNG_OF[rung] for rung in rungs]
        axis.set_xticks(range(len(rungs)), names, rotation=40, ha="right", rotation_mode="anchor")
        axis.set_xlim(-0.5, len(rungs) - 0.5)
        axis.set_title(group, size=TEXT_SIZE)
    add_legend(figure, legend, fontsize=TEXT_SIZE, labelspacing=0.35)
    return figure


def _draw(axis: Any, places: Any, gaps: list[Any], intervals: list[Any], line: Style) -> None:
    """Plot one policy's gaps with error bars. A gap or interval that is None is left out."""
    axis.plot(places, _shown(gaps), **line)
    ends = _shown([interval or [None, None] for interval in intervals])
    axis.vlines(places, *ends.T, color=line["color"], lw=0.7)


def _curves(rows: Sequence[Row], lines: Mapping[str, Style]) -> Figure:
    """Draw a panel per network, with each learner's median learning curve and its interval."""
    by_rung = by_scenario(rows)
    panel_rows = -(-len(by_rung) // _COLUMNS)
    learners = [line for name, line in lines.items() if any(row.policy == name for row in rows)]
    height = 1.3 * panel_rows + _LEGEND_LINE * -(-len(learners) // _COLUMNS) + 0.9
    figure, axes = _panels(height, panel_rows, -(-len(by_rung) // panel_rows))
    for axis, (rung, own) in zip(axes, by_rung.items(), strict=False):
        axis.sharex(axes[0])
        for row in own:
            steps, by_seed = _aligned([seed["curve"] for seed in row.seeds if seed["curve"]])
            medians, line = np.median(by_seed, axis=0), lines[row.policy]
            axis.plot(steps, medians, markevery=slice(None, None, -4), **line)
            ends = np.transpose(list(map(median_interval, by_seed.T, medians)))
            axis.fill_between(steps, *ends, color=line["color"], alpha=0.15, lw=0)
        axis.set_xscale("log")
        axis.set_xticks([], minor=True)
        axis.xaxis.set_major_formatter(EngFormatter(sep=""))
        axis.set_title(rung, size=TEXT_SIZE)
        if axis.get_subplotspec().is_last_row():
            axis.set_xlabel("steps", size=TEXT_SIZE)
    for axis in axes[len(by_rung) :]:
        axis.remove()
    add_legend(figure, learners, "lower center", ncols=_COLUMNS, fontsize=TEXT_SIZE)
    return figure


def _aligned(curves: Sequence[Sequence[Mapping[str, Any]]]) -> tuple[Any, Any]:
    """Return the steps of the curve that begins last, and each seed's gaps `[seed, step]` there."""
    steps = [[point["steps"] for point in curve] for curve in curves]
    gaps, shared = (_shown([point["gap"] for point in curve]) for curve in curves), max(steps)
    return shared, np.array([np.interp(shared, *each) for each in zip(steps, gaps, strict=True)])


def _shown(gaps: Any) -> Any:
    """Return gaps as floats for a log axis: raised to at least 0.1%, and with NaN for None."""
    return np.maximum(np.array(gaps, float), LEAST_GAP)


def _panels(
    height: float, rows: int, columns: int, widths: Sequence[float] | None = None
) -> tuple[Figure, list[Any]]:
    """Return a figure and its panels, column by column, which share a logarithmic axis of gaps."""
    figure = Figure(figsize=(PAGE_WIDTH, height), dpi=200, layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False, width_ratios=widths)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=TEXT_SIZE)
        axis.grid(axis="y", color="#e3e7eb", lw=0.6)
    axes[0, 0].set_yscale("log")
    axes[0, 0].set_yticks([], minor=True)
    axes[0, 0].yaxis.set_major_locator(LogLocator(numticks=8))
    axes[0, 0].yaxis.set_major_formatter(percent_tick)
    axes[0, 0].update_datalim([(1, LEAST_GAP), (1, 1)], updatex=False)
    figure.supylabel("gap", size=TEXT_SIZE)
    return figure, list(axes.T.flat)
