"""Measure the envs' steps per second, singly and vectorised, against CartPole and mobile-env."""

import cProfile
import pstats
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from measure import medians, seconds

OURS = [
    f"hetcast_gym:HetCast{name}-v0"
    for name in ("", "-Large", "-City", "-Trending", "-Metro", "-MetroFading")
]
BATCH = 1024
PARTS = {
    "decode": "decoding actions",
    "serve": "serving",
    "add_to": "drawing arrivals",
    "end_slot": "cutting at the limit",
    "masks_of": "masks",
    "observation": "observations",
}


def single(env_id: str, steps: int) -> Callable[[], float]:
    """Return a timer that measures the seconds per step of a single env.

    Actions are sampled in advance. The time includes computing the action mask for `info`.
    """
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return lambda: seconds(play) / steps


def vector(env_id: str, steps: int) -> Callable[[], float]:
    env = gym.make_vec(env_id, BATCH)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def play() -> None:
        for action in actions:
            env.step(action)

    return lambda: seconds(play) / (steps * BATCH)


def writing(env_id: str, steps: int) -> Callable[[], float]:
    """Return a timer that only allocates and fills a vector env's observations and masks.

    Every step must do this much, so it is a lower bound on the time per step.
    """
    seen, info = gym.make_vec(env_id, BATCH).reset(seed=0)
    parts = [*(seen.values() if isinstance(seen, dict) else [seen]), info["action_mask"]]

    def write() -> None:
        for _ in range(steps):
            [np.full_like(part, 1) for part in parts]

    return lambda: seconds(write) / (steps * BATCH)


def where_the_time_goes(env_id: str, steps: int) -> None:
    """Profile a vector env, and print the share of a step's time that each phase takes."""
    env = gym.make_vec(env_id, BATCH)
    env.reset(seed=0)
    actions, profile = [env.action_space.sample() for _ in range(steps)], cProfile.Profile()
    profile.runcall(lambda: [env.step(action)[1] for action in actions])
    functions = pstats.Stats(profile).get_stats_profile().func_profiles
    spent = {name: each.cumtime for name, each in functions.items()}
    shares = (f"{part} {spent[name] / spent['step']:.0%}" for name, part in PARTS.items())
    print(f"{BATCH} x {env_id}: {', '.join(shares)}")


def main() -> None:
    singles = {env_id: single(env_id, 3000) for env_id in ["CartPole-v1", *OURS]}
    for size in ("small", "large"):
        env_id = f"mobile_env:mobile-{size}-central-v0"
        singles[env_id] = single(env_id, 10)
    vectors = {"CartPole-v1": vector("CartPole-v1", 1000)}
    for env_id in OURS:
        steps = 1000 if env_id in OURS[:2] else 50
        vectors[env_id] = vector(env_id, steps)
        vectors[f"{env_id}, only writing"] = writing(env_id, steps)
    for count, timers in [(1, singles), (BATCH, vectors)]:
        times = medians(timers, rounds=31)
        for env_id, taken in times.items():
            ratio = times["CartPole-v1"] / taken
            print(f"{count:5} x {env_id:44} {1 / taken:12,.0f} steps/s, {ratio:.3g} times CartPole")
    where_the_time_goes(OURS[2], 900)
    where_the_time_goes(OURS[3], 900)


if __name__ == "__main__":
    main()
