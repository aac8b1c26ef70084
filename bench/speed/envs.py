"""Measure the envs' steps per second, singly and vectorised, against CartPole and mobile-env."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from measure import medians, seconds

from hetcast_gym import parallel_env, random_scenario

SCENARIOS = ["small", "large", "city", "shifting", "trending", "metro", "metro-fading", "dense"]
SCENARIOS += ["size-5", "size-8"]
BATCHES = 1, 64, 1024
CARTPOLE = "CartPole-v1"
Timer = Callable[[], float]


def made(name: Any, count: int) -> Any:
    """Make CartPole or a scenario's env as users do, with the default wrappers."""
    env_id, keywords = (name, {}) if name == CARTPOLE else ("HetCast-v0", {"scenario": name})
    return gym.make(env_id, **keywords) if count == 1 else gym.make_vec(env_id, count, **keywords)


def stepping(env: Any, count: int, steps: int) -> Timer:
    """Return a timer of the seconds per step of each env, with actions sampled in advance."""
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if count == 1 and (terminated or truncated):
                env.reset()

    return lambda: seconds(play) / (steps * count)


def writing(name: str, count: int, steps: int) -> Timer:
    """Return a timer that only allocates and fills a vector env's observations and masks.

    Every step must do this much, so it is a lower bound on the time per step.
    """
    seen, info = made(name, count).reset(seed=0)
    parts = [*(seen.values() if isinstance(seen, dict) else [seen]), info["action_mask"]]

    def write() -> None:
        for _ in range(steps):
            [np.full_like(part, 1) for part in parts]

    return lambda: seconds(write) / (steps * count)


def team(scenario: Any, steps: int, **keywords: Any) -> Timer:
    env = parallel_env(scenario, max_cycles=None, **keywords)
    env.reset(seed=0)
    actions = [{name: env.action_space(name).sample() for name in env.agents} for _ in range(steps)]

    def play() -> None:
        for action in actions:
            env.step(action)

    return lambda: seconds(play) / steps


def main() -> None:
    for count in BATCHES:
        steps = {1: 1000, 64: 200, 1024: 30}[count]
        timers = {
            name: stepping(made(name, count), count, steps) for name in [CARTPOLE, *SCENARIOS]
        }
        if count == 1:
            for size in ("small", "large"):
                peer = gym.make(f"mobile_env:mobile-{size}-central-v0")
                timers[f"mobile-env, {size}"] = stepping(peer, count, 3)
        if count == BATCHES[-1]:
            timers |= {f"{name}, only writing": writing(name, count, steps) for name in SCENARIOS}
        times = medians(timers, rounds=15)
        for name, taken in times.items():
            ratio = times[CARTPOLE] / taken
            print(f"{count:5} x {name:28} {taken * 1e6:9.3f} µs each, {ratio:.3g} times CartPole")
    wide = random_scenario(0, cells=80)
    timers = {"local": team(wide, 200), "uniform": team(wide, 200, uniform=True)}
    times = medians(timers | {"single": stepping(made(wide, 1), 1, 200)}, rounds=15)
    for name in timers:
        ratio = times[name] / times["single"]
        print(f"PettingZoo, 80 cells, {name}: {ratio:.3g} times as long as the single env's step")


if __name__ == "__main__":
    main()
