"""The MDP of a network whose caches change.

A *placement* c says which contents each cache holds, and a *swap* replaces one cached content by
another. The state is a placement together with the queue lengths. Swaps happen after the slot's
sends, and change no queue. So, with the afterstate values W of `model`, define::

    U(c, x) = min over swaps of [cost of the swaps + W(placement after the swaps, x)]

Each placement then takes the Bellman step of the plain model, with U in place of W, over the sends
that its caches allow.
"""

from collections.abc import Iterator

import numpy as np

from hetcast_baselines.exact._bellman_kernels import TIE
from hetcast_baselines.exact.model import (
    BaseModel,
    Model,
    action_outcomes,
    policy_dtype,
    queue_model,
)
from hetcast_baselines.exact.placements import placement_of, placements
from hetcast_baselines.exact.states import state_shape
from hetcast_gym import Scenario
from hetcast_gym.internal import (
    actions_of,
    observation,
    serve,
    slot_cost,
    state_of,
    within_caches,
)
from hetcast_gym.support import Array

_FORBIDDEN = 1e100  # The cost given to a send of a content that the cell does not hold.
# Each placement (way to fill the caches) is taken to have reached its own average cost if its
# Bellman residuals vary by less than this fraction of the spread over all placements. A heuristic.
_STEADY_DRIFT = 0.05


class CachingModel(BaseModel):
    """The MDP whose state is the contents of the caches (a *placement*) and the queue lengths.

    Its methods mean the same as those of `Model`.
    """

    def __init__(self, scenario: Scenario, *, whole_tails: bool = False) -> None:
        network = scenario.network
        self._queues = queue_model(scenario, whole_tails=whole_tails)
        self.shape = state_shape(network)
        self.sides, self.moves = self._queues.sides, self._queues.moves
        self.drop_costs = self._queues.drop_costs
        self.states, self._sends = network.state_count, network.send_count
        self._first = int(placement_of(network, network.cached[np.newaxis])[0])
        self.start = self._first * self._queues.states
        # A joint action's index is (index of the sends) + `_sends` * (index of the swaps).
        table = actions_of(network, "joint").table
        self.costs = slot_cost(network.weights, action_outcomes(network)[0])
        self._swap_costs = self.costs[:: self._sends]

        def tried(schedules: Array) -> tuple[Array, Array]:
            """Return whether each schedule is feasible, and which cache placement it leads to.

            Both arrays are indexed `[placement, schedule]`.
            """
            cached = placements(network).repeat(len(schedules), axis=0)
            state = state_of(network, {"queues": 0 * cached, "cached": cached})
            asked = np.tile(schedules, (self.shape[0], 1))
            done = within_caches(network, state, asked)
            serve(network, state, done)
            following = placement_of(network, observation(network, state)["cached"])
            feasible = (done == asked).all(axis=1)
            return feasible.reshape(self.shape[0], -1), following.reshape(self.shape[0], -1)

        self._send_costs = np.where(tried(table[: self._sends])[0], self._queues.costs, _FORBIDDEN)
        self._can_swap, self._swapped = tried(table[:: self._sends])
        self._extrapolation, self._brackets = 0.0, np.zeros((self.shape[0], 2))

    def with_each_placement_fixed(self) -> Iterator[Model]:
        """Yield a model of the queues alone for each way to fill the caches, with no swaps."""
        queues = self._queues
        return (
            Model(self.sides - 1, self.moves, queues.cleared, each, self.drop_costs)
            for each in self._send_costs
        )

    def zeros(self) -> Array:
        return self._queues.zeros(copies=self.shape[0])

    def _by_placement(self, flat: Array) -> Array:
        return flat.reshape(self.shape[0], -1)

    def expect(self, values: Array, out: Array) -> Array:
        for given, found in zip(self._by_placement(values), self._by_placement(out), strict=True):
            self._queues.expect(given, found)
        return out

    def arrive(self, mass: Array) -> Array:
        for part in self._by_placement(mass):
            self._queues.arrive(part)
        return mass

    def _after_swaps(
        self, expected: Array, placement: int, choice: Array | None = None, tie: float = TIE
    ) -> Array:
        """Return each afterstate's value after the best swaps from the cache contents `placement`.

        If `choice` is given, the index of the best swaps is written into it for each afterstate.
        Ties go to the lowest index, and index 0 means no swap.
        """
        expected = self._by_placement(expected)
        best = expected[placement].copy()
        for swap in np.flatnonzero(self._can_swap[placement])[1:]:
            swapped = expected[self._swapped[placement, swap]] + self._swap_costs[swap]
            if choice is not None:
                choice[swapped < best - tie] = swap
            np.minimum(best, swapped, out=best)
        return best

    def bellman(self, values: Array, expected: Array, step: float) -> tuple[float, float]:
        """Do one Bellman sweep, and return a lower and an upper bound on the optimal average cost.

        The value of empty queues with the initial caches stays 0. See `Model.bellman`.
        """
        by_placement, brackets = self._by_placement(values), np.empty((self.shape[0], 2))
        for placement, own in enumerate(by_placement):
            best = self._after_swaps(expected, placement)
            costs = self._send_costs[placement]
            brackets[placement] = self._queues.bellman(own, best, step, costs=costs)
            # `Model.bellman` shifted these values to keep empty queues at 0. Undo that, so that
            # values with different cache contents stay comparable.
            own += step * best[0]
        if not step:
            return float(brackets.min()), float(brackets.max())
        # When fetches are costly, each way to fill the caches first converges to its own average
        # cost. Their values then drift apart at a constant rate until a swap is worth making.
        # Extrapolate that drift, twice as far at each sweep for as long as it stays steady.
        unsteady = max(np.ptp(brackets, axis=1).max(), np.abs(brackets - self._brackets).max())
        self._extrapolation = (
            2 * self._extrapolation + 1 if unsteady < _STEADY_DRIFT * np.ptp(brackets) else 0.0
        )
        self._brackets = brackets
        shifts = self._extrapolation * (brackets.mean(axis=1) - brackets.min())
        by_placement += (shifts - shifts[self._first] - values[self.start])[:, np.newaxis]
        return float(brackets.min()), float(brackets.max())

    def greedy(self, values: Array, expected: Array, tie: float = TIE) -> Array:
        """Return the best joint action in each state. A cache swap must save more than `tie`."""
        policy = np.empty(self.states, policy_dtype(len(self.costs)))
        for placement, own in enumerate(self._by_placement(values)):
            swaps = np.zeros(len(own), policy.dtype)
            best = self._after_swaps(expected, placement, swaps, tie)
            sends = self._queues.greedy(own, best, self._send_costs[placement])
            chosen = swaps[self._queues.afterstates(sends)].astype(np.int64) * self._sends + sends
            self._by_placement(policy)[placement] = chosen
        return policy

    def afterstates(self, policy: Array) -> Array:
        after = np.empty(self.states, dtype=np.int64)
        for placement, actions in enumerate(self._by_placement(policy)):
            swaps, sends = np.divmod(actions.astype(np.int32), self._sends)
            first = self._swapped[placement, swaps] * self._queues.states
            self._by_placement(after)[placement] = first + self._queues.afterstates(sends)
        return after
