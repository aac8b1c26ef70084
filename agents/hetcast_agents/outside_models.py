"""Turning a user's own Stable-Baselines3 (SB3) model into a policy that can be scored.

The model must be given observations in the form that it was trained on. This module reconstructs
that form from the model's env or, failing that, from its spaces and its last saved observations. If
the form cannot be determined, the model is refused.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from hetcast_agents.sb3.model_policy import FrameStack, ModelPolicy, Predictor, Transform
from hetcast_agents.sb3.team_vec_env import TeamVecEnv
from hetcast_agents.sb3.wrapper_transforms import (
    ClosedEnvError,
    delegate_in,
    flattened,
    is_from_supersuit,
    refusal,
    require_statistics,
    transforms_of,
)
from hetcast_agents.shared.playing import EstimatingPolicy
from hetcast_agents.shared.policy import SharedQueuePolicy
from hetcast_gym import InputError, Policy
from hetcast_gym.internal import (
    Flat,
    Network,
    Team,
    UniformTeam,
    actions_of,
    convention_of,
    mode_of,
    observation_space,
)
from hetcast_gym.support import Array


def model_policy(network: Network, model: BaseAlgorithm) -> tuple[Policy, str | None]:
    """Return an SB3 model as a policy, with a note of anything assumed about its observations.

    The note is None if nothing had to be assumed.
    """
    if isinstance(model.policy, SharedQueuePolicy):
        return _shared_model_policy(network, model, model.policy)
    env, trained = model.get_env(), model.num_timesteps > 0
    team, frames = _team_of(network, model)
    delegate = delegate_in(env)
    whole_actions = actions_of(network, mode_of(model.action_space)).space
    if not (team or delegate) and model.action_space != whole_actions:
        raise (
            _delegate_error()
            if _decides_only_sends_or_swaps(network, model)
            else _wrong_network_error(model)
        )
    normalizer = model.get_vec_normalize_env()
    # Detect VecNormalize from the last training observations, which SB3 saves as the model saw
    # them. An on-policy model adds an unnormalised copy only under VecNormalize. An off-policy
    # model always adds one, so its two copies must be compared.
    last, last_raw = model._last_obs, model._last_original_obs
    if isinstance(model, OffPolicyAlgorithm):
        was_normalized = last is not None and not _looks_unnormalized(last, last_raw)
    else:
        was_normalized = last_raw is not None and not _equal(last, last_raw)
        if trained and normalizer is not None and normalizer.norm_obs and last_raw is None:
            raise refusal(
                "The model's env has a VecNormalize, but the model was trained without one"
            )
    if was_normalized and normalizer is None:
        raise InputError(
            "The model was trained under VecNormalize, but was loaded without it. Load both: "
            "env = VecNormalize.load(FILE, venv), and then model = Algorithm.load(ZIP, env)."
        )

    assumed = None
    try:
        if env is None:
            raise ClosedEnvError
        scenario, transforms = transforms_of(env, trained)
        if not scenario.network.acts_like(network):
            raise _wrong_network_error(model)
        if trained and last is None:
            assumed = "assumed to have been trained under the wrappers that it was loaded with"
    except ClosedEnvError:
        if team:
            transforms = [FrameStack(frames)] if frames > 1 else []
            seen_as = f"the last {frames} rows" if frames > 1 else "the rows"
            seen_as += " of TeamVecEnv"
        else:
            transforms, seen_as = _transforms_from_spaces(
                network, model, last if last_raw is None else last_raw
            )
        if normalizer is not None and normalizer.norm_obs:
            require_statistics("VecNormalize", normalizer.obs_rms)
            transforms.append(lambda seen, _: normalizer.normalize_obs(seen))
        cause = "SuperSuit hides its env" if is_from_supersuit(env) else "it has no live env"
        assumed = f"{cause}, so it is assumed to have observed {seen_as}"
    if delegate:
        if (delegate.unwrapped.scenario.network.queue_limits != network.queue_limits).any():
            raise _delegate_error()
        return delegate.policy(Predictor(model, transforms)), assumed
    return ModelPolicy(network, model, transforms, team), assumed


def _decides_only_sends_or_swaps(network: Network, model: BaseAlgorithm) -> bool:
    """Return whether the model's actions cover only the sends, or only the cache swaps."""
    whole: Any = actions_of(network, "factored").space
    halves = np.split(whole.nvec, [1 + len(network.station_of)])
    own = getattr(model.action_space, "nvec", None)
    return network.caches_change and any(np.array_equal(own, half) for half in halves)  # type: ignore[arg-type]


def _delegate_error() -> InputError:
    return InputError(
        "The model was trained under Delegate, so it chooses only the sends or only the swaps. "
        "Make that Delegate env again, on the scenario to score, and call model.set_env(env). Or "
        "enter env.policy(lambda seen, masks: model.predict(seen, deterministic=True)[0]), with "
        "action_masks=masks if the model takes them."
    )


