"""The ladders, which are fixed lists of scenarios (*rungs*) that get harder in one respect.

The size ladder adds cells and contents. The horizon ladder slows one small network down, so that
actions have longer-lasting effects. The rungs must not change, so that results stay comparable.
"""

from typing import Any, NamedTuple

from hetcast_gym.scenario.family import family_keys


class _Size(NamedTuple):
    cells: int
    contents: int


_SIZES = (
    _Size(cells=1, contents=4),
    _Size(cells=2, contents=8),
    _Size(cells=2, contents=16),
    _Size(cells=3, contents=24),
    _Size(cells=4, contents=40),
    _Size(cells=6, contents=64),
    _Size(cells=8, contents=100),
    _Size(cells=12, contents=150),
)
SLOWDOWNS = 1, 4, 16, 64, 256
"""The factor by which each scenario of the horizon ladder is slower than the first."""

LADDERS = {
    "size": tuple(f"size-{number}" for number in range(1, len(_SIZES) + 1)),
    "horizon": tuple(f"horizon-{number}" for number in range(1, len(SLOWDOWNS) + 1)),
}
"""The names of each ladder's scenarios, easiest first."""
RUNGS = LADDERS["size"] + LADDERS["horizon"]


def rung_keys(name: str) -> dict[str, Any]:
    if name in LADDERS["size"]:
        return _sized(name, *_SIZES[LADDERS["size"].index(name)])
    return _slowed(SLOWDOWNS[LADDERS["horizon"].index(name)])


def _sized(name: str, cells: int, contents: int) -> dict[str, Any]:
    return family_keys(
        name,
        cells=cells,
        contents=contents,
        zipf=0.8,
        taste=1.5,
        load=12,
        macro_share=0.1,
        cache_share=0.25,
        weight=3,
        cell_power=1,
        queue_limit=1000,
    )


def _slowed(slowdown: int) -> dict[str, Any]:
    """Return the keys of the horizon ladder's network, slowed down by this factor.

    Request rates are divided by `slowdown` and the weight of power is multiplied by it. So the
    optimal queue lengths stay about the same, while the time between sends grows.
    """
    return {
        "contents": 2,
        "arrivals": "poisson",
        "weight": 2 * slowdown,
        "queue_limit": 14,
        "macro": {"rates": [0.6 / slowdown, 0.4 / slowdown], "power": 4},
        "small_cells": [{"rates": [1.2 / slowdown, 0.4 / slowdown], "power": 1.5, "cache": [1]}],
    }
