"""The Lagrangian relaxation in which each group of queues is its own MDP, and pays for air time.

A group is a subset of one content's queues. A content that has no groups has each of its queues
solved alone, in closed form. The package's docstring defines prices, shares and regimes.
"""

from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds._group_kernels import Prices
from hetcast_baselines.bounds.group import Effort, Group, Members
from hetcast_baselines.bounds.regimes import Regimes
from hetcast_baselines.bounds.statistics import QueueStatistics, statistics_by_queue
from hetcast_baselines.exact.threads import each_in_parallel
from hetcast_gym.support import Array


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The Lagrange multipliers: on the use of channels, and on shared macro sends."""

    prices: Array
    """`[regime, clique]`: the price of air time for each set of mutually conflicting stations."""
    shares: Array
    """`[regime, group]`: the fraction of a macro send's price that each group of queues pays."""


@dataclass(frozen=True, eq=False)
class DualPoint:
    """The costs and sends of each group of queues, when solved at the Lagrange multipliers `at`."""

    at: Multipliers
    value: float
    """An estimate of the lower bound at `at`. `Relaxation.certify` gives a proven one."""
    costs: Array
    """`[group + 1]`: each group's least average cost, then the total for the ungrouped queues."""
    sends: Array
    """`[group + 1, regime, station]`: each group's sends per slot, then the ungrouped queues'."""


class Relaxation:
    """The network split into independent groups of queues, whose costs give a lower bound.

    The groups, which `members` defines, can be solved at any prices of air time. Each group's
    average cost is first guessed from `statistics.cost`.
    """

    def __init__(
        self, regimes: Regimes, members: list[Members], statistics: QueueStatistics
    ) -> None:
        self.regimes, self.queues = regimes, regimes.by_queue[0]
        self._table = self.queues.network.queues

        def group(each: Members) -> Group:
            return Group(each, regimes, statistics.cost[:, each.queues].sum(axis=1))

        self.groups = each_in_parallel(group, members)
        self.states = sum(group.states for group in self.groups)
        self.contents = np.array([each.content for each in members], dtype=np.int64)
        """`[group]`: the content to which each group's queues belong."""
        self.ungrouped = ~np.isin(self._table.column, self.contents)
        """`[queue]`: true for the queues that are in no group, and are solved in closed form."""
        assert len(regimes) == 1 or not self.ungrouped.any(), "several regimes need groups"

    def multipliers(self, prices: Array, weights: Array) -> Multipliers:
        """Turn any air-time `prices` and `weights[regime, group]` into valid Lagrange multipliers.

        Both are clipped at 0. A content's queues are divided into groups, and its weights are
        normalised to give the fraction of a macro send's price that each group pays.
        """
        weights = np.maximum(weights, 0) + 1e-300
        totals = np.array([np.bincount(self.contents, row)[self.contents] for row in weights])
        return Multipliers(np.maximum(prices, 0), weights / totals)

    def _refund(self, at: Multipliers) -> float:
        """Return the Lagrangian's constant term, which is subtracted from the groups' total cost.

        It is the mean price of all the air time in one slot, plus the amount that offsets the extra
        charges on sends under fading (see `cell_channels`).
        """
        return float(at.prices.sum(axis=1) @ self.regimes.stationary + self.regimes.refund)

    def _priced(self, at: Multipliers) -> list[tuple[Group, Prices]]:
        send_prices, found = self.regimes.send_prices(at.prices), []
        for number, group in enumerate(self.groups):
            stations, content = self._table.station[group.members.queues], group.members.content
            cells = np.where(stations > 0, send_prices[:, stations, content], np.inf)
            shares = at.shares[:, number] * send_prices[:, 0, content]
            found.append((group, Prices(np.ascontiguousarray(cells), shares)))
        return found

    def solve_subproblems(self, at: Multipliers, effort: Effort) -> DualPoint:
        answers = each_in_parallel(lambda pair: pair[0].solve(pair[1], effort), self._priced(at))
        costs = np.zeros(len(self.groups) + 1)
        sends = np.zeros((len(costs), len(self.regimes), self.queues.network.shape[0]))
        for number, (cost, counts) in enumerate(answers):
            stations = self._table.station[self.groups[number].members.queues]
            costs[number] = cost
            sends[number][:, stations] = counts[:, :-1]
            sends[number][:, 0] = counts[:, -1]
        if self.ungrouped.any():
            split = self.queues.split(self.regimes.send_prices(at.prices)[0])
            costs[-1] = split.costs[self.ungrouped].sum()
            sends[-1, 0] = self.queues.sends(split, self.ungrouped)
        return DualPoint(at, float(costs.sum() - self._refund(at)), costs, sends)

    def certify(self, at: Multipliers) -> float:
        """Return a proven lower bound on the optimal cost, given the Lagrange multipliers `at`.

        It comes from each subproblem's least Bellman residual.
        """
        total = sum(each_in_parallel(lambda pair: pair[0].certify(pair[1]), self._priced(at)))
        if self.ungrouped.any():
            by_queue, _ = self.queues.certify(self.regimes.send_prices(at.prices)[0])
            total += by_queue[self.ungrouped].sum()
        return max(float(total - self._refund(at)), 0.0)

    def as_paid(self, solved: DualPoint) -> Array:
        """Return the mean price `[station, content]` of the sends in a solved relaxation.

        That price includes air time. Under fading it is below the price averaged over time, because
        sends wait for good channels.
        """
        stationary = self.regimes.stationary[:, np.newaxis]
        sends = stationary * (np.maximum(solved.sends.sum(axis=0), 0) + 1e-9)
        shares = (sends / sends.sum(axis=0))[..., np.newaxis]
        return (shares * self.regimes.send_prices(solved.at.prices)).sum(axis=0)

    def statistics(self, solved: DualPoint) -> QueueStatistics:
        """Return each queue's cost, threshold, and macro send rate and payment, in `solved`.

        `solved` is a solution of the Lagrangian relaxation. A group's cost and its share of a macro
        send's price are divided among its queues, in the same proportions as when each queue is
        solved alone. A popularity ranking lasts long enough to have its own results. Channel states
        change between sends, so all get the long-run average.
        """
        regimes, fades = self.regimes, bool(self.regimes.fading_stations)
        send_prices = regimes.send_prices(solved.at.prices)
        if fades:
            send_prices[:] = self.as_paid(solved)
        statistics = statistics_by_queue(regimes.by_queue, send_prices)
        costs, shares = statistics.cost, statistics.share
        macro_use = np.zeros((len(regimes), self.queues.network.shape[1]))
        for number, group in enumerate(self.groups):
            own, share = group.members.queues, solved.at.shares[:, number]
            costs[:, own] *= solved.costs[number] / costs[:, own].sum(axis=1).mean()
            shares[:, own] *= (share / shares[:, own].sum(axis=1))[:, np.newaxis]
            macro_use[:, group.members.content] += share * solved.sends[number, :, 0]
        if fades:
            macro_use[:] = regimes.stationary @ macro_use
        grouped = ~self.ungrouped
        statistics.macro_use[:, grouped] = macro_use[:, self._table.column[grouped]]
        return statistics
