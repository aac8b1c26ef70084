"""Validation of users' observations and schedules, and repair of infeasible schedules.

The numba kernels do not check bounds, so users' arrays must pass through here first. A *schedule*
gives the content that each channel sends, or 0 for idle, followed by any cache swaps.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hetcast_gym.model import _action_kernels
from hetcast_gym.model.fields import (
    CACHED,
    FIELDS,
    POWER_FACTOR,
    QUEUES,
    station_label,
    whole_numbers,
)
from hetcast_gym.model.network import Network
from hetcast_gym.model.policy import Policy
from hetcast_gym.model.state import Observation, State, queues_in, state_of
from hetcast_gym.support import Array, InputError, kernel, quoted


def checked_schedules(
    network: Network, schedules: Any, batch: int, state: State | None = None
) -> Array:
    """Return the schedules as int64 `[batch, entry]`, or raise an `InputError` that says why not.

    A schedule that lists only sends is padded with "no swap". If caches change and no `state` is
    given, a schedule passes if some contents of the caches would allow it.
    """
    given, channels, size = np.asarray(schedules), len(network.station_of), network.schedule_size
    if given.shape not in [(batch, channels), (batch, size)] or not whole_numbers(given):
        swaps = f" (or {size:,} entries, with each cell's fetch and eviction)" * (size > channels)
        raise InputError(
            f"Schedules must be whole numbers of shape {(batch, channels)}, one content or 0 for "
            f"each station's channel{swaps}, not {given.dtype} of shape {given.shape}. A function "
            "of one observation becomes a policy with hetcast_bench.per_observation, and one that "
            "returns a batch of actions becomes a policy with hetcast_bench.per_batch."
        )
    given = with_no_swaps(network, np.ascontiguousarray(given, dtype=np.int64))
    row = _action_kernels.first_unqueued(given, network.queues.exists, network.station_of)
    if row < 0 and network.caches_change:
        if state is None:
            wrong = _never_possible(network, given)
        else:
            wrong = (within_caches(network, state, given) != given).any(axis=1)
        row = int(wrong.argmax()) if wrong.any() else -1
    if row >= 0:
        swaps = ", and a swap fetches what the cell lacks and evicts what it holds" * (
            size > channels
        )
        raise InputError(
            f"The schedule {quoted(given[row].tolist())} is infeasible: a station sends only what "
            f"it caches{swaps}."
        )
    if (clashes := without_clashes(network, given) != given).any():
        row, channel = np.argwhere(clashes)[0]
        cause = _cause_of_clash(network, given[row], channel)
        raise InputError(f"The schedule {quoted(given[row].tolist())} is infeasible: {cause}.")
    return given


def _cause_of_clash(network: Network, schedule: Array, channel: int) -> str:
    """Return the reason, for an error message, why `channel` may not send in this schedule."""
    station, earlier = network.station_of[channel], network.station_of[:channel]
    rivals = np.intersect1d(earlier[schedule[:channel] > 0], network.conflicts[station])
    if not len(rivals):
        return f"{station_label(station)} sends content {schedule[channel]} twice"
    if rivals[0] == 0:
        return "small cells are idle while the macro station sends"
    return f"cell {rivals[0]} and cell {station} interfere, so they cannot both be on air"


def answer_of(
    network: Network, policy: Policy, seen: Observation, state: State | None = None
) -> Array:
    """Call a user's policy on a batch of observations, and return its validated schedules."""
    try:
        schedules = policy(seen)
    except (AttributeError, KeyError, TypeError) as error:
        indexed = isinstance(error, KeyError) and not isinstance(next(iter(error.args), ""), str)
        if isinstance(seen, dict) and (indexed or re.search("'dict'|type: 'slice'", str(error))):
            raise InputError(
                f"The policy seems to expect an array ({type(error).__name__}: {error}). On this "
                f"network it gets a dict of {' and '.join(f'`{key}`' for key in seen)}. Read "
                'observations["queues"], which is [batch, N+1, M].'
            ) from error
        raise
    return checked_schedules(network, schedules, len(queues_in(seen)), state)


def _never_possible(network: Network, schedules: Array) -> Array:
    """Return whether each slot's sends and cache swaps are infeasible, whatever the caches hold."""
    sends, swaps = np.split(schedules, [len(network.station_of)], axis=1)
    fetch, evict = np.split(swaps, 2, axis=1)
    whole = (fetch > 0) & (evict > 0) & (fetch != evict) & network.can_swap[1:]
    from_nothing = (sends > 0) & (network.cache_sizes[network.station_of] == 0)
    return from_nothing.any(axis=1) | ((fetch + evict > 0) & ~whole).any(axis=1)


def with_no_swaps(network: Network, schedules: Array) -> Array:
    """Pad schedules that list only sends with zeros for the cache fetches and evictions."""
    if schedules.shape[1] == network.schedule_size:
        return schedules
    whole = np.zeros((len(schedules), network.schedule_size), np.int64)
    whole[:, : schedules.shape[1]] = schedules
    return whole


def within_caches(network: Network, state: State, schedules: Array) -> Array:
    """Return a copy of the schedules without the sends and swaps that the caches do not allow."""
    kept = schedules.copy()
    _action_kernels.keep_to_caches(kept, state.held, network.station_of, network.queues.of_send)
    return kept


