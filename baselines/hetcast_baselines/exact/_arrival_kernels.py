"""Compiled loops that apply random arrivals to an array over states.

The module `stencil` calls them, and defines moves, terms and tiles. Indices are unsigned so that
numba omits its check for negative indices.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact._vectors import LANES, load, multiply_add, store, zeros
from hetcast_gym.support import Array, kernel

_NEGLIGIBLE_MASS = 1e-100


class Terms(NamedTuple):
    """The expectation over one arrival move, as a sum of terms weight times V[x + offset].

    The same terms apply to every tile, which is a block of rows that read only each other.
    """

    rows: Array
    """`[row]`: the index at which each row starts, relative to the start of its tile."""
    width: np.uint64
    """The number of entries in each row."""
    offsets: Array
    """`[row, term]`: the distance from the entry being computed to the entry that the term reads.
    """
    weights: Array
    """`[term, entry]`: the terms' probabilities, padded with zeros to whole SIMD vectors."""
    varies: Array
    """`[term]`: 1 if the term's weight differs between the entries of a row, and 0 if constant."""
    spans: Array
    """`[term]`: the number of leading entries of a row to which the term applies."""
    repeats: int
    """The number of times that this arrival move is drawn in one slot."""
    lag: int
    """The greatest number of rows by which a term reads ahead of the row being computed."""


@kernel()
def pull(tiles: Array, terms: Terms, source: Array, target: Array) -> None:
    """Set `target[x]` to the expectation of `source` after `terms.repeats` arrival moves from x.

    The two arguments may be the same array. The repeats are pipelined: each runs `terms.lag` rows
    behind the previous repeat, so that it reads memory that is still in the CPU cache. Loads run
    past the end of a row, with weight 0, so both arrays must be padded.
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
    """Return the range of pipelined repeats that have started and have not yet finished.

    Repeat r is working on row `leading_row - r * lag`, out of `rows` rows.
    """
    if lag == 0:
        return 0, repeats
    return max(0, (leading_row - rows) // lag + 1), min(repeats, leading_row // lag + 1)


@kernel(fastmath={"contract"})
def push(tiles: Array, terms: Terms, mass: Array) -> None:
    """Apply the arrival moves to the probability distribution `mass`, in place.

    This is the transpose of `pull`. Arrivals move mass only to later rows, so the rows are
    processed from last to first.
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
