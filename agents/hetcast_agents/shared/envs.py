"""A Stable-Baselines3 `VecEnv` that simulates several radio networks of different sizes at once."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from hetcast_agents.sb3.batched import BatchedVecEnv, per_env, reset_options
from hetcast_agents.shared.scale import macro_cost_scale
from hetcast_gym import HetCastVectorEnv, InputError, VectorRateEstimates
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array, require_count

_COUNTS = "served", "dropped"


class NetworksVecEnv(BatchedVecEnv):
    """A Stable-Baselines3 `VecEnv` for training `SharedQueuePolicy` on several networks at once.

    Observations are those of `RateEstimates`, padded to the size of the largest network. Actions
    are factored, and episodes never end.

    Args:
        networks: A list of scenarios, or of `HetCastVectorEnv` objects that have factored actions
            and no time limit.
        copies: The number of envs to create for each scenario.
        twins: The number of consecutive envs that receive identical arrivals (common random
            numbers). Such envs differ only through their actions, so their mean is a low-variance
            baseline.
        scale_rewards: If true, charge for the requests that remain after an action instead of
            before it, and divide by the estimated value of one slot of transmission. All networks'
            rewards then have the scale that the critic of `SharedQueuePolicy` expects. If false,
            rewards are unchanged.
        continuing: Whether a reset without a seed keeps the queues. By default it does, unless an
            existing env is set not to.
        levels: If true, also observe each content's level of demand, as in `RateEstimates`. If any
            network's caches can change, all networks observe `levels` and `cached`, and those with
            fixed caches have a `fetch_cost` of -1.

    Raises:
        InputError: If `networks` is empty, or one of them is invalid.
    """

    render_mode = None
    _started = False

    def __init__(
        self,
        networks: Sequence[ScenarioLike | HetCastVectorEnv],
        copies: int = 1,
        twins: int = 1,
        *,
        scale_rewards: bool = False,
        continuing: bool | None = None,
        levels: bool = False,
    ) -> None:
        require_count("twins", twins)
        self._twins, self._scale_rewards = twins, scale_rewards
        if isinstance(networks, str) or not isinstance(networks, Sequence) or not networks:
            raise InputError("NetworksVecEnv needs a list of at least one network.")
        self._natives = [_native(network, copies) for network in networks]
        if continuing is not None:
            self.continuing = continuing
        levels = levels or any(native.scenario.network.caches_change for native in self._natives)
        self._envs = [VectorRateEstimates(native, levels) for native in self._natives]
        ends = np.cumsum([env.num_envs for env in self._envs]).tolist()
        self._rows = list(map(slice, [0, *ends], ends))
        shapes: dict[str, Any] = {}
        for env in self._envs:
            for key, part in env.single_observation_space.items():  # type: ignore[attr-defined]
                shapes[key] = np.maximum(shapes.get(key, 0), part.shape)
        if "rivals" in shapes:
            # Pad the interference matrix to the largest network, even if that one has no
            # interference.
            shapes["rivals"] = [*shapes["channels"]] * 2
        if "cached" in shapes:
            shapes["cached"] = shapes["queues"]
        boxes: dict[str, Any] = {
            key: gym.spaces.Box(-1, np.inf, tuple(shape)) for key, shape in shapes.items()
        }
        self._sizes = [env.single_action_space.nvec for env in self._envs]  # type: ignore[attr-defined]
        widest = np.ones(max(map(len, self._sizes)), dtype=np.int64)
        for sizes in self._sizes:
            widest[: len(sizes)] = np.maximum(widest[: len(sizes)], sizes)
        starts = widest.cumsum() - widest
        self._mask_places = [
            np.concatenate(
                [start + np.arange(size) for start, size in zip(starts, sizes, strict=False)]
            )
            for sizes in self._sizes
        ]
        self._only_idle = np.isin(np.arange(widest.sum()), starts).astype(np.int8)
        super().__init__(ends[-1], gym.spaces.Dict(boxes), gym.spaces.MultiDiscrete(widest))

    @property
    def continuing(self) -> bool:
        """Whether a reset without a seed keeps the queues of all the envs."""
        return all(native.continuing for native in self._natives)

    @continuing.setter
    def continuing(self, value: bool) -> None:
        for native in self._natives:
            native.continuing = value

    def reset(self) -> Any:
        """Reset all envs, and return their observations. Continuing envs keep their queues.

        After `seed(s)`, all envs start afresh, and env i uses the seed `s + i // twins`. The arrays
        in `set_options` have the shapes of each env's own network, without padding.
        """
        first, keeps_going = self._seeds[0], self._started and self.continuing
        if first is None and self._twins > 1 and not keeps_going:
            # Envs that must have identical arrivals need a common seed, so draw one.
            first = int(np.random.default_rng().integers(2**32, 2**62))
        seeds = None if first is None else first + np.arange(self.num_envs) // self._twins
        results = [
            env.reset(
                seed=None if seeds is None else seeds[rows].tolist(),
                options=reset_options(native, self._options[rows], seeded=seeds is not None),
            )
            for env, native, rows in zip(self._envs, self._natives, self._rows, strict=True)
        ]
        observations, infos = zip(*results, strict=True)
        self.reset_infos = [own for info in infos for own in per_env(info, _COUNTS)]
        self._reset_seeds()
        self._reset_options()
        self._started = True
        return self._padded(observations, infos)

    def step_wait(self) -> Any:
        """Advance every env by one slot. Each `info` counts the `served` and `dropped` requests."""
        seen, rewards, _, truncated, infos = zip(
            *(
                env.step(self._actions[rows, : len(sizes)])
                for env, rows, sizes in zip(self._envs, self._rows, self._sizes, strict=True)
            ),
            strict=True,
        )
        if any(each.any() for each in truncated):
            raise InputError("NetworksVecEnv needs envs made with max_episode_steps=None.")
        served, dropped = (np.concatenate([info[key] for info in infos]) for key in _COUNTS)
        padded, reward = self._padded(seen, infos), np.concatenate(rewards, dtype=np.float32)
        if self._scale_rewards:
            scale = macro_cost_scale({key: torch.from_numpy(part) for key, part in padded.items()})
            reward = (reward + (served + dropped).astype(np.float32)) / scale.numpy()
        counts = per_env({"served": served, "dropped": dropped}, _COUNTS)
        return padded, reward, np.zeros(self.num_envs, dtype=bool), counts

    def _padded(self, observations: Sequence[Any], infos: Sequence[Any]) -> dict[str, Array]:
        space: Any = self.observation_space
        padded = {key: np.zeros((self.num_envs, *space[key].shape), np.float32) for key in space}
        for key in {"prices", "fetch_cost"} & set(padded):
            padded[key][:] = -1
        self._masks = np.tile(self._only_idle, (self.num_envs, 1))
        for seen, info, rows, places in zip(
            observations, infos, self._rows, self._mask_places, strict=True
        ):
            self._masks[rows, places] = info["action_mask"]
            if "cached" in padded:
                seen = {"cached": seen["prices"] >= 0} | seen
            for key, part in seen.items():
                padded[key][rows, *map(slice, part.shape[1:])] = part
        return padded

    def action_masks(self) -> Array:
        """Return the action masks, as an int8 array `[num_envs, mask size]`.

        Action entries that exist only as padding for a smaller network allow only idling.
        """
        return self._masks


def _native(network: ScenarioLike | HetCastVectorEnv, copies: int) -> HetCastVectorEnv:
    if isinstance(network, HetCastVectorEnv):
        if not isinstance(network.single_action_space, gym.spaces.MultiDiscrete):
            raise InputError('NetworksVecEnv needs envs made with action_mode="factored".')
        return network
    return HetCastVectorEnv(copies, network, action_mode="factored", max_episode_steps=None)
