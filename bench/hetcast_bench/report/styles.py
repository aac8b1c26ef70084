"""Give each policy a distinct colour and marker, to use in all the charts of a page."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.report.plotting import colour

_MARKERS = "osD^vPX<>hp*d"


class Style(NamedTuple):
    colour: str
    marker: Any


def policy_styles(policies: Iterable[str]) -> dict[str, Style]:
    """Return a style for each policy. Built-in policies come first, in registry order."""
    names = dict.fromkeys(policies)
    order = dict.fromkeys([*(name for name in REGISTRY if name in names), *names])
    return {name: Style(colour(k), _MARKERS[k % len(_MARKERS)]) for k, name in enumerate(order)}
