"""Format a leaderboard as one self-contained HTML page, with embedded charts and no scripts."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from hetcast_bench.board.results.ladder import LadderRow
from hetcast_bench.board.results.rows import Row, with_regret
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.report import panels, tables
from hetcast_bench.report.charts import scenario_charts, suite_charts
from hetcast_bench.report.formats import TEXT_COLUMNS
from hetcast_bench.report.ladder import ladder_sections
from hetcast_bench.report.ladder_chart import ladder_chart
from hetcast_bench.report.plotting import write_figure
from hetcast_bench.report.styles import policy_styles
from hetcast_gym import SUITE
from hetcast_gym.support import FORMAT_VERSION

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff;
       max-width: 1400px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072b2 }
nav a { margin-right: 1rem } p, li { color: #4a5866 } img { max-width: 100%; margin: .5rem 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .45rem; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #8492a0 }
.text { text-align: left; white-space: normal; min-width: 7.5em }
tbody tr:nth-child(even) { background: #f3f6f9 }
tbody tr.yours { background: #fff3cd; font-weight: 600; box-shadow: inset 3px 0 #e69f00 }
"""


def as_html(
    rows: Sequence[Row],
    suite: Sequence[SuiteRow],
    protocol: Mapping[str, Any],
    ladder: Sequence[LadderRow] = (),
) -> str:
    parts: list[tuple[tables.Section, Iterable[tuple[Figure, str]]]] = []
    styles = policy_styles(row.policy for row in rows)
    if suite:
        parts.append((tables.suite_section(suite, protocol, rows), suite_charts(suite, styles)))
    if ladder:
        gaps, *others = ladder_sections(ladder, rows, protocol)
        chart = ladder_chart(ladder, rows, protocol["ladder"], styles)
        parts += [(gaps, [(chart, "The gap on each rung")]), *((each, ()) for each in others)]
    for name, group in tables.by_scenario(rows).items():
        is_summarised = (suite and name in SUITE) or (ladder and not with_regret(group))
        parts.append(
            (
                tables.scenario_section(group),
                () if is_summarised else scenario_charts(group, styles),
            )
        )
    titles = [escape(section.title) for section, _ in parts]
    links = "".join(f'<a href="#s{n}">{title}</a> ' for n, title in enumerate(titles))
    # Only the scenarios' sections, which come last, have panels that explain a policy's cost.
    explained = [panels.explanation_panels(group) for group in tables.by_scenario(rows).values()]
    explained = [""] * (len(parts) - len(explained)) + explained
    sections = [
        f'<h2 id="s{n}">{titles[n]}</h2>\n{_section(*part, explained[n])}'
        for n, part in enumerate(parts)
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta name="format_version" content="{FORMAT_VERSION}">\n'
        "<title>HetCast "
        f"leaderboard</title>\n<style>{_STYLE}{panels.STYLE}</style>\n</head>\n<body>\n"
        f"<h1>HetCast leaderboard</h1>\n<nav>{links}</nav>\n{''.join(sections)}"
        f"<h2>Method</h2>\n<p>{escape(tables.protocol_line(protocol))}</p>\n</body>\n</html>\n"
    )


def _section(section: tables.Section, charts: Iterable[tuple[Figure, str]], explained: str) -> str:
    notes = "".join(f"<li>{escape(note)}</li>" for note in section.notes)
    return (
        f"{_table(section.lines, section.yours)}<p>{escape(section.caption)}"
        f"{' Your entries are highlighted.' * any(section.yours)}</p>\n<ul>{notes}</ul>\n"
        f"{explained}{''.join(_image(*chart) for chart in charts)}"
        f"{_table(section.details, section.yours) if section.details else ''}"
    )


def _table(lines: Sequence[Mapping[str, str]], yours: Sequence[bool]) -> str:
    def line(tag: str, cells: Mapping[str, str], is_yours: bool = False) -> str:
        kinds = (' class="text"' if column in TEXT_COLUMNS else "" for column in cells)
        parts = (
            f"<{tag}{k}>{escape(c)}</{tag}>" for k, c in zip(kinds, cells.values(), strict=True)
        )
        opening = '<tr class="yours">' if is_yours else "<tr>"
        return f"{opening}{''.join(parts)}</tr>\n"

    head = line("th", {column: column for column in lines[0]})
    body = "".join(line("td", *each) for each in zip(lines, yours, strict=True))
    return f'<div class="wide"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>\n'


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    write_figure(figure, buffer, "png", dpi=100)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">\n'
