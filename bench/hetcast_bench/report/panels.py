"""Build the HTML panels that split a user's policy's cost above the optimum or `index` by cause."""

from collections.abc import Sequence
from html import escape
from typing import Any

from hetcast_baselines.internal import state_in_words
from hetcast_bench.board.results.rows import Row
from hetcast_gym.support import printable

STYLE = """
details { border: 1px solid #d5dde5; border-left: 3px solid #e69f00; padding: .4rem .8rem;
          margin: .8rem 0 }
summary { font-weight: 600; cursor: pointer } details table { width: auto }
details meter { width: 7rem } details .state { color: #4a5866; font-family: ui-monospace, monospace
}
"""


def explanation_panels(rows: Sequence[Row]) -> str:
    return "".join(_panel(row.policy, row.explanation) for row in rows if row.explanation)


def _panel(policy: str, explanation: dict[str, Any]) -> str:
    parts, short = explanation["parts"], not explanation["exact"]
    remark = " This breakdown comes from a shorter simulation than the score does." * short
    by_mistake = explanation["reference"] == "optimum"
    columns = ["mistake", "typical state"] if by_mistake else ["by", "part"]
    head = "".join(f'<th class="text">{column}</th>' for column in columns)
    table = (
        '<div class="wide"><table><thead><tr><th>share</th><th></th><th>cost per slot</th>'
        f"{head}</tr></thead><tbody>{''.join(map(_line, parts))}</tbody></table></div>"
    )
    return (
        f"<details open><summary>Where {escape(printable(policy))} loses</summary>\n"
        f"<p>{escape(explanation['headline'])}{remark}</p>\n{table * bool(parts)}</details>\n"
    )


def _line(part: dict[str, Any]) -> str:
    texts = [("text", part["kind"]), ("text", part["description"])]
    if part["kind"] == "mistake":
        texts = [texts[1], ("text state", state_in_words(part["typical_state"] or {}))]
    noise = f" ± {part['half_width']:.2g}" if part["half_width"] else ""
    cells = "".join(f'<td class="{kind}">{escape(text)}</td>' for kind, text in texts)
    return (
        f'<tr><td>{part["share"]:.1%}</td><td><meter value="{part["share"]:.3f}"></meter></td>'
        f"<td>{part['cost']:+.4g}{noise}</td>{cells}</tr>\n"
    )
