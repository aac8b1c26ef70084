"""A base class for Stable-Baselines3 (SB3) `VecEnv` classes that simulate all envs as one batch."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from hetcast_gym import HetCastVectorEnv, InputError
from hetcast_gym.internal import as_options, empty_state, observation
from hetcast_gym.support import Array


class BatchedVecEnv(VecEnv):
    """A `VecEnv` whose envs are rows of one batched simulation, and not separate objects.

    A subclass implements `reset`, `step_wait` and `action_masks`.
    """

    per_env_methods: tuple[str, ...] = ("action_masks",)
    """The methods that `env_method` may call. Each returns one row per env."""

    @property
    def _owner(self) -> Any:
        """The object on which `get_attr`, `set_attr` and `env_method` operate."""
        return self

    def step_async(self, actions: Array) -> None:
        """Store the actions, one row per env, for the next call to `step_wait`."""
        self._actions = actions

    def close(self) -> None:
        """Do nothing, since there are no resources to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute, which all envs share, repeated once for each selected env."""
        return [getattr(self._owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute for all envs, ignoring `indices`, since the envs share one object."""
        some = len(set(self._get_indices(indices))) < self.num_envs
        if attr_name == "continuing" and some:
            raise InputError("continuing cannot be set for some of these envs alone.")
        if attr_name == "np_random" and (some or self._owner is self):
            raise InputError(
                "np_random cannot be set for these envs alone. Use seed() and reset()."
            )
        if attr_name in ("scenario", "action_mode", "traffic"):
            raise InputError(
                f"The {attr_name} of these envs cannot be changed. Create new envs instead."
            )
        setattr(self._owner, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call one of `per_env_methods` once, and return the selected envs' rows of its result."""
        if method_name not in self.per_env_methods:
            names = " and ".join(self.per_env_methods)
            raise AttributeError(f"Only {names} can be called per env, not {method_name!r}.")
        results = getattr(self._owner, method_name)(*arguments, **keywords)
        return [None if results is None else results[b] for b in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return False for each selected env, since batched envs have no individual wrappers."""
        return [False for _ in self._get_indices(indices)]


def per_env(info: dict[str, Any], keys: tuple[str, ...]) -> list[dict[str, Any]]:
    """Split the given `keys` of a Gymnasium vector env's `info` into one dict per env, for SB3."""
    columns = (info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys)
    return [
        {**dict(zip(keys, row, strict=True)), "TimeLimit.truncated": False}
        for row in zip(*columns, strict=True)
    ]


def reset_options(native: HetCastVectorEnv, by_env: list[dict[str, Any]], seeded: bool) -> Any:
    """Merge SB3's per-env reset options into one dict of options for the `native` vector env.

    An env without options keeps its state if the env is continuing and the reset is unseeded.
    Otherwise it starts with empty queues.
    """
    if not any(by_env):
        return None
    network = native.scenario.network
    kept = native.continuing and not seeded
    others = native.reset()[0] if kept else observation(network, empty_state(network, len(by_env)))
    # Other keys are passed on too, so that the env can refuse a misspelled one.
    return {key: value for own in by_env for key, value in own.items()} | {
        key: [own.get(key, other) for own, other in zip(by_env, part, strict=True)]
        for key, part in as_options(others).items()
        if any(key in own for own in by_env)
    }
