"""Sharing a pass among the cores, with plain threads: numba's own pool does not survive a fork."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from hetcast_gym.support import Array

_STATES_PER_THREAD = 100_000  # with fewer, waking a thread costs more than it saves
T = TypeVar("T")


def threads_for(states: int) -> int:
    """How many threads a pass over this many states is worth."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, states // _STATES_PER_THREAD))


def shares(items: Array, states: int) -> list[Array]:
    return np.array_split(items, min(threads_for(states), len(items)))


def in_parallel(work: Callable[[Array], T], parts: list[Array]) -> list[T]:
    others = [_pool(os.getpid()).submit(work, part) for part in parts[1:]]
    return [work(parts[0]), *(other.result() for other in others)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor()
