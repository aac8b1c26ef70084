"""Helpers that spread work over the CPU cores.

They use Python threads, because numba's own thread pool does not survive a fork of the process.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from hetcast_gym.support import Array

_STATES_PER_THREAD = 100_000  # With fewer states each, threads cost more time than they save.
S = TypeVar("S")
T = TypeVar("T")


def threads_for(states: int) -> int:
    """Return the number of threads to use for one pass over an array of `states` entries."""
    return max(1, min(_cores(), states // _STATES_PER_THREAD))


def thread_chunks(items: Array, states: int) -> list[Array]:
    """Split `items` into one chunk for each thread that a model of `states` states should use."""
    return np.array_split(items, min(threads_for(states), len(items)))


def in_parallel(work: Callable[[Array], T], parts: list[Array]) -> list[T]:
    """Call `work` on each of `parts`, each in its own thread, and return the results in order."""
    others = [_pool(os.getpid()).submit(work, part) for part in parts[1:]]
    return [work(parts[0]), *(other.result() for other in others)]


def each_in_parallel(work: Callable[[S], T], items: list[S]) -> list[T]:
    """Call `work` on every item in a pool of threads, and return the results in order.

    A free thread takes the next item, which balances the load when items take unequal times.
    """
    if _cores() == 1:
        return list(map(work, items))
    pool = ThreadPoolExecutor(_cores())
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    """Return the number of cores that this process may use, at most `OMP_NUM_THREADS`."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    # OpenMP allows a list, whose first number is for the outermost level.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(asked)) if asked.isdecimal() and int(asked) else cores


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the thread pool for this process id, so that a forked child gets a new pool."""
    return ThreadPoolExecutor()
