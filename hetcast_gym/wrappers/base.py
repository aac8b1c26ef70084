"""The base classes of the observation wrappers.

A *view* is a transformation of observations. `ViewWrapper` applies a view to a single env, and
`VectorViewWrapper` applies the same view to a vector env.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from hetcast_gym.envs.vector import idle_where, seeded_envs
from hetcast_gym.support import Array, InputError, forwarded_property, quoted

EVERY_ENV = slice(None)


class ForwardsSettings:
    """A base class for wrappers, which passes an assignment to an env's setting on to that env."""

    scenario = forwarded_property("unwrapped", "scenario")
    action_mode = forwarded_property("unwrapped", "action_mode")
    traffic = forwarded_property("unwrapped", "traffic")
    continuing = forwarded_property("unwrapped", "continuing")


class View:
    """A transform of observations. If stateless, it needs only a `space` and the method `show`."""

    space: gym.Space[Any]
    shows_mask = False

    def show(self, observation: Any, mask: Any, env: int | slice) -> Any:
        """Return the transformed observation of env number `env`, or of all for `EVERY_ENV`."""
        raise NotImplementedError

    def follow_reset(self, observations: Any, seeded: Array | bool) -> None:
        """Update any state, such as rate estimates, after a reset and before it is observed.

        `observations` is a batch under a vector env, and otherwise a single observation.
        """

    def follow_step(self, actions: Any, observations: Any, info: Any, played: Any) -> None:
        """Update any state, such as rate estimates, after a step and before it is observed.

        `played` is false for each env that spent this step on an autoreset.
        """


def not_queues(wrapper: object, space: gym.Space[Any]) -> InputError:
    name = type(wrapper).__name__
    return InputError(
        f"{name} needs the plain queue matrix, not {quoted(space)}: wrap it first, and put other "
        "observation wrappers around it."
    )


class ViewWrapper(
    ForwardsSettings, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs
):
    def __init__(self, env: gym.Env[Any, Any], view: View, **arguments: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self.view, self.observation_space = view, view.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset the env, and return the transformed observation and `info`."""
        observation, info = self.env.reset(seed=seed, options=options)
        self.view.follow_reset(observation, seed is not None)
        return self.observation(observation), info

    def step(self, action: Any) -> Any:
        """Step the env, and transform the observation."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.view.follow_step(action, observation, info, True)
        return self.observation(observation), reward, terminated, truncated, info

    def observation(self, observation: Any) -> Any:
        """Transform the wrapped env's observation of the current slot."""
        masks = self.action_masks() if self.view.shows_mask else None
        return self.view.show(observation, masks, 0)

    def action_masks(self) -> Array:
        """Return the wrapped env's action mask. sb3-contrib looks for a method of this name."""
        return self.env.get_wrapper_attr("action_masks")()


def native_of(wrapper: object, env: Any) -> Any:
    """Return the `HetCastVectorEnv` inside `env`, or raise `InputError` if there is none.

    Gymnasium's vector wrappers do not forward attributes, so our wrappers need the inner env.
    """
    if not (isinstance(env, VectorEnv) and hasattr(env.unwrapped, "scenario")):
        raise InputError(
            f"{type(wrapper).__name__} wraps HetCast's own vector env, as gym.make_vec(ID, COUNT) "
            "gives it. A single env takes the wrapper without Vector in its name."
        )
    return env.unwrapped


class VectorViewWrapper(ForwardsSettings, VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any], view: View) -> None:
        super().__init__(env)
        self.view, self._native = view, native_of(self, env)
        self.autoreset_mode: AutoresetMode = self._native.autoreset_mode
        self.single_observation_space = view.space
        self.observation_space = batch_space(view.space, self.num_envs)
        self._resting = np.zeros(self.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Reset the envs, and return the transformed observations and `info`."""
        # Read the mask first, since an inner `RecordEpisodeStatistics` removes it from `options`.
        chosen = (options or {}).get("reset_mask", True)
        observations, info = self.env.reset(seed=seed, options=options)
        self._resting &= ~np.asarray(chosen)
        self.view.follow_reset(observations, seeded_envs(seed, self.num_envs))
        return self.view.show(observations, info["action_mask"], EVERY_ENV), info

    def step(self, actions: Any) -> Any:
        """Step the envs, and transform the observations, including any `final_obs` in `info`."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if self._resting.any():
            actions = idle_where(self._resting, actions)
        self.view.follow_step(actions, observations, info, ~self._resting)
        self._resting = truncated & (self.autoreset_mode is AutoresetMode.NEXT_STEP)
        if "final_obs" in info:
            finals, masks = info["final_obs"], info["final_info"]["action_mask"]
            for b in np.flatnonzero(info["_final_obs"]).tolist():
                finals[b] = self.view.show(finals[b], masks[b], b)
        shown = self.view.show(observations, info["action_mask"], EVERY_ENV)
        return shown, rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """Return int8 masks `[num_envs, mask_size]`, with 0 for actions that would be useless."""
        return self._native.action_masks()
