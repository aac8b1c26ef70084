"""The relaxed problem, in which each group of queues is scheduled alone and pays for air time.

A content that has no groups is relaxed by queue instead, in closed form. The package's docstring
defines groups, prices, shares and regimes.
"""

from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds._group_kernels import Prices
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.bounds.group import Effort, FadingGroup, Group, Members
from hetcast_baselines.bounds.regimes import Regimes
from hetcast_baselines.bounds.statistics import QueueStatistics, statistics_by_queue
from hetcast_baselines.exact.threads import each_in_parallel
from hetcast_gym.support import Array


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The Lagrange multipliers of the relaxed problem."""

    prices: Array
    """`[regime, clique]`: the price of air time for each set of mutually conflicting stations."""
    shares: Array
    """`[regime, group]`: the fraction of a macro send's price that each group of queues pays."""


@dataclass(frozen=True, eq=False)
class DualPoint:
    """The solution of the relaxed problem at the multipliers `at`."""

    at: Multipliers
    value: float
    """An estimate of the lower bound at `at`. `Relaxation.certify` gives a proven one."""
    costs: Array
    """`[group + 1]`: each group's least average cost, then the total for the ungrouped queues."""
    sends: Array
    """`[group + 1, regime, station]`: each group's sends per slot, then the ungrouped queues'."""


