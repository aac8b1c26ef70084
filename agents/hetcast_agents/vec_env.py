"""The native vector env as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from hetcast_gym import HetCastVectorEnv
from hetcast_gym.internal import ScenarioLike, flat_queues, flat_space
from hetcast_gym.support import Array

_FIGURES = ("delay_cost", "power_cost", "served", "dropped", "action_mask")


class HetCastVecEnv(VecEnv):
    """The native vector env as a Stable-Baselines3 `VecEnv`, with masks.

    Args:
        num_envs: How many networks.
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        flat: Observe as `FlatObservation` does.
        keywords: For `HetCastVectorEnv`, which is kept as `native`.

    Raises:
        InputError: If an argument is wrong.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "small",
        *,
        flat: bool = False,
        **keywords: Any,
    ) -> None:
        self.native = native = HetCastVectorEnv(
            num_envs, scenario, autoreset_mode=AutoresetMode.SAME_STEP, **keywords
        )
        self._flat, self._network = flat, native.scenario.network
        space = native.single_observation_space
        if flat:
            space = flat_space(self._network)
        super().__init__(num_envs, space, native.single_action_space)

    def reset(self) -> Array:
        options = None
        if any(self._options):
            empty = np.zeros(self._network.shape)
            options = {"queues": [each.get("queues", empty) for each in self._options]}
        seeds = None if self._seeds[0] is None else self._seeds
        queues, info = self.native.reset(seed=seeds, options=options)
        self.reset_infos = self._per_env(info)
        self._reset_seeds()
        self._reset_options()
        return self._observed(queues)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        queues, rewards, _, truncated, info = self.native.step(self._actions)
        infos = self._per_env(info)
        if truncated.any():
            finals = self._per_env(info["final_info"])
            for b in np.flatnonzero(truncated):
                self.reset_infos[b] = infos[b]
                last = self._observed(info["final_obs"][b])
                infos[b] = finals[b] | {"terminal_observation": last, "TimeLimit.truncated": True}
        return self._observed(queues), rewards.astype(np.float32), truncated, infos

    def action_masks(self) -> Array:
        """`[num_envs, mask]`, int8: 1 for each action worth taking."""
        return self.native.action_masks()

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return self.native.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """The envs are one object, so this sets the attribute for all of them."""
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(
                f"Only action_masks and render exist per env, not {method_name!r}."
            )
        results = getattr(self.native, method_name)(*arguments, **keywords)
        return [None if results is None else results[b] for b in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _observed(self, queues: Array) -> Array:
        return flat_queues(self._network, queues) if self._flat else queues

    @staticmethod
    def _per_env(info: dict[str, Any]) -> list[dict[str, Any]]:
        columns = [info[key].tolist() for key in _FIGURES[:-1]] + [info["action_mask"]]
        rows = zip(*columns, strict=True)
        return [
            {**dict(zip(_FIGURES, row, strict=True)), "TimeLimit.truncated": False} for row in rows
        ]
