"""Dividing each content's queues into as few groups, each one MDP, as a budget of states allows.

A group's state space is truncated by a *cap* on each queue's length and a cap on their total. Any
groups and any caps give a valid bound, so the choices here affect only how tight the bound is.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hetcast_baselines.bounds.box import Box, count_states
from hetcast_baselines.bounds.group import Members
from hetcast_baselines.bounds.statistics import QueueStatistics
from hetcast_gym.support import Array

# A safety factor is the number of standard deviations by which the cap on a queue's length exceeds
# its usual length. Merging groups tightens the bound much more than raising caps does, so a content
# keeps the lowest factor until all its queues are in one group.
_SAFETY_FACTORS = 1, 2, 3, 4
# For each state spent, raising the caps on queue lengths is taken to tighten the bound by this
# fraction of what merging groups does. A heuristic.
_VALUE_OF_HIGHER_CAPS = 0.1
# A group with up to this many states keeps its full queue limits, since caps would save no time.
_CHEAP_STATES = 3000
# Groups are limited in number because each adds constraints to the price search's linear program.
_MOST_GROUPS = 600


class _Headroom(NamedTuple):
    """The margin by which a queue's truncated length in the bound exceeds its usual length."""

    relative_divisor: float
    absolute_divisor: float

    def cap(self, length: Any, safety: int) -> Any:
        return length * (1 + safety / self.relative_divisor) + safety / self.absolute_divisor


# The margins above the usual length for three caps: on a queue that its cell clears at a threshold,
# on the macro station's own queue, and on a group's total length. They are heuristic.
_CELL_HEADROOM = _Headroom(relative_divisor=6, absolute_divisor=3)
_MACRO_HEADROOM = _Headroom(relative_divisor=10, absolute_divisor=math.inf)
_TOTAL_HEADROOM = _Headroom(relative_divisor=10, absolute_divisor=1.5)


@dataclass(frozen=True, eq=False)
class Partition:
    """The groups into which one content's queues are divided, and their total number of states."""

    groups: list[Members]
    states: int


