"""One-step lookahead on values that are a sum over small groups of queues.

Greedy, SSA and the index policy differ only in their tables. A decision takes time in proportion
to the number of queues, whatever the number of joint actions.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.policies import _choice_kernels
from hetcast_gym.internal import Network, checked_queues
from hetcast_gym.support import Array


@dataclass(frozen=True, eq=False)
class Group:
    """The afterstate values of some queues of one content; past the table, a request costs 1."""

    queues: Sequence[int]
    table: Array


class Lookahead:
    """Minimises w p(u) + the groups' values after service. Ties go to the lowest joint action."""

    stationary = True

    def __init__(self, network: Network, groups: Sequence[Group]) -> None:
        self._network = network
        layout = np.empty((network.queue_count, 6), dtype=np.int64)
        layout[:, :2] = np.argwhere(network.cached)
        for number, group in enumerate(groups):
            side = len(group.table)
            for axis, queue in enumerate(group.queues[::-1]):
                layout[queue, 2:] = number, side**axis, side - 1, axis == 0
        self._layout = layout
        self._starts = np.cumsum([0, *(group.table.size for group in groups[:-1])])
        self._tables = np.concatenate([group.table.ravel() for group in groups])
        self._rounds = 1 if len(groups) == network.queue_count else 3
        self._handicap = 0.0

    def handicapped(self, margin: float) -> "Lookahead":
        """A copy in which the small cells must gain `margin` more than a worthwhile macro send."""
        twin = copy.copy(self)
        twin._handicap = margin
        return twin

    def __call__(self, queues: Array) -> Array:
        network = self._network
        schedules = np.zeros((len(queues), network.shape[0]), dtype=np.int64)
        _choice_kernels.look_ahead(
            checked_queues(network, queues),
            self._layout,
            self._starts,
            self._tables,
            network.weight * network.power,
            self._rounds,
            self._handicap,
            schedules,
        )
        return schedules


def by_queue(network: Network, tables: Array) -> Lookahead:
    return Lookahead(network, [Group([queue], table) for queue, table in enumerate(tables)])
