"""Measure how close the lower bounds, the `index` policy and the optimum are to each other."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    greedy,
    lower_bound,
    simulate,
    solve,
    ssa,
)
from hetcast_gym import Scenario, load_scenario, random_scenario

SMALL_SCENARIOS = 500
WITH_STATION_KEYS = 200
GENERATED = range(30)
WIDER = range(30, 42)
# SSA and greedy cost far more than `index`, so a few runs are enough to compare them.
RIVALS = Simulation(runs=4)


def small_scenario(seed: int) -> Scenario:
    rng = np.random.default_rng(seed)

    def station(most_power: float) -> dict[str, Any]:
        return {"users": rng.integers(1, 4), "power": rng.uniform(0.5, most_power)}

    while True:
        contents = rng.integers(1, 5)
        cells = [
            station(3) | {"cache": np.flatnonzero(rng.random(contents) < 0.5) + 1}
            for _ in range(rng.integers(4))
        ]
        scenario = load_scenario("small").replace(
            contents=contents,
            zipf=rng.uniform(0, 1.5),
            arrivals=("multinomial", "binomial", "poisson")[seed % 3],
            weight=rng.uniform(0, 3),
            queue_limit=rng.integers(3, 13),
            macro=station(6),
            small_cells=cells,
        )
        if scenario.network.state_count <= 50_000:
            return scenario


def with_station_keys(seed: int) -> Scenario:
    """Return a small random network with per-queue limits, custom arrival distributions or fading.

    Any seven consecutive seeds cover every non-empty combination of those three features.
    """
    rng, mix = np.random.default_rng([seed, 1]), seed % 7 + 1
    while True:
        keys = small_scenario(int(rng.integers(10**9))).to_dict()
        for station in [keys["macro"], *keys["small_cells"]]:
            if mix & 1:
                station["queue_limit"] = rng.integers(2, 13, keys["contents"])
            if mix & 2:
                del station["users"]
                station["pmf"] = rng.dirichlet([6, 1, 0.5, 0.3, 0.3], keys["contents"])
            if mix & 4 and (station is keys["macro"] or rng.random() < 0.5):
                states = int(rng.integers(2, 4))
                transition = rng.dirichlet(np.ones(states), states) + rng.choice([0, 3]) * np.eye(
                    states
                )
                station["fading"] = {
                    "power_factor": rng.uniform(0.2, 3, states),
                    "transition": transition / transition.sum(axis=1, keepdims=True),
                }
        scenario = load_scenario(keys | {"arrivals": "pmf", "zipf": None} if mix & 2 else keys)
        if scenario.network.state_count <= 50_000:
            return scenario


def wider_scenario(seed: int) -> Scenario:
    """Return a random network with several channels, interference or separate bands.

    Any seven consecutive seeds cover every non-empty combination of those three features.
    """
    mix = seed % 7 + 1
    return random_scenario(
        seed,
        cells=(4, 8, 16)[seed % 3],
        channels=2 if mix & 1 else 1,
        cell_channels=2 if mix & 1 and seed % 2 else 1,
        interference=3 if mix & 2 else 0,
        shared_band=not mix & 4,
    )


def spread(gaps: Any) -> str:
    """Format the median and the maximum of some relative gaps as percentages."""
    return f"median {np.median(gaps):.2%}, worst {np.max(gaps):.2%}"


def beside_the_optimum(title: str, scenarios: Iterable[Scenario]) -> None:
    gaps: dict[str, list[tuple[float, float]]] = {"content": [], "queue": []}
    for scenario in scenarios:
        optimum = solve(scenario).average_cost
        for method, found in gaps.items():
            bound = lower_bound(scenario, method)
            cost = evaluate_exactly(scenario, bound.policy).average_cost
            assert bound.lower_bound - 1e-7 <= optimum <= cost + 1e-7
            found.append((1 - bound.lower_bound / optimum, cost / optimum - 1))
    for method, found in gaps.items():
        below, above = np.transpose(found)
        print(
            f"{title}, by {method}: bound below the optimum, {spread(below)}; "
            f"index above, {spread(above)}"
        )


def beside_each_other(title: str, scenarios: list[Scenario]) -> None:
    rows = []
    for scenario in scenarios:
        bound, by_queue = lower_bound(scenario), lower_bound(scenario, "queue")
        cost = simulate(scenario, bound.policy).average_cost
        rival = min(simulate(scenario, p(scenario), RIVALS).average_cost for p in (ssa, greedy))
        gaps = [cost / each.lower_bound - 1 for each in (bound, by_queue)]
        rows.append([*gaps, rival / cost - 1, bound.seconds])
        print(
            f"{scenario.name}: {bound.lower_bound:,.2f} by {bound.method} in {bound.seconds:.1f} "
            f"s; index {gaps[0]:.2%} above it",
            flush=True,
        )
    above, above_by_queue, margin, seconds = np.transpose(rows)
    print(
        f"{title}: index above the bound, {spread(above)}; above the bound by queue, "
        f"{spread(above_by_queue)}; SSA and greedy at least {margin.min():.1%} above index; "
        f"seconds, median {np.median(seconds):.1f}, most {seconds.max():.1f}"
    )


def main() -> None:
    beside_the_optimum("small", map(small_scenario, range(SMALL_SCENARIOS)))
    beside_the_optimum("station keys", map(with_station_keys, range(WITH_STATION_KEYS)))
    beside_each_other("generated", [random_scenario(seed) for seed in GENERATED])
    beside_each_other("wider", [load_scenario("dense"), *map(wider_scenario, WIDER)])


if __name__ == "__main__":
    main()
