"""Format a leaderboard as one self-contained HTML page, with embedded charts and no scripts."""

import base64
import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from hetcast_baselines.internal import policy_styles, state_in_words
from hetcast_bench.board.results.rows import Row, competing_on_regret
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.report import tables
from hetcast_bench.report.charts import scenario_charts, suite_charts
from hetcast_bench.report.formats import Lines, laid_out, with_interval
from hetcast_bench.report.plotting import figure_bytes
from hetcast_gym import SUITE
from hetcast_gym.support import FORMAT_VERSION, printable

_OF_LADDERS = {"gaps.png": "The gap on each rung", "curves.png": "Learning curves on each rung"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff;
       max-width: 1100px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072b2 }
nav a { display: inline-block; margin-right: 1rem }
p, li { color: #4a5866 } ul { padding-left: 1.2rem } img { max-width: 100%; margin: .5rem 0 }
.wide { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; text-align: left; overflow-wrap: normal }
th { border-bottom: 1px solid #8492a0 } td[style] { white-space: nowrap }
tbody tr:nth-child(even) { background: #f3f6f9 }
tbody tr.yours { background: #fff3cd; font-weight: 600; box-shadow: inset 3px 0 #e69f00 }
details { border: 1px solid #d5dde5; border-left: 3px solid #e69f00; padding: .4rem .8rem }
summary { font-weight: 600; cursor: pointer }
@media (max-width: 600px) {
  body { margin: 1rem auto; padding: 0 .6rem } h1 { font-size: 1.6rem } table { font-size: 13px }
  th, td { padding: .25rem .3rem; white-space: nowrap }
  details td:first-child { white-space: normal; min-width: 11em }
}
"""


def as_html(
    sections: Sequence[tables.Section],
    rows: Sequence[Row],
    suite: Sequence[SuiteRow],
    protocol: Mapping[str, Any],
    files: Mapping[str, bytes],
) -> str:
    """Return an HTML page of `sections`, which are any summaries and then one for each scenario.

    `files` holds a ladder's figures, by file name.
    """
    styles, groups = policy_styles(row.policy for row in rows), tables.by_scenario(rows)
    figures = [""] * (len(sections) - len(groups))
    for name, group in groups.items():
        is_summarised = (suite and name in SUITE) or (files and not competing_on_regret(group))
        panels = "".join(_panel(row.policy, row.explanation) for row in group if row.explanation)
        figures.append(panels + ("" if is_summarised else _images(scenario_charts(group, styles))))
    figures[0] += _images(suite_charts(suite, styles))
    figures[0] += "".join(_image(files[k], alt) for k, alt in _OF_LADDERS.items() if k in files)
    links = (f'<a href="#s{n}">{_text(section.title)}</a>' for n, section in enumerate(sections))
    body = "".join(map(_section, range(len(sections)), sections, figures))
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta name="format_version" content="{FORMAT_VERSION}">\n'
        f"<title>HetCast leaderboard</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>HetCast leaderboard</h1>\n<nav>{' '.join(links)}</nav>\n{body}"
        f"<h2>Method</h2>\n<p>{_text(tables.protocol_line(protocol))}</p>\n</body>\n</html>\n"
    )


def _text(text: str) -> str:
    return html.escape(printable(text))


def _section(number: int, section: tables.Section, illustrations: str) -> str:
    notes = "".join(f"<li>{_text(note)}</li>" for note in section.notes)
    return (
        f'<h2 id="s{number}">{_text(section.title)}</h2>\n{_table(section.lines, section.yours)}'
        f"<p>{_text(section.caption)}{' Your entries are highlighted.' * any(section.yours)}</p>\n"
        f"<ul>{notes}</ul>\n{illustrations}{_table(section.details, section.yours)}"
        + f"<p>{_text(tables.DETAILS_CAPTION)}</p>\n"
        * bool(section.details)
    )


def _table(lines: Lines, yours: Sequence[bool] = ()) -> str:
    if not lines:
        return ""
    openings = iter(["<tr>", *('<tr class="yours">' if each else "<tr>" for each in yours)])
    table = re.sub("<tr>", lambda _: next(openings, "<tr>"), laid_out(lines, "html"))
    return f'<div class="wide">{table}</div>\n'


def _panel(policy: str, explanation: Mapping[str, Any]) -> str:
    """Return HTML that lists the causes of a policy's cost above the optimum or `index` rule."""
    remark = " This breakdown comes from a shorter simulation than the score does."
    return (
        f"<details open><summary>Where {_text(policy)} loses</summary>\n"
        f"<p>{_text(explanation['headline'])}{'' if explanation['exact'] else remark}</p>\n"
        f"{_table(list(map(_cause, explanation['parts'])))}</details>\n"
    )


def _cause(part: Mapping[str, Any]) -> dict[str, str]:
    cost = with_interval(part["cost"], part["half_width"] or None)
    size = {"share": f"{part['share']:.1%}", "cost per slot": cost}
    if part["kind"] != "mistake":
        return {"part": part["description"], **size, "by": part["kind"]}
    state = state_in_words(part["typical_state"] or {})
    return {"mistake": part["description"], **size, "typical state": state}


def _images(charts: Iterable[tuple[Figure, str]]) -> str:
    return "".join(_image(figure_bytes(figure, "png", dpi=100), alt) for figure, alt in charts)


def _image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">\n'
