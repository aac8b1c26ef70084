"""Wrappers that flatten the observation to one vector, for libraries that need a flat `Box`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from hetcast_gym.model.checks import checked_state, is_one_matrix
from hetcast_gym.model.fields import fields_of
from hetcast_gym.model.network import Network
from hetcast_gym.model.state import as_options, observation
from hetcast_gym.scenario import ScenarioLike, load_scenario
from hetcast_gym.support import Array
from hetcast_gym.wrappers.base import (
    EVERY_ENV,
    VectorViewWrapper,
    View,
    ViewWrapper,
    native_of,
    not_queues,
)


class Flat(View):
    """Concatenates the parts of an observation into one vector, each divided by its upper limit."""

    def __init__(self, network: Network) -> None:
        self._kept = {field.name: field.in_flat(network) for field in fields_of(network)}
        highest = [field.highest(network)[field.in_flat(network)] for field in fields_of(network)]
        self._highest = np.concatenate(highest, dtype=np.float32)
        self.space = gym.spaces.Box(0, 1, self._highest.shape, np.float32)

    def show(self, observation: Any, mask: Any = None, env: int | slice = EVERY_ENV) -> Array:
        fields = as_options(observation)
        parts = [fields[name][..., kept] for name, kept in self._kept.items()]
        joined = np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]
        return np.divide(joined, self._highest, dtype=np.float32, order="C")


def _flat_over(wrapper: object, network: Network, inner: gym.Space[Any]) -> Flat:
    """Return the transform that flattens observations, with bounds from the wrapped space `inner`.

    The bounds need not be 0 and 1, since an inner wrapper may rescale or stack the matrices.
    """
    view, parts = Flat(network), as_options(inner)
    queues = parts.get("queues") if set(parts) == set(network.observed) else None
    if not (isinstance(queues, gym.spaces.Box) and queues.shape[-2:] == network.shape):
        raise not_queues(wrapper, inner)
    # A `MultiBinary` has no `low` or `high`.
    low, high = (
        view.show({name: getattr(parts[name], end, np.full(queues.shape, bit)) for name in parts})
        for bit, end in enumerate(["low", "high"])
    )
    view.space = gym.spaces.Box(low, high, dtype=np.float32)
    return view


def flat_observation(scenario: ScenarioLike, queues: Any) -> Array:
    """Return the vector that `FlatObservation` would give for these queues (float32, 0 to 1).

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        queues: One observation, or a batch of them. If the env observes a dict, give that dict.

    Raises:
        InputError: If an observation is not a valid state of the network.
    """
    network, one = load_scenario(scenario).network, is_one_matrix(queues)
    vectors = Flat(network).show(
        observation(network, checked_state(network, queues, 1 if one else None))
    )
    return vectors[0] if one else vectors


class FlatObservation(ViewWrapper, gym.ObservationWrapper[Any, Any, Any]):
    """Observe the queue lengths as one vector, station by station, each divided by its limit.

    Entries of the queue matrix that have no queue, and so are always 0, are left out. If caches
    change, the cells' rows of `cached` follow. Under fading, each station's power factor follows,
    divided by the largest factor of any station, or by 1 if that is larger.

    Args:
        env: A HetCast env that observes queue matrices. Inner wrappers may scale or stack them.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        network = env.get_wrapper_attr("scenario").network
        super().__init__(env, _flat_over(self, network, env.observation_space))


class VectorFlatObservation(VectorViewWrapper):
    """Flattens each observation of a vector env to one vector of queue lengths, scaled by limits.

    Args:
        env: An env from `gym.make_vec`, in any autoreset mode, that observes queue matrices.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        network = native_of(self, env).scenario.network
        super().__init__(env, _flat_over(self, network, env.single_observation_space))
