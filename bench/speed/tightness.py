"""How near the bounds and the index policy come to the optimum on random small scenarios."""

from typing import Any

import numpy as np

from hetcast_baselines import evaluate_exactly, lower_bound, solve
from hetcast_gym import Scenario, load_scenario

SCENARIOS = 500


def random_scenario(seed: int) -> Scenario:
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


def main() -> None:
    gaps: dict[str, list[tuple[float, float]]] = {"content": [], "queue": []}
    for scenario in map(random_scenario, range(SCENARIOS)):
        optimum = solve(scenario).average_cost
        for method, found in gaps.items():
            bound = lower_bound(scenario, method)
            cost = evaluate_exactly(scenario, bound.policy).average_cost
            assert bound.lower_bound - 1e-7 <= optimum <= cost + 1e-7
            found.append((1 - bound.lower_bound / optimum, cost / optimum - 1))
    for method, found in gaps.items():
        median, worst = np.median(found, axis=0), np.max(found, axis=0)
        print(
            f"by {method}: bound below the optimum, median {median[0]:.2%}, worst {worst[0]:.2%}; "
            f"index above it, median {median[1]:.2%}, worst {worst[1]:.2%}"
        )


if __name__ == "__main__":
    main()
