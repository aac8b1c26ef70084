"""The queue dynamics and the cost: the paper's equations (3), (4) and g = d + w p.

In a slot the network pays for every waiting request and for its power. Served queues are emptied,
arrivals are added, and counters are cut at the limit.
"""

from typing import Any, NamedTuple

import numpy as np

from hetcast_gym import _step_kernels
from hetcast_gym.network import Network
from hetcast_gym.support import Array, InputError, quoted


class Outcome:
    """The rows of a slot's outcome, an array `[5, batch]`."""

    REWARD, DELAY, POWER, SERVED, DROPPED = range(5)


class Rules(NamedTuple):
    """A stepper's own copy of a network's figures: numba takes read-only arrays more slowly."""

    cached: Array
    first_channel: Array
    power: Array
    weight: float
    queue_limit: int


def rules_of(network: Network) -> Rules:
    arrays = network.cached.copy(), network.first_channel.copy(), network.power.copy()
    return Rules(*arrays, network.weight, network.queue_limit)


def advance(rules: Rules, queues: Array, schedules: Array, arrivals: Array) -> Array:
    """Move int32 `queues` on by one slot, in place, and return the outcome. Nothing is checked."""
    outcome = np.empty((5, len(queues)))
    cached, first_channel, power, weight, limit = rules
    _step_kernels.advance(
        queues, schedules, arrivals, cached, first_channel, power, weight, limit, outcome
    )
    return outcome


def serve(network: Network, queues: Array, schedules: Array) -> tuple[Array, Array]:
    """The known half of a slot: the queues after service, and the outcome before arrivals."""
    after = np.array(queues, dtype=np.int32, order="C")
    outcome = np.empty((5, len(after)))
    first_channel, power = network.first_channel, network.power
    _step_kernels.serve(after, schedules, first_channel, power, network.weight, outcome)
    return after, outcome


def checked_schedules(network: Network, schedules: Any, batch: int) -> Array:
    """A policy's answer as int64 `[batch, channel]`, or an error that says why it is infeasible."""
    given, shape = np.asarray(schedules), (batch, len(network.station_of))
    if given.shape != shape or not _whole_numbers(given):
        raise InputError(
            f"Schedules must be whole numbers of shape {shape}, one content or 0 for each "
            f"station's channel, not {given.dtype} of shape {given.shape}. A function of one "
            "observation becomes a policy with hetcast_bench.per_observation, and one that returns "
            "a batch of actions with per_batch."
        )
    given = np.ascontiguousarray(given, dtype=np.int64)
    row = _step_kernels.first_impossible(
        given, network.cached, network.station_of, network.shared_band
    )
    if row >= 0:
        one_band = ", and small cells are idle while the macro station sends"
        raise InputError(
            f"The schedule {quoted(given[row].tolist())} is infeasible: a station sends only what "
            f"it caches{one_band if network.shared_band else ''}."
        )
    if (clashes := without_clashes(network, given) != given).any():
        row, channel = np.argwhere(clashes)[0]
        raise InputError(
            f"The schedule {quoted(given[row].tolist())} is infeasible: station "
            f"{network.station_of[channel]} sends one content twice, or is on air with a cell "
            "that it interferes with."
        )
    return given


def without_clashes(network: Network, schedules: Array) -> Array:
    """A send goes idle if it repeats a content, or if an interfering cell before it is on air."""
    if not network.interference and len(network.station_of) == network.shape[0]:
        return schedules
    resolved = schedules.copy()
    _step_kernels.yield_to_earlier(resolved, network.station_of, *network.rivals_end_to_end)
    return resolved


def checked_queues(network: Network, queues: Any, batch: int | None = None) -> Array:
    """Queue matrices as int32 `[batch, N+1, M]`; given `batch`, one matrix serves for all."""
    try:
        given = np.asarray(queues)
    except ValueError:
        raise InputError(f"queues must have shape {network.shape}; the rows are ragged.") from None
    if batch is not None and given.shape == network.shape:
        given = np.broadcast_to(given, (batch, *network.shape))
    if given.shape[1:] != network.shape or batch not in (None, len(given)):
        raise InputError(f"queues must be matrices of shape {network.shape}, not {given.shape}.")
    if not _whole_numbers(given) or ((given < 0) | (given > network.queue_limit)).any():
        raise InputError(f"queues must be whole numbers from 0 to {network.queue_limit}.")
    if given[:, ~network.cached].any():
        raise InputError("queues must be 0 where a small cell does not cache the content.")
    return given.astype(np.int32, order="C")


def is_one_matrix(queues: Any) -> bool:
    """As opposed to a batch. It need not be a valid one."""
    try:
        return np.ndim(queues) < 3
    except ValueError:  # ragged
        return True


def queue_lengths(network: Network, queues: Any) -> Array:
    """The real queues of `[batch, N+1, M]`, as int32 `[batch, queue]`. Checked as above."""
    if isinstance(queues, np.ndarray) and queues.shape[1:] == network.shape:
        lengths = np.empty((len(queues), network.queue_count), dtype=np.int32)
        # What the envs and the simulator hand out is checked in one compiled pass.
        if queues.dtype == np.float32 and _step_kernels.gather_lengths(
            np.ascontiguousarray(queues), network.cached, network.queue_limit, lengths
        ):
            return lengths
    return np.ascontiguousarray(checked_queues(network, queues)[:, network.cached])


def _whole_numbers(array: Array) -> bool:
    if array.dtype.kind == "f":
        return bool((np.abs(array) < 2**31).all() and (array == array.round()).all())
    return array.dtype.kind in "iu"
