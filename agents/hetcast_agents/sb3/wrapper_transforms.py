"""Inspecting the wrappers of a model's training env, to reproduce them when the model is scored.

Each wrapper that changes observations becomes a *transform*: a function from a batch of
observations and masks to the wrapper's output. An unknown wrapper is tested on a copy, and the
model is refused if that wrapper has memory or changes actions.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array, iterate
from stable_baselines3.common import vec_env

from hetcast_agents.sb3.model_policy import FrameStack, Transform, transformed
from hetcast_agents.sb3.team_vec_env import TeamVecEnv
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_gym import FlatObservation, HetCastEnv, InputError, MaskInObservation, Scenario
from hetcast_gym.internal import Flat, concatenated, convention_of, each_part, rows_of
from hetcast_gym.support import Array

# These wrappers are known to leave observations and actions unchanged.
_HARMLESS_VEC = vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder
_HARMLESS_NAMES = {
    *("ActionMasker", "Autoreset", "ClipReward", "Monitor", "NormalizeReward", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "TimeLimit"),
    "TransformReward",
}
# The number of random steps for which an unknown wrapper is tested.
_TEST_SLOTS = 60


def refusal(cause: str) -> InputError:
    """Return the error for a model whose training observations cannot be reproduced."""
    return InputError(
        f"{cause}, so the model would be scored on inputs that it never saw. To enter it anyway, "
        "write a function that prepares a queue matrix as in training and calls model.predict, "
        "and enter hetcast_bench.per_observation(scenario, function)."
    )


def require_statistics(name: str, moments: Any) -> None:
    """Refuse an observation normaliser that has seen no data, so was not used in training."""
    each = moments.values() if isinstance(moments, dict) else [moments]
    if any(part.count < 1 for part in each):
        raise refusal(f"The model's {name} lacks the statistics from training")


def transforms_of(env: vec_env.VecEnv, trained: bool) -> tuple[Scenario, list[Transform]]:
    """Return the env's scenario, and functions that reproduce its wrappers, innermost first."""
    if type(env).__module__.startswith("supersuit."):
        raise ClosedEnvError
    if isinstance(env, vec_env.VecEnvWrapper):
        scenario, transforms = transforms_of(env.venv, trained)
        if isinstance(env, vec_env.VecNormalize):
            if env.norm_obs and trained:
                require_statistics("VecNormalize", env.obs_rms)
            return scenario, [*transforms, lambda seen, _: env.normalize_obs(seen)]
        if isinstance(env, vec_env.VecFrameStack) and len(env.observation_space.shape or ()) == 1:
            return scenario, [*transforms, FrameStack(env.stacked_obs.n_stack)]
        if not (isinstance(env, _HARMLESS_VEC) or _changes_only_rewards(env)):
            raise refusal(f"We cannot replay what {type(env).__name__} does")
        return scenario, transforms
    if isinstance(env, TeamVecEnv):
        return env.scenario, []
    if isinstance(env, HetCastVecEnv):
        scenario = env.native.scenario
        flat = env.observation_space != env.native.single_observation_space
        return scenario, [Flat(scenario.network).show] if flat else []
    if isinstance(env, vec_env.DummyVecEnv):
        return _transforms_in_process(env.envs[0], trained)
    if isinstance(env, vec_env.SubprocVecEnv):
        return _transforms_in_subprocess(env)
    raise refusal(f"We cannot inspect the wrappers inside a {type(env).__name__}")


def is_from_supersuit(env: Any) -> bool:
    while isinstance(env, vec_env.VecEnvWrapper):
        if type(env).__module__.startswith("supersuit."):
            return True
        env = env.venv
    return False


def flattened(seen: Any, masks: Array) -> Array:
    if isinstance(seen, dict):  # Gymnasium flattens a dict in the order of its sorted keys.
        return np.hstack([flattened(seen[key], masks) for key in sorted(seen)])
    return seen.reshape(len(seen), -1)


def _normalized(wrapper: Any, seen: Array, masks: Array) -> Array:
    """Normalise as Gymnasium's `NormalizeObservation` does, without updating its statistics."""
    moments = wrapper.obs_rms
    return ((seen - moments.mean) / np.sqrt(moments.var + wrapper.epsilon)).astype(np.float32)


