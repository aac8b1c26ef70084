"""Checking that a policy is decentralised: each station acts on its own observations alone."""

from typing import Any

import numpy as np

from hetcast_baselines.policies.acting import ActingPolicy
from hetcast_baselines.policies.teams import TeamPolicy
from hetcast_gym import Policy
from hetcast_gym.internal import declared, empty_state, observation

# The check for leaks between stations plays this many runs and slots, for up to this many stations.
_RUNS, _SLOTS, _MOST_STATIONS = 8, 12, 17
# Every replay in the check for leaks between stations begins with this many identical slots. They
# overwrite the memory of a policy that has no `reset` method.
_WARM_UP = 2


def is_local(policy: Policy) -> bool:
    """Return whether each of the policy's stations decides from its own observations alone.

    A policy cannot simply declare this. It must be built from an adapter that shows each station
    only its own observations, and it must not pass information between stations through its memory.
    """
    if not (isinstance(policy, ActingPolicy) and getattr(policy.encoding, "local", False)):
        return False
    return not (isinstance(policy, TeamPolicy) and _shares_observations(policy))


def _shares_observations(policy: TeamPolicy) -> bool:
    """Return whether one station's actions depend on the queues or fading of other stations.

    One function plays all stations, so its memory could pass observations between them. The test
    replays the same observations for one station, while it varies those of the other stations. A
    policy that is not reproducible after `reset` cannot be tested, and is trusted.
    """
    network = policy.network
    longest = np.geomspace(2, 30, _RUNS).astype(int).clip(max=network.queues.limit[:, np.newaxis])

    def actions_of(station: int, others_seed: int) -> Any:
        declared(policy).reset(0)
        state, actions = empty_state(network, _RUNS), []
        own, others = np.random.default_rng(0), np.random.default_rng(others_seed)
        is_own = (network.queues.station == station)[:, np.newaxis]
        for slot in range(-_WARM_UP, _SLOTS):
            # Keep the same queues empty when the other stations' queues are varied. Empty queues
            # determine the action masks, on which a stochastic policy's random draws depend.
            busy = own.random((len(is_own), _RUNS)) < own.random(_RUNS) * 2
            ours, theirs = (1 + rng.integers(longest, size=busy.shape) for rng in (own, others))
            state.lengths[:-1, :_RUNS] = busy * np.where(is_own | (slot < 0), ours, theirs)
            if network.fading:
                sizes = network.fading.sizes[:, np.newaxis]
                mine = np.arange(network.shape[0]) == station
                ours, theirs = (
                    rng.integers(sizes, size=state.fading.shape) for rng in (own, others)
                )
                state.fading[:] = np.where(mine[:, np.newaxis] | (slot < 0), ours, theirs)
            team = policy.act(observation(network, state), policy.team.masks(state))
            actions.append(np.array(team[policy.team.names[station]]))
        return actions[_WARM_UP:]

    for station in np.unique(np.linspace(0, network.shape[0] - 1, _MOST_STATIONS, dtype=int)):
        first, other, again = (actions_of(station, seed) for seed in (1, 2, 1))
        if np.array_equal(first, again) and not np.array_equal(first, other):
            return True
    return False
