"""Time the lower bound, an `index` decision and an env step as the network grows.

The networks range from the size of `city` to ten times its cells and ten times its contents.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from measure import medians, seconds, with_peak

from hetcast_baselines import Simulation, greedy, lower_bound, simulate, ssa
from hetcast_gym import Scenario, load_scenario, random_scenario, schedule_to_action


def unequal_city(cells: int, contents: int) -> Scenario:
    rng = np.random.default_rng(0)
    small_cells = [
        {
            "users": rng.integers(10, 31),
            "cache_size": rng.integers(contents // 10, 3 * contents // 10 + 1),
            "power": rng.uniform(2, 4),
        }
        for _ in range(cells)
    ]
    return load_scenario("city").replace(contents=contents, small_cells=small_cells)


def timed_bound(cells: int, contents: int) -> float:
    lower_bound(unequal_city(2, 10))  # Compile the numba kernels before timing.
    return lower_bound(unequal_city(cells, contents)).seconds


def interfering_cells() -> None:
    """Time the `index` policy's decisions on two networks of 64 cells that interfere."""
    grid = [[cell, cell + 1] for cell in range(1, 65) if cell % 8]
    grid += [[cell, cell + 8] for cell in range(1, 57)]
    scattered = random_scenario(0, cells=64, contents=100, shared_band=False, interference=8)
    for name, scenario in [
        ("grid", scattered.replace(interference=grid)),
        ("scattered", scattered),
    ]:
        policy, env = (
            lower_bound(scenario, "queue").policy,
            gym.make("HetCast-v0", scenario=scenario),
        )
        queues, taken = env.reset(seed=0)[0], []
        for _ in range(500):
            taken.append(seconds(partial(policy, queues[None])))
            queues = env.step(schedule_to_action(scenario, policy(queues[None])[0]))[0]
        print(f"64 interfering cells, {name}: decision {np.median(taken[200:]) * 1e6:,.0f} µs")


def main() -> None:
    for cells, contents in [(16, 100), (160, 100), (16, 1000), (160, 1000)]:
        scenario = unequal_city(cells, contents)
        taken, peak = with_peak(timed_bound, cells, contents)
        bound, env = lower_bound(scenario), gym.make("HetCast-v0", scenario=scenario)
        building = seconds(partial(getattr, bound, "policy"))
        queues = env.reset(seed=0)[0][None]
        action = schedule_to_action(scenario, bound.policy(queues)[0])
        timers: dict[str, Any] = {
            "decision": partial(bound.policy, queues),
            "step": partial(env.step, action),
        }
        times = medians({name: partial(seconds, work) for name, work in timers.items()}, 200)
        cost, *rivals = (
            simulate(scenario, policy, Simulation(2, 2000, 3000)).average_cost
            for policy in (bound.policy, ssa(scenario), greedy(scenario))
        )
        rival = min(rivals)
        print(
            f"{cells} cells, {contents} contents, {scenario.network.queue_count:,} queues: bound "
            f"{bound.lower_bound:,.0f} in {taken:.2f} s and {peak:.2f} GB; decision "
            f"{times['decision'] * 1e6:,.0f} µs; step {times['step'] * 1e6:,.0f} µs; index gap "
            f"{cost / bound.lower_bound - 1:.1%}, built in {building:.1f} s; "
            f"the better of SSA and greedy {rival / bound.lower_bound - 1:.1%}"
        )
    for name in ("large", "city", "metro", "dense", "shifting"):
        bound = lower_bound(name)
        print(f"{name}: {bound.lower_bound:,.2f} by {bound.method} in {bound.seconds:.2f} s")
    interfering_cells()


if __name__ == "__main__":
    main()
