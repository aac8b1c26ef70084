"""Helpers that measure time and peak memory for the speed benchmarks."""

import resource
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def medians(timers: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Return the median of the seconds that each timer reports, over `rounds` rounds.

    The timers take turns, so that background load affects them all equally. An extra first round is
    discarded, because it includes compilation.
    """
    samples = [{name: timer() for name, timer in timers.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(sample[name] for sample in samples[1:]) for name in timers}


def with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Run `work` in a new process, and return its result and peak memory in GB (Linux only)."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
