"""The size, text and line styles of figures that are ready to print in a paper.

Figures avoid pyplot, so they open no window and change no global state.
"""

import colorsys
import math
import textwrap
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hetcast_gym import Scenario
from hetcast_gym.support import printable

COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16
"""The widths of a column and of a page's text in an IEEE paper, in inches."""
TEXT_SIZE = 8
# Publishers refuse matplotlib's default Type 3 fonts, so files embed TrueType ones.
EMBEDDED_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
_LEGEND = {"fontsize": TEXT_SIZE, "handlelength": 2.8, "handletextpad": 0.5, "labelspacing": 0.3}
_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False, "borderpad": 0}
_LEGEND_WIDTH = 2.95  # A legend that is centred on a panel's axes has this many inches.
DELAY_LABEL, POWER_LABEL = "Average backlog (requests waiting)", "Average transmit power ({})"

Style = dict[str, Any]
"""The keyword arguments of a matplotlib line, including its `label`."""
Styles = Mapping[str, Style]
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#6a3d9a", "#8c564b", "#7f7f7f", "#b2b200", "#222222", "#17becf"),
    *("#8b0a50", "#ff7f50", "#1a237e", "#9e7bd6", "#607d8b", "#556b2f"),
)
ON_TOP: Style = {"color": "k", "ls": "-", "lw": 0.7, "zorder": 4}
"""The style of an optimum or bound. It is thin and on top, so that no policy's line hides it."""
_FLAW: Style = {"color": "k", "ls": "", "ms": 8, "zorder": 5}
# The two lengths share no factor, so consecutive numbers go through every pair of the two.
_MARKERS = "osD^v<>*dphPX"
DASHES = "-", "--", "-.", ":", (0, (7, 1.5)), (0, (4, 1.2, 1, 1.2, 1, 1.2))
_PATTERNS = len(_MARKERS) * len(DASHES)
# These policies are often shown together, so they get the styles that differ most.
_USUAL = (
    *("index", "ssa", "lwf", "mlp-ppo", "set-ppo", "greedy", "apo", "model-based", "randomized"),
    *("dqn", "optimal", "afterstate", "residual-ppo", "plug-in", "threshold-search", "q-learning"),
    *("adaptive", "differential-q", "fluid", "pretrained", "fcfs", "rxw", "max-weight", "spia"),
)


class Result(NamedTuple):
    """One point of a policy's line, with the half-widths of its 95% intervals."""

    x: float
    y: float
    x_noise: float
    y_noise: float
    drops: bool
    unsettled: bool


def paper_panel(height: float = 2.6) -> Any:
    """Return the axes of a new figure for one column, `height` inches high, with 8-point text.

    The figure's `savefig` embeds TrueType fonts.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(COLUMN_WIDTH, height), dpi=300, layout="constrained")
    figure.savefig = rc_context(EMBEDDED_FONTS)(figure.savefig)
    axis = figure.subplots()
    axis.spines[["top", "right"]].set_visible(False)
    axis.tick_params(which="both", labelsize=TEXT_SIZE)
    for text in (axis.xaxis.label, axis.yaxis.label):
        text.set_fontsize(TEXT_SIZE)
    return axis


def draw_results(axis: Any, results: Iterable[Result], style: Style) -> None:
    """Draw a policy's line and error bars. Mark points with over 1% drops or no steady state."""
    x, y, x_noise, y_noise, drops, unsettled = np.array(sorted(results), float).T
    bars = [noise if noise.any() else None for noise in (y_noise, x_noise)]
    axis.errorbar(x, y, *bars, "none", color=style["color"], lw=0.6, capsize=1.5, mew=0.6, zorder=1)
    axis.plot(x, y, lw=1.2, ms=4.5, **style)
    flaws = [(drops, "x", "drops over 1%"), (unsettled, "+", "not in steady state")]
    for is_flawed, marker, words in flaws:
        if len(at := np.flatnonzero(is_flawed)):
            is_named = any(line.get_label() == words for line in axis.lines)
            axis.plot(x[at], y[at], marker=marker, label=None if is_named else words, **_FLAW)


def named_lines(axis: Any) -> list[Any]:
    """Return the lines that have a label. Matplotlib would omit one that starts with "_"."""
    return [line for line in axis.lines if not line.get_label().startswith(("_child", "_nolegend"))]


def panel_legend(axis: Any, lines: Iterable[Any], *, above: bool = False) -> None:
    """Add a legend of `lines`. `above` the axes, it has as many columns as fit a panel."""
    lines = sorted(lines, key=lambda line: line.zorder)
    labels, place = [line.get_label() for line in lines], _ABOVE if above else {}
    counts = {math.ceil(len(lines) / rows) for rows in range(1, len(lines)) if above}
    for columns in sorted(counts | {1}, reverse=True):
        legend = axis.legend(lines, labels, ncols=columns, columnspacing=1, **_LEGEND, **place)
        if columns > 1 and legend.get_window_extent().width <= _LEGEND_WIDTH * axis.figure.dpi:
            break


def power_unit(*scenarios: Scenario) -> str:
    """Return "W" if every scenario derives its powers from geometry, or else "a.u." (arbitrary)."""
    are_derived = all(
        each.layout and each.layout.users and each.layout.radius for each in scenarios
    )
    return "W" if are_derived else "a.u."


def make_logarithmic(axis: Any, side: str) -> None:
    """Give the "x" or "y" side a log scale. Its ticks have no exponents, which print too small."""
    axis.set(**{f"{side}scale": "log"})
    ticks = getattr(axis, f"{side}axis")
    ticks.set_major_formatter("{x:g}")
    ticks.set_minor_formatter("")


def colour(number: int) -> str:
    """Return a different colour for each number. Later hues advance by the golden angle."""
    if number < len(COLOURS):
        return COLOURS[number]
    saturation, value = [(0.8, 0.6), (0.9, 0.42), (0.95, 0.72)][number % 3]
    shares = colorsys.hsv_to_rgb(number * 0.381966 % 1, saturation, value)
    return "#" + bytes(round(255 * share) for share in shares).hex()


def policy_styles(policies: Iterable[str]) -> Styles:
    """Return a style for each policy, with a marker and dashes that tell it apart in greyscale.

    A style follows from the policy's name, whatever its case, so it is the same in every figure.
    The usual built-in policies have filled markers, and all others have hollow ones. In the rare
    case that two names give one pattern, the later name in the alphabet takes the next pattern.
    """
    names, styles = list(policies), dict[str, Style]()
    patterns, colours = set[tuple[bool, int]](), set[str]()
    for name in sorted(set(names)):
        is_usual = (key := name.casefold()) in _USUAL
        number = _USUAL.index(key) if is_usual else zlib.crc32(printable(key).encode())
        if len(patterns) == _PATTERNS:
            patterns.clear()
        while (is_usual, number % _PATTERNS) in patterns or colour(number) in colours:
            number += 1
        patterns.add((is_usual, number % _PATTERNS))
        colours.add(shade := colour(number))
        styles[name] = {
            "color": shade,
            "marker": _MARKERS[number % len(_MARKERS)],
            "mfc": shade if is_usual else "white",
            "ls": DASHES[number % len(DASHES)],
            "label": label(name),
        }
    return {name: styles[name] for name in names}


def label(text: str, width: int = 28) -> str:
    """Wrap a user's text to fit in a chart, and escape it so that it is not read as mathtext."""
    text = printable(text)
    return textwrap.fill(text if len(text) <= 56 else "…" + text[-55:], width).replace("$", r"\$")
