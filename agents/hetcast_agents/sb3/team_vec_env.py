"""Teams as a Stable-Baselines3 `VecEnv`: one policy plays every station."""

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
from hetcast_gym.support import Array


class TeamVecEnv(BatchedVecEnv):
    """A row for each station of each network, with the spaces of `parallel_env(uniform=True)`.

    The first network's stations come first. All of a network's rows get its reward, and end their
    episodes together. `evaluate` and leaderboards take a model that was trained here as it is, also
    under `VecNormalize` or `VecFrameStack`, or with an LSTM.

    Args:
        num_envs: How many networks. The attribute `num_envs` counts their stations.
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        observe: "local" for a station's own queues, or "global" for all.
        continuing: Keep the queues through every reset that has no seed.
        keywords: For `HetCastVectorEnv`, which is kept as `native`.

    Raises:
        InputError: If an argument is wrong.
    """

    render_mode: str | None = None

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "small",
        *,
        observe: str = "local",
        continuing: bool = False,
        **keywords: Any,
    ) -> None:
        keywords |= {"action_mode": "factored", "autoreset_mode": AutoresetMode.SAME_STEP}
        self.native = HetCastVectorEnv(num_envs, scenario, continuing=continuing, **keywords)
        self.scenario, self.render_mode = self.native.scenario, self.native.render_mode
        self._network = network = self.scenario.network
        self.team, self._stations = UniformTeam(Team(network, observe)), network.shape[0]
        self._state = empty_state(network, num_envs)
        super().__init__(
            num_envs * self._stations, self.team.observation_space, self.team.action_space
        )

    @property
    def continuing(self) -> bool:
        """Whether the queues are kept through every reset that has no seed."""
        return self.native.continuing

    @continuing.setter
    def continuing(self, value: bool) -> None:
        self.native.continuing = value

    def reset(self) -> Array:
        """After `seed(s)`, network i has the arrivals of a single env seeded `s + i`.

        A network takes the `set_options` of its first station that was given any.
        """
        by_row, stations, seed = self._options, self._stations, self._seeds[0]
        by_network = [
            next(filter(None, by_row[first : first + stations]), {})
            for first in range(0, self.num_envs, stations)
        ]
        options = reset_options(self.native, by_network, seeded=seed is not None)
        whole, _ = self.native.reset(seed=seed, options=options)
        self._reset_seeds()
        self._reset_options()
        return self._shown(whole)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        network, stations = self._network, self._stations
        schedules = self.team.decode(self._actions, self.native.num_envs, self._state)
        actions = actions_of(network, "factored").encode(schedules)
        whole, rewards, _, truncated, info = self.native.step(actions)
        by_network = per_env(info, network.metrics)
        infos = [dict(own) for own in by_network for _ in range(stations)]
        for b in np.flatnonzero(truncated):
            final = per_env(info["final_info"], network.metrics)[b] | {"TimeLimit.truncated": True}
            for n, last in enumerate(self.team.show(rows_of(info["final_obs"][b], None))):
                infos[b * stations + n] = final | {"terminal_observation": last}
        rewards = rewards.astype(np.float32).repeat(stations)
        return self._shown(whole), rewards, truncated.repeat(stations), infos

    def action_masks(self) -> Array:
        """`[num_envs, mask]`, int8: 1 for idle, and for what may serve as far as a station sees."""
        return self.team.masks(self._state)

    def get_images(self) -> Sequence[Any]:
        """Each network's frame, once for each of its stations."""
        frames = self.native.render() or [None] * self.native.num_envs
        return [frame for frame in frames for _ in range(self._stations)]

    def render(self, mode: str | None = None) -> Any:
        """For "rgb_array", the networks' pictures tiled. Otherwise as the native env's."""
        frames = self.native.render()
        return tile_images(frames) if self.render_mode == "rgb_array" else frames

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """The envs are one object, so this sets the attribute for all of them."""
        super().set_attr(attr_name, value, indices)
        if attr_name == "render_mode":
            self.native.render_mode = value

    def close(self) -> None:
        self.native.close()

    def _shown(self, whole: Any) -> Array:
        self._state = state_of(self._network, whole)
        return self.team.show(whole)
