"""Compiling loops with numba, and keeping the results for the next process."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use, with numba's `options`, and cache the result on disk."""
    return njit(cache=True, nogil=True, **options)
