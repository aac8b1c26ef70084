"""Independent Q-learning at each station, to see what deciding locally costs."""

from collections import defaultdict

import numpy as np

from hetcast_bench import leaderboard, per_station
from hetcast_gym import Policy, parallel_env

SLOTS, GAMMA = 60_000, 0.9


def train(observe: str) -> Policy:
    env, rng = parallel_env("tiny", observe=observe, max_cycles=None), np.random.default_rng(0)
    values: dict[tuple[str, bytes], np.ndarray] = defaultdict(lambda: np.zeros(3))

    def best(agent: str, queues: np.ndarray, mask: np.ndarray) -> int:
        return int(np.where(mask, values[agent, queues.tobytes()], -np.inf).argmax())

    seen, _ = env.reset(seed=0)
    for slot in range(SLOTS):
        left, actions = 1 - slot / SLOTS, {}
        for agent, own in seen.items():
            if rng.random() < 0.3 * left:
                actions[agent] = int(rng.choice(np.flatnonzero(own["action_mask"])))
            else:
                actions[agent] = best(agent, own["observation"], own["action_mask"])
        following, rewards, *_ = env.step(actions)
        for agent, action in actions.items():
            queues, mask = following[agent]["observation"], following[agent]["action_mask"]
            later = values[agent, queues.tobytes()][best(agent, queues, mask)]
            row = values[agent, seen[agent]["observation"].tobytes()]
            row[action] += 0.1 * left * (rewards[agent] + 10 + GAMMA * later - row[action])
        seen = following

    def act(agent: str, observations: np.ndarray, masks: np.ndarray) -> list[int]:
        return [best(agent, *each) for each in zip(observations, masks, strict=True)]

    return per_station("tiny", act, observe=observe, stationary=True)


def main() -> None:
    teams = {f"team-{observe}": train(observe) for observe in ("local", "global")}
    leaderboard("tiny", "results", policies=teams).show()


if __name__ == "__main__":
    main()
