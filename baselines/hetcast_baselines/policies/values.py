"""The three forms of a content's afterstate value W, and how they are packed for the kernels.

In every form, a request beyond the end of a table adds at least 1, since it must wait one slot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.bounds.box import Box, numbering
from hetcast_baselines.policies._value_kernels import (
    PLAN_COUNT,
    PLANS,
    SUM,
    WHOLE,
    Afterstate,
    Levels,
    Values,
)
from hetcast_gym.internal import Network, QueueTable
from hetcast_gym.support import Array


@dataclass(frozen=True, eq=False)
class Sum:
    """A content's afterstate value as the sum of `tables[queue, length]` over its queues."""

    tables: Array


@dataclass(frozen=True, eq=False)
class Plans:
    """A content's afterstate value: min over send times t of `base[t]` + all `table[length, t]`."""

    base: Array
    tables: Sequence[Array]


@dataclass(frozen=True, eq=False)
class Whole:
    """A content's afterstate value, tabulated for all its queue lengths up to the limits in `box`.

    Beyond them, the value grows in proportion to the requests, up to the price of the macro send
    that would clear them all. This ensures that every long queue is eventually served.
    """

    box: Box
    table: Array
    macro_price: float


ContentValues = Sum | Plans | Whole


def blank_afterstate(network: Network) -> Afterstate:
    stations, contents = network.shape
    return Afterstate(
        left=np.empty(network.queue_count, dtype=np.int64),
        held=np.ones(network.queue_count, dtype=np.int8),
        value=np.empty(contents),
        by_plan=np.empty(contents * PLAN_COUNT),
        excess=np.empty(contents, dtype=np.int64),
        scratch=np.empty(stations, dtype=np.int64),
    )


def packed(
    queues: QueueTable, by_level: Sequence[Sequence[ContentValues]]
) -> tuple[Values, Levels]:
    """Shift all value tables to be 0 at empty queues, and concatenate them for the kernels.

    The returned `Values` points at the first demand level. A content that is `Whole` at several
    levels must have the same box and macro price at each.
    """
    kind, start = np.zeros((2, len(by_level), len(by_level[0])), dtype=np.int64)
    longest, rows = np.zeros((2, len(by_level), queues.size), dtype=np.int64)
    total, numbering_start = np.zeros((2, len(by_level[0])), dtype=np.int64)
    macro_price = np.zeros(len(total))
    numbers, numberings = ArrayPacker(float), ArrayPacker(np.int64)
    for level, m in np.ndindex(kind.shape):
        values, members, at = by_level[level][m], queues.of_content(m), (level, m)
        if isinstance(values, Whole):
            kind[at], start[at] = WHOLE, numbers.add(values.table - values.table[0])
            longest[level, members], total[m] = values.box
            macro_price[m] = values.macro_price
            numbering_start[m] = numberings.add(numbering(values.box))
            continue
        kind[at] = SUM
        if isinstance(values, Plans):
            at_empty = values.base + sum(table[0] for table in values.tables)
            assert at_empty.shape == (PLAN_COUNT,), "the kernel loads whole vectors, unchecked"
            kind[at], start[at] = PLANS, numbers.add(at_empty - at_empty.min())
        for queue, table in zip(members, values.tables, strict=True):
            longest[level, queue], rows[level, queue] = (
                len(table) - 1,
                numbers.add(table - table[0]),
            )
    levels = Levels(kind, start, longest, rows)
    first = Values(
        numbers=numbers.joined(),
        total=total,
        macro_price=macro_price,
        numbering=numberings.joined(),
        numbering_start=numbering_start,
        **{name: field[0].copy() for name, field in levels._asdict().items()},
    )
    return first, levels


class ArrayPacker:
    """A growing concatenation of arrays, which reports the offset of each."""

    def __init__(self, kind: type) -> None:
        self._parts: list[Array] = [np.empty(0, dtype=kind)]
        self._length = 0

    def add(self, part: Array) -> int:
        """Append `part`, and return where it starts."""
        self._parts.append(part.ravel())
        self._length += part.size
        return self._length - part.size

    def joined(self) -> Array:
        return np.concatenate(self._parts)
