"""Recognising what a model observed from its spaces, when its env cannot be inspected.

SB3 saves a model's last observations with it. They must be what HetCast's own envs could have
shown, or the model is refused.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from hetcast_agents.sb3.known_wrappers import flattened, refusal
from hetcast_agents.sb3.model_policy import RateTracker, Transform
from hetcast_gym.internal import (
    Estimates,
    Flat,
    Network,
    Team,
    UniformTeam,
    convention_of,
    observation_space,
    queues_in,
)
from hetcast_gym.support import Array


def team_of(network: Network, box: Any, actions: Any, last: Any) -> tuple[UniformTeam | None, int]:
    """Return the multi-agent view that has these spaces, or None, and the frame stack's depth."""
    if not (isinstance(box, gym.spaces.Box) and len(box.shape) == 1 and (box.high == 1).all()):
        return None, 1
    kinds = ["local", "global"] if network.shape[0] > 1 else ["local"]
    teams = [UniformTeam(Team(network, observe)) for observe in kinds]
    fitting = [
        team
        for team in teams
        if actions == team.action_space
        and box.shape[0] % team.observation_space.shape[0] == 0
        and (last is None or _are_rows_of(team, np.asarray(last)))
    ]
    if len(fitting) > 1:
        raise refusal("The model has no env, and fits both local and global team observations")
    if not fitting:
        return None, 1
    return fitting[0], box.shape[0] // fitting[0].observation_space.shape[0]


def _are_rows_of(team: UniformTeam, last: Array) -> bool:
    """Return whether a model's saved observations, `last`, could come from the multi-agent env.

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
    return bool(np.allclose(counts, np.round(counts), rtol=1e-6, atol=1e-5) and counts.min() >= 0)


def transforms_for(network: Network, space: Any, last: Any) -> tuple[list[Transform], str]:
    """Return functions that turn raw observations into ones in `space`, and a description of it.

    Only HetCast's own wrappers and plain flattening are considered. `last` is None, or a batch of
    observations that the model saw.
    """
    if convention := convention_of(space):
        key = convention.observation_key
        inner, seen_as = transforms_for(network, space[key], None if last is None else last[key])
        return [*inner, convention.joined], seen_as
    plain, fields = observation_space(network), " and ".join(network.observed)
    # Multiplying the queues' part of an observation by `to_counts` must give whole numbers.
    transforms: list[Transform]
    to_counts: Any = 1
    levels = isinstance(space, gym.spaces.Dict) and "levels" in space.spaces
    if space == plain:
        # A model that was trained without fading may play under it, and then sees only the queues.
        transforms = [lambda seen, _: queues_in(seen)] if len(network.observed) == 1 else []
        seen_as = f"the plain {fields}"
    elif space == Flat(network).space:
        transforms, seen_as = [Flat(network).show], "FlatObservation's vector"
        to_counts = np.pad(network.queues.limit, (0, space.shape[0] - network.queue_count))
    elif space == gym.spaces.flatten_space(plain):
        transforms, seen_as = [flattened], f"the plain {fields}, flattened"
        to_counts = np.arange(space.shape[0]) >= space.shape[0] - network.queues.exists.size
    elif space == Estimates(network, 1, levels=levels).space:
        transforms, seen_as = [RateTracker(network, levels)], "the dict of RateEstimates"
    else:
        raise refusal(f"The model has no env, and its space {space} is not this network's")
    if last is not None and not _is_whole(queues_in(last) * to_counts):
        raise refusal(
            f"The model has no env, and its last observation is not {seen_as}. It may have been "
            "trained under VecNormalize or another wrapper"
        )
    return transforms, seen_as