def without_clashes(network: Network, schedules: Array) -> Array:
    """Return a copy of the schedules in which conflicting sends are set to idle.

    A send is dropped if it repeats a content of its own station, or if a conflicting station with a
    lower number sends.
    """
    resolved = schedules.copy()
    _action_kernels.resolve_conflicts(resolved, network.station_of, *network.conflicts_csr)
    return resolved


def checked_fields(network: Network, given: Mapping[str, Any], batch: int) -> dict[str, Array]:
    """Validate and batch any `queues`, `cached` and `power_factor` in `given`. Ignore the rest."""
    return {
        name: field.checked(network, given[name], batch)
        for name, field in FIELDS.items()
        if given.get(name) is not None
    }


def whole_observation(network: Network, given: Any) -> Mapping[str, Any]:
    """Return the observations as a dict, or raise if a key of the env's observation is missing."""
    parts = given if isinstance(given, Mapping) else {"queues": given}
    if missing := [name for name in network.observed if parts.get(name) is None]:
        raise InputError(
            f"The observation has no {' and no '.join(missing)}. Give a dict of "
            f"{' and '.join(network.observed)}, as this network's env does."
        )
    return parts


def checked_state(network: Network, queues: Any, batch: int | None = None) -> State:
    """Validate a user's batch of observations, and return the simulator's state for them."""
    parts = whole_observation(network, queues)
    lengths = QUEUES.checked(network, parts["queues"], batch)
    # `power_factor` is skipped on a network without fading, so that a policy built for such a
    # network can also run under fading.
    others = {name: parts.get(name) for name in (CACHED.name, *network.observed[1:])}
    return state_of(network, {"queues": lengths} | checked_fields(network, others, len(lengths)))


def is_one_matrix(queues: Any) -> bool:
    """Return whether this is a single observation rather than a batch, without validating it."""
    try:
        return np.ndim(queues.get("queues", ()) if isinstance(queues, Mapping) else queues) < 3
    except ValueError:  # NumPy raises this for nested lists of unequal lengths.
        return True


def queue_lengths(network: Network, queues: Any) -> Array:
    """Validate a batch of observations, and return the queue lengths as int32 `[batch, queue]`."""
    queues = queues_in(queues)
    if isinstance(queues, np.ndarray) and queues.shape[1:] == network.shape:
        lengths = np.empty((len(queues), network.queue_count), dtype=np.int32)
        # The envs and the simulator give float32 arrays, which have a fast compiled check.
        if queues.dtype == np.float32 and _gather_lengths(
            np.ascontiguousarray(queues), network.queues.exists, network.queue_limits, lengths
        ):
            return lengths
    return np.ascontiguousarray(
        QUEUES.checked(network, queues, None)[:, network.queues.exists], np.int32
    )


def held_in(network: Network, observations: Any) -> Array:
    """Return int8 `[batch, queue]`, which is 1 where the queue's station holds its content.

    If caches change, the values come from the observations' `cached`, which is validated.
    """
    batch = len(queues_in(observations))
    if not network.caches_change:
        return np.ones((batch, network.queue_count), np.int8)
    cached = whole_observation(network, observations)["cached"]
    is_env_format = getattr(cached, "dtype", None) == np.int8 and cached.shape[1:] == network.shape
    if not (is_env_format and len(cached) == batch and _are_full(cached, network.cache_sizes)):
        cached = CACHED.checked(network, cached, batch)
    return cached.reshape(batch, network.queue_count).astype(np.int8, order="C")


def fading_in(network: Network, observations: Any) -> Array:
    """Validate the observations' `power_factor`, and return the fading states `[N+1, batch]`."""
    if not isinstance(observations, Mapping) or POWER_FACTOR.name not in observations:
        raise InputError(
            "This policy reads the channels' fading, so it needs a dict of `queues` and "
            "`power_factor`, as the env gives it."
        )
    batch = len(observations["queues"])
    factors = POWER_FACTOR.checked(network, observations[POWER_FACTOR.name], batch)
    return POWER_FACTOR.to_rows(network, factors)


@kernel()
def _are_full(cached: Array, sizes: Array) -> bool:
    """Return whether `cached[batch, N+1, M]` has only 0s and 1s, and row n sums to `sizes[n]`."""
    for b in range(len(cached)):
        for n in range(len(sizes)):
            total, bits = 0, 0
            for m in range(cached.shape[2]):
                total, bits = total + cached[b, n, m], bits | cached[b, n, m]
            if total != sizes[n] or bits & ~1:
                return False
    return True


@kernel()
def _gather_lengths(queues: Array, exists: Array, limits: Array, lengths: Array) -> bool:
    """Copy the matrix entries that are queues into `lengths`. Return False if any is invalid."""
    stations, contents = exists.shape
    for b in range(len(queues)):
        wrong, queue = False, 0
        for n in range(stations):
            for m in range(contents):
                length = queues[b, n, m]
                wrong |= (
                    (length < 0)
                    | (length > limits[n, m] * exists[n, m])
                    | (np.floor(length) != length)
                )
            for m in range(contents):
                if exists[n, m]:
                    lengths[b, queue] = queues[b, n, m]
                    queue += 1
        if wrong:
            return False
    return True
