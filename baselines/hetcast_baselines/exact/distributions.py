"""The distribution of one slot's arrivals, in the forms that the solvers use.

Queues are numbered station by station.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.exact.limits import most_arrivals, require_table
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import QueueTable
from hetcast_gym.support import Array

_NEGLIGIBLE = 1e-17  # A smaller probability is lost to rounding when added to 1.
# Even when rare bursts of arrivals are kept (`whole_tails`), those with a smaller probability than
# this are left out, so that a product of two probabilities cannot underflow.
_SMALLEST_PROBABILITY = 1e-150
_MOST_STEPS = 10_000_000_000  # The limit on (most arrivals at a queue in a slot) * (queue limit).


@dataclass(frozen=True, eq=False)
class Move:
    """One random addition of requests, which is drawn `repeats` times in each slot.

    With probability `probabilities[k]`, the queue `axes[k]` gains `sizes[k]` requests. Capping a
    queue at its limit after each addition gives the same result as capping it once at the end. So a
    slot's arrivals can be applied as a sequence of independent moves.
    """

    axes: Array
    sizes: Array
    probabilities: Array
    repeats: int = 1


def queue_distributions(scenario: Scenario, *, whole_tails: bool = False) -> Array:
    """Return the probability `[queue, k]` that a queue gets k requests in one slot.

    Each distribution is truncated, and its largest count also takes the probability of all larger
    counts. `whole_tails` keeps even very rare bursts of requests, which matter only to a policy
    that never recovers from such a burst.
    """
    network, unbounded = scenario.network, whole_tails and scenario.pmf is None
    reach = min(network.queue_limit, int(most_arrivals(scenario).max()) * (5 if unbounded else 1))
    require_table(
        "The table of values for each queue and length",
        network.queue_count * (network.queue_limit + 1),
    )
    if reach * network.queue_limit > _MOST_STEPS:
        raise InputError(
            f"A queue with up to {reach:,} arrivals a slot and a limit of {network.queue_limit:,} "
            "takes too long to solve. The product of the two numbers may be at most "
            f"{_MOST_STEPS:,}. Lower queue_limit."
        )
    at_least = _probabilities_of_at_least(scenario, reach)
    at_least[np.arange(reach + 1) > network.queues.limit[:, np.newaxis]] = 0
    at_least[at_least < (_SMALLEST_PROBABILITY if whole_tails else _NEGLIGIBLE)] = 0
    probabilities = -np.diff(at_least, append=0.0)
    return np.ascontiguousarray(probabilities[:, : at_least.any(axis=0).sum()].clip(0))


def drop_costs(scenario: Scenario, distributions: Array) -> Array:
    """Return `[queue, length]`: the mean cost of a slot's drops if the sends leave that length.

    `distributions` comes from `queue_distributions`. Beyond a queue's own limit, its row repeats
    the last entry.
    """
    network = scenario.network
    limits, costs = network.queues.limit, np.zeros((network.queue_count, network.queue_limit + 1))
    if not network.weights.drop:
        return costs
    # With room for r more requests, the mean number dropped is
    # the sum of P(arrivals > k) over k >= r.
    more_than = distributions[:, :0:-1].cumsum(axis=1)[:, ::-1]
    costs[:, : more_than.shape[1]] = more_than[:, ::-1].cumsum(axis=1)[:, ::-1]
    # A distribution that reaches its queue's limit is cut there. What it lacks is always dropped.
    is_cut = costs[np.arange(len(limits)), limits - 1] > 0
    lacking = is_cut * np.maximum(network.queues.routed(scenario.rates) - costs[:, 0], 0)
    room = np.maximum(limits[:, np.newaxis] - np.arange(costs.shape[1]), 0)
    return network.weights.drop * (np.take_along_axis(costs, room, 1) + lacking[:, np.newaxis])


def _probabilities_of_at_least(scenario: Scenario, reach: int) -> Array:
    """Return the probability `[queue, k]` of at least k requests in a slot, for k up to `reach`."""
    from scipy.special import betainc, pdtrc  # `scipy.stats` is much slower to import.

    network, counts = scenario.network, np.arange(reach)
    if scenario.pmf is not None:
        return _pooled(network.queues, scenario.pmf, reach)[:, ::-1].cumsum(axis=1)[:, ::-1]
    if scenario.arrivals == "poisson":
        above = pdtrc(counts, network.queues.routed(scenario.rates)[:, None])
    else:
        users = network.queues.routed(np.broadcast_to(scenario.users[:, None], network.shape))
        trials, shares = users[:, None], scenario.popularity[network.queues.column, None]
        above = betainc(counts + 1, np.maximum(trials - counts, 1), shares) * (counts < trials)
    return np.pad(above, ((0, 0), (1, 0)), constant_values=1)


def _pooled(queues: QueueTable, pmf: Array, reach: int) -> Array:
    """Return the probability `[queue, k]` of k requests, summed over the areas that feed a queue.

    `pmf[area, content, k]` is each area's own distribution. Counts above `reach` are counted as
    `reach`.
    """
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


def slot_moves(scenario: Scenario, *, whole_tails: bool = False) -> list[Move]:
    """Return one slot's arrivals as a list of independent random additions to the queues.

    With multinomial arrivals, each user makes one addition. Otherwise each queue has one.
    """
    if scenario.arrivals != "multinomial":
        by_queue = queue_distributions(scenario, whole_tails=whole_tails)
        sizes = [np.flatnonzero(distribution) for distribution in by_queue]
        return [Move(np.full(len(k), axis), k, by_queue[axis, k]) for axis, k in enumerate(sizes)]
    asked = scenario.popularity > 0
    users: Counter[tuple[int, ...]] = Counter()
    for homes, count in zip(scenario.network.queues.of_request, scenario.users, strict=True):
        users[tuple(homes[asked])] += int(count)
    ones = np.ones(asked.sum(), dtype=int)
    return [
        Move(np.array(axes), ones, scenario.popularity[asked], n) for axes, n in users.items() if n
    ]
