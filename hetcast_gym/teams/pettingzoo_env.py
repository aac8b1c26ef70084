"""The PettingZoo environment. Importing this needs the `pettingzoo` extra."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from hetcast_gym.envs.single import HetCastEnv
from hetcast_gym.model.fields import fields_of
from hetcast_gym.model.state import Observation, rows_of
from hetcast_gym.scenario import ScenarioLike
from hetcast_gym.support import Array, forwarded_property, require_count
from hetcast_gym.teams.rules import Team
from hetcast_gym.teams.uniform import UniformTeam
from hetcast_gym.traffic import ArrivalProcess


class _StationsEnv(HetCastEnv):
    """The single-agent env inside the PettingZoo env. Its action has a part for each station."""

    def act_as(self, team: Team | UniformTeam) -> None:
        self._actions = team  # type: ignore[assignment]
        self._bind()

    def observation(self) -> Observation:
        return self._observation()


class HetCastParallelEnv(ParallelEnv):
    """The PettingZoo parallel env with one agent per station, which `parallel_env` creates."""

    metadata = HetCastEnv.metadata | {"name": "hetcast_v0", "is_parallelizable": True}
    scenario = forwarded_property("_env", "scenario")
    traffic = forwarded_property("_env", "traffic")
    continuing = forwarded_property("_env", "continuing")
    np_random = forwarded_property("_env", "np_random")

    def __init__(
        self,
        scenario: ScenarioLike,
        observe: str,
        max_cycles: int | None,
        traffic: ArrivalProcess | None,
        render_mode: str | None,
        continuing: bool,
        uniform: bool,
        mask_in_observation: bool,
    ) -> None:
        if max_cycles is not None:
            require_count("max_cycles", max_cycles)
        self._env = _StationsEnv(
            scenario,
            action_mode="factored",
            traffic=traffic,
            render_mode=render_mode,
            continuing=continuing,
        )
        self.max_cycles = max_cycles
        self.render_mode = render_mode
        self._team = team = Team(self.scenario.network, observe)
        self.possible_agents = list(team.names)
        self.agents: list[str] = []
        self._none_ended = dict.fromkeys(team.names, False)
        self.action_spaces = {name: team.action_space(n) for n, name in enumerate(team.names)}
        self.observation_spaces: dict[str, gym.Space[Any]] = {
            name: team.observation_space(n) for n, name in enumerate(team.names)
        }
        self._uniform = UniformTeam(team) if uniform else None
        if self._uniform:
            self.action_spaces = {
                name: copy.deepcopy(self._uniform.action_space) for name in team.names
            }
            seen: gym.Space[Any] = self._uniform.observation_space
            if mask_in_observation:
                mask = gym.spaces.MultiBinary(self._uniform.mask_size)
                seen = gym.spaces.Dict({"observation": seen, "action_mask": mask})
            self.observation_spaces = dict.fromkeys(team.names, seen)
        self._mask_in_observation = mask_in_observation
        network = self.scenario.network
        self._encoding, self._slot = self._uniform or team, 0
        self._env.act_as(self._encoding)
        highest = max(field.highest(network).max() for field in fields_of(network))
        self.state_space = gym.spaces.Box(0, highest, self.state().shape, np.float32)

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode, and return dicts of each station's observation and `info`."""
        seen, info = self._env.reset(seed=seed, options=options)
        self.agents, self._slot = list(self.possible_agents), 0
        return self._observe(seen, info)

    def step(self, actions: dict[str, Any]) -> Any:
        """Play a slot. Every station gets the whole network's reward."""
        if not self.agents:
            raise gym.error.ResetNeeded("Call reset() before step(), and after a truncation.")
        seen, reward, _, _, info = self._env.step(actions)
        self._slot += 1
        truncated = self.max_cycles is not None and self._slot >= self.max_cycles
        rewards, terminations = dict.fromkeys(self._none_ended, reward), self._none_ended.copy()
        truncations = dict.fromkeys(self.agents, True) if truncated else self._none_ended.copy()
        observations, infos = self._observe(seen, info)
        if truncated:
            self.agents = []
        return observations, rewards, terminations, truncations, infos

    def action_masks(self) -> dict[str, Array]:
        """Return each station's int8 action mask.

        With `uniform=True` and a `MultiDiscrete` action, a mask has a row per entry of the action.
        """
        masks = self._encoding.split(self._env.action_masks())
        return dict(zip(self.possible_agents, masks, strict=True))

    def state(self) -> Array:
        """Return the global queue matrix, for a central critic.

        If `cached` or `power_factor` is also observed, it is stacked after the queues on a new
        first axis.
        """
        whole = self._env.observation()
        if not isinstance(whole, dict):
            return whole
        planes = [part.reshape(len(part), -1) for part in whole.values()]
        return np.array(np.broadcast_arrays(*planes), np.float32)

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _observe(self, whole: Any, info: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        names, masks = self.possible_agents, self._encoding.split(info.pop("action_mask"))
        infos = {name: info.copy() for name in names}
        if self._uniform is None:
            return _with_masks(names, self._team.views(whole, axis=0), masks), infos
        for own, mask in zip(infos.values(), masks, strict=True):
            own["action_mask"] = mask
        rows = self._uniform.show(rows_of(whole, None))
        if self._mask_in_observation:
            return _with_masks(names, rows, [mask.flatten() for mask in masks]), infos
        return dict(zip(names, rows, strict=True)), infos


def _with_masks(names: list[str], views: Any, masks: list[Array]) -> dict[str, Any]:
    return {
        name: {"observation": view, "action_mask": mask}
        for name, view, mask in zip(names, views, masks, strict=True)
    }
