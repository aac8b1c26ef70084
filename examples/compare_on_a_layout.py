"""Compare baselines on a random layout of cells and users, and write results/compare.* files."""

import numpy as np

from hetcast_bench import compare
from hetcast_gym import layout_scenario


def main() -> None:
    rng = np.random.default_rng(1)
    cells = rng.uniform(-350, 350, (4, 2))  # Positions in metres.
    crowds = cells.repeat(15, axis=0) + rng.normal(0, 50, (60, 2))
    users = np.vstack([crowds, rng.uniform(-500, 500, (10, 2))])
    tastes = rng.dirichlet(4 / np.arange(1, 13), len(users))
    town = layout_scenario(cells, users, radius=120, contents=12, cache_size=3, popularity=tastes)
    found = compare(town, {"weight": [0.5, 1, 2, 4]}, ["index", "lwf", "greedy"], waits=True)
    for policy in found.policies:
        print(policy, found.series(policy).round(1), found.series(policy, "mean_wait").round(1))


if __name__ == "__main__":
    main()
