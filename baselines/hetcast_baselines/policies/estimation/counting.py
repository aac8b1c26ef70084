"""Estimating request rates from the growth of the queues.

A full queue drops requests, so its count of arrivals is *censored*: it is only a lower limit.
"""

import numpy as np

from hetcast_gym.internal import Network, Observation, serve, state_of
from hetcast_gym.support import Array, kernel

# The prior on a queue's rate is worth this many requests, seen at the mean rate of all queues.
_PRIOR_REQUESTS = 0.3
_FAR_DEVIATIONS = 6  # A Poisson count is almost never this many standard deviations below its mean.
_NEGLIGIBLE_TERM = 1e-9  # A series stops at a term that is this small, relative to its sum.


class ArrivalCounts:
    """Arrivals at each queue, pooled over runs. In each slot, call `see` and then `served`."""

    def __init__(self, network: Network) -> None:
        self._network, self.slots = network, 0
        self._requests, self._exposure = np.zeros((2, network.queue_count))
        self._after: Array | None = None

    def new_runs(self) -> None:
        self._after = None

    def see(self, lengths: Array) -> Array | None:
        """Return the new requests `[run, M]`, or None in a run's first slot.

        If one of a content's queues is full, the content's count is only a lower limit, and is
        returned with a minus sign. A lower limit of 0 carries no information, and is returned as
        NaN.
        """
        if self._after is None or self._after.shape[1] < len(lengths):
            return None
        network, self.slots = self._network, self.slots + len(lengths)
        arrived = np.zeros((len(lengths), network.shape[1]))
        tallies = self._requests, self._exposure, arrived
        _count(lengths, self._after, network.queues.column, network.queues.limit, *tallies)
        return arrived

    def unbiased(self, arrived: Array) -> Array:
        """Return the counts from `see`, with NaN for contents that began with a full queue.

        For such a content, `see` reports arrivals at its other queues but never their absence. A
        model that is fitted to those counts would overestimate the demand without limit.
        """
        assert self._after is not None
        queues = self._network.queues
        was_full = queues.limit == self._after[: queues.size, : len(arrived)].T
        hidden = np.logical_or.reduceat(was_full[:, queues.members], queues.first_member[:-1], 1)
        return np.where(hidden, np.nan, arrived)

    def served(self, observations: Observation, schedules: Array) -> None:
        state = state_of(self._network, observations)
        serve(self._network, state, schedules)
        self._after = state.lengths

    def rates(self) -> Array:
        """Return each queue's estimated requests per slot, shrunk towards the mean of all queues.

        A queue that stays full yields no new data, so its estimate is lowered the longer it stays
        full. A lower rate promises a longer empty spell after a send, which makes the policy
        explore by clearing the queue.
        """
        mean = (self._requests.sum() + 1) / (self._exposure.sum() + len(self._exposure))
        requests = self._requests + _PRIOR_REQUESTS
        rates = requests / (self._exposure + _PRIOR_REQUESTS / mean)
        unseen = np.log((self.slots + 1) / (self._exposure + 1))
        return rates / (1 + np.sqrt(2 * np.maximum(unseen - 1, 0) / requests))


@kernel()
def _count(
    lengths: Array,
    after: Array,
    column: Array,
    limits: Array,
    requests: Array,
    exposure: Array,
    arrived: Array,
) -> None:
    censored = np.empty(arrived.shape[1], np.bool_)
    for b in range(len(lengths)):
        censored[:] = False
        for q, limit in enumerate(limits):
            count = float(max(lengths[b, q] - after[q, b], 0))
            arrived[b, column[q]] += count
            if lengths[b, q] == limit:
                censored[column[q]] = True
                count = mean_given_at_least((requests[q] + 1) / (exposure[q] + 1), count)
            if after[q, b] < limit:
                requests[q] += count
                exposure[q] += 1
        for m in range(len(censored)):
            if censored[m]:
                arrived[b, m] = -arrived[b, m] if arrived[b, m] else np.nan


@kernel()
def mean_given_at_least(rate: float, least: float) -> float:
    """Return E[A | A >= least] for Poisson A: the expected arrivals at a queue that filled up."""
    if least == 0 or rate > least + _FAR_DEVIATIONS * np.sqrt(rate):
        return rate
    count, probability, mass, total = least, 1.0, 0.0, 0.0
    while probability > _NEGLIGIBLE_TERM * mass:
        mass, total = mass + probability, total + count * probability
        count += 1
        probability *= rate / count
    return total / mass
