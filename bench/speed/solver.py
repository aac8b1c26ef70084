"""Time the exact solver against pymdptoolbox and mdpsolver.

This needs the `peers` extra and 8 GB of memory.
"""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import mdpsolver
import mdptoolbox.mdp
import numpy as np
from measure import medians, seconds, with_peak

from hetcast_baselines import export_mdp, solve
from hetcast_baselines.exact.any_model import any_model
from hetcast_gym import Scenario, load_scenario

TOLERANCE = 1e-8


def network(limit: int, users: int = 2) -> Scenario:
    """Return the largest network of the paper's timing table, with the queue limit `limit`."""
    return load_scenario("small").replace(
        weight=1,
        queue_limit=limit,
        macro={"users": users, "power": 4},
        small_cells=[{"users": users, "cache": [1, 2], "power": 2}],
    )


def beside_peers(limit: int, *, with_mdpsolver: bool) -> None:
    scenario = network(limit)
    mdp, optimum = export_mdp(scenario), solve(scenario)
    listed = range(optimum.states if with_mdpsolver else 0)
    rows = [[p[state] for p in mdp.transitions] for state in listed]
    probabilities = [[row.data.tolist() for row in actions] for actions in rows]
    columns = [[row.indices.tolist() for row in actions] for actions in rows]

    def toolbox() -> float:
        # Skip pymdptoolbox's input check, which makes the sparse matrices dense.
        with patch("mdptoolbox.util.check"):
            peer = mdptoolbox.mdp.RelativeValueIteration(mdp.transitions, -mdp.costs, TOLERANCE)
        taken = seconds(peer.run)
        assert abs(peer.average_reward + optimum.average_cost) < 1e-7
        return taken

    def compiled(algorithm: str) -> float:
        peer = mdpsolver.model()
        peer.mdp(rewards=(-mdp.costs).tolist(), tranMatProbs=probabilities, tranMatColumns=columns)
        taken = seconds(partial(peer.solve, algorithm, TOLERANCE, criterion="average"))
        assert np.mean(np.array(peer.getPolicy()) == optimum.policy.table.ravel()) > 0.99
        return taken

    def ours() -> float:
        return float(np.median([seconds(lambda: solve(scenario)) for _ in range(9)]))

    timers: dict[str, Callable[[], float]] = {"hetcast": ours, "pymdptoolbox": toolbox}
    if with_mdpsolver:
        timers["mdpsolver, modified policy iteration"] = partial(compiled, "mpi")
        timers["mdpsolver, value iteration"] = partial(compiled, "vi")
    times = medians(timers, rounds=5)
    for name, taken in times.items():
        print(f"limit {limit}, {name}: {taken:.4f} s, {taken / times['hetcast']:.0f} times ours")


def solved(limit: int, users: int) -> dict[str, float]:
    solve(network(9))
    return solve(network(limit, users)).summary()


def sweep_in_copies(limit: int, users: int) -> tuple[float, float]:
    """Return the time of one Bellman sweep, in seconds and relative to copying the value array."""
    model = any_model(network(limit, users), 16)
    values, expected = model.zeros(), model.zeros()
    times = medians(
        {
            "sweep": partial(
                seconds, lambda: model.bellman(values, model.expect(values, expected), 1.0)
            ),
            "copy": partial(seconds, lambda: np.copyto(expected, values)),
        },
        rounds=5,
    )
    return times["sweep"], times["sweep"] / times["copy"]


def main() -> None:
    for limit, users in [(14, 2), (19, 2), (39, 2), (39, 20)]:
        result, peak = with_peak(solved, limit, users)
        sweep, copies = sweep_in_copies(limit, users)
        print(
            f"limit {limit}, {users} users an area: {result['states']:,} states, optimum "
            f"{result['average_cost']:.8f}, {result['iterations']} sweeps, "
            f"{result['seconds']:.2f} s, {peak:.2f} GB; a sweep: {sweep:.3f} s, {copies:.1f} copies"
        )
    command = [Path(sys.executable).with_name("hetcast"), "solve", "small"]
    whole = partial(seconds, partial(subprocess.run, command, check=True, capture_output=True))
    print(f"hetcast solve small, as a process: {medians({'whole': whole}, 5)['whole']:.2f} s")
    beside_peers(9, with_mdpsolver=True)
    # mdpsolver takes Python lists, which need several times the memory of sparse matrices.
    beside_peers(12, with_mdpsolver=False)


if __name__ == "__main__":
    main()
