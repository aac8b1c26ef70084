"""The MDP without a transition matrix.

A state is the vector of queue lengths, stored flat as `layout` shows. An action only zeroes some
of them, so one array W(x) = E V(min(x + A, limit)) serves every action:

    (T V)(Q) = d(Q) + min over u of [w p(u) + W(Q with u's queues zeroed)].
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from hetcast_baselines.exact import _bellman_kernels, _policy_kernels
from hetcast_baselines.exact.distributions import Move, slot_moves
from hetcast_baselines.exact.layout import Layout
from hetcast_baselines.exact.patterns import make_patterns
from hetcast_baselines.exact.stencil import Stencil
from hetcast_baselines.exact.threads import in_parallel, shares
from hetcast_gym import Scenario
from hetcast_gym.internal import (
    NO_FADING,
    Network,
    actions_of,
    afterstates,
    empty_state,
    queues_in,
    serve,
    slot_cost,
)
from hetcast_gym.support import Array


def policy_dtype(actions: int) -> type[np.integer]:
    return np.uint8 if actions <= 256 else np.int32


class BaseModel:
    """What the solvers need of an MDP. Subclasses put a further axis before the queues' axes."""

    start = 0
    """The state at which relative values are 0. Without fading, every run begins there."""
    fading = NO_FADING
    """The chain of all the stations' channels together."""
    shape: tuple[int, ...]
    states: int
    sides: Array
    """`[queue]`: its limit plus 1."""
    moves: Sequence[Move]
    costs: Array
    """`[action]`: what it adds to the delay, on average over any fading."""

    @cached_property
    def delay(self) -> Array:
        """`[state]`: d(Q)."""
        queues = additive(np.arange(float(side)) for side in self.sides)
        return np.tile(queues, self.states // len(queues)) if len(queues) < self.states else queues

    @property
    def channel_states(self) -> int:
        return len(self.fading.stationary)

    @property
    def costs_by_channel(self) -> Array:
        """`[channel state, action]`."""
        return self.costs[np.newaxis]

    @property
    def starts(self) -> dict[int, float]:
        """The states in which runs begin, with their probabilities."""
        stride = self.states // self.channel_states
        return {
            self.start + c * stride: probability
            for c, probability in enumerate(self.fading.stationary)
        }

    def slot_costs(self, policy: Array) -> Array:
        """`[state]`: the cost of a slot under a table of actions."""
        by_channel = zip(self.costs_by_channel, np.split(policy, self.channel_states), strict=True)
        return self.delay + np.concatenate([costs[actions] for costs, actions in by_channel])

    def complete(self, values: Array) -> None:
        """Turn the values that `bellman` has converged to into relative values, in place."""


class Model(BaseModel):
    """Queues with `limits` and arrival `moves`; an action clears `cleared[action]` at a cost."""

    def __init__(self, limits: Array, moves: Sequence[Move], cleared: Array, costs: Array) -> None:
        self.sides = np.asarray(limits, np.int64) + 1
        self.shape = tuple(self.sides.tolist())
        self.states = math.prod(self.shape)
        self.moves, self.cleared, self.costs = moves, np.ascontiguousarray(cleared), costs
        self._layout = Layout.best_for(self.shape)
        self._stencils = [Stencil(move, self._layout) for move in moves]
        self._patterns = make_patterns(self.cleared, self._layout)
        self._rows = shares(np.arange(self.states // self._layout.width), self.states)

    def zeros(self, copies: int = 1) -> Array:
        """A value array, or several end to end, with the padding that `expect` asks for."""
        return self._layout.padded_zeros(copies)

    def expect(self, values: Array, out: Array) -> Array:
        """W from V. Both arrays come from `zeros`, since the kernel reads past their end."""
        assert self._layout.is_padded(values) and self._layout.is_padded(out)
        if not self._stencils:
            out[:] = values
        for stencil in self._stencils:
            stencil.pull(values, out)
            values = out
        return out

    def arrive(self, mass: Array) -> Array:
        """Add a slot's arrivals to a distribution over states, in place."""
        assert mass.shape == (self.states,)
        for stencil in self._stencils:
            stencil.push(mass)
        return mass

    def bellman(
        self,
        values: Array,
        expected: Array,
        step: float,
        policy: Array | None = None,
        costs: Array | None = None,
    ) -> tuple[float, float]:
        """The least and greatest of T V - V, which bracket the optimal average cost.

        `values` moves by `step` towards T V, and stays 0 at empty queues.
        """
        if policy is None:
            policy = np.empty(0, dtype=policy_dtype(len(self.costs)))
        costs = self.costs if costs is None else costs
        sweep = _bellman_kernels.Sweep(costs, expected, values, step, policy)
        brackets = in_parallel(
            lambda rows: _bellman_kernels.bellman(rows, self._patterns, sweep), self._rows
        )
        return min(low for low, _ in brackets), max(high for _, high in brackets)

    def greedy(self, values: Array, expected: Array, costs: Array | None = None) -> Array:
        """The best action in each state; ties go to the lowest index."""
        policy = np.zeros(self.states, dtype=policy_dtype(len(self.costs)))
        self.bellman(values, expected, 0.0, policy, costs)
        return policy

    def afterstates(self, policy: Array) -> Array:
        after = np.empty(self.states, dtype=np.int64)
        _policy_kernels.afterstates(policy, self.cleared, self.sides, after)
        return after

    def overflow(self) -> Array:
        """The requests that each afterstate is expected to drop, less a constant."""
        delay = self.zeros()
        delay[:] = self.delay
        return delay - self.expect(delay, self.zeros())


def additive(per_queue: Iterable[Array]) -> Array:
    """The flat array over states of a sum of tables, one `[length]` for each queue."""
    total = np.zeros(1)
    for table in per_queue:
        total = np.add.outer(total, table).ravel()
    return total


def queue_model(scenario: Scenario, *, whole_tails: bool = False) -> Model:
    """The queues under every choice of sends, whatever the caches hold or the channels do."""
    network = scenario.network
    schedules = actions_of(network, "joint").table[: network.send_count]
    full = np.broadcast_to(network.queues.exists, (len(schedules), *network.shape))
    cleared = queues_in(afterstates(network, full, schedules))[:, network.queues.exists] == 0
    costs = slot_cost(network.weights, action_outcomes(network)[0, : network.send_count])
    return Model(
        network.queues.limit, slot_moves(scenario, whole_tails=whole_tails), cleared, costs
    )


def sent_queues(scenario: Scenario) -> Array:
    """`[action, queue]`: true where the queue's own station sends its content, u_n = m."""
    network = scenario.network
    table = actions_of(network, "joint").table
    sent = np.zeros((len(table), network.queue_count + 1), dtype=bool)
    sent[np.arange(len(table))[:, None], network.queues.of_send[network.station_of, table]] = True
    return np.ascontiguousarray(sent[:, :-1])


def action_outcomes(network: Network) -> Array:
    """`[channel state, joint action]`: the terms of a slot's outcome that no queue affects."""
    schedules = actions_of(network, "joint").table
    state = empty_state(network, len(schedules))
    if network.fading is None:
        return serve(network, state, schedules)[np.newaxis]
    outcomes = []
    for channels in np.ndindex(*network.fading.sizes[list(network.fading.stations)]):
        state.fading[list(network.fading.stations)] = np.reshape(channels, (-1, 1))
        outcomes.append(serve(network, state, schedules))
    return np.array(outcomes)
