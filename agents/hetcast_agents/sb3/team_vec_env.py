"""A Stable-Baselines3 `VecEnv` for training a *team*, in which each station is a separate agent."""

from collections.abc import Sequence
from typing import Any

from stable_baselines3.common.vec_env.base_vec_env import tile_images

from hetcast_agents.sb3.batched import BatchedVecEnv
from hetcast_agents.sb3.vec_env import HetCastVecEnv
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

    render_mode = forwarded_property("native", "render_mode")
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
        keywords |= {"action_mode": "factored", "autoreset_mode": "SameStep"}
        self._networks = HetCastVecEnv(num_envs, scenario, continuing=continuing, **keywords)
        self.native, self._network = self._networks.native, self._networks.scenario.network
        self.team = team = UniformTeam(Team(self._network, observe))
        self._stations = self._network.shape[0]
        self._state = empty_state(self._network, num_envs)
        super().__init__(num_envs * self._stations, team.observation_space, team.action_space)

    def reset(self) -> Array:
        """Reset all networks, and return one observation per station.

        After `seed(s)`, network i has the same arrivals as a single env with the seed `s + i`. If
        `set_options` gave options to several stations of a network, the first station's apply.
        """
        firsts = range(0, self.num_envs, self._stations)
        by_network = (self._options[first : first + self._stations] for first in firsts)
        self._networks.set_options([next(filter(None, own), {}) for own in by_network])
        if self._seeds[0] is not None:
            self._networks.seed(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        whole = self._networks.reset()
        self.reset_infos = self._by_station(self._networks.reset_infos)
        return self._observe(whole)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        schedules = self.team.decode(self._actions, self.native.num_envs, self._state)
        actions = actions_of(self._network, "factored").encode(schedules)
        whole, rewards, ended, infos = self._networks.step(actions)
        if ended.any():
            self.reset_infos = self._by_station(self._networks.reset_infos)
        rewards, ended = rewards.repeat(self._stations), ended.repeat(self._stations)
        return self._observe(whole), rewards, ended, self._by_station(infos)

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

    def close(self) -> None:
        self.native.close()

    def _by_station(self, by_network: list[dict[str, Any]]) -> list[dict[str, Any]]:
        rows = []
        for info in by_network:
            info.pop("action_mask", None)  # The whole network's mask fits no station.
            if "terminal_observation" in info:
                lasts = self.team.show(rows_of(info["terminal_observation"], None))
                rows += [info | {"terminal_observation": last} for last in lasts]
            else:
                rows += [dict(info) for _ in range(self._stations)]
        return rows

    def _observe(self, whole: Any) -> Array:
        self._state = state_of(self._network, whole)
        return self.team.show(whole)
