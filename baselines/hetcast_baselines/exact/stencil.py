"""One arrival move, laid out so that its expectation is a few shifted sums over rows.

A *term* is an offset and a weight, and E V(x + move) is the sum over terms of weight times
V[x + offset]. A *tile* is a set of rows that read only each other, so tiles can go to different
threads. Take `layout`'s example, with (a, b, c) at 9a + 3b + c, and one user who asks for queue b
with chance 0.7, or else for queue c:

    the term for b   offset 3, or 0 in the rows where b is full   weight 0.7
    a term for c     offset 1                                     weights 0.3 0.3 0
    and another      offset 0, for a request that is dropped      weights 0   0   0.3

So on an outer axis the limit changes the offset, row by row; on an inner axis it changes the
weights, entry by entry. The move leaves a alone, so the three rows with one a are a tile.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact import _arrival_kernels
from hetcast_baselines.exact._vectors import LANES
from hetcast_baselines.exact.distributions import Move
from hetcast_baselines.exact.layout import Layout, aligned_zeros, grid
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.threads import in_parallel, shares, threads_for
from hetcast_gym.support import Array

_WIDEST_STRIP = 512


class _Term(NamedTuple):
    offset: Array | int
    """One for each row of a tile, or one for all."""
    weight: Array | float
    """One for each entry of a row, or one for all."""
    span: int
    """How many of a row's first entries it applies to."""


class Stencil:
    def __init__(self, move: Move, layout: Layout) -> None:
        linked = sorted({axis for axis in move.axes.tolist() if axis < layout.outer})
        tile_sides = [layout.sides[axis] for axis in linked]
        most_terms = max(len(move.axes), min(int(move.sizes.max()) + 1, max(layout.sides)))
        require_table("The arrival law", most_terms * max(layout.width, math.prod(tile_sides)))

        within_rows = _terms_within_rows(move, layout)
        terms = _terms_between_rows(move, layout, linked) + within_rows
        width = layout.width if within_rows else _strip_width(layout)
        rows = layout.strides[linked] @ grid(tile_sides)
        lag = math.prod(tile_sides[1:]) * int(move.sizes.max()) if linked else 0
        self._terms = _packed(terms, rows, width, move.repeats, lag)
        self._tiles = shares(_tile_starts(layout, linked, width), layout.states)

    def pull(self, source: Array, target: Array) -> None:
        """target(x) = E source(x + move). They may be one array; `Model` checks their padding."""
        in_parallel(
            lambda tiles: _arrival_kernels.pull(tiles, self._terms, source, target), self._tiles
        )

    def push(self, mass: Array) -> None:
        """Add the move to a distribution over states, in place."""
        in_parallel(lambda tiles: _arrival_kernels.push(tiles, self._terms, mass), self._tiles)


def _terms_between_rows(move: Move, layout: Layout, linked: list[int]) -> list[_Term]:
    """A term for each outcome on an outer axis. `linked` lists those axes."""
    by_row = grid([layout.sides[axis] for axis in linked])
    lengths = dict(zip(linked, by_row, strict=True))
    terms = []
    for axis, size, probability in zip(move.axes, move.sizes, move.probabilities, strict=True):
        if axis in lengths:
            admitted = np.minimum(size, layout.sides[axis] - 1 - lengths[axis])
            terms.append(_Term(admitted * layout.strides[axis], probability, layout.width))
    return terms


def _terms_within_rows(move: Move, layout: Layout) -> list[_Term]:
    """A term for each number of requests that an inner axis may admit."""
    weights: dict[int, Array] = defaultdict(lambda: np.zeros(layout.width))  # by offset
    lengths = grid(layout.inner_sides)  # [inner axis, entry]
    for axis in sorted({axis for axis in move.axes.tolist() if axis >= layout.outer}):
        on_axis = move.axes == axis
        probability_of = np.bincount(move.sizes[on_axis], move.probabilities[on_axis])
        probability_of_at_least = probability_of[::-1].cumsum()[::-1]
        free_places = layout.sides[axis] - 1 - lengths[axis - layout.outer]
        for admitted in range(min(len(probability_of), layout.sides[axis])):
            weight = weights[admitted * int(layout.strides[axis])]
            weight[admitted < free_places] += probability_of[admitted]
            weight[admitted == free_places] += probability_of_at_least[admitted]
    return [_Term(offset, weight, layout.width - offset) for offset, weight in weights.items()]


def _strip_width(layout: Layout) -> int:
    """If no term moves along a row, its entries are independent: cut it up for the threads."""
    if threads_for(layout.states) == 1:
        return layout.width
    candidates = range(LANES, min(layout.width // 2, _WIDEST_STRIP) + 1)
    return max((strip for strip in candidates if layout.width % strip == 0), default=layout.width)


def _tile_starts(layout: Layout, linked: list[int], width: int) -> Array:
    """One tile for each strip, and each choice of lengths on the outer axes that stay put."""
    others = [axis for axis in range(layout.outer) if axis not in linked]
    first_rows = layout.strides[others] @ grid([layout.sides[axis] for axis in others])
    return np.add.outer(first_rows, np.arange(0, layout.width, width)).ravel().astype(np.uint64)


def _packed(
    terms: list[_Term], rows: Array, width: int, repeats: int, lag: int
) -> _arrival_kernels.Terms:
    whole_vectors = -(-width // LANES) * LANES
    weights = aligned_zeros(len(terms) * whole_vectors).reshape(len(terms), whole_vectors)
    offsets = np.empty((len(rows), len(terms)), dtype=np.uint64)
    for number, term in enumerate(terms):
        offsets[:, number] = term.offset
        weights[number, :width] = term.weight
    return _arrival_kernels.Terms(
        rows=rows.astype(np.uint64),
        width=np.uint64(width),
        offsets=offsets,
        weights=weights,
        varies=np.array([np.ndim(term.weight) for term in terms], dtype=np.uint64),
        spans=np.array([min(term.span, width) for term in terms], dtype=np.uint64),
        repeats=repeats,
        lag=lag,
    )
