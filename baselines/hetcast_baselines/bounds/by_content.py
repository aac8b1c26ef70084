"""The relaxation by content: a small MDP over each content's queues, at the same prices.

A content with one queue is the by-queue problem, which has a closed form.
"""

import numpy as np

from hetcast_baselines.bounds.by_queue import ByQueue, send_prices, slack
from hetcast_baselines.exact.iteration import (
    from_empty,
    long_run_distribution,
    relative_value_iteration,
)
from hetcast_baselines.exact.laws import independent_moves
from hetcast_baselines.exact.layout import grid
from hetcast_baselines.exact.model import Model
from hetcast_baselines.policies.lookahead import Group
from hetcast_gym.support import Array

_CHEAP_STATES = 5000  # a smaller problem takes as long, so it may as well keep the full limit
_MAX_SWEEPS = 1000


def content_limits(queues: ByQueue, prices: Array) -> dict[int, int]:
    """For each content with several queues, a limit that they rarely reach. Any lower is valid."""
    network, limits = queues.network, {}
    price = send_prices(network, prices)
    for m in np.flatnonzero(network.cached[1:].any(axis=0)).tolist():
        members = queues.queues_of(m)
        dearest = np.minimum(price[queues.stations[members], m], price[0, m])
        usual = max(map(queues.cost_alone, members, dearest))
        free = int(_CHEAP_STATES ** (1 / len(members))) - 1
        limits[m] = min(network.queue_limit, max(int(1.5 * usual) + 6, free))
    return limits


def work(queues: ByQueue, limits: dict[int, int]) -> int:
    """The size of the subproblems, in states."""
    sizes = ((limit + 1, len(queues.queues_of(m))) for m, limit in limits.items())
    return sum(max(side**axes, _CHEAP_STATES, 3**axes) for side, axes in sizes)


class _Content:
    """Idle, the macro station's send, or any set of the cells' sends. Each solve starts warm."""

    def __init__(self, queues: ByQueue, content: int, limit: int) -> None:
        self.content, self.queues = content, queues.queues_of(content)
        self.stations = queues.stations[self.queues]
        self._sends = grid(2, len(self.queues)).T[: 2 ** (len(self.queues) - 1) + 1]
        cleared = (self._sends | self._sends[:, :1]).astype(bool)
        # Requests for one content come from different users, so all three laws are independent.
        moves = independent_moves(queues.laws[self.queues])
        self.model = Model(limit, moves, cleared, np.zeros(len(cleared)))
        self._values, self.expected = self.model.zeros(), self.model.zeros()
        self._mass = from_empty(self.model)

    def lower(self, price: Array, tolerance: float) -> float:
        self.model.costs = self._sends @ price[self.stations, self.content]
        return relative_value_iteration(
            self.model, self._values, self.expected, tolerance, _MAX_SWEEPS
        ).lower

    def sends(self) -> Array:
        model = self.model
        policy = model.greedy(self._values, self.expected)
        after = model.afterstates(policy)
        self._mass, _ = long_run_distribution(model, after, self._mass, 1e-5, _MAX_SWEEPS)
        return np.bincount(policy, self._mass, len(self._sends)) @ self._sends


class ByContent:
    def __init__(self, queues: ByQueue, limits: dict[int, int]) -> None:
        self._queues, self._network = queues, queues.network
        self._contents = [_Content(queues, m, limit) for m, limit in limits.items()]
        self._alone = ~np.isin(queues.contents, list(limits))

    def dual(self, prices: Array) -> tuple[float, Array]:
        split, price = self._queues.split(prices), send_prices(self._network, prices)
        total, sends = split.costs[self._alone].sum(), self._queues.sends(split, self._alone)
        for content in self._contents:
            total += content.lower(price, 1e-5)
            sends[content.stations] += content.sends()
        return total - prices.sum(), slack(sends)

    def certify(self, prices: Array) -> tuple[Array, list[Group]]:
        """Each subproblem's lower bracket and its values."""
        lower, groups = self._queues.certify(prices)
        brackets = list(lower[self._alone])
        groups = [group for group, alone in zip(groups, self._alone, strict=True) if alone]
        price = send_prices(self._network, prices)
        for content in self._contents:
            brackets.append(content.lower(price, 1e-9))
            model, table = content.model, content.expected
            if model.side <= self._network.queue_limit:
                table = table + model.overflow()  # what the lower limit drops does wait
            groups.append(Group(content.queues.tolist(), table.reshape(model.shape)))
        return np.array(brackets), groups
