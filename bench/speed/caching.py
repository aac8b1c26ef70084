"""Measure the `index` policy and the lower bound on networks whose caches can change.

They are compared with the optimum on small networks. On larger networks, `index` is compared with
the bound and with classical schedulers that are paired with cache eviction rules.
"""

import sys
import time
from itertools import product
from typing import Any

import numpy as np
from tightness import spread

from hetcast_baselines import evaluate_exactly, index, lower_bound, simulate, solve
from hetcast_bench import load_policy
from hetcast_gym import Scenario, load_scenario, random_scenario

SMALL = range(1000, 1200)
GENERATED = range(100, 112)
PAIRS = [
    f"{scheduler}+{rule}"
    for scheduler, rule in product(["fcfs", "rxw", "lwf", "max-weight"], ["lru", "lfu", "s3-fifo"])
]


def small_scenario(seed: int) -> Scenario:
    rng = np.random.default_rng(seed)

    def cell(contents: int) -> dict[str, Any]:
        cache = rng.choice(contents, rng.integers(1, contents), replace=False) + 1
        return {"users": rng.integers(1, 3), "power": rng.uniform(0.1, 1), "cache": cache}

    while True:
        contents = int(rng.integers(2, 4))
        scenario = load_scenario("caching").replace(
            contents=contents,
            zipf=rng.uniform(0, 1.5),
            arrivals=("multinomial", "binomial", "poisson")[seed % 3],
            weight=rng.uniform(0.5, 2),
            queue_limit=rng.integers(2, 9),
            fetch_cost=np.exp(rng.uniform(np.log(0.2), np.log(20))),
            shared_band=bool(rng.integers(2)),
            macro={"users": rng.integers(2), "power": rng.uniform(2, 9)},
            small_cells=[cell(contents) for _ in range(rng.integers(1, 3))],
        )
        if scenario.network.state_count <= 20_000:
            return scenario


def generated_scenario(seed: int) -> Scenario:
    """Return a random network, with churn for even seeds and a shared band for every third seed."""
    rng = np.random.default_rng(seed)
    return random_scenario(
        seed,
        cells=int(rng.integers(2, 5)),
        contents=int(rng.integers(15, 41)),
        load=rng.uniform(1, 4),
        cache_share=rng.uniform(0.1, 0.25),
        fetch_cost=np.exp(rng.uniform(np.log(3), np.log(100))),
        shared_band=seed % 3 == 0,
        churn=None if seed % 2 else (rng.uniform(100, 400), rng.uniform(200, 1200)),
    )


def small() -> None:
    gaps = []
    for scenario in map(small_scenario, SMALL):
        optimum, bound = solve(scenario).average_cost, lower_bound(scenario, trials=50).lower_bound
        cost = evaluate_exactly(scenario, index(scenario)).average_cost
        assert bound <= optimum <= cost + 1e-7
        gaps.append((1 - bound / optimum, cost / optimum - 1))
    below, above = np.transpose(gaps)
    print(f"small: bound below the optimum, {spread(below)}; index above, {spread(above)}")


def _cost(scenario: Scenario, name: str) -> float:
    return simulate(scenario, load_policy(scenario, name)).average_cost


def generated() -> None:
    gaps = []
    for scenario in map(generated_scenario, GENERATED):
        cost, (rival, pair) = _cost(scenario, "index"), min((_cost(scenario, p), p) for p in PAIRS)
        gaps.append((cost / rival - 1, cost / lower_bound(scenario).lower_bound - 1))
        print(f"{scenario.name}: index {gaps[-1][0]:+.2%} beside {pair}", flush=True)
    beside, above = np.transpose(gaps)
    print(f"generated: index beside the best pair, {spread(beside)}; the bound, {spread(above)}")


def trending(source: str = "trending") -> None:
    scenario, began = load_scenario(source), time.perf_counter()
    bound = lower_bound(scenario).lower_bound
    print(f"{source}: bound {bound:.1f}, in {time.perf_counter() - began:.0f} s")
    for name in ["index", "lwf", "lwf+lru", "lwf+lfu", "lwf+s3-fifo"]:
        cost = _cost(scenario, name)
        print(f"{name}: {cost:.1f}, {cost / bound - 1:.1%} above it", flush=True)


if __name__ == "__main__":
    parts = {"small": small, "generated": generated, "trending": trending}
    for part in sys.argv[1:] or parts:
        parts[part]() if part in parts else trending(part)
