"""The expected value after one random arrival, computed as a few shifted sums over an array.

A *move* is one random addition of requests to the queues (see `distributions.Move`). The
expectation E V(x + move) is a sum of *terms*, each of the form weight times V[x + offset]. A *tile*
is a set of rows (see `layout`) that read only each other, so that different threads can process
different tiles.

For example, take three queues with a limit of 2, so that the state (a, b, c) has the index
9a + 3b + c and c is the inner axis. One user adds a request to queue b with probability 0.7, and
otherwise to queue c. There are three terms::

    b gains a request      offset 3, or 0 in the rows where b is full   weight 0.7
    c gains a request      offset 1                                     weights 0.3 0.3 0
    c is full, drops it    offset 0                                     weights 0   0   0.3

So the limit of an outer axis makes the offset depend on the row, and the limit of an inner axis
makes the weight depend on the entry. This move never changes a, so the three rows that have the
same a form a tile.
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
from hetcast_baselines.exact.threads import in_parallel, thread_chunks, threads_for
from hetcast_gym.support import Array

_WIDEST_STRIP = 512  # The most entries in each strip, when a row is cut up among threads.


class _Term(NamedTuple):
    """One term, weight times V[x + offset], of the expected value after an arrival."""

    offset: Array | int
    """The distance to the entry that is read: an array with a value for each row, or one number."""
    weight: Array | float
    """The term's probability: an array with a value for each entry of a row, or one number."""
    span: int
    """The term applies only to the first `span` entries of each row."""


class Stencil:
    """One random addition of requests, prepared for fast use on arrays over all states."""

    def __init__(self, move: Move, layout: Layout) -> None:
        linked = sorted({axis for axis in move.axes.tolist() if axis < layout.outer})
        tile_sides = [layout.sides[axis] for axis in linked]
        most_terms = max(len(move.axes), min(int(move.sizes.max()) + 1, max(layout.sides)))
        require_table(
            "The arrival distribution", most_terms * max(layout.width, math.prod(tile_sides))
        )

        within_rows = _terms_within_rows(move, layout)
        terms = _terms_between_rows(move, layout, linked) + within_rows
        width = layout.width if within_rows else _strip_width(layout)
        rows = layout.strides[linked] @ grid(tile_sides)
        lag = math.prod(tile_sides[1:]) * int(move.sizes.max()) if linked else 0
        self._terms = _packed(terms, rows, width, move.repeats, lag)
        self._tiles = thread_chunks(_tile_starts(layout, linked, width), layout.states)

    def pull(self, source: Array, target: Array) -> None:
        """Set `target[x]` to the expectation of `source` at the state that the move leads to from
        x.

        The two arguments may be the same array. Both must be padded, which `Model` checks.
        """
        in_parallel(
            lambda tiles: _arrival_kernels.pull(tiles, self._terms, source, target), self._tiles
        )

    def push(self, mass: Array) -> None:
        """Apply the move's random arrivals to a probability distribution over states, in place."""
        in_parallel(lambda tiles: _arrival_kernels.push(tiles, self._terms, mass), self._tiles)


def _terms_between_rows(move: Move, layout: Layout, linked: list[int]) -> list[_Term]:
    """Return a term for each outcome that adds requests to one of the outer axes in `linked`."""
    by_row = grid([layout.sides[axis] for axis in linked])
    lengths = dict(zip(linked, by_row, strict=True))
    terms = []
    for axis, size, probability in zip(move.axes, move.sizes, move.probabilities, strict=True):
        if axis in lengths:
            admitted = np.minimum(size, layout.sides[axis] - 1 - lengths[axis])
            terms.append(_Term(admitted * layout.strides[axis], probability, layout.width))
    return terms


def _terms_within_rows(move: Move, layout: Layout) -> list[_Term]:
    """Return a term for each number of requests that a queue on an inner axis can admit."""
    weights: dict[int, Array] = defaultdict(lambda: np.zeros(layout.width))  # Keyed by offset.
    lengths = grid(layout.inner_sides)  # The queue lengths, `[inner axis, entry]`.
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
    """Return the width of the strips into which rows are cut, to share them among threads.

    Rows may be cut only if the move changes no inner axis, so that a row's entries are independent.
    """
    if threads_for(layout.states) == 1:
        return layout.width
    candidates = range(LANES, min(layout.width // 2, _WIDEST_STRIP) + 1)
    return max((strip for strip in candidates if layout.width % strip == 0), default=layout.width)


def _tile_starts(layout: Layout, linked: list[int], width: int) -> Array:
    """Return the flat index at which each tile, or independent block of states, starts.

    There is a tile for each strip of a row and each combination of lengths on the outer axes that
    the move does not change.
    """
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