class Relaxation:
    """The network split into independent groups of queues, which can be solved at any prices.

    `members` defines the groups. Each group's average cost is first guessed from `statistics.cost`.
    """

    def __init__(
        self, regimes: Regimes, members: list[Members], statistics: QueueStatistics
    ) -> None:
        self.regimes, self.queues = regimes, regimes.by_queue[0]
        self.air_time = self.queues.air_time
        self.send_costs = np.array([each.air_time.send_costs for each in regimes.by_queue])
        """`[regime, station, content]`: the cost of a send, without the price of air time."""

        def group(each: Members) -> Group:
            limits = self.queues.network.queues.limit[each.queues]
            cost = statistics.cost[:, each.queues].sum(axis=1)
            return (FadingGroup if regimes.fading_stations else Group)(
                each, self._distributions(each.queues), limits, regimes, cost
            )

        self.groups = each_in_parallel(group, members)
        self.states = sum(group.states for group in self.groups)
        self.contents = np.array([each.content for each in members], dtype=np.int64)
        """`[group]`: the content to which each group's queues belong."""
        self.ungrouped = ~np.isin(self.queues.contents, self.contents)
        """`[queue]`: true for the queues that are in no group, and are solved in closed form."""
        assert len(regimes) == 1 or not self.ungrouped.any(), "several regimes need groups"

    def _distributions(self, queues: Array) -> Array:
        longest = max(regime.distributions.shape[1] for regime in self.regimes.by_queue)
        distributions = np.zeros((len(self.regimes), len(queues), longest))
        for distribution, regime in zip(distributions, self.regimes.by_queue, strict=True):
            distribution[:, : regime.distributions.shape[1]] = regime.distributions[queues]
        return distributions

    def multipliers(self, prices: Array, weights: Array) -> Multipliers:
        """Return valid multipliers, from air-time `prices` and unnormalised shares `weights`.

        Both are clipped at 0. `weights[regime, group]` is then scaled so that each content's groups
        together pay the whole price of a macro send.
        """
        weights = np.maximum(weights, 0) + 1e-300
        totals = np.array([np.bincount(self.contents, row)[self.contents] for row in weights])
        return Multipliers(np.maximum(prices, 0), weights / totals)

    def _send_prices(self, at: Multipliers) -> Array:
        """Return each send's cost plus its air time's price, `[regime, station, content]`."""
        return self.send_costs + self.air_time.station_prices(at.prices)[..., np.newaxis]

    def _refund(self, at: Multipliers) -> float:
        """Return the Lagrangian's constant term, which is subtracted from the groups' total cost.

        It is the mean price of all the air time in one slot, plus the amount that offsets the extra
        charges on sends under fading (see `cell_channels`).
        """
        return float(at.prices.sum(axis=1) @ self.regimes.stationary + self.regimes.refund)

    def _priced(self, at: Multipliers) -> list[tuple[Group, Prices]]:
        send_prices, found = self._send_prices(at), []
        for number, group in enumerate(self.groups):
            stations, content = self.queues.stations[group.members.queues], group.members.content
            cells = np.where(stations > 0, send_prices[:, stations, content], np.inf)
            shares = at.shares[:, number] * send_prices[:, 0, content]
            found.append((group, Prices(np.ascontiguousarray(cells), shares)))
        return found

    def solve_subproblems(self, at: Multipliers, effort: Effort) -> DualPoint:
        answers = each_in_parallel(lambda pair: pair[0].solve(pair[1], effort), self._priced(at))
        costs = np.zeros(len(self.groups) + 1)
        sends = np.zeros((len(costs), len(self.regimes), self.queues.network.shape[0]))
        for number, (cost, counts) in enumerate(answers):
            stations = self.queues.stations[self.groups[number].members.queues]
            costs[number] = cost
            sends[number][:, stations] = counts[:, :-1]
            sends[number][:, 0] = counts[:, -1]
        if self.ungrouped.any():
            split = self.queues.split(at.prices[0])
            costs[-1] = split.costs[self.ungrouped].sum()
            sends[-1, 0] = self.queues.sends(split, self.ungrouped)
        return DualPoint(at, float(costs.sum() - self._refund(at)), costs, sends)

    def certify(self, at: Multipliers) -> float:
        """Return a proven lower bound at these multipliers, from the least Bellman residuals."""
        total = sum(each_in_parallel(lambda pair: pair[0].certify(pair[1]), self._priced(at)))
        if self.ungrouped.any():
            total += self.queues.certify(at.prices[0])[0][self.ungrouped].sum()
        return max(float(total - self._refund(at)), 0.0)

    def as_paid(self, solved: DualPoint) -> ByQueue:
        """Return a relaxation by queue in which each send costs the mean price paid in `solved`.

        That price includes air time. Under fading it is below the price averaged over time, because
        sends wait for good channels.
        """
        stationary = self.regimes.stationary[:, np.newaxis]
        sends = stationary * (np.maximum(solved.sends.sum(axis=0), 0) + 1e-9)
        shares = (sends / sends.sum(axis=0))[..., np.newaxis]
        return self.queues.at_send_costs((shares * self._send_prices(solved.at)).sum(axis=0))

    def statistics(self, solved: DualPoint) -> QueueStatistics:
        """Return each queue's cost, share, threshold and rate of macro sends in `solved`.

        A group's cost and its share of a macro send's price are divided among its queues, in the
        same proportions as in the relaxation by queue. A popularity ranking lasts long enough to
        have its own results. Channel states change between sends, so all get the long-run average.
        """
        regimes, fades = self.regimes, bool(self.regimes.fading_stations)
        if fades:
            statistics = statistics_by_queue([self.as_paid(solved)], 0 * solved.at.prices[:1])
            statistics = statistics.repeated(len(regimes))
        else:
            statistics = statistics_by_queue(regimes.by_queue, solved.at.prices)
        macro_use = np.zeros((len(regimes), self.queues.network.shape[1]))
        for number, group in enumerate(self.groups):
            own, share = group.members.queues, solved.at.shares[:, number]
            statistics.cost[:, own] *= (
                solved.costs[number] / statistics.cost[:, own].sum(axis=1).mean()
            )
            statistics.share[:, own] *= (share / statistics.share[:, own].sum(axis=1))[
                :, np.newaxis
            ]
            macro_use[:, group.members.content] += share * solved.sends[number, :, 0]
        if fades:
            macro_use[:] = regimes.stationary @ macro_use
        grouped = ~self.ungrouped
        statistics.macro_use[:, grouped] = macro_use[:, self.queues.contents[grouped]]
        return statistics