class Partitioner:
    """Chooses which queues the lower bound solves as one MDP, and where to truncate each queue.

    `queues_of[content]` lists the indices of each content's queues.
    """

    def __init__(self, statistics: QueueStatistics, queues_of: list[Array], limits: Array) -> None:
        self._statistics, self._queues_of, self._limits = statistics, queues_of, limits
        self._gathered = statistics.gathered
        self._caps = {safety: self._caps_with(safety) for safety in _SAFETY_FACTORS}

    def singly(self, content: int) -> Partition:
        """Return the division of the content's queues that solves each one as a separate MDP."""
        blocks = self._queues_of[content][:, np.newaxis]
        return self._partition(content, blocks, _SAFETY_FACTORS[-1])

    def whole(self, content: int, safety: int = _SAFETY_FACTORS[0]) -> Partition:
        """Return the division of the content's queues that solves them all as one MDP."""
        return self._partition(content, [self._queues_of[content]], safety)

    def improved(self, partitions: dict[int, Partition], budget: int) -> list[Members]:
        """Return the groups of queues to solve, merged and enlarged within `budget` total states.

        The change whose partition has the fewest states is made first. Each content starts from its
        entry in `partitions`, or with no groups if it has no entry.
        """
        partitions, nothing = dict(partitions), Partition([], 0)
        states = sum(partition.states for partition in partitions.values())
        groups = sum(len(partition.groups) for partition in partitions.values())
        improvements = [
            self._improvements(m, partitions.get(m), budget) for m in range(len(self._queues_of))
        ]
        offers = [offer for each in improvements if (offer := next(each, None))]
        heapq.heapify(offers)
        while offers:
            _, content, partition = heapq.heappop(offers)
            held = partitions.get(content, nothing)
            more_states = partition.states - held.states
            more_groups = len(partition.groups) - len(held.groups)
            if more_states > 0 and states + more_states > budget:
                continue
            if more_groups <= 0 or groups + more_groups <= _MOST_GROUPS:
                partitions[content] = partition
                states, groups = states + more_states, groups + more_groups
            if offer := next(improvements[content], None):
                heapq.heappush(offers, offer)
        return [group for content in sorted(partitions) for group in partitions[content].groups]

    def _improvements(
        self, content: int, start: Partition | None, most_states: int
    ) -> Iterator[tuple[float, int, Partition]]:
        """Yield partitions of a content's queues with ever fewer groups, then higher length caps.

        Each item is `(priority, content, partition)`. The priority grows with the number of states,
        and the lowest is taken first.
        """
        queues = len(self._queues_of[content])
        if queues == 1:
            return
        parts_now = queues if start is None else len(start.groups)
        for parts in sorted({-(-queues // size) for size in range(2, queues + 1)}, reverse=True):
            if parts < parts_now:
                partition = self._in_parts(content, parts)
                if partition.states > most_states:
                    return
                yield partition.states, content, partition
        for safety in _SAFETY_FACTORS[1:]:
            partition = self.whole(content, safety)
            yield partition.states / _VALUE_OF_HIGHER_CAPS, content, partition

    def _in_parts(self, content: int, parts: int) -> Partition:
        """Cut a content's queues, from busiest to quietest, into at most `parts` groups.

        The groups have roughly equal numbers of states.
        """
        queues = self._queues_of[content]
        order = queues[np.argsort(-self._gathered[:, queues].mean(axis=0), kind="stable")]
        log_states = np.log1p(self._caps[_SAFETY_FACTORS[0]][order])
        block_of = ((log_states.cumsum() - log_states / 2) / log_states.sum() * parts).astype(int)
        blocks = [np.sort(order[block_of == block]) for block in np.unique(block_of)]
        return self._partition(content, blocks, _SAFETY_FACTORS[0])

    def _partition(self, content: int, blocks: list[Array] | Array, safety: int) -> Partition:
        groups = [Members(content, block, self._box(block, safety)) for block in blocks]
        return Partition(groups, sum(count_states(group.box) for group in groups))

    def _caps_with(self, safety: int) -> Array:
        """Return each queue's cap in the bound: a length that it rarely exceeds before a send.

        The cap is the lesser of two estimates: the length reached between macro sends, and the
        length at which the queue's own cell sends. A higher `safety` raises both.
        """
        by_macro = _poisson_quantile(self._gathered, safety)
        by_cell = _CELL_HEADROOM.cap(self._statistics.threshold, safety)
        caps = np.minimum(by_macro, by_cell)
        # The macro station's own queue needs a high enough cap. Otherwise the group's cheapest
        # policy would leave that queue full for ever and never pay for a macro send, while the
        # cells serve the other queues at an average cost of about their thresholds.
        for own in self._queues_of:
            served = _MACRO_HEADROOM.cap(self._statistics.cost[:, own].sum(axis=1), safety)
            left_to_macro = served - self._statistics.threshold[:, own[1:]].sum(axis=1)
            least = np.minimum(left_to_macro, by_cell[:, own[0]])
            caps[:, own[0]] = np.maximum(caps[:, own[0]], least)
        caps = caps.max(axis=0)
        return np.ceil(caps.clip(1, self._limits)).astype(np.int64)

    def _box(self, queues: Array, safety: int) -> Box:
        limits = self._limits[queues]
        if math.prod((limits + 1).tolist()) <= _CHEAP_STATES and len(queues) > 1:
            return Box(limits, int(limits.sum()))
        # The cap on the total must exceed the group's average cost. Otherwise staying full for ever
        # would be cheaper than sending, and the bound would be loose.
        caps, cost = self._caps[safety][queues], self._statistics.cost[:, queues].sum(axis=1).max()
        total = int(min(np.ceil(_TOTAL_HEADROOM.cap(max(cost, 0), safety)), caps.sum()))
        return Box(np.minimum(caps, total), total)


def _poisson_quantile(mean: Array, deviations: int) -> Array:
    """Approximate the Poisson quantile that matches `deviations` standard normal deviations."""
    return mean + deviations * np.sqrt(mean) + deviations**2 / 6
