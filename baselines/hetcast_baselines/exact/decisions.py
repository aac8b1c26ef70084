"""The actions of a stationary policy in every state, whether deterministic or stochastic.

A slot has two halves. First the policy's *service* empties some queues, which takes the state to an
*afterstate*. Then the model's arrivals take the afterstate to the next state. Neither half needs
the full transition matrix. For either half, to *pull* is to take the expectation of a value array,
and to *push* is to advance a probability distribution.
"""

from functools import cached_property
from typing import Any

import numpy as np

from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.model import policy_dtype
from hetcast_gym.support import Array


class FixedService:
    """The effect of a deterministic policy's sends: state s becomes the afterstate `after[s]`."""

    def __init__(self, after: Array) -> None:
        self._after = after

    @cached_property
    def idle(self) -> Array:
        """`[state]`: the probability that the policy's action leaves the state unchanged."""
        return self._after == np.arange(len(self._after))

    def pull(self, values: Array) -> Array:
        """Return, for each state, the expectation of `values` at the afterstate that follows it."""
        return values[self._after]

    def push(self, mass: Array) -> Array:
        """Return the distribution of afterstates, given the distribution `mass` of states."""
        return np.bincount(self._after, mass, len(mass))

    def pull_sends(self, values: Array) -> Array:
        """Return the value at each state's afterstate, or 0 in states where the policy idles."""
        return self.pull(values) * ~self.idle

    def push_sends(self, mass: Array) -> Array:
        return self.push(mass * ~self.idle)

    def restarting(self, at: Array, state: int) -> "FixedService":
        """Return a copy in which each state in the mask `at` has the afterstate of `state`."""
        return FixedService(np.where(at, self._after[state], self._after))


class RandomService:
    """The effect of a stochastic policy's sends, with the same methods as `FixedService`.

    `matrix[state, afterstate]` is a sparse matrix of probabilities.
    """

    def __init__(self, matrix: Any) -> None:
        from scipy import sparse

        self._matrix, self.idle = matrix, matrix.diagonal()
        self._sends = matrix - sparse.diags_array(self.idle)

    def pull(self, values: Array) -> Array:
        return self._matrix @ values

    def push(self, mass: Array) -> Array:
        return mass @ self._matrix

    def pull_sends(self, values: Array) -> Array:
        return self._sends @ values

    def push_sends(self, mass: Array) -> Array:
        return mass @ self._sends

    def restarting(self, at: Array, state: int) -> "RandomService":
        return RandomService(self._matrix[np.where(at, state, np.arange(len(at)))])


Service = FixedService | RandomService


class Decisions:
    """A stationary policy's choice of action in every state of a model.

    `choices` is either a flat array with one joint action for each state, or a sparse matrix
    `[state, joint action]` of probabilities.
    """

    def __init__(self, model: AnyModel, choices: Any) -> None:
        self.model, self.choices = model, choices
        self.is_table = isinstance(choices, np.ndarray)

    @cached_property
    def service(self) -> Service:
        from scipy import sparse

        model = self.model
        if self.is_table:
            return FixedService(model.afterstates(self.choices))
        by_action = self.choices.tocsc()
        after = np.empty(by_action.nnz, np.int64)
        for action in np.flatnonzero(np.diff(by_action.indptr)):
            own = slice(*by_action.indptr[action : action + 2])
            always = np.full(model.states, action, policy_dtype(len(model.costs)))
            after[own] = model.afterstates(always)[by_action.indices[own]]
        shape = model.states, model.states
        return RandomService(sparse.csr_array((by_action.data, (by_action.indices, after)), shape))

    @cached_property
    def slot_costs(self) -> Array:
        """`[state]`: the expected cost of one slot that starts in the state."""
        model = self.model
        if self.is_table:
            return model.slot_costs(self.choices)
        parts = zip(self._channel_blocks(), model.costs_by_channel, strict=True)
        costs = model.delay + np.concatenate([self.choices[own] @ costs for own, costs in parts])
        if model.drop_costs is not None:
            costs += self.service.pull(np.resize(model.drop_costs, model.states))
        return costs

    def frequencies(self, mass: Array) -> Array:
        """Return the fraction of slots with each `[channel state, joint action]` combination.

        `mass[state]` is the fraction of slots that are spent in each state.
        """
        blocks, actions = self._channel_blocks(), len(self.model.costs)
        if self.is_table:
            return np.array([np.bincount(self.choices[own], mass[own], actions) for own in blocks])
        return np.array([mass[own] @ self.choices[own] for own in blocks])

    def pairs(self, states: Array) -> tuple[Array, Array, Array]:
        """List the state-action pairs that the policy can choose in `states`.

        Returns three parallel arrays: the position in `states`, the action, and its probability.
        """
        if self.is_table:
            return np.arange(len(states)), self.choices[states], np.ones(len(states))
        entries = self.choices[states].tocoo()
        return entries.row, entries.col, entries.data

    def _channel_blocks(self) -> list[slice]:
        size = self.model.states // self.model.channel_states
        return [slice(first, first + size) for first in range(0, self.model.states, size)]
