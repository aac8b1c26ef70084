"""Orderings of the baselines that must hold on every network, checked on extreme ones.

Usage: python bench/speed/orderings.py [FINDINGS.csv [COUNT]]

Each network's findings are saved as soon as they are known, and a second run skips that network.
"""

import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from hetcast_baselines import Evaluation, Simulation, simulate
from hetcast_baselines.internal import half_width, is_below, reference_for
from hetcast_bench import LogNetwork, convert_log, evaluate, load_policy
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_gym import InputError, Scenario, load_scenario, random_scenario
from hetcast_gym.internal import time_scale
from hetcast_gym.support import write_text

TOLERANCE = 0.03
"""How far, beyond the noise, a heuristic may be behind one that it should beat."""
SCHEDULERS = "fcfs", "rxw", "lwf", "max-weight"
PAIRS = "lwf+lru", "rxw+lfu", "max-weight+s3-fifo"
CHOICES: dict[str, list[Any]] = {
    "cells": [0, 1, 2, 3, 5],
    "contents": [1, 2, 5, 8, 20],
    "zipf": [0, 0.8, 3],
    "taste": [0, 1.5, 4],
    "load": [0.05, 1, 4, 30],
    "macro_share": [0, 0.1, 0.9],
    "cache_share": [0, 0.2, 0.5, 1],
    "weight": [0, 0.2, 3, 30],
    "macro_power": [1, 30],
    "cell_power": [0, 1, 40],
    "queue_limit": [1, 6, 1000, 1000],
    "channels": [1, 1, 3],
    "cell_channels": [1, 1, 2],
    "shared_band": [True, False],
    "interference": [0, 0, 4],
    "fetch_cost": [None, None, None, None, 0, 2, 30, 3000],
}
TRAFFIC = "poisson", "pmf", "multinomial", "binomial", "churn", "churn", "shifting", "log"
FADING: list[dict[str, Any] | None] = [
    None,
    {"power_factor": [0.4, 2.8], "transition": [[0.9, 0.1], [0.3, 0.7]]},
    {"power_factor": [0, 1, 20], "probabilities": [0.2, 0.7, 0.1]},
    {"power_factor": [0.1, 5], "transition": [[0.99, 0.01], [0.01, 0.99]]},
]
_COLUMNS = {"network": pl.Int64, "ordering": pl.String, "excess": pl.Float64, "holds": pl.Boolean}
_SLOWEST_TIME_SCALE = 200  # Slower networks would need far longer runs.
_UNLIMITED = 1000  # Under this queue limit, no sound policy lets a queue fill.


class Finding(NamedTuple):
    ordering: str
    excess: float
    """By what share the first side is above the second, beyond the noise."""
    tolerance: float = TOLERANCE

    @property
    def holds(self) -> bool:
        return self.excess <= self.tolerance


def network(seed: int) -> Scenario:
    """Every feature is drawn independently, so that features meet in all combinations."""
    rng, traffic = np.random.default_rng(seed), TRAFFIC[seed % len(TRAFFIC)]
    while True:
        chosen = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
        with suppress(InputError):
            scenario = _with_traffic(random_scenario(seed, **chosen), traffic, rng)
            scenario = _with_station_keys(scenario, np.random.default_rng([seed, 1]))
            if scenario.rates.any() and time_scale(scenario) <= _SLOWEST_TIME_SCALE:
                return scenario