def _team_of(network: Network, model: BaseAlgorithm) -> tuple[UniformTeam | None, int]:
    """Return the team (one agent per station) that the model was trained as, or None.

    The second result is the number of stacked frames. It is inferred from the observation space
    when the model's env cannot be inspected, and is otherwise 1.
    """
    env, box = model.get_env(), model.observation_space
    if env is not None and not is_from_supersuit(env):
        inner = env.unwrapped
        return inner.team if isinstance(inner, TeamVecEnv) else None, 1
    if not (isinstance(box, gym.spaces.Box) and len(box.shape) == 1 and (box.high == 1).all()):
        return None, 1
    last = model._last_obs if model._last_original_obs is None else model._last_original_obs
    kinds = ["local", "global"] if network.shape[0] > 1 else ["local"]
    teams = [UniformTeam(Team(network, observe)) for observe in kinds]
    fitting = [
        team
        for team in teams
        if model.action_space == team.action_space
        and box.shape[0] % team.observation_space.shape[0] == 0
        and (last is None or _are_rows_of(team, np.asarray(last)))
    ]
    if len(fitting) > 1:
        raise refusal("The model has no env, and fits both local and global team observations")
    if not fitting:
        return None, 1
    return fitting[0], box.shape[0] // fitting[0].observation_space.shape[0]


def _are_rows_of(team: UniformTeam, last: Array) -> bool:
    """Return whether a model's saved observations, `last`, could be those of `team`'s stations.

    Each stacked frame must hold whole numbers of requests and the right station's one-hot code.
    Older frames may instead be all zeros, as they are at the start of a frame stack.
    """
    network, (size,) = team.team.network, team.observation_space.shape
    if last.shape[1] % size:
        return False
    frames, stations = last.reshape(len(last), -1, size), network.shape[0]
    own = np.eye(stations)[np.arange(len(last)) % stations, np.newaxis]
    named = (frames[..., -stations:] == own).all(axis=2)
    limits = network.queue_limits.reshape(stations if team.local else 1, -1)
    limits = limits[np.arange(len(last)) % len(limits)]
    whole = _is_whole(frames[..., : limits.shape[1]] * limits[:, np.newaxis])
    return bool(whole and named[:, -1].all() and (named | ~frames.any(axis=2)).all())


def _is_whole(counts: Array) -> bool:
    return np.allclose(counts, np.round(counts), rtol=1e-6, atol=1e-3)


def _shared_model_policy(
    network: Network, model: BaseAlgorithm, policy: SharedQueuePolicy
) -> tuple[Policy, None]:
    """Return the policy for a model that uses `SharedQueuePolicy`.

    Such a model works on any network, and accepts only raw `RateEstimates` observations.
    """
    normalizer = model.get_vec_normalize_env()
    if normalizer is not None and normalizer.norm_obs:
        raise refusal("SharedQueuePolicy was given normalised observations (use norm_obs=False)")
    return EstimatingPolicy(network, policy.actor), None


def _equal(seen: Any, raw: Any) -> bool:
    if isinstance(seen, dict):
        return all(_equal(seen[key], raw[key]) for key in seen)
    return seen is not None and np.array_equal(seen, raw)


def _looks_unnormalized(seen: Any, raw: Any) -> bool:
    """Return whether the observations `seen` look unnormalised, like the `raw` ones.

    The two may have been saved one step apart, so they cannot be tested for equality.
    """
    if seen is None or raw is None:
        return False
    if isinstance(seen, dict):
        return all(_looks_unnormalized(seen[key], raw[key]) for key in seen)
    # Raw queues are never negative, whereas standardised ones often are.
    return bool(seen.min() >= 0 or raw.min() < 0)


def _wrong_network_error(model: BaseAlgorithm) -> InputError:
    return InputError(
        f"The model has spaces {model.observation_space} and {model.action_space}, which are not "
        "this network's, plain or under HetCast's wrappers."
    )


def _transforms_from_spaces(
    network: Network, model: BaseAlgorithm, last: Any
) -> tuple[list[Transform], str]:
    """Infer the observation transforms of a model that has no env, and describe them in words.

    Only HetCast's own wrappers and plain flattening are considered. The result must match both the
    model's observation space and its `last` saved observations.
    """
    box: Any = model.observation_space
    if convention := convention_of(box):
        key = convention.observation_key
        box, last = box[key], None if last is None else last[key]
    plain, fields = observation_space(network), " and ".join(network.observed)
    if isinstance(plain, gym.spaces.Dict) and box == plain:
        return [convention.joined] if convention else [], f"the plain {fields}"
    if not isinstance(box, gym.spaces.Box) or box.low.any() or not box.is_bounded():
        raise refusal(f"The model has no env, and we cannot tell how {box} was made from queues")

    # Multiplying an observation by `to_counts` recovers the queue lengths, which must be whole
    # numbers. `to_counts` is 0 at the entries that are not queues.
    transforms: list[Transform]
    if box == Flat(network).space:
        transforms, seen_as = [Flat(network).show], "FlatObservation's vector"
        to_counts = np.pad(network.queues.limit, (0, box.shape[0] - network.queue_count))
    elif box == plain:
        transforms, seen_as, to_counts = [], "the plain queues", np.ones(1)
    elif box == gym.spaces.flatten_space(plain):
        transforms, seen_as = [flattened], f"the plain {fields}, flattened"
        to_counts = np.arange(box.shape[0]) >= box.shape[0] - network.queues.exists.size
    else:
        raise refusal(f"The model has no env, and its space {box} is not this network's")
    if last is not None and not _is_whole(last * to_counts):
        raise refusal(f"The model has no env, and its last observation is not {seen_as}")
    return [*transforms, convention.joined] if convention else transforms, seen_as
