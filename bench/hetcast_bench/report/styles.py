"""Give each policy a distinct colour and marker, to use in all the charts of a page."""

from collections.abc import Iterable
from itertools import chain, count
from typing import Any, NamedTuple

from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.report.plotting import COLOURS

_MARKERS = "osD^vPX<>hp*d"


class Style(NamedTuple):
    colour: str
    marker: Any


def policy_styles(policies: Iterable[str]) -> dict[str, Style]:
    """Return a distinct style for each policy. Built-in policies come first, in registry order.

    Both the colour and the marker advance from one policy to the next. The numbers of colours and
    of markers are coprime, so every combination is used before any would repeat.
    """
    names = dict.fromkeys(policies)
    order = dict.fromkeys([*(name for name in REGISTRY if name in names), *names])
    # Once every pair of a colour and a marker is used, numerals serve as markers.
    markers = chain(_MARKERS * len(COLOURS), (f"${number}$" for number in count(1)))
    return {name: Style(COLOURS[k % len(COLOURS)], next(markers)) for k, name in enumerate(order)}
