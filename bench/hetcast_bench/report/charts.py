"""Draw the charts on a leaderboard's HTML page, for one scenario or for the suite of networks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, SymmetricalLogLocator

from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.results.rows import Row, is_central, with_regret
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.report import plotting
from hetcast_bench.report.formats import percent
from hetcast_bench.report.styles import Style

Styles = Mapping[str, Style]
_MAX_MAPS = 4  # At most this many policies have their actions drawn side by side.
# The axes of the delay-power chart cover the policies whose cost is within this factor of the best,
# and at least this many policies.
_NEAR_THE_BEST, _FEWEST_IN_VIEW = 1.25, 3


def scenario_charts(rows: list[Row], styles: Styles) -> Iterator[tuple[Figure, str]]:
    """Yield the figures for one scenario's rows, each with its alt text."""
    if regrets := with_regret(rows):
        yield _regret_curves(regrets, styles), "Regret against steps, for every seed"
        return
    scored = [row for row in rows if row.gap is not None and (row.rank or is_central(row))]
    if not scored:
        return
    learners = [row for row in scored if row.seeds and row.seeds[0]["curve"]]
    figure, axes = plotting.panels(3 if learners else 2, 3.7, max(3.4, 0.25 * len(scored)) + 0.6)
    _draw_gaps(axes[0], scored, styles)
    dots = _draw_trade_off(axes[1], scored, styles)
    labels = [plotting.label(row.policy) for row in scored]
    columns = min(2 * len(axes) + 1, 30 * len(axes) // max(map(len, labels)))
    figure.legend(dots, labels, loc="outside lower center", ncols=columns, frameon=False)
    if learners:
        _draw_curves(axes[2], learners, styles)
        yield figure, "Gaps, delay against power, and learning curves"
    else:
        yield figure, "Gaps, and delay against power"

    best = [row for row in scored if row.policy == "optimal" and row.map]
    learned = [
        row for row in scored if row.map and (row.training_steps or row.policy not in REGISTRY)
    ]
    if best and learned:
        yield _maps((best + learned)[:_MAX_MAPS]), "Learned policies beside the optimal one"


def suite_charts(rows: Sequence[SuiteRow], styles: Styles) -> Iterator[tuple[Figure, str]]:
    scored = [row for row in rows if row.gaps]
    if not scored:
        return
    lines = []
    figure, (axis,) = plotting.panels(1, 7.5, 3.6)
    widest = 2 * max(0.01, *(gap for row in scored for gap in row.gaps.values()))
    for row in scored:
        gaps = [0, *sorted(max(gap, 0) for gap in row.gaps.values()), widest]
        shares = [row.within(gap) for gap in gaps]
        lines += axis.step(
            100 * np.array(gaps),
            shares,
            where="post",
            color=styles[row.policy].colour,
            marker=styles[row.policy].marker,
            ms=4,
        )
    axis.legend(lines, [plotting.label(row.policy) for row in scored], fontsize=8, framealpha=0.6)
    axis.set_xscale("symlog", linthresh=1)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.set(title="Performance profile", xlabel="gap", xlim=(0, 100 * widest))
    axis.set(ylabel="share of networks within this gap", ylim=(0, 1.02))
    yield figure, "Performance profile: the share of networks within each gap"


def _draw_gaps(axis: Any, rows: list[Row], styles: Styles) -> None:
    gaps = [100 * max(row.gap or 0, 0) for row in rows]
    places = range(len(rows))
    bars = axis.barh(places, gaps, color=[styles[row.policy].colour for row in rows])
    axis.bar_label(bars, [percent(row.gap) for row in rows], padding=3, fontsize=9)
    axis.set_yticks(places, [plotting.label(row.policy) for row in rows])
    for name, row in zip(axis.get_yticklabels(), rows, strict=True):
        name.set_fontweight("bold" if row.yours else "normal")
    axis.set_xscale("symlog", linthresh=1)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    widest = max(*gaps, 1)
    axis.set_xticks([0, *(10**k for k in range(7) if 10**k <= widest)])
    axis.set(title=f"Gap to the {rows[0].reference}", xlim=(0, 8 * widest))
    axis.set_xlabel("logarithmic above 1%")
    axis.set_ylim(places[-1] + 0.7, -0.6)


def _draw_trade_off(axis: Any, rows: list[Row], styles: Styles) -> list[Any]:
    """Plot each policy's delay against its power, and return the markers for the legend.

    The axes are scaled to the best policies. A policy outside them is drawn hollow, on the nearest
    edge.
    """
    points = np.array([(row.power_cost, row.delay_cost) for row in rows], dtype=float)
    costs = np.array([row.average_cost for row in rows], dtype=float)
    near = costs <= max(_NEAR_THE_BEST * costs.min(), np.sort(costs)[:_FEWEST_IN_VIEW][-1])
    near |= np.array([bool(row.yours) for row in rows]) & (costs <= 2 * costs.min())
    low, high = points[near].min(axis=0), points[near].max(axis=0)
    margin = np.maximum(0.15 * (high - low), 0.02 * high + 1e-9)
    low, high = low - margin, high + margin
    shown = points.clip(low, high)
    outside = (shown != points).any(axis=1)
    title = "Delay against power" + "\n(hollow: off the scale)" * bool(outside.any())
    axis.set(title=title, xlabel="average power", ylabel="average delay")
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    dots = []
    for row, point, hollow in zip(rows, shown, outside, strict=True):
        colour, marker = styles[row.policy]
        dot = axis.scatter(
            *point,
            s=90 if row.yours else 40,
            marker=marker,
            facecolors="none" if hollow else colour,
            edgecolors=colour,
            alpha=0.85,
            clip_on=False,
            zorder=3,
        )
        dots.append(dot)
    return dots


def _draw_curves(axis: Any, rows: list[Row], styles: Styles) -> None:
    for row in rows:
        for seed in row.seeds:
            steps = [point["steps"] for point in seed["curve"]]
            gaps = [100 * (point["gap"] or 0) for point in seed["curve"]]
            axis.plot(
                steps,
                gaps,
                marker=styles[row.policy].marker,
                color=styles[row.policy].colour,
                lw=1,
                ms=3,
            )
    low, high = axis.dataLim.intervaly
    if high > 10 * max(low, 0.1):  # Gaps within a factor of 10 get too few log-scale ticks.
        axis.set_yscale("symlog", linthresh=0.1)
        axis.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=0.1, base=10, subs=(1, 3)))
    axis.set(title="Learning curves, every seed", xlabel="steps", ylabel="gap", xlim=(0, None))
    axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))


