"""The charts of one scenario's rows, and of the suite."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, SymmetricalLogLocator

from hetcast_bench.board.registry import REGISTRY
from hetcast_bench.board.rows import Row
from hetcast_bench.board.suite import SuiteRow
from hetcast_bench.report import plotting, tables

_MOST_MAPS = 4


def scenario_charts(rows: list[Row]) -> Iterator[tuple[Figure, str]]:
    """Each figure, with its description for those who cannot see it."""
    if learned := [row for row in rows if row.regret]:
        yield _regret_curves(learned), "Regret against steps, for every seed"
        return
    scored = [row for row in rows if row.gap is not None and (row.rank or row.local is False)]
    if not scored:
        return
    colours = _colours(row.policy for row in scored)
    learners = [row for row in scored if row.seeds and row.seeds[0]["curve"]]
    figure, axes = plotting.panels(3 if learners else 2, 3.7, max(3.4, 0.25 * len(scored)) + 0.6)
    _draw_gaps(axes[0], scored, colours)
    dots = _draw_trade_off(axes[1], scored, colours)
    labels = [plotting.label(row.policy) for row in scored]
    columns = min(2 * len(axes) + 1, 30 * len(axes) // max(map(len, labels)))
    figure.legend(dots, labels, loc="outside lower center", ncols=columns, frameon=False)
    if learners:
        _draw_curves(axes[2], learners, colours)
        yield figure, "Gaps, delay against power, and learning curves"
    else:
        yield figure, "Gaps, and delay against power"

    best = [row for row in scored if row.policy == "optimal" and row.map]
    learned = [
        row for row in scored if row.map and (row.training_steps or row.policy not in REGISTRY)
    ]
    if best and learned:
        yield _maps((best + learned)[:_MOST_MAPS]), "Learned policies beside the optimal one"


def suite_charts(rows: Sequence[SuiteRow]) -> Iterator[tuple[Figure, str]]:
    scored = [row for row in rows if row.gaps]
    if not scored:
        return
    colours, lines = _colours(row.policy for row in scored), []
    figure, (axis,) = plotting.panels(1, 7.5, 3.6)
    widest = 2 * max(0.01, *(gap for row in scored for gap in row.gaps.values()))
    for row in scored:
        gaps = [0, *sorted(max(gap, 0) for gap in row.gaps.values()), widest]
        shares = [row.within(gap) for gap in gaps]
        lines += axis.step(100 * np.array(gaps), shares, where="post", color=colours[row.policy])
    axis.legend(lines, [plotting.label(row.policy) for row in scored], fontsize=8, framealpha=0.6)
    axis.set_xscale("symlog", linthresh=1)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.set(title="Performance profile", xlabel="gap", xlim=(0, 100 * widest))
    axis.set(ylabel="share of networks within it", ylim=(0, 1.02))
    yield figure, "Performance profile: the share of networks within each gap"


def _colours(policies: Iterable[str]) -> dict[str, str]:
    """A built-in policy has the same colour in every chart."""
    order = dict.fromkeys([*REGISTRY, *policies])
    return {name: plotting.COLOURS[k % len(plotting.COLOURS)] for k, name in enumerate(order)}


def _draw_gaps(axis: Any, rows: list[Row], colours: Mapping[str, str]) -> None:
    gaps = [100 * max(row.gap or 0, 0) for row in rows]
    bars = axis.barh(range(len(rows)), gaps, color=[colours[row.policy] for row in rows])
    axis.bar_label(bars, [tables.percent(row.gap) for row in rows], padding=3, fontsize=9)
    axis.set_yticks(range(len(rows)), [plotting.label(row.policy) for row in rows])
    axis.set_xscale("symlog", linthresh=1)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    widest = max(*gaps, 1)
    axis.set_xticks([0, *(10**k for k in range(7) if 10**k <= widest)])
    axis.set(title=f"Gap to the {rows[0].reference}", xlim=(0, 8 * widest))
    axis.invert_yaxis()


def _draw_trade_off(axis: Any, rows: list[Row], colours: Mapping[str, str]) -> list[Any]:
    axis.set(title="Delay against power", xlabel="average power", ylabel="average delay")
    return [
        axis.scatter(
            row.power_cost,
            row.delay_cost,
            color=colours[row.policy],
            marker="osD^vP"[k % 6],
            alpha=0.8,
        )
        for k, row in enumerate(rows)
    ]


def _draw_curves(axis: Any, rows: list[Row], colours: Mapping[str, str]) -> None:
    for row in rows:
        for seed in row.seeds:
            steps = [point["steps"] for point in seed["curve"]]
            gaps = [100 * (point["gap"] or 0) for point in seed["curve"]]
            axis.plot(steps, gaps, ".-", color=colours[row.policy], lw=1, ms=3)
    low, high = axis.dataLim.intervaly
    if high > 10 * max(low, 0.1):  # over a narrower range, a log scale has too few ticks
        axis.set_yscale("symlog", linthresh=0.1)
        axis.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=0.1, base=10, subs=(1, 3)))
    axis.set(title="Learning curves, every seed", xlabel="steps", ylabel="gap", xlim=(0, None))
    axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))


def _regret_curves(rows: list[Row]) -> Figure:
    figure, (axis,) = plotting.panels(1, 7.5, 3.8)
    colours, means = _colours(row.policy for row in rows), []
    for row in rows:
        steps, regrets = np.array([seed["regret"] for seed in row.seeds]).T
        axis.plot(steps, regrets, color=colours[row.policy], lw=0.6, alpha=0.4)
        means += axis.plot(steps[:, 0], regrets.mean(axis=1), color=colours[row.policy], lw=2)
    axis.set(
        title="Regret: each seed, and their mean", xlabel="steps", ylabel="regret", xscale="log"
    )
    axis.set_yscale("symlog", linthresh=10)
    for ruler in (axis.xaxis, axis.yaxis):
        ruler.set_major_formatter(EngFormatter(sep=""))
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
    figure.suptitle("The action over two queues, with one request in each other queue", fontsize=10)
    plotting.action_legend(figure, colours, maps[0].get("stations"))
    return figure
