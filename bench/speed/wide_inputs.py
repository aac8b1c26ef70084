"""The inputs of `wide.py`'s cases, each at a usual size and at ten times that size."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import hetcast_bench as bench
from hetcast_gym import Scenario, layout_scenario, load_scenario, random_scenario
from hetcast_gym.support import Array

SOLVABLE = "multinomial", "binomial", "poisson", "pmf", "fading", "caching"
KINDS = *SOLVABLE, "interference", "churn", "shifting", "log"
"""Every kind of traffic, and the features that change how a slot is played."""
_GENERATED: dict[str, dict[str, Any]] = {
    "poisson": {},
    "fading": {"fading": True},
    "interference": {"interference": 2, "channels": 2, "shared_band": False},
    "caching": {"fetch_cost": 20},
    "churn": {"fetch_cost": 20, "churn": {"mean_on": 300, "mean_off": 900}},
}


@dataclass(frozen=True)
class Inputs:
    """Builds inputs of one size. Files go into the current folder."""

    scale: int
    """1 for the usual size, or 10."""
    variant: int
    """Each variant has a slightly different weight, so that no remembered result is reused."""

    @property
    def weight(self) -> float:
        return 3 + self.variant / 1000

    @property
    def shape(self) -> tuple[int, int]:
        """The cells and contents of a network whose queue matrix has 120 entries, or 1,200."""
        return (3, 30) if self.scale == 1 else (11, 100)

    def path(self, name: str) -> str:
        return f"{self.variant}-{name}"

    def saved(self, scenario: Scenario) -> str:
        scenario.save(path := self.path("network.toml"))
        return path

    def network(self, kind: str = "poisson") -> Scenario:
        """Return a network that is too large to solve. Its number of queues grows."""
        cells, contents = self.shape
        if kind == "log":
            return _replayed(self.scale).replace(weight=self.weight)
        if kind in _GENERATED:
            fixed = {"load": 4, "cache_share": 0.3, "weight": self.weight, **_GENERATED[kind]}
            return random_scenario(5, cells=cells, contents=contents, **fixed)
        keys: dict[str, Any] = {"contents": contents, "weight": self.weight, "queue_limit": 200}
        if kind == "shifting":
            ranking = list(range(1, contents + 1))
            keys["shifting"] = {"mean_slots": 300, "rankings": [ranking, ranking[::-1]]}
        cell = {"count": cells, "cache": list(range(1, contents // 3)), "power": 3}
        return _with_traffic(keys | {"action_mode": "factored"}, kind, 30, cell, users=5)

    def solvable(self, kind: str = "multinomial", limit: int = 8) -> Scenario:
        """Return a network whose usual number of states is about that of 4 queues of `limit`."""
        queues = 6 if kind == "caching" else 4
        lengths = round((limit + 1) ** (4 / queues))
        limit = round(lengths * self.scale ** (1 / queues)) - 1
        keys = {"weight": self.weight, "queue_limit": limit, "drop_cost": 50}
        if kind in ("fading", "caching"):
            return load_scenario(kind).replace(**keys)
        return _with_traffic(keys | {"contents": 3}, kind, 4, {"cache": [1], "power": 2}, users=2)

    def layout(self) -> Scenario:
        rng = np.random.default_rng(self.variant)
        side = 300 * self.scale**0.5
        cells, users = (rng.uniform(-side, side, (n * self.scale, 2)) for n in (4, 200))
        return layout_scenario(cells, users, radius=120, contents=30, cache_size=8)

    def log(self, rows: int = 50_000) -> str:
        """Write a CSV log of `rows` requests, or ten times as many, and return its path."""
        return _written_log(self.path("log.csv"), rows * self.scale)


def _with_traffic(
    keys: dict[str, Any], kind: str, macro_power: float, cell: dict[str, Any], users: int
) -> Scenario:
    traffic: dict[str, Any] = {"users": users}
    if kind == "pmf":
        chances = np.minimum(0.2 * users / np.arange(2, keys["contents"] + 2), 0.5)
        traffic = {
            "pmf": [[1 - chance, 0.6 * chance, 0, 0.4 * chance] for chance in chances.tolist()]
        }
    else:
        keys = keys | {"zipf": 0.8}
    arrivals = "multinomial" if kind == "shifting" else kind
    stations = {"macro": {"power": macro_power, **traffic}, "small_cells": [cell | traffic]}
    return load_scenario(keys | stations | {"arrivals": arrivals})


def _written_log(path: str, rows: int) -> str:
    rng = np.random.default_rng(0)
    times = 1_700_000_000 + np.sort(rng.integers(rows, size=rows))
    requests = zip(times, rng.integers(500, size=rows), rng.zipf(1.2, rows) % 5000, strict=True)
    lines = (f"{time},host{user},/videos/{url}.mp4\n" for time, user, url in requests)
    Path(path).write_text("time,user,url\n" + "".join(lines))
    return path


@cache
def _replayed(scale: int) -> Scenario:
    cells, contents = Inputs(scale, 0).shape
    network = bench.LogNetwork(cells=cells, contents=contents, slot_seconds=10)
    bench.convert_log(_written_log("replayed.csv", 50_000), f"replayed-{scale}", network)
    return load_scenario(f"replayed-{scale}/replay.toml")


class OwnTraffic:
    """A user's own `ArrivalProcess`."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape

    def start(self, rngs: Sequence[np.random.Generator]) -> None:
        self._rngs = rngs

    def draw(self) -> Array:
        return np.array([rng.poisson(0.05, self._shape) for rng in self._rngs])