def _regret_curves(rows: list[Row], styles: Styles) -> Figure:
    figure, (axis,) = plotting.panels(1, 7.5, 3.8)
    means = []
    for row in rows:
        steps, regrets = np.array([seed["regret"] for seed in row.seeds]).T
        axis.plot(steps, regrets, color=styles[row.policy].colour, lw=0.6, alpha=0.4)
        means += axis.plot(
            steps[:, 0],
            regrets.mean(axis=1),
            color=styles[row.policy].colour,
            marker=styles[row.policy].marker,
            ms=4,
            lw=2,
        )
    axis.set(
        title="Regret: each seed, and their mean", xlabel="steps", ylabel="regret", xscale="log"
    )
    axis.set_yscale("symlog", linthresh=10)
    for coordinate_axis in (axis.xaxis, axis.yaxis):
        coordinate_axis.set_major_formatter(EngFormatter(sep=""))
    labels = [plotting.label(row.policy) for row in rows]
    figure.legend(means, labels, loc="outside right upper", frameon=False)
    return figure


def _maps(rows: list[Row]) -> Figure:
    maps = [row.map for row in rows if row.map]
    grids = [np.array(each["schedules"]) for each in maps]
    seen = [tuple(cell) for grid in grids for line in grid.tolist() for cell in line]
    colours = plotting.action_colours(seen)
    figure, axes = plotting.panels(len(rows), max(2.75, 8 / len(rows)), 4.0)
    for axis, row, grid in zip(axes, rows, grids, strict=True):
        plotting.draw_map(axis, grid, colours, maps[0]["axes"])
        axis.set_title(plotting.label(row.policy))
    figure.suptitle(
        "The action by the lengths Q(station, content) of two queues, with one request in each "
        "other queue. Station 0 is the macro station.",
        fontsize=9,
    )
    plotting.action_legend(figure, colours, maps[0].get("stations"))
    return figure
