"""Observation wrappers for libraries that want a vector, or the mask inside the observation."""

from typing import Any

import gymnasium as gym
import numpy as np

from hetcast_gym.network import Network
from hetcast_gym.support import Array


def flat_queues(network: Network, queues: Array) -> Array:
    """The real queues of `[..., N+1, M]`, station by station, as shares of the limit."""
    return np.divide(queues[..., network.cached], network.queue_limit, dtype=np.float32, order="C")


class FlatObservation(gym.ObservationWrapper[Array, Any, Array], gym.utils.RecordConstructorArgs):
    """Observe the real queues as one vector, station by station, divided by the queue limit.

    Args:
        env: A HetCast env that still observes the queue matrix.
    """

    def __init__(self, env: gym.Env[Array, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._network: Network = env.get_wrapper_attr("scenario").network
        self.observation_space = gym.spaces.Box(0, 1, (self._network.queue_count,), np.float32)

    def observation(self, observation: Array) -> Array:
        """`[N+1, M]` to float32 `[queues]`, from 0 to 1."""
        return flat_queues(self._network, observation)

    def action_masks(self) -> Array:
        """The env's own masks, where sb3-contrib looks for them."""
        return self.env.get_wrapper_attr("action_masks")()


class MaskInObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Observe a dict of `observation` and `action_mask`.

    Args:
        env: A HetCast env, under any wrappers.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        mask_space = gym.spaces.MultiBinary(len(self.action_masks()))
        self.observation_space = gym.spaces.Dict(
            {"observation": env.observation_space, "action_mask": mask_space}
        )

    def observation(self, observation: Any) -> dict[str, Any]:
        """The dict for the current slot."""
        return {"observation": observation, "action_mask": self.action_masks()}

    def action_masks(self) -> Array:
        """The env's own masks, where sb3-contrib looks for them."""
        return self.env.get_wrapper_attr("action_masks")()
