"""Compiled loops for the cache eviction rules that `rules` defines.

An array has shape `[M]` and describes one cell, unless its function says otherwise.
"""

from typing import NamedTuple

import numpy as np

from hetcast_gym.support import Array, kernel

LRU, LFU, S3_FIFO = range(3)
OUTSIDE, SMALL, MAIN, GHOST = range(4)
"""Where a content is: uncached, or in one of S3-FIFO's three lists. LRU and LFU use only SMALL."""


class Records(NamedTuple):
    """What the eviction rules remember of each content, in arrays of shape `[run, cell, M]`."""

    place: Array
    stamp: Array
    """When the content was last requested or, for S3-FIFO, joined its current FIFO list."""
    hits: Array
    """The requests for the content since its fetch. S3-FIFO lowers this on sparing a content."""


@kernel(inline="always")
def _move(place: Array, stamp: Array, m: int, to: int) -> None:
    place[m], stamp[m] = to, stamp.max() + 1


@kernel(inline="always")
def _oldest(place: Array, stamp: Array, among: int) -> int:
    return int(np.where(place == among, stamp, 2**62).argmin())


@kernel()
def _victim(kind: int, place: Array, stamp: Array, hits: Array, size: int) -> int:
    """Evict one content by the rule `kind`, and return its index."""
    if kind != S3_FIFO:
        inside = place == SMALL
        if kind == LFU:
            inside &= hits == hits[inside].min()
        m = int(np.where(inside, stamp, 2**62).argmin())
        place[m] = OUTSIDE
        return m
    if 10 * (place == SMALL).sum() >= size:
        while (place == SMALL).any():
            m = _oldest(place, stamp, SMALL)
            if hits[m] <= 1:
                _move(place, stamp, m, GHOST)
                if (place == GHOST).sum() > max(9 * size // 10, 1):
                    place[_oldest(place, stamp, GHOST)] = OUTSIDE
                return m
            _move(place, stamp, m, MAIN)
            hits[m] = 0
    m = _oldest(place, stamp, MAIN)
    while hits[m]:
        _move(place, stamp, m, MAIN)
        hits[m] = min(hits[m], 3) - 1
        m = _oldest(place, stamp, MAIN)
    place[m] = OUTSIDE
    return m


@kernel()
def choose_swaps(
    kind: int,
    arrived: Array,
    waiting: Array,
    held: Array,
    thresholds: Array,
    records: Records,
    swaps: Array,
) -> None:
    """Record one slot's cache hits, and write each cell's swap into `swaps[run, 2, N]`.

    Among the uncached contents that were just requested, a cell fetches the one with the longest
    queue, if that length is at least `thresholds[run]`. `arrived`, `waiting` and `held` are
    `[run, N+1, M]`.
    """
    runs, cells, contents = records.place.shape
    for b in range(runs):
        for cell in range(cells):
            n, size, missed = cell + 1, 0, -1
            place, stamp, hits = (
                records.place[b, cell],
                records.stamp[b, cell],
                records.hits[b, cell],
            )
            for m in range(contents):
                size += held[b, n, m]
                # At the start, or after a reset, every cached content counts as just fetched.
                if held[b, n, m] != (SMALL <= place[m] <= MAIN):
                    _move(place, stamp, m, SMALL if held[b, n, m] else OUTSIDE)
                    hits[m] = 0
            for m in range(contents):
                if arrived[b, n, m] <= 0:
                    continue
                if held[b, n, m]:
                    hits[m] += arrived[b, n, m]
                    if kind != S3_FIFO:
                        _move(place, stamp, m, SMALL)
                elif missed < 0 or waiting[b, n, m] > waiting[b, n, missed]:
                    missed = m
            if size and missed >= 0 and waiting[b, n, missed] >= thresholds[b]:
                to, place[missed] = MAIN if place[missed] == GHOST else SMALL, OUTSIDE
                swaps[b, 0, cell] = missed + 1
                swaps[b, 1, cell] = _victim(kind, place, stamp, hits, size) + 1
                _move(place, stamp, missed, to)
                hits[missed] = arrived[b, n, missed] - 1
