"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hetcast_gym.actions import make_actions
from hetcast_gym.batch import QueueBatch
from hetcast_gym.dynamics import Outcome
from hetcast_gym.env import HetCastEnv, PlainSpec, initial_queues, queue_space
from hetcast_gym.rendering import Frame, Viewer
from hetcast_gym.scenario import ScenarioLike, load_scenario
from hetcast_gym.scenario.limits import MAX_BATCH_ENTRIES
from hetcast_gym.spaces import batched
from hetcast_gym.support import Array, InputError, choices, quoted, require_count
from hetcast_gym.traffic import ArrivalProcess, generators, make_traffic
from hetcast_gym.traffic.paced import Paced


class HetCastVectorEnv(PlainSpec, VectorEnv[Array, Array, Array]):
    """Many `HetCastEnv`s stepped at once, with observations `[num_envs, N+1, M]`.

    Args:
        num_envs: How many networks.
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        action_mode: "joint" or "factored"; by default the scenario's own.
        traffic: Your own `ArrivalProcess`, with one stream for each env.
        render_mode: "ansi", "rgb_array" or "human".
        max_episode_steps: The slot at which an episode is truncated; None for never.
        autoreset_mode: "NextStep", "SameStep" or "Disabled", as in Gymnasium.

    Raises:
        InputError: If an argument is wrong, or the batch is past the stated limit.
    """

    metadata = HetCastEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "small",
        *,
        action_mode: str | None = None,
        traffic: ArrivalProcess | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        require_count("num_envs", num_envs)
        if max_episode_steps not in (None, -1):
            require_count("max_episode_steps", max_episode_steps)
        modes = [mode.value for mode in AutoresetMode]
        if getattr(autoreset_mode, "value", autoreset_mode) not in modes:
            raise InputError(
                f"Unknown autoreset_mode {quoted(autoreset_mode)}. {choices(autoreset_mode, modes)}"
            )
        self.scenario = load_scenario(scenario)
        self._network = self.scenario.network
        self._actions = make_actions(self._network, action_mode or self.scenario.action_mode)
        if num_envs * (self._network.cached.size + self._actions.mask_size) > MAX_BATCH_ENTRIES:
            raise InputError(
                f"num_envs: {num_envs:,} of this network are past the limit of "
                f"{MAX_BATCH_ENTRIES:,} queue and mask entries."
            )
        self.num_envs, self.render_mode = num_envs, render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space = self._actions.space
        self.single_observation_space = queue_space(self._network)
        self.action_space = batched(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._traffic = Paced(make_traffic(self.scenario, traffic))
        self._started = False
        self._viewer = Viewer(self.scenario, render_mode, self.metadata["render_fps"])
        self._horizon = max_episode_steps if max_episode_steps not in (None, -1) else 2**62
        self._queues = QueueBatch(self._network, num_envs)
        self._schedules = np.zeros((num_envs, len(self._network.station_of)), dtype=np.int64)
        # One clock and the next deadline, so that a step need not count for each env.
        self._clock, self._deadline = 0, self._horizon
        self._began = np.zeros(num_envs, dtype=np.int64)
        self._returns = np.zeros(num_envs)
        self._everyone = np.ones(num_envs, dtype=bool)
        self._ended: Array | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start episodes, and return the queues and `info`.

        With `seed=s`, env i meets the arrivals of a single env seeded `s + i`; a list gives each
        its own. `options` may hold `queues` (one matrix, or one per env) and `reset_mask`, which
        cannot be combined with a seed.
        """
        queues = initial_queues(self._network, options, self.num_envs)
        chosen = np.asarray((options or {}).get("reset_mask", self._everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one per env.")
        if seed is not None and not chosen.all():
            raise InputError(
                "A seed restarts the traffic of every env: give it without reset_mask."
            )
        if seed is not None or not self._started:
            self._traffic.start(self._generators(seed))
            self._started = True
        self._restart(chosen)
        self._queues.fill(chosen, queues)
        return self._observe(np.zeros((5, self.num_envs)), chosen)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play a slot in every env, as `HetCastEnv.step` does; `actions` has a row for each."""
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        ended = self._ended
        if ended is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded('Reset truncated envs with options={"reset_mask": ...}.')
        self._schedules = self._actions.decode(actions, self.num_envs)
        if ended is not None and ended.all():
            outcome = np.zeros((5, self.num_envs))  # a step that only resets uses up no arrivals
        else:
            outcome = self._queues.advance(self._schedules, self._traffic, resting=ended)
        self._clock += 1
        if self.render_mode:
            self._returns += outcome[Outcome.REWARD]
        if ended is not None:
            outcome[:, ended] = 0
            self._restart(ended)
        truncated = np.zeros(self.num_envs, bool)
        observations, info = self._observe(outcome, self._everyone)
        if self._clock >= self._deadline:
            truncated = self._due()
            self._ended = truncated.copy()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._reset_at_once(observations, info, outcome, truncated)
        return observations, outcome[Outcome.REWARD], np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> Array:
        """`[num_envs, mask]`, int8: 1 for each action worth taking."""
        return self._queues.masks(self._actions.needs)

    def render(self) -> Any:
        """A frame for each env; the `human` window shows the first."""
        shown = range(1 if self.render_mode == "human" else self.num_envs)
        slots, queues = self._clock - self._began, self._queues.matrices().astype(np.int32)
        frames = tuple(
            self._viewer.show(
                Frame(queues[b], self._schedules[b], int(slots[b]), -self._returns[b])
            )
            for b in shown
        )
        return None if frames[0] is None else frames

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if there is one."""
        if hasattr(self, "_viewer"):  # Gymnasium 1.1 also closes an env whose making was refused
            self._viewer.close()

    def _generators(self, seed: int | Sequence[int | None] | None) -> list[np.random.Generator]:
        if seed is None:
            return self.np_random.spawn(self.num_envs)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            return generators(int(seed), self.num_envs)
        if len(seed) != self.num_envs:
            raise InputError(f"Give one seed, or {self.num_envs}: one per env, not {len(seed)}.")
        return [np.random.default_rng(each) for each in seed]

    def _restart(self, chosen: Array) -> None:
        self._queues.empty(chosen)
        self._schedules[chosen], self._returns[chosen] = 0, 0
        self._began[chosen] = self._clock
        self._deadline = int(self._began.min()) + self._horizon
        self._ended = self._due() if self._clock >= self._deadline else None

    def _due(self) -> Array:
        return self._clock - self._began >= self._horizon

    def _observe(self, outcome: Array, present: Array) -> tuple[Array, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        served, dropped = outcome[Outcome.SERVED :].astype(np.int64)
        return self._queues.matrices(), {
            "delay_cost": outcome[Outcome.DELAY],
            "power_cost": outcome[Outcome.POWER],
            "served": served,
            "dropped": dropped,
            "action_mask": self.action_masks(),
            "_delay_cost": present.copy(),
            "_power_cost": present.copy(),
            "_served": present.copy(),
            "_dropped": present.copy(),
            "_action_mask": present.copy(),
        }

    def _reset_at_once(
        self, last: Array, last_info: dict[str, Any], outcome: Array, ended: Array
    ) -> tuple[Array, dict[str, Any]]:
        final = np.full(self.num_envs, None, dtype=object)
        for b in np.flatnonzero(ended):
            final[b] = last[b]
        self._restart(ended)
        observations, info = self._observe(outcome * ~ended, self._everyone)
        final_info = {k: ended.copy() if k[0] == "_" else v for k, v in last_info.items()}
        return observations, info | {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": final_info,
            "_final_info": ended.copy(),
        }
