"""What a learner is given."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from hetcast_bench.learning.envs import MeteredEnv, MeteredVectorEnv
from hetcast_bench.learning.meter import OUT_OF_REACH, Meter, require_streams
from hetcast_gym import HetCastVectorEnv, InputError
from hetcast_gym.internal import (
    actions_of,
    answer_of,
    as_batch,
    concatenated,
    declared,
    queues_in,
    usable_mode,
    without_traffic,
)
from hetcast_gym.support import progress_bar, require_count

BUDGET = 100_000


class Task:
    """A network to learn on. A *learner* is a function from a task to a policy.

    Its envs count every step and its cost, whatever wraps them. Each is a stream that starts warm
    and never ends: a reset changes neither its queues nor its traffic, and seeds are ignored.

    Attributes:
        steps: The budget, over all envs. If the learner stops early, its policy plays the rest.
        seed: For the learner's own randomness. Each has other arrivals.
        scenario: The network without its traffic: every rate is 0. It serves `per_batch`.
    """

    def __init__(self, _meter: Meter, _steps: int, _seed: int) -> None:
        self.steps, self.seed, self._meter = _steps, _seed, _meter
        true = _meter.scenario
        silent = without_traffic(true)
        self.scenario = self._shown = silent.replace(action_mode=usable_mode(true))
        self._envs: list[MeteredEnv | MeteredVectorEnv] = []

    def make_env(
        self,
        *,
        action_mode: str | None = None,
        max_episode_steps: int | None = 1000,
        render_mode: str | None = None,
    ) -> gym.Env[Any, Any]:
        """One stream, as `gym.make` would give it. SB3's `make_vec_env` takes this method."""
        self._meter.require_reach()
        mode = action_mode or self._shown.action_mode
        env = MeteredEnv(self._meter, self._shown, action_mode=mode, render_mode=render_mode)
        self._envs.append(env)
        if max_episode_steps in (None, -1):
            return env
        require_count("max_episode_steps", max_episode_steps)
        return gym.wrappers.TimeLimit(env, max_episode_steps or 0)

    def make_vec(
        self,
        num_envs: int,
        *,
        action_mode: str | None = None,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> HetCastVectorEnv:
        """Up to 64 streams, as `gym.make_vec` would give them. A step that only resets is free."""
        self._meter.require_reach()
        require_count("num_envs", num_envs)
        require_streams(num_envs)
        env = MeteredVectorEnv(
            self._meter,
            self._shown,
            num_envs,
            action_mode=action_mode or self._shown.action_mode,
            max_episode_steps=max_episode_steps,
            autoreset_mode=autoreset_mode,
        )
        self._envs.append(env)
        return env

    def __reduce__(self) -> Any:
        raise InputError(OUT_OF_REACH)


def play_the_rest(task: Task, policy: Any, budget: int) -> None:
    """Let a finished policy spend what is left of the budget, in the streams that were used."""
    meter, network, about = task._meter, task._shown.network, declared(policy)
    envs: list[Any] = [
        env for env in task._envs if env._streams and env._streams.totals().steps.any()
    ]
    if about.one_run_at_a_time and not about.stationary:
        envs = [env for env in envs if len(env._streams.numbers) == 1][:1]
    if not envs:
        envs = [task.make_env(max_episode_steps=None)]

    seen = [as_batch(network, env.reset()[0]) for env in envs]
    ends = np.cumsum([0, *(len(queues_in(each)) for each in seen)])
    about.reset(task.seed)
    with progress_bar("playing the rest, step", budget) as report:
        while meter.steps < budget:
            schedules = answer_of(network, policy, concatenated(seen))
            for k, env in enumerate(envs):
                actions = actions_of(network, env.action_mode).encode(
                    schedules[ends[k] : ends[k + 1]]
                )
                queues, _, _, truncated, _ = env.step(
                    actions[0] if isinstance(env, MeteredEnv) else actions
                )
                seen[k] = as_batch(network, env.reset()[0] if np.any(truncated) else queues)
            report(meter.steps)
