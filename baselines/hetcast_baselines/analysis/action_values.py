"""Computing action values Q from state values V, by a one-step Bellman backup."""

from collections.abc import Iterator

import numpy as np

from hetcast_baselines.exact.model import Model
from hetcast_baselines.exact.states import numbers_of, observations_of
from hetcast_gym.internal import Network, actions_of, serve, slot_cost, state_of
from hetcast_gym.support import Array

_PAIRS_AT_ONCE = 200_000  # To limit memory, this many state-action pairs are computed at a time.


class ActionValues:
    """Computes `Q(s, a) = cost(s, a) - average_cost + discount * E[V(next state)]` from given V.

    If the current caches make an action impossible, it gets the value of the action that the env
    carries out instead.
    """

    def __init__(
        self,
        network: Network,
        model: Model,
        values: Array,
        average_cost: float = 0.0,
        discount: float = 1.0,
    ) -> None:
        self._network, self._afterstate_values = network, model.zeros()
        self._afterstate_values[:] = values.ravel()
        model.afterstate_values(self._afterstate_values, self._afterstate_values, discount)
        self._afterstate_values -= average_cost

    def __call__(self, states: Array) -> Array:
        """Return Q with shape `[state, joint action]`, for an array of flat state numbers."""
        parts = [values for _, values, _ in self.in_parts(states)]
        return np.concatenate(parts) if parts else np.empty((0, self._network.action_count))

    def in_parts(self, states: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield chunks of `states`, each with its Q values and a mask of its possible actions."""
        network, actions = self._network, actions_of(self._network, "joint")
        at_once = max(_PAIRS_AT_ONCE // actions.mask_size, 1)
        for first in range(0, len(states), at_once):
            some = states[first : first + at_once]
            before = state_of(network, observations_of(network, some))
            values, possible = np.empty((2, actions.mask_size, len(some)))
            for action, asked in enumerate(actions.table):
                after = before.copy()
                schedules = actions.decode(np.full(len(some), action), len(some), before)
                costs = slot_cost(network.weights, serve(network, after, schedules))
                values[action] = costs + self._afterstate_values[numbers_of(network, after)]
                possible[action] = (schedules == asked).all(axis=1)
            yield some, values.T, possible.T > 0
