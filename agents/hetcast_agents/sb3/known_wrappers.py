"""The training wrappers that HetCast can reproduce by itself when it scores an SB3 model.

Each known wrapper either changes no observation, mask or action, or becomes a *transform*: a
function from a batch of observations and masks to that wrapper's output. Any other is refused.
"""

from abc import ABC
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from hetcast_agents.sb3.model_policy import FrameStack, RateTracker, Transform
from hetcast_agents.sb3.team_vec_env import TeamVecEnv
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_gym import (
    FlatObservation,
    HetCastEnv,
    InputError,
    MaskInObservation,
    RateEstimates,
    VectorReward,
)
from hetcast_gym.internal import Flat, Network
from hetcast_gym.support import Array

_HARMLESS = {
    *(Monitor, VectorReward, vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder),
    *(gym.wrappers.Autoreset, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker),
    *(gym.wrappers.RecordEpisodeStatistics, gym.wrappers.RecordVideo, gym.wrappers.TimeLimit),
    gym.wrappers.NormalizeReward,
}
# These wrappers have no settings or state, so the observation space shows what they did.
_SHOWN_BY_SPACE = {FlatObservation, MaskInObservation, gym.wrappers.FlattenObservation}
_PLAYING_METHODS = "reset", "step", "step_async", "step_wait", "action_masks", "env_method"


def refusal(cause: str) -> InputError:
    """Return the error that refuses to score a model whose training env cannot be reproduced."""
    return InputError(
        f"{cause}, so the model might not play as it did in training. Pass wrap=, a function from "
        "a HetCast env to the wrapped env that the model was trained on, as in evaluate(scenario, "
        "model, wrap=lambda env: MyWrapper(env)). On a leaderboard, set model.wrap to it."
    )


def _plays_like(kind: type, base: type) -> bool:
    """Return whether `kind` is `base`, or a subclass that steps, resets and masks as it does."""
    return issubclass(kind, base) and all(
        getattr(kind, name, None) is getattr(base, name, None) for name in _PLAYING_METHODS
    )


def _is_harmless(kind: type) -> bool:
    return kind in _HARMLESS or _plays_like(kind, gym.RewardWrapper)


def is_delegate(layer: Any) -> bool:
    """Return whether `layer` is `Delegate`, the wrapper that leaves part of an action to a rule."""
    return type(layer).__module__ == "hetcast_bench.delegate"


def is_from_supersuit(layer: Any) -> bool:
    return type(layer).__module__.startswith("supersuit.")


def layers_of(env: Any) -> Iterator[Any]:
    """Yield the innermost env that can be reached, and then its wrappers from the inside out."""
    if isinstance(env, vec_env.DummyVecEnv):
        yield from layers_of(env.envs[0])
        return
    if isinstance(env, vec_env.VecEnvWrapper) and not is_from_supersuit(env):
        yield from layers_of(env.venv)
    elif isinstance(env, gym.Wrapper):
        yield from layers_of(env.env)
    yield env


class _UnknownInWorker(ABC):  # noqa: B024
    """A virtual base class of all wrappers that HetCast cannot reproduce from another process.

    SB3 can only tell whether a worker's env has a wrapper of a given class.
    """

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        return not (_is_harmless(kind) or kind in _SHOWN_BY_SPACE)


def network_of(innermost: Any) -> Network | None:
    """Return the network of an env without wrappers, or None if the env cannot be inspected."""
    if isinstance(innermost, HetCastEnv | HetCastVecEnv | TeamVecEnv):
        return innermost.scenario.network
    if innermost is None or is_from_supersuit(innermost) or getattr(innermost, "closed", False):
        return None
    if isinstance(innermost, vec_env.SubprocVecEnv):
        if any(innermost.env_is_wrapped(_UnknownInWorker)):  # type: ignore[arg-type]
            raise refusal("The model's env has a wrapper that cannot be read from another process")
        return innermost.get_attr("scenario", 0)[0].network
    what = type(innermost).__name__
    if isinstance(innermost, gym.Env):
        raise InputError(f"The model's env is a {what}, which is not HetCast's.")
    raise refusal(f"HetCast does not know what the envs of a {what} show")


def transforms_of(wrapper: Any, network: Network) -> list[Transform]:
    """Return a list of the function that mimics `wrapper` on `network`, or [] if it needs none.

    Flat observations keep the scale that they had in training.
    """
    kind = type(wrapper)
    if _is_harmless(kind) or is_delegate(wrapper):
        return []
    if kind is FlatObservation:
        return [Flat(wrapper.scenario.network).show]
    if kind is MaskInObservation:
        return [wrapper.convention.joined]
    if kind is RateEstimates:
        return [RateTracker(network, "levels" in wrapper.observation_space.spaces)]
    if kind is gym.wrappers.FlattenObservation:
        return [flattened]
    if kind is vec_env.VecFrameStack and len(wrapper.observation_space.shape or ()) == 1:
        return [FrameStack(wrapper.stacked_obs.n_stack)]
    if _plays_like(kind, vec_env.VecNormalize):
        return [lambda seen, _: wrapper.normalize_obs(seen)]
    if kind is gym.wrappers.NormalizeObservation:
        return [partial(_normalised, wrapper)]
    raise refusal(f"HetCast does not know what {kind.__name__} does")


def flattened(seen: Any, masks: Array) -> Array:
    if isinstance(seen, dict):  # Gymnasium flattens a dict in the order of its sorted keys.
        return np.hstack([flattened(seen[key], masks) for key in sorted(seen)])
    return seen.reshape(len(seen), -1)


def _normalised(wrapper: Any, seen: Array, masks: Array) -> Array:
    """Normalise as Gymnasium's `NormalizeObservation` does, without updating its statistics."""
    moments = wrapper.obs_rms
    return ((seen - moments.mean) / np.sqrt(moments.var + wrapper.epsilon)).astype(np.float32)
