"""The compiled loops behind `stencil`, which explains tiles and terms.

Offsets are unsigned, which spares numba its test for negative indices.
"""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact._vectors import LANES, load, multiply_add, store, zeros
from hetcast_gym.support import Array, kernel


class Terms(NamedTuple):
    """One move's terms, which are the same in every tile."""

    rows: Array
    """`[row]`: where each row starts, from the start of its tile."""
    width: np.uint64
    """The entries in each of those rows."""
    offsets: Array
    """`[row, term]`: how far ahead the term reads."""
    weights: Array
    """`[term, entry]`, padded with zeros to whole vectors."""
    varies: Array
    """`[term]`: 1 if its weight differs along the row, or 0 if its first vector serves for all."""
    spans: Array
    """`[term]`: how many of a row's first entries it applies to."""
    repeats: int
    """How often the move is made in a slot."""
    lag: int
    """No row reads more than this many rows ahead."""


@kernel()
def pull(tiles: Array, terms: Terms, source: Array, target: Array) -> None:
    """target(x) = E source(x + move), `repeats` times over; the two may be one array.

    Each repeat follows `lag` rows behind the one before, through memory that is still in cache.
    Loads run past a row's end, with weight 0, so both arrays must be padded.
    """
    rows, width, offsets, weights, varies, _, repeats, lag = terms
    lanes, pitch = np.uint64(LANES), np.uint64(weights.shape[1])
    last_vector = np.empty(LANES)
    for tile in tiles:
        for leading_row in range(len(rows) + (repeats - 1) * lag):
            first_repeat, end_repeat = _under_way(leading_row, len(rows), repeats, lag)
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
                    else:  # a whole vector would overwrite the next row
                        store(last_vector, 0, total)
                        for j in range(width - i):
                            target[start + i + j] = last_vector[j]


@kernel(inline="always")
def _under_way(leading_row: int, rows: int, repeats: int, lag: int) -> tuple[int, int]:
    """The range of repeats that have begun and not ended; repeat r is at `leading_row - r lag`."""
    if lag == 0:
        return 0, repeats
    return max(0, (leading_row - rows) // lag + 1), min(repeats, leading_row // lag + 1)


@kernel(fastmath={"contract"})
def push(tiles: Array, terms: Terms, mass: Array) -> None:
    """The transpose of `pull`: move a distribution on, in place, from the last row back."""
    rows, width, offsets, weights, _, spans, repeats, _ = terms
    held = np.empty(width)
    for tile in tiles:
        for _repeat in range(repeats):
            for row in range(len(rows) - 1, -1, -1):
                start = tile + rows[row]
                occupied = False
                for i in range(width):
                    # Dust would decay into denormal numbers, which are very slow.
                    held[i] = mass[start + i] if abs(mass[start + i]) > 1e-100 else 0.0
                    occupied |= held[i] != 0
                    mass[start + i] = 0.0
                if not occupied:
                    continue
                for term in range(len(weights)):
                    to = start + offsets[row, term]
                    for i in range(spans[term]):
                        mass[to + i] += weights[term, i] * held[i]
