"""An adapter from HetCast's Gymnasium vector env to Stable-Baselines3's `VecEnv` interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from hetcast_agents.sb3.batched import BatchedVecEnv, per_env, reset_options
from hetcast_gym import HetCastVectorEnv, InputError, VectorFlatObservation
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array, forwarded_property


class HetCastVecEnv(BatchedVecEnv):
    """A Stable-Baselines3 `VecEnv`, with action masks, that wraps a `HetCastVectorEnv`.

    Args:
        num_envs: The number of networks to simulate. Alternatively, an existing `HetCastVectorEnv`
            to wrap, such as one from `Task.make_vec`, made with `autoreset_mode="SameStep"`.
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`. The default
            is "small".
        flat: If true, observations are scaled vectors, as under `FlatObservation`.
        continuing: Whether a reset without a seed keeps the queues. By default it does, unless an
            existing env is set not to.
        keywords: Passed to the underlying `HetCastVectorEnv`, which is available as `native`. An
            existing env takes none, and no `scenario`.

    Raises:
        InputError: If an argument is invalid.
    """

    per_env_methods = "action_masks", "render"
    scenario = forwarded_property("native", "scenario")
    continuing = forwarded_property("native", "continuing")

    def __init__(
        self,
        num_envs: int | HetCastVectorEnv = 1,
        scenario: ScenarioLike | None = None,
        *,
        flat: bool = False,
        continuing: bool | None = None,
        **keywords: Any,
    ) -> None:
        if scenario is not None:
            keywords["scenario"] = scenario
        if not isinstance(num_envs, HetCastVectorEnv):
            keywords.setdefault("autoreset_mode", AutoresetMode.SAME_STEP)
            num_envs = HetCastVectorEnv(num_envs, **keywords)
        elif keywords:
            raise InputError(
                f"An existing env cannot be given {', '.join(keywords)}. Pass that to the function "
                "that makes the env."
            )
        if num_envs.autoreset_mode is not AutoresetMode.SAME_STEP:
            raise InputError('HetCastVecEnv needs an env made with autoreset_mode="SameStep".')
        self.native = native = num_envs
        if continuing is not None:
            self.continuing = continuing
        self._keys = *native.scenario.network.metrics, "action_mask"
        self._env: Any = VectorFlatObservation(native) if flat else native
        super().__init__(
            native.num_envs, self._env.single_observation_space, native.single_action_space
        )

    @property
    def _owner(self) -> HetCastVectorEnv:
        return self.native

    def reset(self) -> Array:
        options = reset_options(self.native, self._options, seeded=self._seeds[0] is not None)
        seeds = None if self._seeds[0] is None else self._seeds
        queues, info = self._env.reset(seed=seeds, options=options)
        self.reset_infos = per_env(info, self._keys)
        self._reset_seeds()
        self._reset_options()
        return queues

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        queues, rewards, _, truncated, info = self._env.step(self._actions)
        infos = per_env(info, self._keys)
        if truncated.any():
            finals = per_env(info["final_info"], self._keys)
            for b in np.flatnonzero(truncated):
                self.reset_infos[b] = infos[b]
                last = info["final_obs"][b]
                infos[b] = finals[b] | {"terminal_observation": last, "TimeLimit.truncated": True}
        return queues, rewards.astype(np.float32), truncated, infos

    def action_masks(self) -> Array:
        """Return the action masks, an int8 array `[num_envs, mask size]` with 1 where allowed."""
        return self.native.action_masks()

    def close(self) -> None:
        self.native.close()

    def get_images(self) -> Sequence[Array | None]:
        return self.native.render()
