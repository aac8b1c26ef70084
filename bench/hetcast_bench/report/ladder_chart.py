"""Plot each policy's optimality gap against the difficulty of a ladder's networks (rungs)."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from hetcast_baselines.internal import Told
from hetcast_bench.board.results.ladder import SOLVED_GAP, LadderRow
from hetcast_bench.board.results.rows import Row
from hetcast_bench.report.ladder import position
from hetcast_bench.report.plotting import panels, percent_tick
from hetcast_bench.report.styles import Style, Styles, add_legend
from hetcast_bench.report.tables import by_scenario

_LINES = dict(zip(list(Told), ["solid", (0, (6, 1)), "dashed", "dotted", "dashdot"], strict=True))
# On every network of the size ladder, the cost of `index` is within this fraction of the lower
# bound, so the optimum is too.
_WIDEST_BRACKET = 0.02
_BRACKET: Style = {"color": "#c9d6e2", "lw": 5, "label": "where the optimum lies"}
_SOLVED: Style = {"color": "#8492a0", "lw": 0.8, "label": f"solved: gap up to {SOLVED_GAP:.0%}"}


def ladder_chart(
    summary: Sequence[LadderRow], rows: Sequence[Row], ladder: str, styles: Styles
) -> Figure:
    figure, (axis,) = panels(1, 9, max(4.4, 0.25 * len(summary) + 1.5))
    draw_ladder(axis, summary, rows, ladder, styles)
    add_ladder_legend(figure, summary, styles)
    return figure


def draw_ladder(
    axis: Any, summary: Sequence[LadderRow], rows: Sequence[Row], ladder: str, styles: Styles
) -> None:
    """Draw each policy's median gap on each rung as a line, and its single seeds as small dots."""
    by_rung = by_scenario(rows)
    places = {rung: position(rung) for rung in by_rung}
    for each in summary:
        gaps = [max(gap, 0) for gap in each.gaps.values()]
        axis.plot([places[rung] for rung in each.gaps], gaps, clip_on=False, **_line(each, styles))
    for row in rows:
        gaps = [max(seed["gap"], 0) for seed in row.seeds if seed["gap"] is not None]
        colour = styles[row.policy]["color"]
        axis.scatter([places[row.scenario]] * len(gaps), gaps, s=7, color=colour, alpha=0.5)
    brackets = list(map(_bracket, by_rung.values()))
    axis.fill_between(list(places.values()), 0, brackets, zorder=0, **_BRACKET)
    axis.axhline(SOLVED_GAP, zorder=1, **_SOLVED)
    axis.set_xscale("log")
    axis.set_xticks([], minor=True)
    axis.set_xticks(list(places.values()), map(str, places.values()))
    axis.set_yscale("symlog", linthresh=0.01, linscale=0.5)
    axis.yaxis.set_major_formatter(percent_tick)
    axis.set_ylim(0, 1.5 * max(axis.dataLim.y1, SOLVED_GAP))
    size = ladder == "size"
    axis.set(title=f"The {ladder} ladder", xlabel="queues" if size else "slowdown k")
    axis.set_ylabel(f"gap to the {'lower bound' if size else 'optimum'}")


def _bracket(rung: list[Row]) -> float:
    """Return the optimum's largest possible gap: it is at most that of the best policy."""
    if any(row.reference == "optimum" for row in rung):
        return 0.0
    return min([_WIDEST_BRACKET, *(row.gap for row in rung if row.gap and row.settled)])


def add_ladder_legend(figure: Figure, summary: Sequence[LadderRow], styles: Styles) -> None:
    """Add a legend of the policies, grouped by what each was told in advance."""
    entries: list[Style] = []
    for group in Told:
        if members := [_line(each, styles) for each in summary if each.told == group]:
            entries += [{"label": group if group == Told.UNDECLARED else f"told {group}"}, *members]
    add_legend(figure, [*entries, {"label": ""}, _SOLVED, _BRACKET])


def _line(row: LadderRow, styles: Styles) -> Style:
    return styles[row.policy] | {"ms": 5, "ls": _LINES[row.told], "lw": 2.8 if row.yours else 1.6}
