"""Long leaps for chains that would take many thousand sweeps.

With P a policy's transition matrix, (I - (1 - e) P)^-1 sums about 1/e slots at once. We apply it by
GMRES. Slow chains mostly idle, and while they idle they only move up, so one ordered pass solves
for all those slots exactly. GMRES is left with the sends alone, and needs few iterations.
"""

from collections.abc import Callable

import numpy as np

from hetcast_baselines.exact import _idle_kernels
from hetcast_baselines.exact.memory import free_bytes
from hetcast_baselines.exact.model import Model
from hetcast_gym.support import Array

_MOST_ITERATIONS = 150
_FEWEST_ITERATIONS = 20
_MOST_NUMBERS = 200_000_000


def iterations_that_fit(model: Model) -> int:
    """GMRES keeps a vector for each iteration, and the passes one for each stage. 0 if too few."""
    stages = sum(move.repeats for move in model.moves)
    vectors = min(_MOST_NUMBERS, free_bytes() // 16) // model.states - stages
    return min(vectors, _MOST_ITERATIONS) if vectors >= _FEWEST_ITERATIONS and stages else 0


class Resolvent:
    """For the policy that leaves the afterstates `after`."""

    def __init__(self, model: Model, after: Array) -> None:
        self._model, self._after, self._iterations = model, after, iterations_that_fit(model)
        self._idle = after == np.arange(model.states)
        moves = [move for move in model.moves for _ in range(move.repeats)]
        self._stages = _idle_kernels.Stages(
            side=model.side,
            strides=model.side ** np.arange(model.axes - 1, -1, -1),
            first=np.cumsum([0, *(len(move.axes) for move in moves)]),
            axes=np.concatenate([move.axes for move in moves]),
            sizes=np.concatenate([move.sizes for move in moves]),
            chances=np.concatenate([move.chances for move in moves]),
        )

    def ahead(self, costs: Array, leak: float) -> Array:
        """Each state's expected sum of `costs`, discounted by 1 - `leak` a slot; to 4 digits."""
        scratch = self._model.zeros()

        def through_sends(values: Array) -> Array:
            scratch[:] = values
            return self._model.expect(scratch, scratch)[self._after] * ~self._idle

        return self._solve(_idle_kernels.pull, through_sends, costs, leak, 1e-4)

    def onward(self, mass: Array, leak: float) -> Array:
        """Where `mass` spends its slots from now on, discounted by 1 - `leak` a slot."""

        def through_sends(mass: Array) -> Array:
            return self._model.arrive(np.bincount(self._after, mass * ~self._idle, len(mass)))

        return self._solve(_idle_kernels.push, through_sends, mass, leak, 1e-11)

    def _solve(
        self,
        idle_pass: Callable[..., None],
        through_sends: Callable[[Array], Array],
        given: Array,
        leak: float,
        tolerance: float,
    ) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        going_on, stages = (1 - leak) * self._idle, len(self._stages.first) - 1
        work, lengths = np.empty(stages), np.zeros(self._model.axes, dtype=np.int64)
        partial = np.empty((len(given), stages))

        def through_idling(vector: Array) -> Array:
            solved, partial[:] = vector.copy(), 0
            idle_pass(self._stages, going_on, solved, partial, work, lengths)
            return solved

        operator = LinearOperator(
            (len(given), len(given)),
            lambda vector: vector - (1 - leak) * through_sends(through_idling(vector)),
            dtype=float,
        )
        found, _ = gmres(operator, given, rtol=tolerance, restart=self._iterations, maxiter=1)
        return through_idling(found)
