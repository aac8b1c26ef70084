"""The actions of a stationary policy in every state, whether deterministic or stochastic.

A slot has two halves. First the policy's *service* empties some queues, which takes the state to an
*afterstate*. Then the model's arrivals take the afterstate to the next state. Neither half needs
the full transition matrix.
"""

from functools import cached_property
from typing import Any

import numpy as np

from hetcast_baselines.exact.model import Model, policy_dtype
from hetcast_gym.support import Array


class Decisions:
    """A stationary policy's choice of action in every state of a model.

    `choices` is either a flat array with one joint action for each state, or a sparse matrix
    `[state, joint action]` of probabilities.
    """

    def __init__(self, model: Model, choices: Any) -> None:
        self.model, self.choices = model, choices
        self.is_table = isinstance(choices, np.ndarray)

    @cached_property
    def service(self) -> Any:
        """The effect of the sends, as a sparse matrix `[state, afterstate]` of probabilities."""
        from scipy import sparse

        model, shape = self.model, (self.model.states, self.model.states)
        if self.is_table:
            after = model.afterstates(self.choices)
            rows = np.arange(model.states + 1, dtype=after.dtype)
            return sparse.csr_array((np.ones(model.states), after, rows), shape)
        by_action = self.choices.tocsc()
        after = np.empty(by_action.nnz, np.int64)
        for action in np.flatnonzero(np.diff(by_action.indptr)):
            own = slice(*by_action.indptr[action : action + 2])
            always = np.full(model.states, action, policy_dtype(len(model.costs)))
            after[own] = model.afterstates(always)[by_action.indices[own]]
        return sparse.csr_array((by_action.data, (by_action.indices, after)), shape)

    @cached_property
    def slot_costs(self) -> Array:
        """`[state]`: the expected cost of one slot that starts in the state."""
        model = self.model
        states, actions, probabilities = self.pairs(np.arange(model.states))
        of_pairs = probabilities * model.costs_by_channel[self._channel_of(states), actions]
        costs = model.delay + np.bincount(states, of_pairs)
        if model.drop_costs is not None:
            costs += self.service @ np.resize(model.drop_costs, model.states)
        return costs

    def frequencies(self, mass: Array) -> Array:
        """Return the fraction of slots with each `[channel state, joint action]` combination.

        `mass[state]` is the fraction of slots that are spent in each state.
        """
        states, actions, probabilities = self.pairs(np.flatnonzero(mass))
        shares = np.zeros(self.model.costs_by_channel.shape)
        np.add.at(shares, (self._channel_of(states), actions), probabilities * mass[states])
        return shares

    def pairs(self, states: Array) -> tuple[Array, Array, Array]:
        """List the state-action pairs that the policy can choose in `states`.

        Returns three parallel arrays: the state, the action, and its probability.
        """
        if self.is_table:
            return states, self.choices[states], np.ones(len(states))
        entries = self.choices[states].tocoo()
        return states[entries.row], entries.col, entries.data

    def _channel_of(self, states: Array) -> Array:
        return states // (self.model.states // self.model.channel_states)
