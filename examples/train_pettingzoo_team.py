"""Train an independent Q-learner at each station, with local and then with global observations.

The difference between the two teams shows the cost of seeing only a station's own queues.
"""

from collections import defaultdict

import numpy as np

from hetcast_bench import leaderboard, per_station
from hetcast_gym import Policy, parallel_env

SLOTS, GAMMA = 10_000, 0.7
MAX_LENGTH = 3  # Queue lengths are clipped to this value, which keeps the Q-tables small.


def train(observe: str) -> Policy:
    env, rng = parallel_env("tiny", observe=observe, max_cycles=None), np.random.default_rng(0)
    values: dict[tuple[str, bytes], np.ndarray] = defaultdict(lambda: np.zeros(3))

    def row(agent: str, queues: np.ndarray) -> np.ndarray:
        return values[agent, queues.clip(max=MAX_LENGTH).tobytes()]

    def best(agent: str, queues: np.ndarray, mask: np.ndarray) -> int:
        return int(np.where(mask, row(agent, queues), -np.inf).argmax())

    seen, _ = env.reset(seed=0)
    for slot in range(SLOTS):
        remaining, actions = 1 - slot / SLOTS, {}
        for agent, own in seen.items():
            if rng.random() < 0.2 * remaining:
                actions[agent] = int(rng.choice(np.flatnonzero(own["action_mask"])))
            else:
                actions[agent] = best(agent, own["observation"], own["action_mask"])
        following, rewards, _, _, infos = env.step(actions)
        for agent, action in actions.items():
            queues, mask = following[agent]["observation"], following[agent]["action_mask"]
            later = row(agent, queues)[best(agent, queues, mask)]
            before = row(agent, seen[agent]["observation"])
            # Refunding each request when it leaves changes no policy's rank, but lets a send
            # affect its own reward. Adding 6 then roughly centres the rewards.
            reward = rewards[agent] + infos[agent]["served"] + infos[agent]["dropped"] + 6
            before[action] += 0.05 * remaining * (reward + GAMMA * later - before[action])
        seen = following

    def act(agent: str, observations: np.ndarray, masks: np.ndarray) -> list[int]:
        return [best(agent, *each) for each in zip(observations, masks, strict=True)]

    return per_station("tiny", act, observe=observe, stationary=True)


def main() -> None:
    teams = {f"team-{observe}": train(observe) for observe in ("local", "global")}
    leaderboard("tiny", "results", policies=teams).show()


if __name__ == "__main__":
    main()