def _row_by_row(wrapper: Any, seen: Any, masks: Array) -> Any:
    inner = gym.vector.utils.batch_space(wrapper.env.observation_space, 1)
    rows = [wrapper.observation(row) for row in iterate(inner, seen)]
    space = wrapper.observation_space
    batch: Any = create_empty_array(space, len(rows))
    return concatenate(space, rows, batch)


def _wrappers(env: Any) -> Iterator[Any]:
    """Yield the wrappers of a Gymnasium env, from the innermost to the outermost."""
    if isinstance(env, gym.Wrapper):
        yield from _wrappers(env.env)
        yield env


def _is_harmless(wrapper: Any) -> bool:
    """Return whether the wrapper is known to leave observations and actions unchanged."""
    kind = type(wrapper)
    only_rewards = kind.step is gym.RewardWrapper.step and kind.reset is gym.Wrapper.reset
    return only_rewards or kind.__name__ in _HARMLESS_NAMES or is_delegate(wrapper)


def is_delegate(wrapper: Any) -> bool:
    """Return whether the wrapper is a `Delegate`, which leaves the sends or the swaps to a rule.

    The class is in `hetcast_bench`, which may not be imported here, so its module's name is tested.
    """
    return type(wrapper).__module__ == "hetcast_bench.delegate"


def delegate_in(env: vec_env.VecEnv | None) -> Any:
    """Return the `Delegate` wrapper of the first env in a `DummyVecEnv`, or None."""
    inner = env and env.unwrapped
    wrappers = _wrappers(inner.envs[0]) if isinstance(inner, vec_env.DummyVecEnv) else ()
    return next(filter(is_delegate, wrappers), None)


class _RandomVecEnv:
    """A fake env for testing a wrapper: it emits random observations and records the actions."""

    def __init__(self, env: vec_env.VecEnv) -> None:
        self.num_envs, self.action_space = env.num_envs, copy.deepcopy(env.action_space)
        self.observation_space = copy.deepcopy(env.observation_space)
        self.observation_space.seed(0)

    def reset(self) -> Any:
        self.shown = concatenated(
            rows_of(self.observation_space.sample(), None) for _ in range(self.num_envs)
        )
        return copy.deepcopy(self.shown)

    def step_async(self, actions: Array) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        rewards, done = -np.ones(self.num_envs, np.float32), np.zeros(self.num_envs, bool)
        return self.reset(), rewards, done, [{} for _ in rewards]


def _changes_only_rewards(wrapper: vec_env.VecEnvWrapper) -> bool:
    """Return whether the wrapper leaves observations and actions unchanged, by testing a copy."""
    try:
        inner, duplicate = _RandomVecEnv(wrapper.venv), object.__new__(type(wrapper))
        own = {key: value for key, value in vars(wrapper).items() if key != "class_attributes"}
        vars(duplicate).update(vars(wrapper) | copy.deepcopy(own, {id(wrapper.venv): inner}))
        np.testing.assert_equal(duplicate.reset(), inner.shown)
        for _ in range(_TEST_SLOTS):
            actions = np.array([inner.action_space.sample() for _ in range(inner.num_envs)])
            np.testing.assert_equal(
                (duplicate.step(actions.copy())[0], actions), (inner.shown, inner.actions)
            )
    except Exception:
        return False
    return wrapper.observation_space == wrapper.venv.observation_space


