"""The scheduling problem as an average-cost MDP, represented without a transition matrix.

The solvers use this notation:

- Q is the state, which is the vector of queue lengths. d(Q) is their sum, the *delay* cost.
- u is an action, and w p(u) is its weighted power. An action only empties some queues.
- x is an *afterstate*: the queue lengths after the slot's sends and before its arrivals A.
- D(x) is the mean cost of the requests that A then brings to full queues, or 0 if drops are free.
- V holds the relative values of states, and W holds the values of afterstates.

Since the arrivals do not depend on the action, one array W serves every action. The Bellman
operator T is::

    W(x) = D(x) + E V(min(x + A, limit))
    (T V)(Q) = d(Q) + min over u of [w p(u) + W(Q with u's queues emptied)]

For any V, the least and the greatest entry of the *residual* T V - V *bracket* the optimal average
cost: it lies between them. A *sweep* applies T to every state once. In the code, V is `values` and
W is `expected`. Both are flat arrays, ordered as `layout` describes.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from hetcast_baselines.exact import _bellman_kernels, _policy_kernels
from hetcast_baselines.exact.distributions import Move, drop_costs, queue_distributions, slot_moves
from hetcast_baselines.exact.layout import Layout
from hetcast_baselines.exact.patterns import make_patterns
from hetcast_baselines.exact.stencil import Stencil
from hetcast_baselines.exact.threads import in_parallel, thread_chunks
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
    """The parts of an MDP that the solvers share across fixed caches, changing caches and fading.

    States have an axis for each queue. A subclass may add a leading axis, for the contents of the
    caches or for the state of the fading channels.
    """

    start = 0
    """The index of the state whose relative value is 0. Without fading, every run starts there."""
    fading = NO_FADING
    """The joint Markov chain of all the stations' fading channels."""
    shape: tuple[int, ...]
    states: int
    sides: Array
    """`[queue]`: the number of possible lengths, which is the queue's limit plus 1."""
    moves: Sequence[Move]
    costs: Array
    """`[action]`: the action's cost apart from waiting requests, averaged over channel states."""
    drop_costs: Array | None = None
    """`[afterstate of the queues]`: the mean cost of the slot's drops, or None if they are free."""

    def expect(self, values: Array, out: Array) -> Array:
        raise NotImplementedError

    def afterstates(self, policy: Array) -> Array:
        raise NotImplementedError

    def afterstate_values(self, values: Array, out: Array, discount: float = 1.0) -> Array:
        """Write each afterstate's cost of drops plus discounted next value into `out`.

        Both arrays must come from `zeros`, and may be the same array. Returns `out`.
        """
        self.expect(values, out)
        if discount < 1:
            out *= discount
        if self.drop_costs is not None:
            out.reshape(-1, len(self.drop_costs))[:] += self.drop_costs
        return out

    @cached_property
    def delay(self) -> Array:
        """`[state]`: the total number of waiting requests, which is the delay cost of a slot."""
        queues = additive(np.arange(float(side)) for side in self.sides)
        return np.tile(queues, self.states // len(queues)) if len(queues) < self.states else queues

    @property
    def channel_states(self) -> int:
        return len(self.fading.stationary)

    @property
    def costs_by_channel(self) -> Array:
        """`[channel state, action]`: each action's cost apart from delay, in each fading state."""
        return self.costs[np.newaxis]

    @property
    def starts(self) -> dict[int, float]:
        """The probability of each state in which a run can start, keyed by the state's index."""
        stride = self.states // self.channel_states
        return {
            self.start + c * stride: probability
            for c, probability in enumerate(self.fading.stationary)
        }

    def slot_costs(self, policy: Array) -> Array:
        """Return the cost of one slot in each state, if the action there is `policy[state]`."""
        by_channel = zip(self.costs_by_channel, np.split(policy, self.channel_states), strict=True)
        costs = self.delay + np.concatenate([costs[actions] for costs, actions in by_channel])
        if self.drop_costs is not None:
            costs += self.drop_costs.take(self.afterstates(policy), mode="wrap")
        return costs

    def complete(self, values: Array) -> None:
        """Turn the `values` to which `bellman` has converged into true relative values, in place.

        Only a model with fading has anything to correct.
        """


class Model(BaseModel):
    """The MDP of a set of queues, with fixed caches and fixed powers.

    `limits[queue]` is each queue's capacity, and `moves` describes one slot's arrivals. An action
    costs `costs[action]` and empties the queues where `cleared[action, queue]` is true.
    """

    def __init__(
        self,
        limits: Array,
        moves: Sequence[Move],
        cleared: Array,
        costs: Array,
        drop_costs: Array | None = None,
    ) -> None:
        self.drop_costs = drop_costs
        self.sides = np.asarray(limits, np.int64) + 1
        self.shape = tuple(self.sides.tolist())
        self.states = math.prod(self.shape)
        self.moves, self.cleared, self.costs = moves, np.ascontiguousarray(cleared), costs
        self._layout = Layout.best_for(self.shape)
        self._stencils = [Stencil(move, self._layout) for move in moves]
        self._patterns = make_patterns(self.cleared, self._layout)
        self._rows = thread_chunks(np.arange(self.states // self._layout.width), self.states)

    def zeros(self, copies: int = 1) -> Array:
        """Return `copies` zero value arrays end to end, with the padding that `expect` requires."""
        return self._layout.padded_zeros(copies)

    def expect(self, values: Array, out: Array) -> Array:
        """Write each afterstate's expected value after one slot's arrivals into `out`, and return
        it.

        Both arrays must come from `zeros`, because the kernel reads past their ends.
        """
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
        """Do one Bellman sweep, and return a lower and an upper bound on the optimal average cost.

        The bounds are the least and greatest entries of T V - V, where T is the Bellman operator
        and V is `values`. `expected` must be their `afterstate_values`. In place, `values` moves
        the fraction `step` of the way to T V, less a constant that keeps the value of empty queues
        at 0. If `policy` is given, the greedy actions are written into it.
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
        """Return the best action in each state. Ties go to the action with the lowest index."""
        policy = np.zeros(self.states, dtype=policy_dtype(len(self.costs)))
        self.bellman(values, expected, 0.0, policy, costs)
        return policy

    def afterstates(self, policy: Array) -> Array:
        """Return, for each state, the index of the state that is left after `policy`'s action."""
        after = np.empty(self.states, dtype=np.int64)
        _policy_kernels.afterstates(policy, self.cleared, self.sides, after)
        return after

    def overflow(self) -> Array:
        """Return the expected number of requests dropped at full queues after each afterstate.

        Every entry is off by the same constant, which does not affect relative values.
        """
        delay = self.zeros()
        delay[:] = self.delay
        return delay - self.expect(delay, self.zeros())


def additive(per_queue: Iterable[Array]) -> Array:
    """Return the sum over queues of `per_queue[queue][length]` in each state, as a flat array."""
    total = np.zeros(1)
    for table in per_queue:
        total = np.add.outer(total, table).ravel()
    return total


def queue_model(scenario: Scenario, *, whole_tails: bool = False) -> Model:
    """Build the MDP of the scenario's queues alone, ignoring cache changes and fading.

    Its actions are all the combinations of sends. `whole_tails` keeps even the rarest bursts of
    arrivals.
    """
    network = scenario.network
    schedules = actions_of(network, "joint").table[: network.send_count]
    full = np.broadcast_to(network.queues.exists, (len(schedules), *network.shape))
    cleared = queues_in(afterstates(network, full, schedules))[:, network.queues.exists] == 0
    costs = slot_cost(network.weights, action_outcomes(network)[0, : network.send_count])
    limits, drops = network.queues.limit, None
    if network.weights.drop:
        by_queue = drop_costs(scenario, queue_distributions(scenario))
        drops = additive(row[: limit + 1] for row, limit in zip(by_queue, limits, strict=True))
    return Model(limits, slot_moves(scenario, whole_tails=whole_tails), cleared, costs, drops)


def sent_queues(scenario: Scenario) -> Array:
    """Return a mask `[action, queue]` of the queues whose own station sends their content.

    The paper writes this condition as u_n = m. A macro send also empties the small cells' queues
    for its content, but those queues are not marked.
    """
    network = scenario.network
    table = actions_of(network, "joint").table
    sent = np.zeros((len(table), network.queue_count + 1), dtype=bool)
    sent[np.arange(len(table))[:, None], network.queues.of_send[network.station_of, table]] = True
    return np.ascontiguousarray(sent[:, :-1])


def action_outcomes(network: Network) -> Array:
    """Return each action's outcome at empty queues, indexed `[channel state, joint action]`.

    An outcome is the record of a slot's cost terms. Only the terms that do not depend on the
    queues, such as power and fetches, are meaningful here.
    """
    schedules = actions_of(network, "joint").table
    state = empty_state(network, len(schedules))
    if network.fading is None:
        return serve(network, state, schedules)[np.newaxis]
    outcomes = []
    for channels in np.ndindex(*network.fading.sizes[list(network.fading.stations)]):
        state.fading[list(network.fading.stations)] = np.reshape(channels, (-1, 1))
        outcomes.append(serve(network, state, schedules))
    return np.array(outcomes)
