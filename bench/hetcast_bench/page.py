"""A leaderboard as one HTML page, with its charts inside it and no script."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from hetcast_bench import plotting, tables
from hetcast_bench.registry import REGISTRY
from hetcast_bench.rows import Row
from hetcast_gym.errors import printable
from hetcast_gym.files import FORMAT_VERSION

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff;
       max-width: 1120px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072b2 }
nav a { margin-right: 1rem } p, li { color: #4a5866 } img { max-width: 100%; margin: .5rem 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #8492a0 } .text { text-align: left }
tbody tr:nth-child(even) { background: #f3f6f9 }
"""
_MOST_MAPS = 4


def as_html(rows: Sequence[Row], protocol: Mapping[str, Any]) -> str:
    groups = tables.by_scenario(rows)
    titles = [escape(printable(name)) for name in groups]
    links = "".join(f'<a href="#s{n}">{title}</a> ' for n, title in enumerate(titles))
    sections = [
        f'<h2 id="s{n}">{titles[n]}</h2>\n{_section(group)}'
        for n, group in enumerate(groups.values())
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta name="format_version" content="{FORMAT_VERSION}">\n'
        f"<title>HetCast leaderboard</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>HetCast leaderboard</h1>\n<p>{escape(tables.protocol_line(protocol))}</p>\n"
        f"<nav>{links}</nav>\n{''.join(sections)}</body>\n</html>\n"
    )


def _section(rows: list[Row]) -> str:
    def line(tag: str, cells: Mapping[str, str]) -> str:
        kinds = (' class="text"' * (column in tables.TEXT_COLUMNS) for column in cells)
        parts = (
            f"<{tag}{k}>{escape(c)}</{tag}>" for k, c in zip(kinds, cells.values(), strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>\n"

    lines = tables.cells(rows)
    head, body = line("th", {c: c for c in lines[0]}), "".join(line("td", cells) for cells in lines)
    notes = "".join(
        f"<li>{escape(n)}</li>" for n in tables.seed_lines(rows) + tables.failures(rows)
    )
    return (
        f"<p>{escape(tables.caption(rows))}</p>\n"
        f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>\n'
        f"<ul>{notes}</ul>\n{''.join(_image(*chart) for chart in _charts(rows))}"
    )


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">\n'


def _charts(rows: list[Row]) -> Iterator[tuple[Figure, str]]:
    scored = [row for row in rows if row.gap is not None]
    if not scored:
        return
    order = list(dict.fromkeys([*REGISTRY, *(row.policy for row in scored)]))
    colours = {name: plotting.COLOURS[k % len(plotting.COLOURS)] for k, name in enumerate(order)}
    learners = [row for row in scored if row.seeds]
    figure, axes = plotting.panels(2 + bool(learners), 3.7, max(3.4, 0.25 * len(scored)))
    _draw_gaps(axes[0], scored, colours)
    _draw_trade_off(axes[1], scored, colours)
    if learners:
        _draw_curves(axes[2], learners, colours)
    yield figure, "Gaps, delay against power" + ", and learning curves" * bool(learners)

    best = [row for row in scored if row.policy == "optimal" and row.map]
    learned = [
        row for row in scored if row.map and (row.training_steps or row.policy not in REGISTRY)
    ]
    if best and learned:
        yield _maps((best + learned)[:_MOST_MAPS]), "Learned policies beside the optimal one"


def _draw_gaps(axis: Any, rows: list[Row], colours: Mapping[str, str]) -> None:
    gaps = [100 * max(row.gap or 0, 0) for row in rows]
    bars = axis.barh(range(len(rows)), gaps, color=[colours[row.policy] for row in rows])
    axis.bar_label(bars, [tables.percent(row.gap) for row in rows], padding=3, fontsize=9)
    axis.set_yticks(range(len(rows)), [plotting.label(row.policy) for row in rows])
    axis.set_xscale("symlog", linthresh=1)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.set(title=f"Gap to the {rows[0].reference}", xlim=(0, 8 * max(*gaps, 1)))
    axis.invert_yaxis()


def _draw_trade_off(axis: Any, rows: list[Row], colours: Mapping[str, str]) -> None:
    dots = [
        axis.scatter(
            row.power_cost,
            row.delay_cost,
            color=colours[row.policy],
            marker="osD^vP"[k % 6],
            alpha=0.8,
        )
        for k, row in enumerate(rows)
    ]
    axis.legend(dots, [plotting.label(row.policy) for row in rows], fontsize=8, framealpha=0.6)
    axis.set(title="Delay against power", xlabel="average power", ylabel="average delay")


def _draw_curves(axis: Any, rows: list[Row], colours: Mapping[str, str]) -> None:
    for row in rows:
        for k, seed in enumerate(row.seeds):
            steps = [point["steps"] for point in seed["curve"]]
            gaps = [100 * (point["gap"] or 0) for point in seed["curve"]]
            axis.plot(
                steps,
                gaps,
                ".-",
                color=colours[row.policy],
                lw=1,
                ms=3,
                label=None if k else row.policy,
            )
    axis.set_yscale("symlog", linthresh=0.1)
    axis.set(title="Learning curves, every seed", xlabel="steps", ylabel="gap", xscale="log")
    axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axis.xaxis.set_major_formatter(EngFormatter(sep=""))
    axis.xaxis.set_minor_formatter("")
    axis.legend(fontsize=8, framealpha=0.6)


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
    plotting.action_legend(figure, colours)
    return figure
