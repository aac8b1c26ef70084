"""The MDP without a transition matrix.

A state is the vector of queue lengths, stored flat with the last queue changing fastest. An action
only zeroes some of them, so one array W(x) = E V(min(x + A, limit)) serves every action:

    (T V)(Q) = d(Q) + min over u of [w p(u) + W(Q with u's queues zeroed)].
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hetcast_baselines.exact import _sweep_kernels
from hetcast_baselines.exact._vectors import LANES
from hetcast_baselines.exact.laws import Move, slot_moves
from hetcast_baselines.exact.limits import require_memory, require_stationary
from hetcast_baselines.exact.stencil import Stencil, aligned_zeros, grid
from hetcast_baselines.exact.threads import in_parallel, shares
from hetcast_gym import Scenario
from hetcast_gym.internal import Outcome, actions_of, serve
from hetcast_gym.support import Array

TIE = 1e-7
"""Actions this close in cost are tied: relative values are only as exact as the bracket."""
_SHORTEST_ROW = 200
_LONGEST_ROW = 5000


def policy_dtype(actions: int) -> type[np.integer]:
    return np.uint8 if actions <= 256 else np.int32


class Model:
    """Queues with a limit and arrival `moves`; an action clears `cleared[action]` at a cost."""

    def __init__(self, limit: int, moves: Sequence[Move], cleared: Array, costs: Array) -> None:
        self.side, self.axes = limit + 1, cleared.shape[1]
        self.shape, self.states = (self.side,) * self.axes, self.side**self.axes
        self.moves, self.cleared, self.costs = moves, np.ascontiguousarray(cleared), costs
        inner = 1
        while (
            inner < self.axes
            and self.side**inner < _SHORTEST_ROW
            and self.side ** (inner + 1) <= _LONGEST_ROW
        ):
            inner += 1
        self._width = self.side**inner
        self._stencils = [Stencil(move, self.side, self.axes, inner) for move in moves]
        outer_cleared = cleared[:, :-inner].astype(np.uint8, order="C")
        self._layout = self.side, outer_cleared, *self._patterns(inner)
        self._inner_delay = aligned_zeros(self._width)
        self._inner_delay[:] = grid(self.side, inner).sum(axis=0)
        self._rows = shares(np.arange(self.states // self._width), self.states)

    def _patterns(self, inner: int) -> tuple[Array, ...]:
        """How actions act within a row. Those that clear the same axes of it share a pattern.

        A pattern maps each entry to its afterstate, in contiguous runs; pattern 0 clears nothing.
        Where the runs are short, the kernel takes the minimum over a pattern's actions at its few
        images first, and then gathers that across the row, two patterns at a time.
        """
        bits = 2 ** np.arange(inner)
        codes, pattern_of = np.unique(self.cleared[:, -inner:] @ bits, return_inverse=True)
        kept = (codes[:, None] & bits) == 0
        patterns = (kept * self.side ** np.arange(inner - 1, -1, -1)) @ grid(self.side, inner)
        runs = self.side ** kept[:, ::-1].cumprod(axis=1).sum(axis=1)
        fixed = patterns == np.arange(self._width)
        images = np.array([np.resize(np.flatnonzero(f), self._width // self.side) for f in fixed])
        short = np.flatnonzero((runs < _sweep_kernels.LONG_RUN) & (codes > 0))
        gathered = np.resize(short, ((len(short) + 1) // 2, 2))
        narrow, wide = np.uint32, np.uint64
        return (
            *(pattern_of.astype(wide), patterns.astype(narrow), runs.astype(wide)),
            *(images.astype(narrow), gathered.astype(wide)),
        )

    def zeros(self) -> Array:
        """A value array. Only these may be given to `expect`, which reads a little past the end."""
        return aligned_zeros(self.states + self._width + LANES)[: self.states]

    def expect(self, values: Array, out: Array) -> Array:
        """W from V."""
        if not self._stencils:
            out[:] = values
        for stencil in self._stencils:
            stencil.pull(values, out)
            values = out
        return out

    def arrive(self, mass: Array) -> Array:
        """Add a slot's arrivals to a distribution over states, in place."""
        for stencil in self._stencils:
            stencil.push(mass)
        return mass

    def bellman(
        self, values: Array, expected: Array, step: float, policy: Array | None = None
    ) -> tuple[float, float]:
        """The least and greatest of T V - V, which bracket the optimal average cost.

        `values` moves by `step` towards T V, and stays 0 at empty queues.
        """
        table = np.empty(0, dtype=policy_dtype(len(self.costs))) if policy is None else policy
        plan: Any = *self._layout, self.costs, self._inner_delay, expected, values, step, table, TIE
        brackets = in_parallel(lambda rows: _sweep_kernels.bellman(rows, *plan), self._rows)
        return min(low for low, _ in brackets), max(high for _, high in brackets)

    def greedy(self, values: Array, expected: Array) -> Array:
        """The best action in each state; ties go to the lowest index."""
        policy = np.zeros(self.states, dtype=policy_dtype(len(self.costs)))
        self.bellman(values, expected, 0.0, policy)
        return policy

    def afterstates(self, policy: Array) -> Array:
        after = np.empty(self.states, dtype=np.int64)
        _sweep_kernels.afterstates(policy, self.cleared, self.side, after)
        return after

    def overflow(self) -> Array:
        """The requests that each afterstate is expected to drop, less a constant."""
        delay = self.zeros()
        delay[:] = self.delay
        return delay - self.expect(delay, self.zeros())

    @cached_property
    def delay(self) -> Array:
        """d(Q) in each state."""
        return additive(np.tile(np.arange(float(self.side)), (self.axes, 1)))


def additive(per_queue: Array) -> Array:
    """The flat array over states of a sum of per-queue tables `[queue, length]`."""
    total = np.zeros(1)
    for table in per_queue:
        total = np.add.outer(total, table).ravel()
    return total


def network_model(scenario: Scenario, bytes_per_state: int) -> Model:
    """The whole network's model, refused at once if `bytes_per_state` will not fit in memory."""
    require_stationary(scenario)
    require_memory(scenario, bytes_per_state)
    network = scenario.network
    schedules = actions_of(network, "joint").table
    full = np.broadcast_to(network.cached, (len(schedules), *network.shape))
    cleared = serve(network, full, schedules)[0][:, network.cached] == 0
    costs = -serve(network, np.zeros_like(full), schedules)[1][Outcome.REWARD]
    return Model(network.queue_limit, slot_moves(scenario), cleared, costs)


def sent_queues(scenario: Scenario) -> Array:
    """`[action, queue]`: true where the queue's own station sends its content, u_n = m."""
    stations, contents = np.nonzero(scenario.network.cached)
    return np.ascontiguousarray(
        actions_of(scenario.network, "joint").table[:, stations] == contents + 1
    )
