"""Generating the episodes of an offline dataset, from a policy mixed with random actions."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from hetcast_baselines.internal import warm_start
from hetcast_gym import HetCastVectorEnv, InputError, Policy, Scenario
from hetcast_gym.internal import (
    IDS,
    actions_of,
    answer_of,
    as_options,
    declared,
    each_part,
    empty_state,
    independent_seeds,
    observation,
    rows_of,
    state_of,
    usable_mode,
)
from hetcast_gym.support import Array, progress_bar

# The memory limit, in bytes, for one batch of episodes, and therefore also for a single episode.
_BYTES_AT_ONCE = 500 * 10**6


class Player:
    """Plays fixed-length episodes of a scenario in batches, in the form that Minari stores."""

    def __init__(self, scenario: Scenario, slots: int) -> None:
        self._scenario, self.slots, self._mode = scenario, slots, usable_mode(scenario)
        self._actions = actions_of(scenario.network, self._mode)
        seen = as_options(observation(scenario.network, empty_state(scenario.network, 1)))
        slot_bytes = sum(part.nbytes for part in seen.values()) + self._actions.mask_size + 50
        self.episode_bytes = slots * (slot_bytes + 8 * scenario.network.schedule_size)
        if self.episode_bytes > _BYTES_AT_ONCE:
            raise InputError(
                f"slots: {slots:,} are past the limit of {_BYTES_AT_ONCE / 1e6:.0f} MB an episode."
            )
        env_id = next((key for key, name in IDS.items() if name == scenario.name), "HetCast-v0")
        self.env = gym.make(
            env_id, slots, scenario=scenario, action_mode=self._mode, continuing=True
        )

    def episodes(
        self, policy: Policy | None, random_share: float, seed: int, count: int
    ) -> Iterator[dict[str, Any]]:
        """Yield `count` episodes, each as the keyword arguments of Minari's `EpisodeBuffer`.

        Each action is random with probability `random_share`, and always if `policy` is None.
        """
        # A batch is held twice: slot by slot as it is played, and then stacked.
        at_once = int(np.clip(_BYTES_AT_ONCE // (2 * self.episode_bytes), 1, 100))
        if declared(policy).one_run_at_a_time:
            at_once = 1
        seeds = independent_seeds(seed, count, "dataset")
        with progress_bar("recording, step", count * self.slots) as report:
            for first in range(0, count, at_once):
                batch, columns = seeds[first : first + at_once], defaultdict(list)
                for slot, step in enumerate(self._steps(policy, random_share, batch)):
                    for name, value in step.items():
                        columns[name].append(value)
                    report(first * self.slots + slot * len(batch))
                stacked = {name: each_part(_by_run, *column) for name, column in columns.items()}
                for run, own_seed in enumerate(batch):
                    yield self._episode(rows_of(stacked, run)) | {
                        "id": first + run,
                        "seed": own_seed,
                    }

    def _episode(self, played: Any) -> dict[str, Any]:
        return {
            "observations": played["queues"],
            "actions": played["action"],
            "rewards": played["reward"],
            "terminations": np.zeros(self.slots, bool),
            "truncations": np.arange(self.slots) == self.slots - 1,
            "infos": {key: played[key] for key in (*self._scenario.network.metrics, "action_mask")},
            "options": as_options(rows_of(played["queues"], 0)),
        }

    def _steps(
        self, policy: Any, random_share: float, seeds: list[int]
    ) -> Iterator[dict[str, Array]]:
        """Play a batch of episodes, and yield a dict for the reset and for each later step."""
        network, batch = self._scenario.network, len(seeds)
        rng = np.random.default_rng([seeds[0], 3])  # The warm-up uses the suffixes 1 and 2.
        envs = HetCastVectorEnv(
            batch, self._scenario, action_mode=self._mode, max_episode_steps=None
        )
        envs.action_space.seed(int(rng.integers(2**62)))
        declared(policy).reset(int(rng.integers(2**31)))

        def act(queues: Array) -> Array:
            state = state_of(network, queues)
            if policy is None:
                return envs.action_space.sample(mask=self._actions.masks(state))
            schedules = answer_of(network, policy, each_part(np.copy, queues), state)
            actions = np.array(self._actions.encode(schedules), envs.action_space.dtype)
            if (replaced := rng.random(batch) < random_share).any():
                drawn = envs.action_space.sample(mask=self._actions.masks(state))
                actions[replaced] = drawn[replaced]
            return actions

        start = warm_start(
            self._scenario,
            lambda seen: self._actions.decode(act(seen), batch, state_of(network, seen)),
            seeds,
        )
        queues, info = envs.reset(seed=seeds, options=as_options(start))
        yield info | {"queues": queues}
        for _ in range(self.slots):
            actions = act(queues)
            queues, rewards, _, _, info = envs.step(actions)
            yield info | {"queues": queues, "action": actions, "reward": rewards}


def _by_run(*slots: Array) -> Array:
    return np.stack(slots, axis=1)
