"""Compiled loops that apply random arrivals to an array over states.

The array is processed in *tiles*: blocks of rows that read only each other. The module `stencil`
has an example. Indices are unsigned so that numba omits its check for negative indices.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact._vectors import LANES, load, multiply_add, store, zeros
from hetcast_gym.support import Array, kernel

_NEGLIGIBLE_MASS = 1e-100


class Terms(NamedTuple):
    """The expected value after a random draw of requests, as terms probability * V[x + offset].

    The same terms apply to every tile, which is a block of array rows that read only each other.
    """

    rows: Array
    """`[row]`: where each row of the value array starts, relative to its block of rows (tile)."""
    width: np.uint64
    """The number of states in each contiguous row of the value array."""
    offsets: Array
    """`[row, term]`: how much the state's flat index grows under each outcome of the arrivals."""
    weights: Array
    """`[term, entry]`: each arrival outcome's probability, zero-padded to whole SIMD vectors."""
    varies: Array
    """`[term]`: 1 if the arrival outcome's probability differs among a row's states, or else 0."""
    spans: Array
    """`[term]`: the number of leading states in a row at which the arrival outcome can occur."""
    repeats: int
    """The number of times that this random addition of requests is drawn in one slot."""
    lag: int
    """The most rows of the value array by which one draw of requests can advance a state."""


@kernel()
def pull(tiles: Array, terms: Terms, source: Array, target: Array) -> None:
    """Set `target[x]` to the expected value of `source` after random requests are added to x.

    `source` and `target` may be the same array. The `terms.repeats` draws of requests are
    pipelined: each runs `terms.lag` rows behind the previous draw, so that it reads memory that is
    still in the CPU cache. Loads run past the end of a row, and are multiplied by 0 there, so both
    arrays must be padded.
    """
    rows, width, offsets, weights, varies, _, repeats, lag = terms
    lanes, pitch = np.uint64(LANES), np.uint64(weights.shape[1])
    last_vector = np.empty(LANES)
    for tile in tiles:
        for leading_row in range(len(rows) + (repeats - 1) * lag):
            first_repeat, end_repeat = _active_repeats(leading_row, len(rows), repeats, lag)
            for repeat in range(first_repeat, end_repeat):
                row = np.uint64(leading_row - repeat * lag)
                start = tile + rows[row]
                values = source if repeat == 0 else target
                for i in range(np.uint64(0), width, lanes):
                    total = zeros()
                    for term in range(np.uint64(len(varies))):
                        weight = load(weights, term * pitch + i * varies[term])
                        ahead = load(values, start + offsets[row, term] + i)
                        total = multiply_add(weight, ahead, total)
                    if i + lanes <= width:
                        store(target, start + i, total)
                    else:  # Storing a whole SIMD vector here would overwrite the next row.
                        store(last_vector, 0, total)
                        for j in range(width - i):
                            target[start + i + j] = last_vector[j]


@kernel(inline="always")
def _active_repeats(leading_row: int, rows: int, repeats: int, lag: int) -> tuple[int, int]:
    """Return the range of the overlapping sweeps over an array that have begun and not yet ended.

    Averaging over a slot's arrivals takes `repeats` sweeps, one for each possible request. They run
    together to share the CPU cache: sweep r is at row `leading_row - r * lag`, out of `rows`.
    """
    if lag == 0:
        return 0, repeats
    return max(0, (leading_row - rows) // lag + 1), min(repeats, leading_row // lag + 1)


@kernel(fastmath={"contract"})
def push(tiles: Array, terms: Terms, mass: Array) -> None:
    """Add `terms.repeats` random draws of requests to the distribution over states `mass`.

    It works in place, and is the transpose of taking an expectation with `pull`. Arrivals move
    probability only to later rows of the array, so the rows are processed from last to first.
    """
    rows, width, offsets, weights, _, spans, repeats, _ = terms
    held = np.empty(width)
    for tile in tiles:
        for _repeat in range(repeats):
            for row in range(len(rows) - 1, -1, -1):
                start = tile + rows[row]
                occupied = False
                for i in range(width):
                    # Drop tiny probabilities before they become subnormal floats, which are slow.
                    held[i] = mass[start + i] if abs(mass[start + i]) > _NEGLIGIBLE_MASS else 0.0
                    occupied |= held[i] != 0
                    mass[start + i] = 0.0
                if not occupied:
                    continue
                for term in range(len(weights)):
                    to = start + offsets[row, term]
                    for i in range(spans[term]):
                        mass[to + i] += weights[term, i] * held[i]
