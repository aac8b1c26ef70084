"""The MDP of a network with fading, where the power of a send depends on a random channel state.

The state is the joint channel state c together with the queue lengths. The channels affect only the
cost of a send, and they follow a Markov chain P that is independent of the queues. So, in the
notation of `model`, the value of an afterstate is::

    W(c, x) = D(x) + sum over c' of P(c, c') E V(c', min(x + A, limit))

Each channel state then takes the Bellman step of the plain model, with its own send costs.
"""

import numpy as np

from hetcast_baselines.exact.model import BaseModel, action_outcomes, queue_model
from hetcast_baselines.exact.states import state_shape
from hetcast_gym import Scenario
from hetcast_gym.internal import slot_cost
from hetcast_gym.support import Array


class FadingModel(BaseModel):
    """The MDP whose state is the state of the fading channels and the queue lengths.

    Its methods mean the same as those of `Model`.
    """

    def __init__(self, scenario: Scenario, *, whole_tails: bool = False) -> None:
        network = scenario.network
        assert network.fading is not None
        self._queues = queues = queue_model(scenario, whole_tails=whole_tails)
        self.shape, self.states = state_shape(network), network.state_count
        self.sides, self.moves, self.cleared = queues.sides, queues.moves, queues.cleared
        self.drop_costs = queues.drop_costs
        self.fading = network.fading.joint(network.fading.stations)
        self._by_station = [network.fading.chain(n).transition for n in network.fading.stations]
        self._costs = slot_cost(network.weights, action_outcomes(network))
        self.costs = self.fading.stationary @ self._costs

    @property
    def costs_by_channel(self) -> Array:
        return self._costs

    def zeros(self) -> Array:
        return self._queues.zeros(copies=self.channel_states)

    def _by_channel(self, flat: Array) -> Array:
        return flat.reshape(self.channel_states, -1)

    def _mix(self, flat: Array, transitions: list[Array]) -> None:
        """Multiply the state array `flat` in place by each station's fading transition matrix."""
        earlier_states = 1
        for transition in transitions:
            along = flat.reshape(earlier_states, len(transition), -1)
            along[:] = transition @ along
            earlier_states *= len(transition)

    def expect(self, values: Array, out: Array) -> Array:
        for given, found in zip(self._by_channel(values), self._by_channel(out), strict=True):
            self._queues.expect(given, found)
        self._mix(out, self._by_station)
        return out

    def arrive(self, mass: Array) -> Array:
        self._mix(mass, [transition.T for transition in self._by_station])
        for part in self._by_channel(mass):
            self._queues.arrive(part)
        return mass

    def _residual_ranges(self, values: Array, expected: Array, step: float) -> Array:
        """Do one Bellman sweep, and return each channel state's least and greatest T V - V."""
        parts = zip(self._by_channel(values), self._by_channel(expected), self._costs, strict=True)
        return np.array([self._queues.bellman(v, w, step, costs=costs) for v, w, costs in parts])

    def bellman(self, values: Array, expected: Array, step: float) -> tuple[float, float]:
        """Do one Bellman sweep, and return a lower and an upper bound on the optimal average cost.

        Unlike in `Model.bellman`, the value of empty queues stays 0 in every channel state. No
        policy can change the fraction of time spent in each channel state, so their separate bounds
        may be averaged by those fractions. Slow fading therefore does not slow the iteration.
        """
        lower, upper = self.fading.stationary @ self._residual_ranges(values, expected, step)
        return float(lower), float(upper)

    def complete(self, values: Array) -> None:
        """Add to `values` the relative value of each channel state, which `bellman` leaves out.

        These offsets solve the Poisson equation of the channels' Markov chain.
        """
        residuals = self._residual_ranges(values, self.afterstate_values(values, self.zeros()), 0.0)
        _, transition, stationary = self.fading
        system = np.eye(len(transition)) - transition + stationary
        offsets = np.linalg.solve(system, residuals.mean(axis=1))
        self._by_channel(values)[:] += (offsets - offsets[0] - values[0])[:, np.newaxis]

    def greedy(self, values: Array, expected: Array) -> Array:
        parts = zip(self._by_channel(values), self._by_channel(expected), self._costs, strict=True)
        return np.concatenate([self._queues.greedy(*each) for each in parts])

    def afterstates(self, policy: Array) -> Array:
        after = np.empty(self.states, dtype=np.int64)
        for channels, actions in enumerate(self._by_channel(policy)):
            first = channels * self._queues.states
            self._by_channel(after)[channels] = first + self._queues.afterstates(actions)
        return after
