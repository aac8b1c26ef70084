"""Give each policy a distinct colour and marker, to use in all the charts of a page."""

from collections.abc import Iterable, Mapping
from typing import Any

from matplotlib.lines import Line2D

from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.report.plotting import colour, label

Style = dict[str, Any]
"""The keyword arguments of a matplotlib line, including its `label`."""
Styles = Mapping[str, Style]
_MARKERS = "osD^vPX<>hp*d"


def policy_styles(policies: Iterable[str]) -> Styles:
    """Return a style for each policy. Built-in policies come first, in registry order."""
    names = dict.fromkeys(policies)
    order = dict.fromkeys([*(name for name in REGISTRY if name in names), *names])
    return {
        name: {"color": colour(k), "marker": _MARKERS[k % len(_MARKERS)], "label": label(name)}
        for k, name in enumerate(order)
    }


def add_legend(figure: Any, styles: list[Style], place: str = "right upper", **more: Any) -> None:
    """Add a legend outside the axes. A style without a colour is a heading."""
    lines = [Line2D([], [], **style, visible="color" in style) for style in styles]
    labels = [style["label"] for style in styles]
    legend = figure.legend(lines, labels, loc=f"outside {place}", frameon=False, **more)
    for text, style in zip(legend.get_texts(), styles, strict=True):
        text.set_fontweight("normal" if "color" in style else "bold")
