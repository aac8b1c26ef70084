"""One arrival move laid out as offsets and weights over the rows of a value array."""

from collections import defaultdict
from typing import Any

import numpy as np

from hetcast_baselines.exact import _sweep_kernels
from hetcast_baselines.exact._vectors import LANES
from hetcast_baselines.exact.laws import Move
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.threads import in_parallel, shares
from hetcast_gym.support import Array

_STRIP = 512  # entries: the widest strip of a row in a move that leaves the row's axes alone


def aligned_zeros(size: int) -> Array:
    """Zeros that start on a cache line, since loads that straddle two cost twice as much."""
    spare = np.zeros(size + 8)
    skip = -(spare.ctypes.data // 8) % 8
    return spare[skip : skip + size]


def grid(side: int, axes: int) -> Array:
    """`[axes, side**axes]`: the coordinates of every point, the last axis changing fastest."""
    return np.indices((side,) * axes).reshape(axes, side**axes)


class Stencil:
    """A tile is the set of rows that the move links; different tiles are independent."""

    def __init__(self, move: Move, side: int, axes: int, inner: int) -> None:
        outer, width = axes - inner, side**inner
        strides = side ** np.arange(axes - 1, -1, -1)
        linked = sorted({axis for axis in move.axes.tolist() if axis < outer})
        apart = [axis for axis in range(outer) if axis not in linked]
        most_terms = max(len(move.axes), min(int(move.sizes.max()) + 1, side))
        require_table("The arrival law", most_terms * max(width, side ** len(linked)))
        row_at, entry_at = grid(side, len(linked)), grid(side, inner)
        # A term is an offset for each row of a tile, and a weight for each entry of a row.
        terms = [
            (np.minimum(size, side - 1 - row_at[linked.index(axis)]) * strides[axis], chance)
            for axis, size, chance in zip(move.axes, move.sizes, move.chances, strict=True)
            if axis < outer
        ]
        # Within a row the offset is fixed, so a move cut at the limit counts as a shorter move.
        within: dict[int, Any] = defaultdict(float)
        for axis in sorted(set(move.axes.tolist()) - set(linked)):
            law = np.bincount(move.sizes[move.axes == axis], move.chances[move.axes == axis])
            at_least, room = law[::-1].cumsum()[::-1], side - 1 - entry_at[axis - outer]
            for size in range(min(len(law), side)):
                whole, cut = law[size] * (size < room), at_least[size] * (size == room)
                within[size * strides[axis]] += whole + cut
        spans = [width] * len(terms) + [width - offset for offset in within]
        terms += within.items()

        strip = width
        if not within and len(shares(np.arange(2), side**axes)) > 1:
            divisors = [w for w in range(LANES, min(width // 2, _STRIP) + 1) if width % w == 0]
            strip = max(divisors, default=width)
        tiles = (strides[apart] @ grid(side, len(apart)))[:, None] + np.arange(0, width, strip)
        pitch = -(-strip // LANES) * LANES
        weights = aligned_zeros(len(terms) * pitch).reshape(-1, pitch)
        reach = np.empty((row_at.shape[1], len(terms)), dtype=np.uint64)
        for k, (offset, weight) in enumerate(terms):
            reach[:, k], weights[k, :strip] = offset, weight
        rows = (strides[linked] @ row_at).astype(np.uint64)
        self._tiles = shares(tiles.ravel().astype(np.uint64), side**axes)
        self._terms = rows, np.uint64(strip), reach, weights
        self._varies = np.array([np.ndim(weight) for _, weight in terms], dtype=np.uint64)
        self._spans = np.minimum(spans, strip).astype(np.uint64)
        self._lag = side ** (len(linked) - 1) * int(move.sizes.max()) if linked else 0
        self._repeats = move.repeats

    def pull(self, source: Array, target: Array) -> None:
        plan = *self._terms, self._varies, self._repeats, self._lag
        in_parallel(lambda tiles: _sweep_kernels.pull(tiles, *plan, source, target), self._tiles)

    def push(self, mass: Array) -> None:
        plan = *self._terms, self._spans, self._repeats
        in_parallel(lambda tiles: _sweep_kernels.push(tiles, *plan, mass), self._tiles)
