"""Observation wrappers for libraries that want a vector, or the mask inside the observation."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from hetcast_gym.dynamics import is_one_matrix, queue_lengths
from hetcast_gym.network import Network
from hetcast_gym.scenario import ScenarioLike, load_scenario
from hetcast_gym.support import Array, InputError, require_choice


def flat_queues(network: Network, queues: Array) -> Array:
    """The real queues of `[..., N+1, M]`, station by station, as shares of the limit."""
    return np.divide(queues[..., network.cached], network.queue_limit, dtype=np.float32, order="C")


def flat_space(network: Network) -> gym.spaces.Box:
    return gym.spaces.Box(0, 1, (network.queue_count,), np.float32)


def flat_observation(scenario: ScenarioLike, queues: Any) -> Array:
    """What `FlatObservation` shows for these queues: float32, from 0 to 1.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        queues: One matrix `[N+1, M]`, or `[batch, N+1, M]`.

    Raises:
        InputError: If a matrix is no possible state.
    """
    network, one = load_scenario(scenario).network, is_one_matrix(queues)
    lengths = queue_lengths(network, [queues] if one else queues)
    return np.divide(lengths[0] if one else lengths, network.queue_limit, dtype=np.float32)


def require_queues(wrapper: str, network: Network, space: gym.Space[Any]) -> None:
    if space.shape != network.shape:
        raise InputError(f"{wrapper} needs the plain queue matrix, not {space}: wrap it first.")


class Convention(NamedTuple):
    """How a library wants a mask inside the observation."""

    observation_key: str
    mask_key: str
    dtype: type

    def space(self, observed: gym.Space[Any], mask_size: int) -> gym.spaces.Dict:
        mask: gym.Space[Any] = gym.spaces.MultiBinary(mask_size)
        if self.dtype is not np.int8:
            mask = gym.spaces.Box(0, 1, (mask_size,), self.dtype)
        return gym.spaces.Dict({self.observation_key: observed, self.mask_key: mask})

    def joined(self, observation: Any, mask: Array) -> dict[str, Any]:
        return {self.observation_key: observation, self.mask_key: mask.astype(self.dtype)}


CONVENTIONS = {
    "gymnasium": Convention("observation", "action_mask", np.int8),
    "tianshou": Convention("obs", "mask", np.bool_),
    "torchrl": Convention("observation", "action_mask", np.bool_),
    "rllib": Convention("observations", "action_mask", np.float32),
}


def convention_of(space: gym.Space[Any]) -> Convention | None:
    """The first whose keys the space has, if it is a dict."""
    keys = set(space) if isinstance(space, gym.spaces.Dict) else None
    return next((c for c in CONVENTIONS.values() if keys == {c.observation_key, c.mask_key}), None)


def _convention(name: str) -> Convention:
    require_choice("convention", name, list(CONVENTIONS))
    return CONVENTIONS[name]


class FlatObservation(gym.ObservationWrapper[Array, Any, Array], gym.utils.RecordConstructorArgs):
    """Observe the real queues as one vector, station by station, divided by the queue limit.

    Args:
        env: A HetCast env that still observes the queue matrix.
    """

    def __init__(self, env: gym.Env[Array, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._network: Network = env.get_wrapper_attr("scenario").network
        self.observation_space = flat_space(self._network)

    def observation(self, observation: Array) -> Array:
        """`[N+1, M]` to float32 `[queues]`, from 0 to 1."""
        return flat_queues(self._network, observation)

    def action_masks(self) -> Array:
        """The env's own masks, where sb3-contrib looks for them."""
        return self.env.get_wrapper_attr("action_masks")()


class MaskInObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Observe a dict of the observation and the action mask, as your library wants it.

        convention   keys                           mask
        "gymnasium"  "observation", "action_mask"   int8
        "tianshou"   "obs", "mask"                  bool
        "torchrl"    "observation", "action_mask"   bool
        "rllib"      "observations", "action_mask"  float32

    Args:
        env: A HetCast env, under any wrappers.
        convention: One of the above.
    """

    def __init__(self, env: gym.Env[Any, Any], convention: str = "gymnasium") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, convention=convention)
        gym.ObservationWrapper.__init__(self, env)
        self.convention, size = _convention(convention), len(self.action_masks())
        self.observation_space = self.convention.space(env.observation_space, size)

    def observation(self, observation: Any) -> dict[str, Any]:
        """The dict for the current slot."""
        return self.convention.joined(observation, self.action_masks())

    def action_masks(self) -> Array:
        """The env's own masks, where sb3-contrib looks for them."""
        return self.env.get_wrapper_attr("action_masks")()


class NativeWrapper(VectorWrapper):
    """A wrapper of the native vector env. Gymnasium's passes on none of an env's own attributes."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        native: Any = env.unwrapped
        if not (isinstance(env, VectorEnv) and hasattr(native, "scenario")):
            raise InputError(
                f"{type(self).__name__} wraps HetCast's own vector env, as gym.make_vec(ID, COUNT) "
                "gives it. A single env takes the wrapper without Vector in its name."
            )
        super().__init__(env)
        self._native: Any = native
        self.autoreset_mode: AutoresetMode = native.autoreset_mode

    def _observe_in(self, space: gym.Space[Any]) -> None:
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def action_masks(self) -> Array:
        """`[num_envs, mask]`, int8: 1 for each action worth taking."""
        return self._native.action_masks()


class _ObservationWrapper(NativeWrapper):
    """Under "SameStep", each `final_obs` is changed too."""

    def _observed(self, observations: Any, masks: Array) -> Any:
        """For one env or for all."""
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """As the env's."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self._observed(observations, info["action_mask"]), info

    def step(self, actions: Any) -> Any:
        """As the env's."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            finals, masks = info["final_obs"], info["final_info"]["action_mask"]
            for b in np.flatnonzero(info["_final_obs"]):
                finals[b] = self._observed(finals[b], masks[b])
        observed = self._observed(observations, info["action_mask"])
        return observed, rewards, terminated, truncated, info


class VectorFlatObservation(_ObservationWrapper):
    """`FlatObservation` for the native vector env.

    Args:
        env: From `gym.make_vec`, in any autoreset mode, still observing the queue matrices.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._network: Network = self._native.scenario.network
        require_queues("VectorFlatObservation", self._network, env.single_observation_space)
        self._observe_in(flat_space(self._network))

    def _observed(self, observations: Any, masks: Array) -> Array:
        return flat_queues(self._network, observations)


class VectorMaskInObservation(_ObservationWrapper):
    """`MaskInObservation` for the native vector env.

    Args:
        env: From `gym.make_vec`, in any autoreset mode and under any wrappers.
        convention: "gymnasium", "tianshou", "torchrl" or "rllib".
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], convention: str = "gymnasium") -> None:
        super().__init__(env)
        self.convention, size = _convention(convention), self.action_masks().shape[1]
        self._observe_in(self.convention.space(env.single_observation_space, size))

    def _observed(self, observations: Any, masks: Array) -> dict[str, Any]:
        return self.convention.joined(observations, masks)
