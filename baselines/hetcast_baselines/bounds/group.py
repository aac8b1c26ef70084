"""A group: some of one content's queues, as a small MDP at given prices.

A cell's send clears its queue at its price, and a macro send clears the group for its share. Values
are those of afterstates: W(x) = h(x) - g + E V(x + arrivals), and V(y) is the least of W(y) and
each send's price plus W after it. Arrivals past a cap are turned away, but h(x) still charges them
for the one slot that they would surely have waited.

Arrivals only move up. So one pass from the fullest state down, with each state's self-loop solved
in closed form, follows the group all the way to its next send, however many slots that takes.
Counting cost and slots until the group is next empty gives g as their ratio.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetcast_baselines.bounds import _fading_group_kernels, _group_kernels
from hetcast_baselines.bounds._group_kernels import Chain, Estimate, Prices
from hetcast_baselines.bounds.box import Box, neighbours, numbering
from hetcast_baselines.bounds.regimes import Regimes
from hetcast_gym.support import Array

_LARGE_GROUP = 5000
_MENDING_STATES = 20_000
_CLOSED = 1e-8
_NEGLIGIBLE = 1e-10  # a longer burst counts as a shorter one, which keeps the bound valid


@dataclass(frozen=True, eq=False)
class Members:
    content: int
    queues: Array
    """In the numbering of the whole network."""
    box: Box


@dataclass(frozen=True)
class Effort:
    """When a solve stops."""

    passes: int
    """For a large group; a small one may take as long."""
    tolerance: float
    """The widest change of a value in one pass, as a share of the average cost."""


class Group:
    """`distributions[regime, queue, k]` is the probability of k arrivals in a slot.

    `cost[regime]` is a first guess at the group's optimal average cost.
    """

    def __init__(
        self, members: Members, distributions: Array, limits: Array, regimes: Regimes, cost: Array
    ) -> None:
        self.members, self._chain = members, _chain(members.box, distributions, limits, regimes)
        self._stationary, shape = regimes.stationary, self._chain.holding.shape
        self.states = shape[1]
        # Too dear to leave anything waiting: the first pass then uses the macro station alone, and
        # each further one allows another cell send. From below, values would only creep up.
        values = np.full(shape, 1e30)
        values[:, 0] = 0
        self._estimate = Estimate(
            gain=cost.copy(),
            reference_state=np.zeros(len(regimes), dtype=np.int64),
            values=values,
            slots=np.zeros(shape),
            visits=np.zeros(shape),
            before_service=np.zeros((len(regimes), 2, self.states)),
        )
        self._last: tuple[Prices, Array] | None = None

    @property
    def values(self) -> Array:
        """W `[regime, state]`."""
        return self._estimate.values

    def solve(self, prices: Prices, effort: Effort) -> tuple[float, Array]:
        """About the least average cost, and the sends a slot `[regime, queues + 1]` behind it.

        The last column is the macro station's. Each solve starts from the last one.
        """
        if self._last is not None:
            self._reprice(*self._last, prices)
        passes = int(effort.passes * np.clip(_LARGE_GROUP / self.states, 1, 30))
        sends = np.zeros((len(prices.shares), len(self.members.queues) + 1))
        self._improve(prices, passes, effort.tolerance, sends)
        self._last = prices, sends
        return float(self._estimate.gain @ self._stationary), sends

    def _improve(self, prices: Prices, passes: int, tolerance: float, sends: Array) -> None:
        _group_kernels.improve(self._chain, prices, self._estimate, passes, tolerance, sends)

    def _reprice(self, old: Prices, sends: Array, new: Prices) -> None:
        """Guess what the last policy costs at the new prices.

        Cells send all through a cycle, and the macro station at its end.
        """
        gain, reference_state, values, slots, _, _ = self._estimate
        by_cells = np.nan_to_num(new.cells) - np.nan_to_num(old.cells)  # 0 where infinite
        by_macro = (new.shares - old.shares) * sends[:, -1]
        gain += (by_cells * sends[:, :-1]).sum(axis=1) + by_macro
        for r in range(len(gain)):
            values[r] += by_macro[r] * (slots[r, reference_state[r]] - slots[r])

    def certify(self, prices: Prices) -> float:
        """A cost that no policy beats: the least Bellman residual, whatever the values are.

        No policy can change how long each regime is on, so each has its own least.
        """
        best = -np.inf
        for _ in range(min(1 + _MENDING_STATES // self.values.size, 300)):
            residuals = _group_kernels.residuals(self._chain, prices, self._estimate)
            best = max(best, float(residuals.min(axis=1) @ self._stationary))
            if np.ptp(residuals, axis=1).max() <= _CLOSED * abs(best):
                break
            # Passes can stall where a group is never emptied. Plain damped sweeps cannot.
            self._estimate.values[:] += 0.7 * (residuals - residuals[:, :1])
        return best


class FadingGroup(Group):
    """Channels change too often for one regime to be solved at a time."""

    @cached_property
    def _records(self) -> Array:
        regimes = len(self._stationary)
        return np.zeros((self.states, regimes, 1 + regimes))

    def _improve(self, prices: Prices, passes: int, tolerance: float, sends: Array) -> None:
        known = self._estimate, self._records, self._stationary
        _fading_group_kernels.improve(self._chain, prices, *known, passes, tolerance, sends)


def _chain(box: Box, distributions: Array, limits: Array, regimes: Regimes) -> Chain:
    lengths, up, down = neighbours(box, numbering(box))
    at_least = distributions[..., ::-1].cumsum(axis=2)[..., ::-1]
    tails = np.pad(at_least[..., 1:], ((0, 0), (0, 0), (0, 2)))
    holding = np.zeros((len(distributions), up.shape[1]))
    for queue, (length, limit) in enumerate(zip(lengths, limits, strict=True)):
        # E min(x + A, limit) is x plus the first limit - x of the tails.
        admitted = np.pad(tails[:, queue].cumsum(axis=1), ((0, 0), (1, 0)))
        holding += length + admitted[:, np.minimum(limit - length, tails.shape[2])]
    tails[tails < _NEGLIGIBLE * tails[..., :1]] = 0
    return Chain(up, down, -np.diff(tails, prepend=1.0), tails, holding, regimes.transition)
