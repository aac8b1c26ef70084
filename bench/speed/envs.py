"""Steps a second beside CartPole and mobile-env, through `gym.make` and `gym.make_vec`."""

from collections.abc import Callable

import gymnasium as gym
from measure import medians, seconds

OURS = ["hetcast_gym:HetCast-v0", "hetcast_gym:HetCast-Large-v0", "hetcast_gym:HetCast-City-v0"]
BATCH = 1024


def single(env_id: str, steps: int) -> Callable[[], float]:
    """Masks are computed at every step, for `info`. Actions are drawn beforehand."""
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


def main() -> None:
    singles = {env_id: single(env_id, 3000) for env_id in ["CartPole-v1", *OURS]}
    for size in ("small", "large"):
        env_id = f"mobile_env:mobile-{size}-central-v0"
        singles[env_id] = single(env_id, 10)
    vectors = {
        env_id: vector(env_id, 20 if "City" in env_id else 1000)
        for env_id in ["CartPole-v1", *OURS]
    }
    for count, timers in [(1, singles), (BATCH, vectors)]:
        times = medians(timers, rounds=31)
        for env_id, taken in times.items():
            ratio = times["CartPole-v1"] / taken
            print(f"{count:5} x {env_id:40} {1 / taken:12,.0f} steps/s, {ratio:.3g} times CartPole")


if __name__ == "__main__":
    main()
