"""Sharing a pass among the cores, with plain threads: numba's own pool does not survive a fork."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from hetcast_gym.support import Array

_STATES_PER_THREAD = 100_000  # with fewer, waking a thread costs more than it saves
S = TypeVar("S")
T = TypeVar("T")


def threads_for(states: int) -> int:
    """How many threads a pass over this many states is worth."""
    return max(1, min(_cores(), states // _STATES_PER_THREAD))


def shares(items: Array, states: int) -> list[Array]:
    return np.array_split(items, min(threads_for(states), len(items)))


def in_parallel(work: Callable[[Array], T], parts: list[Array]) -> list[T]:
    others = [_pool(os.getpid()).submit(work, part) for part in parts[1:]]
    return [work(parts[0]), *(other.result() for other in others)]


def each_in_parallel(work: Callable[[S], T], items: list[S]) -> list[T]:
    """For items of unequal size: a thread that is free takes the next."""
    pool = ThreadPoolExecutor(_cores())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor()
