"""The arrival laws as the solvers need them. Queues are numbered station by station."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.exact.limits import most_arrivals, require_table
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array

_NEGLIGIBLE = 1e-17  # A burst with a smaller chance changes no sum of floats.
_SMALLEST_PROBABILITY = 1e-150  # Whole tails stop here, so that two such chances still multiply.
_MOST_STEPS = 10_000_000_000


@dataclass(frozen=True, eq=False)
class Move:
    """With `probabilities[k]`, queue `axes[k]` gains `sizes[k]` requests.

    This is drawn `repeats` times.
    Additions cut at a limit compose, so a slot's arrivals are a sequence of independent moves.
    """

    axes: Array
    sizes: Array
    probabilities: Array
    repeats: int = 1


def queue_distributions(scenario: Scenario, *, whole_tails: bool = False) -> Array:
    """`[queue, k]`: the chance of k arrivals. The last count with any chance takes the tail.

    `whole_tails` keeps the very rare bursts, which matter only if a policy never recovers from one.
    """
    network, unbounded = scenario.network, whole_tails and scenario.pmf is None
    reach = min(network.queue_limit, int(most_arrivals(scenario).max()) * (5 if unbounded else 1))
    require_table("The queues' values", network.queue_count * (network.queue_limit + 1))
    if reach * network.queue_limit > _MOST_STEPS:
        raise InputError(
            f"A queue with up to {reach:,} arrivals a slot and a limit of {network.queue_limit:,} "
            f"is too much work: their product is limited to {_MOST_STEPS:,}. Lower queue_limit."
        )
    at_least = _probabilities_of_at_least(scenario, reach)
    at_least[np.arange(reach + 1) > network.queues.limit[:, np.newaxis]] = 0
    at_least[at_least < (_SMALLEST_PROBABILITY if whole_tails else _NEGLIGIBLE)] = 0
    probabilities = -np.diff(at_least, append=0.0)
    return np.ascontiguousarray(probabilities[:, : at_least.any(axis=0).sum()].clip(0))


def _probabilities_of_at_least(scenario: Scenario, reach: int) -> Array:
    """`[queue, k]`, for k from 0 to `reach`."""
    from scipy import stats

    network = scenario.network
    if scenario.pmf is not None:
        return _pooled(network.queues, scenario.pmf, reach)[:, ::-1].cumsum(axis=1)[:, ::-1]
    if scenario.arrivals == "poisson":
        distribution = stats.poisson(network.queues.routed(scenario.rates)[:, None])
    else:
        users = network.queues.routed(np.broadcast_to(scenario.users[:, None], network.shape))
        distribution = stats.binom(users[:, None], scenario.popularity[network.queues.column, None])
    return distribution.sf(np.arange(reach + 1) - 1)


def _pooled(queues: QueueTable, pmf: Array, reach: int) -> Array:
    """`[queue, k]`: the convolution over the areas that feed each queue, cut at `reach`."""
    distributions = np.zeros((queues.size, reach + 1))
    distributions[:, 0] = 1
    for fed, by_content in zip(queues.of_request, pmf, strict=True):
        total = np.zeros((len(fed), reach + pmf.shape[2]))
        for count in np.flatnonzero(by_content.any(axis=0)):
            total[:, count : count + reach + 1] += (
                distributions[fed] * by_content[:, count, np.newaxis]
            )
        distributions[fed] = np.column_stack([total[:, :reach], total[:, reach:].sum(axis=1)])
    return distributions


def independent_moves(distributions: Array) -> list[Move]:
    sizes = [np.flatnonzero(distribution) for distribution in distributions]
    return [Move(np.full(len(k), axis), k, distributions[axis, k]) for axis, k in enumerate(sizes)]


def slot_moves(scenario: Scenario, *, whole_tails: bool = False) -> list[Move]:
    """A move per queue for the independent laws; for the multinomial one, a move per user."""
    if scenario.arrivals != "multinomial":
        return independent_moves(queue_distributions(scenario, whole_tails=whole_tails))
    asked = scenario.popularity > 0
    users: Counter[tuple[int, ...]] = Counter()
    for homes, count in zip(scenario.network.queues.of_request, scenario.users, strict=True):
        users[tuple(homes[asked])] += int(count)
    ones = np.ones(asked.sum(), dtype=int)
    return [
        Move(np.array(axes), ones, scenario.popularity[asked], n) for axes, n in users.items() if n
    ]