def _transforms_in_process(env: Any, trained: bool) -> tuple[Scenario, list[Transform]]:
    """Return a local Gymnasium env's scenario, and functions that reproduce its wrappers."""
    if not isinstance(env.unwrapped, HetCastEnv):
        raise InputError(f"The model's env is {env.unwrapped}, which is not HetCast's.")
    scenario, transforms, unknown = env.unwrapped.scenario, list[Transform](), []
    for wrapper in _wrappers(env):
        if type(wrapper) is FlatObservation:
            transforms.append(Flat(scenario.network).show)
        elif type(wrapper) is MaskInObservation:
            transforms.append(wrapper.convention.joined)
        elif type(wrapper) is gym.wrappers.NormalizeObservation:
            if trained:
                require_statistics("NormalizeObservation", wrapper.obs_rms)
            transforms.append(partial(_normalized, wrapper))
        elif not _is_harmless(wrapper):
            unknown.append(type(wrapper).__name__)
            if isinstance(wrapper, gym.ObservationWrapper):
                transforms.append(partial(_row_by_row, wrapper))
    if unknown and not _transforms_match_wrappers(env, transforms):
        raise refusal(
            f"We cannot replay what {' and '.join(unknown)} does to observations or actions"
        )
    return scenario, transforms


class ClosedEnvError(Exception):
    """The env's wrappers cannot be inspected: its subprocesses ended, or SuperSuit hides them."""


class _Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """An innermost wrapper that records the actions the env receives and its raw observations."""

    actions: list[Any]

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.actions.append(action)
        self.queues = each_part(np.copy, result[0])
        return result


def _transforms_match_wrappers(env: Any, transforms: list[Transform]) -> bool:
    """Return whether `transforms` reproduce the env's wrappers, by playing a copy of the env.

    The copy's wrappers must pass actions on unchanged, and output what the transforms compute. The
    transforms call the original wrappers, whose env is not stepped, and they are fed a dummy
    observation before each real one. A wrapper therefore fails the test if it has memory, or if it
    reads the env's state directly.
    """
    try:
        duplicate = copy.deepcopy(env)
        innermost = next(_wrappers(duplicate))
        innermost.env = recorder = _Recorder(innermost.env)
        for wrapper in _wrappers(duplicate):
            if isinstance(wrapper, gym.wrappers.NormalizeObservation):
                wrapper.update_running_mean = False
        duplicate.reset(seed=0)
        duplicate.action_space.seed(0)
        for _ in range(_TEST_SLOTS):
            action, recorder.actions = duplicate.action_space.sample(), []
            shown, _, _, truncated, _ = duplicate.step(action)
            queues, masks = rows_of(recorder.queues, None), duplicate.unwrapped.action_masks()[None]
            transformed(transforms, each_part(np.zeros_like, queues), masks)
            ours = transformed(transforms, queues, masks)
            np.testing.assert_equal(recorder.actions, [action])
            for key in shown if isinstance(shown, dict) else [None]:
                theirs, mine = (shown, ours) if key is None else (shown[key], ours[key])
                assert np.shape(theirs) == np.shape(mine[0])
                np.testing.assert_allclose(mine[0], theirs, rtol=1e-5, atol=1e-6)
            if truncated:
                duplicate.reset()
    except Exception:
        return False
    return True


def _transforms_in_subprocess(env: vec_env.SubprocVecEnv) -> tuple[Scenario, list[Transform]]:
    """Return a subprocess env's scenario, and functions that reproduce its wrappers.

    Only the wrappers' names are available, from a string such as `<Monitor<TimeLimit<...>>>`.
    """
    try:
        names, innermost, _ = env.env_method("__str__", indices=0)[0].partition("<HetCastEnv")
    except (OSError, EOFError):
        raise ClosedEnvError from None
    if not innermost:
        raise InputError("The model's env is not HetCast's.")
    scenario, transforms = env.get_attr("scenario", 0)[0], list[Transform]()
    known: dict[str, Transform] = {"FlatObservation": Flat(scenario.network).show}
    if convention := convention_of(env.observation_space):
        known["MaskInObservation"] = convention.joined
    for name in reversed(names.split("<")[1:]):
        if name in known:
            transforms.append(known[name])
        elif name == "FlattenObservation" and convention is None:
            transforms.append(flattened)
        elif name not in _HARMLESS_NAMES:
            raise InputError(
                f"We cannot see what {name} does in another process. If it leaves observations and "
                "actions alone, as a wrapper of rewards does, call model.get_env().close() and "
                "enter the model again. Otherwise, write a function that prepares a queue matrix "
                "as in training and calls model.predict, and give it to per_observation."
            )
    return scenario, transforms
