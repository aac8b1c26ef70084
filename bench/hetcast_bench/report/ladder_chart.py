"""Plot each policy's optimality gap against the difficulty of a ladder's networks (rungs)."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from hetcast_bench.board.results.ladder import SOLVED_GAP, LadderRow
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.results.told import Told
from hetcast_bench.report import plotting
from hetcast_bench.report.ladder import position
from hetcast_bench.report.styles import Style
from hetcast_bench.report.tables import by_scenario

_LINES = dict(zip(list(Told), ["solid", (0, (6, 1)), "dashed", "dotted", "dashdot"], strict=True))
# On every network of the size ladder, the cost of `index` is within this fraction of the lower
# bound, so the optimum is too.
_WIDEST_BRACKET = 0.02
_BRACKET_COLOUR, _SOLVED_COLOUR = "#c9d6e2", "#8492a0"


def ladder_chart(
    summary: Sequence[LadderRow], rows: Sequence[Row], ladder: str, styles: Mapping[str, Style]
) -> Figure:
    figure, (axis,) = plotting.panels(1, 9, max(4.4, 0.25 * len(summary) + 1.5))
    draw_ladder(axis, summary, rows, ladder, styles)
    add_legend(figure, summary, styles)
    return figure


def draw_ladder(
    axis: Any,
    summary: Sequence[LadderRow],
    rows: Sequence[Row],
    ladder: str,
    styles: Mapping[str, Style],
) -> None:
    """Draw each policy's median gap on each rung as a line, and its single seeds as small dots."""
    by_rung = by_scenario(rows)
    places = {rung: position(rung) for rung in by_rung}
    for each in summary:
        gaps = [100 * max(gap, 0) for gap in each.gaps.values()]
        axis.plot(
            [places[rung] for rung in each.gaps], gaps, clip_on=False, **_line_style(each, styles)
        )
    for row in rows:
        gaps = [100 * max(seed["gap"], 0) for seed in row.seeds if seed["gap"] is not None]
        colour = styles[row.policy].colour
        axis.scatter([places[row.scenario]] * len(gaps), gaps, s=7, color=colour, alpha=0.5)

    # The optimum lies between the reference and the least cost that any policy reached.
    def bracket(rung: list[Row]) -> float:
        if any(row.reference == "optimum" for row in rung):
            return 0.0
        return min([_WIDEST_BRACKET, *(row.gap for row in rung if row.gap and row.settled)])

    tops = [100 * bracket(rung) for rung in by_rung.values()]
    axis.fill_between(list(places.values()), 0, tops, color=_BRACKET_COLOUR, lw=5, zorder=0)
    axis.axhline(100 * SOLVED_GAP, color=_SOLVED_COLOUR, lw=0.8, zorder=1)
    axis.set_xscale("log")
    axis.set_xticks(list(places.values()), map(str, places.values()))
    axis.xaxis.set_minor_locator(NullLocator())
    axis.set_yscale("symlog", linthresh=1, linscale=0.5)
    axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}%"))
    axis.set_ylim(0, 1.5 * max(axis.dataLim.y1, 100 * SOLVED_GAP))
    size = ladder == "size"
    axis.set(title=f"The {ladder} ladder", xlabel="queues" if size else "slowdown k")
    axis.set_ylabel(f"gap to the {'lower bound' if size else 'optimum'}")


def add_legend(figure: Figure, summary: Sequence[LadderRow], styles: Mapping[str, Style]) -> None:
    """Add a legend of the policies, grouped by what each was told in advance."""
    entries: list[tuple[Line2D, str]] = []
    headings = []
    for group in list(Told):
        if members := [each for each in summary if each.told == group]:
            headings.append(len(entries))
            heading = group if group == Told.UNDECLARED else f"told {group}"
            entries.append((Line2D([], [], ls=""), heading))
            entries += [
                (Line2D([], [], **_line_style(each, styles)), plotting.label(each.policy))
                for each in members
            ]
    entries.append((Line2D([], [], ls=""), ""))
    entries.append(
        (Line2D([], [], color=_SOLVED_COLOUR, lw=0.8), f"solved: gap up to {SOLVED_GAP:.0%}")
    )
    entries.append((Line2D([], [], color=_BRACKET_COLOUR, lw=8), "where the optimum lies"))
    legend = figure.legend(*zip(*entries, strict=True), loc="outside right upper", frameon=False)
    for place in headings:
        legend.get_texts()[place].set_fontweight("bold")


def _line_style(row: LadderRow, styles: Mapping[str, Style]) -> dict[str, Any]:
    colour, marker = styles[row.policy]
    width = 2.8 if row.yours else 1.6
    return {"color": colour, "marker": marker, "ms": 5, "ls": _LINES[row.told], "lw": width}
