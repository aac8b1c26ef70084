"""A Stable-Baselines3 `VecEnv` for training a *team*, in which each station is a separate agent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, tile_images

from hetcast_agents.sb3.batched import BatchedVecEnv, per_env, reset_options
from hetcast_gym import HetCastVectorEnv
from hetcast_gym.internal import (
    ScenarioLike,
    Team,
    UniformTeam,
    actions_of,
    empty_state,
    rows_of,
    state_of,
)
from hetcast_gym.support import Array, forwarded_property


class TeamVecEnv(BatchedVecEnv):
    """A Stable-Baselines3 `VecEnv` in which one shared policy controls each station separately.

    Each station of each simulated network appears to SB3 as one env, with the spaces of
    `parallel_env(uniform=True)`. The first network's stations come first. All stations of a network
    receive the same reward, and end their episodes together. `evaluate` and the leaderboards accept
    a model trained on this env directly, even with `VecNormalize`, `VecFrameStack` or an LSTM.

    Args:
        num_envs: The number of networks. The attribute `num_envs` is their total number of
            stations.
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        observe: "local" if a station sees only its own queues, or "global" if it sees all queues.
        continuing: Whether a reset without a seed keeps the queues.
        keywords: Passed to the underlying `HetCastVectorEnv`, which is available as `native`.

    Raises:
        InputError: If an argument is invalid.
    """

    render_mode: str | None = None
    scenario = forwarded_property("native", "scenario")
    continuing = forwarded_property("native", "continuing")

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "small",
        *,
        observe: str = "local",
        continuing: bool = True,
        **keywords: Any,
    ) -> None:
        keywords |= {"action_mode": "factored", "autoreset_mode": AutoresetMode.SAME_STEP}
        self.native = HetCastVectorEnv(num_envs, scenario, continuing=continuing, **keywords)
        self.render_mode = self.native.render_mode
        self._network = network = self.scenario.network
        self.team, self._stations = UniformTeam(Team(network, observe)), network.shape[0]
        self._state = empty_state(network, num_envs)
        super().__init__(
            num_envs * self._stations, self.team.observation_space, self.team.action_space
        )

    def reset(self) -> Array:
        """Reset all networks, and return one observation per station.

        After `seed(s)`, network i has the same arrivals as a single env with the seed `s + i`. If
        `set_options` gave options to several stations of a network, the first station's apply.
        """
        by_row, stations, seed = self._options, self._stations, self._seeds[0]
        by_network = [
            next(filter(None, by_row[first : first + stations]), {})
            for first in range(0, self.num_envs, stations)
        ]
        options = reset_options(self.native, by_network, seeded=seed is not None)
        whole, info = self.native.reset(seed=seed, options=options)
        self.reset_infos = self._by_station(info)
        self._reset_seeds()
        self._reset_options()
        return self._observe(whole)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        network, stations = self._network, self._stations
        schedules = self.team.decode(self._actions, self.native.num_envs, self._state)
        actions = actions_of(network, "factored").encode(schedules)
        whole, rewards, _, truncated, info = self.native.step(actions)
        infos = self._by_station(info)
        finals = self._by_station(info["final_info"]) if truncated.any() else []
        for b in np.flatnonzero(truncated):
            lasts = self.team.show(rows_of(info["final_obs"][b], None))
            for row, last in enumerate(lasts, b * stations):
                self.reset_infos[row] = infos[row]
                infos[row] = finals[row] | {
                    "terminal_observation": last,
                    "TimeLimit.truncated": True,
                }
        rewards = rewards.astype(np.float32).repeat(stations)
        return self._observe(whole), rewards, truncated.repeat(stations), infos

    def action_masks(self) -> Array:
        """Return each station's action mask, as an int8 array `[num_envs, mask size]`.

        The mask allows idling, and every send that might serve a request, judging only by what the
        station can observe.
        """
        return self.team.masks(self._state)

    def get_images(self) -> Sequence[Any]:
        """Return each network's rendered frame, repeated once for each of its stations."""
        frames = self.native.render() or [None] * self.native.num_envs
        return [frame for frame in frames for _ in range(self._stations)]

    def render(self, mode: str | None = None) -> Any:
        """Return the networks' frames, tiled into one image if `render_mode` is "rgb_array"."""
        frames = self.native.render()
        return tile_images(frames) if self.render_mode == "rgb_array" else frames

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute for all envs, ignoring `indices`, since the envs share one object."""
        super().set_attr(attr_name, value, indices)
        if attr_name == "render_mode":
            self.native.render_mode = value

    def close(self) -> None:
        self.native.close()

    def _by_station(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        by_network = per_env(info, self._network.metrics)
        return [dict(own) for own in by_network for _ in range(self._stations)]

    def _observe(self, whole: Any) -> Array:
        self._state = state_of(self._network, whole)
        return self.team.show(whole)
