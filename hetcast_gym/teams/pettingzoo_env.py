"""The PettingZoo environment. Importing this needs the `pettingzoo` extra."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from hetcast_gym.envs.single import HetCastEnv
from hetcast_gym.model.actions import actions_of
from hetcast_gym.model.fields import fields_of
from hetcast_gym.model.state import empty_state, observation, rows_of, state_of
from hetcast_gym.scenario import ScenarioLike
from hetcast_gym.support import Array, InputError, forwarded_property, require_count
from hetcast_gym.teams.rules import Team
from hetcast_gym.teams.uniform import UniformTeam
from hetcast_gym.traffic import ArrivalProcess


class HetCastParallelEnv(ParallelEnv):
    """The PettingZoo env with an agent at each station. See `hetcast_gym.parallel_env`."""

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
        continuing: bool = True,
        uniform: bool = False,
        mask_in_observation: bool = False,
    ) -> None:
        if max_cycles is not None:
            require_count("max_cycles", max_cycles)
        self._env = HetCastEnv(
            scenario,
            action_mode="factored",
            traffic=traffic,
            render_mode=render_mode,
            continuing=continuing,
        )
        self.max_cycles = max_cycles
        self.render_mode = render_mode
        self._team = team = Team(self.scenario.network, observe)
        self._actions = actions_of(self.scenario.network, "factored")
        self.possible_agents = list(team.names)
        self.agents: list[str] = []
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
        self._state, self._slot = empty_state(network, 1), 0
        highest = max(field.highest(network).max() for field in fields_of(network))
        self.state_space = gym.spaces.Box(0, highest, self.state().shape, np.float32)

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset as `HetCastEnv.reset` does, and return each station's observation and `info`."""
        seen, info = self._env.reset(seed=seed, options=options)
        self.agents, self._slot = list(self.possible_agents), 0
        return self._observe(seen, info)

    def step(self, actions: dict[str, Any]) -> Any:
        """Play a slot. Every station gets the whole network's reward."""
        if not self.agents:
            raise gym.error.ResetNeeded("Call reset() before step(), and after a truncation.")
        seen, reward, _, _, info = self._env.step(self._actions.encode(self._schedule(actions))[0])
        self._slot += 1
        truncated = self.max_cycles is not None and self._slot >= self.max_cycles
        rewards, terminations, truncations = (
            dict.fromkeys(self.agents, shared) for shared in (reward, False, truncated)
        )
        observations, infos = self._observe(seen, info)
        if truncated:
            self.agents = []
        return observations, rewards, terminations, truncations, infos

    def action_masks(self) -> dict[str, Array]:
        """Return each station's int8 action mask.

        With `uniform=True` and a `MultiDiscrete` action, a mask has a row per entry of the action.
        """
        if self._uniform:
            shape = self.max_num_agents, *self._uniform.action_space.shape, -1
            masks = self._uniform.masks(self._state).reshape(shape)
            return dict(zip(self.possible_agents, masks, strict=True))
        return {name: masks[0] for name, masks in self._team.masks(self._state).items()}

    def state(self) -> Array:
        """Return the global queue matrix, for a central critic.

        If `cached` or `power_factor` is also observed, it is stacked after the queues on a new
        first axis.
        """
        network = self.scenario.network
        whole = rows_of(observation(network, self._state), 0)
        if not isinstance(whole, dict):
            return whole
        planes = [part.reshape(network.shape[0], -1) for part in whole.values()]
        return np.array(np.broadcast_arrays(*planes), np.float32)

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _schedule(self, actions: dict[str, Any]) -> Array:
        self._team.require_one_each(actions)
        if not self._uniform:
            return self._team.decode({name: [own] for name, own in actions.items()}, 1, self._state)
        rows = [np.ravel(actions[name]) for name in self.possible_agents]
        if len({len(row) for row in rows}) > 1:
            raise InputError(f"Every station's action must be in {self._uniform.action_space}.")
        return self._uniform.decode(rows, 1, self._state)

    def _observe(self, whole: Any, info: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        batch = rows_of(whole, None)
        self._state = state_of(self.scenario.network, batch)
        masks = self.action_masks()
        metrics = {key: value for key, value in info.items() if key != "action_mask"}
        if self._uniform:
            rows: dict[str, Any] = dict(zip(masks, self._uniform.show(batch), strict=True))
            if self._mask_in_observation:
                rows = {
                    name: {"observation": row, "action_mask": masks[name].flatten()}
                    for name, row in rows.items()
                }
            return rows, {name: metrics | {"action_mask": mask} for name, mask in masks.items()}
        observations = {
            name: {"observation": rows_of(seen, 0), "action_mask": masks[name]}
            for name, seen in self._team.observations(batch).items()
        }
        return observations, {name: dict(metrics) for name in masks}
