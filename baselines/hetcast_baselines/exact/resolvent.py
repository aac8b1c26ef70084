"""The resolvent, which takes a slow chain many thousand sweeps ahead at once.

With P a policy's transition matrix, (I - (1 - e) P)^-1 sums about 1/e slots at once. We apply it by
GMRES. Slow chains mostly idle, and while they idle they only move up, so one ordered pass solves
for all those slots exactly. GMRES is left with the sends alone, and needs few iterations.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hetcast_baselines.exact import _idle_kernels
from hetcast_baselines.exact.any_model import AnyModel
from hetcast_baselines.exact.decisions import Service
from hetcast_baselines.exact.memory import free_bytes
from hetcast_gym.support import Array

_MOST_ITERATIONS = 150
_FEWEST_ITERATIONS = 20
_MOST_NUMBERS = 200_000_000
_MOST_CHANNEL_STATES = 128  # The idle pass takes time in proportion to their cube.


def iterations_that_fit(model: AnyModel) -> int:
    """GMRES keeps a vector for each iteration, and the passes one for each stage. 0 if too few."""
    if model.channel_states > _MOST_CHANNEL_STATES:
        return 0
    stages = sum(move.repeats for move in model.moves)
    vectors = min(_MOST_NUMBERS, free_bytes() // 16) // model.states - stages
    return min(vectors, _MOST_ITERATIONS) if vectors >= _FEWEST_ITERATIONS and stages else 0


class Resolvent:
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

    def ahead(self, costs: Array, leak: float) -> Array:
        """Each state's expected sum of `costs`, discounted by 1 - `leak` a slot; to 4 digits."""
        scratch = self._model.zeros()

        def through_sends(values: Array) -> Array:
            scratch[:] = values
            return self._service.pull_sends(self._model.expect(scratch, scratch))

        return self._solve(_idle_kernels.pull, through_sends, costs, leak, 1e-4)

    def onward(self, mass: Array, leak: float) -> Array:
        """Where `mass` spends its slots from now on, discounted by 1 - `leak` a slot."""
        return self._solve(_idle_kernels.push, self._push_through_sends, mass, leak, 1e-11)

    def next_round(self, mass: Array, among: Array) -> Array:
        """Where `mass` spends its slots between one send and the next, with no subtraction.

        A stationary distribution is a fixed point. Each state of the mask `among` must lead to a
        send, and no other state may be reached.
        """
        arrived = self._push_through_sends(mass)
        return self._through_idling(_idle_kernels.push, 1.0 * self._service.idle * among, arrived)

    def _push_through_sends(self, mass: Array) -> Array:
        return self._model.arrive(self._service.push_sends(mass))

    def _through_idling(
        self, idle_pass: Callable[..., None], going_on: Array, vector: Array
    ) -> Array:
        solved, self._scratch.partial[:] = vector.copy(), 0
        by_channel = (each.reshape(self._model.channel_states, -1) for each in (going_on, solved))
        idle_pass(self._stages, *by_channel, self._scratch)
        return solved

    def _solve(
        self,
        idle_pass: Callable[..., None],
        through_sends: Callable[[Array], Array],
        given: Array,
        leak: float,
        tolerance: float,
    ) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        through_idling = partial(self._through_idling, idle_pass, (1 - leak) * self._service.idle)
        operator = LinearOperator(
            (len(given), len(given)),
            lambda vector: vector - (1 - leak) * through_sends(through_idling(vector)),
            dtype=float,
        )
        found, _ = gmres(operator, given, rtol=tolerance, restart=self._iterations, maxiter=1)
        return through_idling(found)
