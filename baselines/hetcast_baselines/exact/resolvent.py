"""A linear solver that advances a slowly mixing chain by many thousands of slots at once.

Let P be a policy's transition matrix, and let e be 1 minus a discount. The *resolvent*
(I - (1 - e) P)^-1 is the discounted sum of the powers of P, which covers about 1 / e slots. It is
applied by GMRES, with a preconditioner. A slow chain idles in most slots, and queues can only grow
while it idles. So one ordered pass over the states sums all the idle slots exactly. GMRES then has
to account only for the sends, and needs few iterations.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hetcast_baselines.exact import _idle_kernels
from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.decisions import Service
from hetcast_baselines.exact.memory import free_bytes
from hetcast_gym.support import Array

_MOST_ITERATIONS = 150  # The most GMRES iterations in one solve.
_FEWEST_ITERATIONS = 20  # GMRES is not used if memory allows fewer iterations than this.
_MOST_NUMBERS = 200_000_000  # The most floats that the solver's work arrays may hold.
# The linear solver is not used with more channel states, since its time grows as their cube.
_MOST_CHANNEL_STATES = 128
# These are GMRES's relative tolerances. Values need less, since the caller refines them further.
_VALUE_TOLERANCE, _OCCUPANCY_TOLERANCE = 1e-4, 1e-11


def iterations_that_fit(model: AnyModel) -> int:
    """Return how many GMRES iterations fit in memory, or 0 if the solver should not be used.

    GMRES stores a vector over the states for each iteration, and the preconditioner stores a vector
    for each of the independent random variables that make up a slot's arrivals.
    """
    if model.channel_states > _MOST_CHANNEL_STATES:
        return 0
    stages = sum(move.repeats for move in model.moves)
    vectors = min(_MOST_NUMBERS, free_bytes() // 16) // model.states - stages
    return min(vectors, _MOST_ITERATIONS) if vectors >= _FEWEST_ITERATIONS and stages else 0


class Resolvent:
    """A solver for discounted sums over all future slots of the Markov chain under a policy."""

    def __init__(self, model: AnyModel, service: Service) -> None:
        self._model, self._service, self._iterations = model, service, iterations_that_fit(model)
        moves = [move for move in model.moves for _ in range(move.repeats)]
        self._stages = _idle_kernels.Stages(
            sides=model.sides,
            strides=model.sides.prod() // model.sides.cumprod(),
            first=np.cumsum([0, *(len(move.axes) for move in moves)]),
            axes=np.concatenate([move.axes for move in moves]),
            sizes=np.concatenate([move.sizes for move in moves]),
            probabilities=np.concatenate([move.probabilities for move in moves]),
            fading=np.array(model.fading.transition),
        )
        channels = model.channel_states
        self._scratch = _idle_kernels.Scratch(
            partial=np.empty((model.states // channels, channels, len(moves))),
            by_stage=np.empty(len(moves)),
            lengths=np.zeros(len(model.sides), np.int64),
            by_channel=np.empty(channels),
            system=np.empty((channels, channels + 1)),
        )

    def ahead(self, costs: Array, one_minus_discount: float) -> Array:
        """Return the expected discounted sum of `costs` from each state, to about 4 digits."""
        scratch = self._model.zeros()

        def through_sends(values: Array) -> Array:
            scratch[:] = values
            return self._service.pull_sends(self._model.expect(scratch, scratch))

        return self._solve(
            _idle_kernels.pull, through_sends, costs, one_minus_discount, _VALUE_TOLERANCE
        )

    def occupancy(self, mass: Array, one_minus_discount: float) -> Array:
        """Return the expected discounted number of visits to each state, starting from `mass`."""
        return self._solve(
            _idle_kernels.push,
            self._push_through_sends,
            mass,
            one_minus_discount,
            _OCCUPANCY_TOLERANCE,
        )

    def visits_between_sends(self, mass: Array, among: Array) -> Array:
        """Return the expected visits to each state between one send and the next.

        The first send is made from the distribution `mass`, so a stationary distribution is a fixed
        point. Nothing is subtracted, which keeps tiny probabilities accurate. Every state in the
        mask `among` must eventually lead to a send, and no state outside the mask may be reachable.
        """
        arrived = self._push_through_sends(mass)
        return self._through_idling(_idle_kernels.push, 1.0 * self._service.idle * among, arrived)

    def _push_through_sends(self, mass: Array) -> Array:
        return self._model.arrive(self._service.push_sends(mass))

    def _through_idling(
        self, idle_pass: Callable[..., None], p_idle: Array, vector: Array
    ) -> Array:
        solved, self._scratch.partial[:] = vector.copy(), 0
        by_channel = (each.reshape(self._model.channel_states, -1) for each in (p_idle, solved))
        idle_pass(self._stages, *by_channel, self._scratch)
        return solved

    def _solve(
        self,
        idle_pass: Callable[..., None],
        through_sends: Callable[[Array], Array],
        given: Array,
        one_minus_discount: float,
        tolerance: float,
    ) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        through_idling = partial(
            self._through_idling, idle_pass, (1 - one_minus_discount) * self._service.idle
        )
        operator = LinearOperator(
            (len(given), len(given)),
            lambda vector: (
                vector - (1 - one_minus_discount) * through_sends(through_idling(vector))
            ),
            dtype=float,
        )
        found, _ = gmres(operator, given, rtol=tolerance, restart=self._iterations, maxiter=1)
        return through_idling(found)