def _with_station_keys(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """A third get a limit for each queue, and most of those that may have fading get it."""
    keys, has_limits = scenario.to_dict(), rng.random() < 1 / 3
    fades = scenario.stationary and "fetch_cost" not in keys and rng.random() < 2 / 3
    for station in [keys["macro"], *keys["small_cells"]]:
        if has_limits:
            station["queue_limit"] = rng.choice([2, 9, keys["queue_limit"]], keys["contents"])
        if fades:
            station["fading"] = FADING[rng.integers(len(FADING))]
    return scenario.replace(macro=keys["macro"], small_cells=keys["small_cells"])


def _bursts(rate: float, extra: int) -> list[float]:
    """A pmf with this mean, under which requests come all at once or not at all."""
    size = int(rate) + 1 + extra
    return [1 - rate / size, *[0.0] * (size - 1), rate / size]


def _with_traffic(scenario: Scenario, traffic: str, rng: np.random.Generator) -> Scenario:
    if traffic == "poisson":
        return scenario
    if traffic == "churn":
        mean_on, mean_off = [(3, 6), (30, 900), (200, 400), (1000, 50)][rng.integers(4)]
        return scenario.replace(churn={"mean_on": mean_on, "mean_off": mean_off})
    if traffic == "log":
        return _replaying_a_log(scenario, rng)
    keys, contents = scenario.to_dict(), scenario.network.shape[1]
    if traffic == "pmf":
        extra = int(rng.choice([0, 3, 12]))
        for station in [keys["macro"], *keys["small_cells"]]:
            station["pmf"] = [_bursts(rate, extra) for rate in station.pop("rates")]
        return load_scenario(keys | {"arrivals": "pmf"})
    for station in [keys["macro"], *keys["small_cells"]]:
        station["users"] = int(np.ceil(np.sum(station.pop("rates"))))
    keys |= {"zipf": 0.8, "arrivals": "multinomial" if traffic == "shifting" else traffic}
    if traffic == "shifting":
        rankings = [(rng.permutation(contents) + 1).tolist() for _ in range(3)]
        keys["shifting"] = {"mean_slots": int(rng.choice([5, 300])), "rankings": rankings}
    return load_scenario(keys)


def _replaying_a_log(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Requests come in bursts for one content, whose popularity drifts."""
    times = np.sort(rng.integers(6000, size=3000)).repeat(rng.geometric(0.5, 3000))
    contents = (np.random.default_rng(times[0]).zipf(1.7, 6000)[times] + times // 1500) % 12
    frame = pl.DataFrame({"time": times, "url": [f"/{content}" for content in contents]})
    fetch_cost = scenario.to_dict().get("fetch_cost")
    with tempfile.TemporaryDirectory() as folder:
        convert_log(frame, folder, LogNetwork(slot_seconds=1, fetch_cost=fetch_cost))
        replay = load_scenario(f"{folder}/replay.toml")
    return replay.replace(weight=scenario.network.weight, queue_limit=scenario.network.queue_limit)


def findings(scenario: Scenario) -> Iterator[Finding]:
    slots = int(max(20 * time_scale(scenario), 1500))
    plan, swaps = Simulation(runs=8, slots=slots, burn_in=slots), scenario.network.caches_change
    rules = [*SCHEDULERS, *PAIRS * swaps]
    best_informed = "adaptive" if scenario.shifting else "index"
    names = [best_informed, "plug-in", "local", "naive", *rules]
    scores = {name: _score(scenario, load_policy(scenario, name), plan) for name in names}
    index = scores[best_informed]
    best_rule = min((scores[name] for name in rules), key=lambda score: score.average_cost)
    # On a log these need not hold: `index` knows only the training part's mean rates, the rules
    # are tuned on its bursts, and `plug-in` is scored from its very first slot.
    if scenario.replay is None:
        yield _ordering("index <= the best classical rule", index, best_rule)
        yield _ordering("index <= plug-in", index, scores["plug-in"])
        yield _ordering("plug-in <= index", scores["plug-in"], index)
    yield _ordering("local <= naive", scores["local"], scores["naive"])
    if swaps:
        fixed = REGISTRY[best_informed].for_sends_alone().load()(scenario)
        yield _ordering("swaps <= fixed caches", index, _score(scenario, fixed, plan))
    bound = reference_for(scenario, plan).cost
    below = [1 - score.average_cost / bound for score in scores.values() if is_below(score, bound)]
    yield Finding("the bound <= every cost", max(below, default=0.0), tolerance=0.0)
    if scenario.network.queue_limits.min() >= _UNLIMITED:
        growing = ["piling up" in (scores[name].note or "") for name in (best_informed, "plug-in")]
        yield Finding("no queue grows without end", float(any(growing)), tolerance=0.0)


def _score(scenario: Scenario, policy: Any, plan: Simulation) -> Evaluation:
    """Moving demand needs the protocol's correction before it is compared with a bound."""
    if scenario.stationary:
        return simulate(scenario, policy, plan)
    return evaluate(scenario, policy, plan)


def _ordering(name: str, lower: Evaluation, higher: Evaluation) -> Finding:
    differences = np.subtract(lower.run_costs, higher.run_costs)
    beyond_noise = differences.mean() - half_width(differences)
    return Finding(name, float(beyond_noise / max(higher.average_cost, 1e-9)))


def findings_table(seed: int) -> pl.DataFrame:
    rows = [(seed, each.ordering, each.excess, each.holds) for each in findings(network(seed))]
    return pl.DataFrame(rows, _COLUMNS, orient="row")


def summary(table: pl.DataFrame) -> pl.DataFrame:
    """For each ordering, how often it holds, and its worst case."""
    return table.group_by("ordering", maintain_order=True).agg(
        holds=pl.col("holds").sum(),
        checked=pl.len(),
        worst_excess=pl.col("excess").max(),
        worst_network=pl.col("network").get(pl.col("excess").arg_max()),
    )


def main(path: str = "results/orderings.csv", count: str = "200") -> None:
    table = pl.read_csv(path) if Path(path).exists() else pl.DataFrame(schema=_COLUMNS)
    seeds = [seed for seed in range(int(count)) if seed not in table["network"]]
    # Polars has threads, which a forked worker would inherit in a broken state.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for seed, found in zip(seeds, pool.map(findings_table, seeds), strict=True):
            broken = found.filter(~pl.col("holds"))["ordering"]
            print(f"network {seed}: {'; '.join(broken) or 'all hold'}", flush=True)
            table = pl.concat([table, found]).sort("network", maintain_order=True)
            write_text(path, table.write_csv(float_precision=4))
    print(summary(table))


if __name__ == "__main__":
    main(*sys.argv[1:])
